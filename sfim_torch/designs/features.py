"""The optional parts of a link, and how each is stored in a design. A new one is a `Feature`, listed in `FEATURES`.

`arrays` are a design's fields, less those that its version does not know. In fields to write, None means absent.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..exceptions import require
from ..files.arrays import Arrays
from ..files.fields import Field
from ..link.common_hardware import common_hardware
from ..link.module import MODULES, LinkModule
from ..link.sensing import GAIN, Sensing
from ..physics.cell import Cell
from ..physics.dispersion import Dispersion
from ..physics.rates import power_of
from ..stack.propagation import OWN_SETTINGS, PAPERS_MODEL, propagation_of

Arguments = dict[str, dict[str, Any]]  # for the constructors of `geometry`, `hardware`, `stack` and `model`

_PRECODERS = {"direct": "power", "digital": "digital"}
_ANGLES = ("target_azimuth", "target_zenith")
_CELL_TABLE = ("cell_phase_rad", "cell_amplitude")
_CELL_BAND = (*_CELL_TABLE, "cell_frequency_hz", "cell_response")


class Feature:
    """A part of a link, and the `fields` that it has beside those that its settings declare."""

    fields: tuple[Field, ...]

    def check(self, arrays: Arrays) -> None:
        """Refuse fields that do not fit one another. Each has been checked on its own."""

    def written(self, model: LinkModule, drops: int) -> dict[str, Any]:
        """Its fields for a design of `model`."""
        raise NotImplementedError

    def add_arguments(self, arrays: Arrays, arguments: Arguments) -> None:
        """The inverse of `written`."""


def _has_precoder(arrays: Arrays) -> bool:
    return "precoder" in arrays or "subcarrier_precoder" in arrays


def _excitation_array(arrays: Arrays) -> np.ndarray:
    """The field that says what the antennas send: the precoder if there is one, and else the powers."""
    if "subcarrier_hz" in arrays:
        return arrays["subcarrier_precoder" if _has_precoder(arrays) else "subcarrier_power_w"]
    return arrays["precoder" if _has_precoder(arrays) else "power_w"]


def excitation_fields(excitation: Tensor, model: LinkModule) -> dict[str, Tensor | None]:
    """For `excitation` in √W, in the shape of `Variables.power`."""
    stream_power = power_of(excitation.mT).sum(-2)
    user_power = stream_power.unflatten(-1, (model.users, -1)).sum(-1)
    needs_precoder = model.transmitter.is_digital or model.streams > 1 or not model.BASE_SENDS
    fields: dict[str, Tensor | None] = dict.fromkeys(("precoder", "subcarrier_power_w", "subcarrier_precoder"))
    if excitation.ndim == 3:
        return fields | {"power_w": user_power, "precoder": excitation.mT if needs_precoder else None}
    if needs_precoder:
        return fields | {"power_w": user_power.sum(1), "subcarrier_precoder": excitation.mT}
    return fields | {"power_w": user_power.sum(1), "subcarrier_power_w": user_power}


def stored_excitation(arrays: Arrays, rows: slice) -> Tensor:
    """The inverse of `excitation_fields`."""
    values = torch.from_numpy(_excitation_array(arrays)[rows])
    return values.mT if _has_precoder(arrays) else torch.diag_embed(values.sqrt()).to(torch.complex128)


def stored_direction(arrays: Arrays) -> str:
    direction = str(arrays.get("direction", "downlink"))
    require(direction in MODULES, f"direction must be {' or '.join(MODULES)}, not {direction!r}")
    return direction


def stored_physics(arrays: Arrays) -> str:
    return str(arrays.get("model", PAPERS_MODEL))


def physics_fields(name: str) -> dict[str, Any]:
    return {"model": None if name == PAPERS_MODEL else name}


def _streams_per_user(arrays: Arrays) -> int:
    return _excitation_array(arrays).shape[-1] // arrays["power_w"].shape[1]


def _sends_directly(arrays: Arrays) -> bool:
    """Whether each stream has an antenna of its own. A precoder that mixes them counts, whatever `sender` says."""
    if not _has_precoder(arrays):
        return True
    precoder = _excitation_array(arrays)
    antennas, streams = precoder.shape[-2:]
    senders_streams = streams if stored_direction(arrays) == "downlink" else _streams_per_user(arrays)
    off_diagonal = np.arange(antennas)[:, None] != np.arange(streams) % antennas
    mixes = precoder[..., off_diagonal].any()
    return str(arrays.get("sender")) == "direct" and antennas == senders_streams and not mixes


class LinkFeature(Feature):
    """The link's direction and streams, which of its ends are digital, and the propagation model."""

    fields = (
        *(Field(name, kind="text", version=3) for name in ("direction", "receiver", "sender")),
        Field("model", kind="text", version=2),
    )

    def check(self, arrays: Arrays) -> None:
        direction = stored_direction(arrays)
        model = propagation_of(stored_physics(arrays))
        for name in OWN_SETTINGS:
            is_stored = f"{name}_m" in arrays
            needed = f"model={model.name} needs the field {name}_m, and format_version 4"
            require(is_stored or name not in model.settings, needed)
            require(name in model.settings or not is_stored, f"{name}_m has no meaning in {model.label}")
        for name in ("receiver", "sender"):
            require(str(arrays.get(name, "direct")) in _PRECODERS, f"{name} must be direct or digital")
        users = arrays["power_w"].shape[1]
        if _has_precoder(arrays):
            streams = _excitation_array(arrays).shape[-1]
            divides = streams % users == 0
            require(divides, f"its precoder has {streams} streams, which {users} users cannot share evenly")
            return
        require(direction == "downlink", "an uplink needs the field precoder")
        antennas = len(arrays["antenna_xz_m"])
        require(users == antennas, f"it has {antennas} antennas for {users} users, and so needs the field precoder")

    def written(self, model: LinkModule, drops: int) -> dict[str, Any]:
        if model.BASE_SENDS and model.user_geometry is None:  # every format version can hold the paper's link
            return physics_fields(model.stack.physics)
        return {
            "direction": None if model.BASE_SENDS else model.DIRECTION,
            "receiver": model.as_link().receiver.NAME,
            "sender": "digital" if model.transmitter.is_digital else "direct",
            **physics_fields(model.stack.physics),
        }

    def add_arguments(self, arrays: Arrays, arguments: Arguments) -> None:
        sending = "power" if _sends_directly(arrays) else "digital"
        receiving = _PRECODERS[str(arrays.get("receiver", "digital"))]
        base, users = (sending, receiving) if stored_direction(arrays) == "downlink" else (receiving, sending)
        arguments["model"] |= {"precoder": base, "user_precoder": users, "streams": _streams_per_user(arrays)}


class SubcarrierFeature(Feature):
    fields = (
        Field("subcarrier_hz", "F", version=2, uses="delay_s", counts=True),
        Field("subcarrier_power_w", "DFK", version=2, needs=("subcarrier_hz",), least=0),
        Field("subcarrier_precoder", "DFXV", "complex", version=2, needs=("subcarrier_hz",)),
    )

    def check(self, arrays: Arrays) -> None:
        if "subcarrier_hz" in arrays:
            stored = "subcarrier_power_w" in arrays or "subcarrier_precoder" in arrays
            require(stored, "subcarrier_hz needs subcarrier_power_w or subcarrier_precoder")
            require("precoder" not in arrays, "with subcarrier_hz, subcarrier_precoder takes the place of precoder")

    def written(self, model: LinkModule, drops: int) -> dict[str, Any]:
        band = model.as_link().band
        return {"subcarrier_hz": band.hz if band.axis else None}

    def add_arguments(self, arrays: Arrays, arguments: Arguments) -> None:
        arguments["model"]["subcarrier_hz"] = arrays.get("subcarrier_hz")


def target_fields(sensing: Sensing, drops: int) -> dict[str, Any]:
    """The targets and their floors. The gains are still 0."""
    if not sensing:
        return dict.fromkeys(field.name for field in TargetFeature.fields)
    angles = dict(zip(_ANGLES, sensing.stored_angles(), strict=True))
    return angles | {GAIN: np.zeros((drops, len(sensing))), "min_target_gain_db": sensing.floors_db or None}


def stored_sensing(arrays: Arrays) -> Sensing:
    if "target_azimuth" not in arrays:
        return Sensing()
    floors = arrays["min_target_gain_db"].tolist() if "min_target_gain_db" in arrays else None
    azimuth = torch.from_numpy(arrays["target_azimuth"])
    return Sensing.from_stored(azimuth, torch.from_numpy(arrays["target_zenith"]), floors)


class TargetFeature(Feature):
    fields = (
        Field("target_azimuth", "T", "radians", version=2, needs=_ANGLES, counts=True),
        Field("target_zenith", "T", "radians", version=2, needs=_ANGLES),
        Field(GAIN, "DT", version=2, needs=_ANGLES),
        Field("min_target_gain_db", "T", version=2, needs=_ANGLES),
    )

    def written(self, model: LinkModule, drops: int) -> dict[str, Any]:
        return target_fields(model.sensing, drops)

    def add_arguments(self, arrays: Arrays, arguments: Arguments) -> None:
        arguments["model"]["sensing"] = stored_sensing(arrays)


def cell_fields(cell: Cell | None, cell_states: bool) -> dict[str, Any]:
    fields: dict[str, Any] = dict.fromkeys(field.name for field in CellFeature.fields)
    if cell is None:
        return fields
    fields |= {"cell_phase_rad": cell.phase_rad, "cell_amplitude": cell.amplitude, "cell_states": cell_states}
    if cell.band:
        fields |= {"cell_frequency_hz": cell.band.frequency_hz, "cell_response": cell.band.response}
    if cell.controls:
        fields["cell_control_name"] = list(cell.controls)
        fields["cell_control"] = [str(value) for column in cell.controls.values() for value in column]
    return fields


class CellFeature(Feature):
    fields = (
        Field("cell_phase_rad", "Q", version=2, needs=_CELL_TABLE, counts=True),
        Field("cell_amplitude", "Q", version=2, needs=_CELL_TABLE),
        Field("cell_frequency_hz", "E", version=3, needs=_CELL_BAND, counts=True),
        Field("cell_response", "QE", "complex", version=3, needs=_CELL_BAND),
        Field("cell_states", kind="flag", version=2, needs=_CELL_TABLE),
        Field("cell_control_name", "C", "text", version=2, needs=_CELL_TABLE),
        Field("cell_control", "C", "text", version=2, needs=_CELL_TABLE),
    )

    def check(self, arrays: Arrays) -> None:
        if "cell_control_name" in arrays:
            entries = arrays["cell_control"].size if "cell_control" in arrays else 0
            needed = arrays["cell_control_name"].size * arrays["cell_phase_rad"].size
            require(entries == needed, "cell_control must have an entry for each cell_control_name and row of the cell")

    def written(self, model: LinkModule, drops: int) -> dict[str, Any]:
        hardware = common_hardware(model.as_link())
        return cell_fields(hardware.cell, hardware.cell_states)

    def add_arguments(self, arrays: Arrays, arguments: Arguments) -> None:
        if "cell_phase_rad" not in arrays:
            return
        titles = arrays["cell_control_name"].tolist() if "cell_control_name" in arrays else []
        columns = arrays["cell_control"].reshape(len(titles), -1).tolist() if titles else []
        controls = dict(zip(titles, columns, strict=True))
        band = None
        if "cell_response" in arrays:
            band = Dispersion(arrays["cell_frequency_hz"], arrays["cell_response"], float(arrays["frequency_hz"]))
        cell = Cell(arrays["cell_phase_rad"], arrays["cell_amplitude"], controls, dispersion=band)  # type: ignore[arg-type]
        arguments["hardware"] |= {"cell": cell, "cell_states": bool(arrays.get("cell_states"))}


FEATURES = (LinkFeature(), SubcarrierFeature(), TargetFeature(), CellFeature())
