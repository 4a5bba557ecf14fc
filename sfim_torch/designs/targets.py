"""Sensing in a design: the targets, their floors and the gains that were reached."""

from typing import Any

import numpy as np
import torch

from ..files.arrays import Arrays
from ..files.fields import Field
from ..link.module import LinkModule
from ..link.sensing import GAIN, GainFloor, Sensing
from .feature import Arguments, Feature, Figures, Metric, Summary

_ANGLES = ("target_azimuth", "target_zenith")


def target_fields(sensing: Sensing, drops: int) -> dict[str, Any]:
    """None for a field that is absent. The gains are still 0."""
    if not sensing:
        return dict.fromkeys(field.name for field in TargetFeature.fields)
    azimuth, zenith = sensing.stored_angles()
    return {
        "target_azimuth": azimuth,
        "target_zenith": zenith,
        GAIN: np.zeros((drops, len(sensing))),
        "min_target_gain_db": sensing.floors_db or None,
    }


class TargetFeature(Feature):
    fields = (
        Field("target_azimuth", "T", "radians", version=2, needs=_ANGLES, counts=True),
        Field("target_zenith", "T", "radians", version=2, needs=_ANGLES),
        Field(GAIN, "DT", version=2, needs=_ANGLES),
        Field("min_target_gain_db", "T", version=2, needs=_ANGLES),
    )
    metrics = (
        Metric(
            "mean_min_target_gain_db",
            "Gain toward the weakest target (dB)",
            lambda figures: figures[GAIN].amin(1),
            needs=GAIN,
            check=lambda model: model.sensing.require_targets("it"),
        ),
    )

    def written(self, model: LinkModule, drops: int) -> dict[str, Any]:
        return target_fields(model.sensing, drops)

    def add_arguments(self, arrays: Arrays, arguments: Arguments) -> None:
        if "target_azimuth" in arrays:
            floors = arrays["min_target_gain_db"].tolist() if "min_target_gain_db" in arrays else None
            azimuth, zenith = (torch.from_numpy(arrays[name]) for name in _ANGLES)
            arguments["model"]["sensing"] = Sensing.from_stored(azimuth, zenith, floors)

    def drop_values(self, figures: Figures) -> dict[str, Any]:
        return {"mean_target_gain_db": figures[GAIN]} if GAIN in figures else {}

    def report(self, summary: Summary) -> dict[str, str]:
        if not (gains := summary.get("mean_target_gain_db")):
            return {}
        text = " ".join(f"{gain:.2f}" for gain in gains) + " dB"
        if "robustness" in summary:
            text += " without errors"
        if (missed := summary.get(GainFloor.summary_key)) is not None:
            text += f" (the floor is met in {summary['drops'] - len(missed)} of {summary['drops']} drops)"
        return {"Target gains": text}
