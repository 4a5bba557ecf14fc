"""A unit cell in a design."""

from typing import Any

from ..exceptions import require
from ..files.arrays import Arrays
from ..files.fields import Field
from ..link.common_hardware import common_hardware
from ..link.module import LinkModule
from ..physics.cell import Cell
from ..physics.dispersion import Dispersion
from .feature import Arguments, Feature

_TABLE = ("cell_phase_rad", "cell_amplitude")
_BAND = (*_TABLE, "cell_frequency_hz", "cell_response")


class CellFeature(Feature):
    fields = (
        Field("cell_phase_rad", "Q", version=2, needs=_TABLE, counts=True),
        Field("cell_amplitude", "Q", version=2, needs=_TABLE),
        Field("cell_frequency_hz", "E", version=3, needs=_BAND, counts=True),
        Field("cell_response", "QE", "complex", version=3, needs=_BAND),
        Field("cell_states", kind="flag", version=2, needs=_TABLE),
        Field("cell_control_name", "C", "text", version=2, needs=_TABLE),
        Field("cell_control", "C", "text", version=2, needs=_TABLE),
    )

    def check(self, arrays: Arrays) -> None:
        if "cell_control_name" in arrays:
            entries = arrays["cell_control"].size if "cell_control" in arrays else 0
            require(
                entries == arrays["cell_control_name"].size * arrays["cell_phase_rad"].size,
                "cell_control must have an entry for each cell_control_name and row of the cell",
            )

    def written(self, model: LinkModule, drops: int) -> dict[str, Any]:
        hardware = common_hardware(model.as_link())
        if (cell := hardware.cell) is None:
            return {}
        return {
            "cell_phase_rad": cell.phase_rad,
            "cell_amplitude": cell.amplitude,
            "cell_frequency_hz": cell.band and cell.band.frequency_hz,
            "cell_response": cell.band and cell.band.response,
            "cell_states": hardware.cell_states,
            "cell_control_name": list(cell.controls) or None,
            "cell_control": [str(value) for column in cell.controls.values() for value in column] or None,
        }

    def add_arguments(self, arrays: Arrays, arguments: Arguments) -> None:
        if "cell_phase_rad" not in arrays:
            return
        controls = {}
        if titles := arrays["cell_control_name"].tolist() if "cell_control_name" in arrays else []:
            controls = dict(zip(titles, arrays["cell_control"].reshape(len(titles), -1).tolist(), strict=True))
        band = None
        if "cell_response" in arrays:
            band = Dispersion(arrays["cell_frequency_hz"], arrays["cell_response"], float(arrays["frequency_hz"]))
        cell = Cell(arrays["cell_phase_rad"], arrays["cell_amplitude"], controls, dispersion=band)  # type: ignore[arg-type]
        arguments["hardware"] |= {"cell": cell, "cell_states": bool(arrays.get("cell_states"))}
