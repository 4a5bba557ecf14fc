"""Subcarriers in a design, and with them the two forms in which the excitation is stored."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..exceptions import require
from ..files.arrays import Arrays
from ..files.fields import Field
from ..link.module import LinkModule
from ..physics.rates import power_of
from .feature import Arguments, Feature, Summary

_TONES = ("subcarrier_hz",)


class SubcarrierFeature(Feature):
    fields = (
        Field("subcarrier_hz", "F", version=2, uses="delay_s", counts=True),
        Field("subcarrier_power_w", "DFK", version=2, needs=_TONES, least=0),
        Field("subcarrier_precoder", "DFXV", "complex", version=2, needs=_TONES),
    )
    plain: Mapping[str, Any] = {"subcarriers": 1, "bandwidth_mhz": None}

    def check(self, arrays: Arrays) -> None:
        if "subcarrier_hz" not in arrays:
            return
        stored = "subcarrier_power_w" in arrays or "subcarrier_precoder" in arrays
        require(stored, "subcarrier_hz needs subcarrier_power_w or subcarrier_precoder")
        require("precoder" not in arrays, "with subcarrier_hz, subcarrier_precoder takes the place of precoder")

    def written(self, model: LinkModule, drops: int) -> dict[str, Any]:
        band = model.as_link().band
        return {"subcarrier_hz": band.hz if band.axis else None}

    def add_arguments(self, arrays: Arrays, arguments: Arguments) -> None:
        if "subcarrier_hz" in arrays:
            arguments["model"]["subcarrier_hz"] = arrays["subcarrier_hz"]

    def facts(self, model: LinkModule) -> dict[str, Any]:
        band = model.as_link().band
        return {"subcarriers": len(band), "bandwidth_mhz": band.bandwidth_mhz}

    def words(self, facts: Summary) -> str:
        if facts["subcarriers"] == 1:
            return " on the carrier"
        return f" on {facts['subcarriers']} subcarriers over {facts['bandwidth_mhz']:g} MHz"


def is_digital(arrays: Mapping[str, Any]) -> bool:
    return "precoder" in arrays or "subcarrier_precoder" in arrays


def excitation_fields(excitation: Tensor, model: LinkModule) -> dict[str, Tensor | None]:
    """For `excitation` in √W, in the shape of `Variables.power`; None for a field that is absent."""
    power = power_of(excitation.mT).sum(-2).unflatten(-1, (model.users, -1)).sum(-1)
    digital = model.transmitter.is_digital or model.streams > 1 or not model.BASE_SENDS
    fields: dict[str, Tensor | None] = dict.fromkeys(("precoder", "subcarrier_power_w", "subcarrier_precoder"))
    if excitation.ndim == 3:
        return fields | {"power_w": power, "precoder": excitation.mT if digital else None}
    if digital:
        return fields | {"power_w": power.sum(1), "subcarrier_precoder": excitation.mT}
    return fields | {"power_w": power.sum(1), "subcarrier_power_w": power}


def excitation_field(arrays: Arrays) -> str:
    """The name of the one that the excitation is read from."""
    if "subcarrier_hz" in arrays:
        return "subcarrier_precoder" if is_digital(arrays) else "subcarrier_power_w"
    return "precoder" if is_digital(arrays) else "power_w"


def stored_excitation(arrays: Arrays, rows: slice) -> Tensor:
    """The inverse of `excitation_fields`."""
    values = torch.from_numpy(arrays[excitation_field(arrays)][rows])
    return values.mT if is_digital(arrays) else torch.diag_embed(values.sqrt()).to(torch.complex128)
