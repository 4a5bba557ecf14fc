"""A finished design: complete in itself, in SI units."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..drops.drops import Drops
from ..exceptions import about, require
from ..files.arrays import WRITABLE, Arrays, as_tensors, read_arrays, unnested, write_arrays
from ..geometry import Geometry
from ..kernels.backends import Backend
from ..link.module import LinkModule
from ..link.sensing import Sensing
from ..stack.hardware import Hardware
from ..variables.part import FixedSettings
from ..variables.space import LINK_BLOCKS
from ..variables.view import Variables
from .atom_table import write_atom_table
from .ends import StoredEnd, stacked, stored_ends
from .layout import canonical, effective
from .links import stored_direction
from .models import stored_physics
from .storing import end_geometry, end_hardware, stored_model
from .subcarriers import stored_excitation


def _own_copy(value: Any) -> np.ndarray:
    return np.array(value.numpy(force=True) if isinstance(value, Tensor) else value, order="C")


class Design(FixedSettings, Mapping[str, Any]):
    """The fields of a design file, by name, as tensors. Get one from `load_design`, `optimize` or `train`.

    It has its own copy of the fields. Its attributes follow from those, so editing a field in place takes full effect.

    Attributes:
        drops: the channels that it was made for.
        geometry, hardware: of the base station's end, in wavelengths.
        user_geometry: that of each user's end; None if the users are points.
        direction: `downlink` or `uplink`.
        physics: the name of the propagation model that its rates are those of.
        subcarrier_hz, near_field, sensing: as in `Downlink` and `Stack`.
    """

    _FIXED = (
        "drops",
        "geometry",
        "user_geometry",
        "direction",
        "hardware",
        "physics",
        "subcarrier_hz",
        "near_field",
        "sensing",
        "shared",
    )

    def __init__(self, fields: Mapping[str, Any]) -> None:
        self._arrays, self._drops = canonical({name: _own_copy(value) for name, value in fields.items()})
        require(self.clearance_m() > 0, "offset_m makes layers touch or cross; are the offsets in metres?")
        for end in self.ends():
            require(
                self.drops.channel is None or not end.offsets_m()[-1].any(),
                "the last layer has offsets, but an explicit channel serves only a last layer that cannot move",
            )
        self.described_model().as_link().check_drops(self.drops)

    def __getitem__(self, name: str) -> Any:
        return as_tensors({name: self._arrays[name]})[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __repr__(self) -> str:
        geometry = self.geometry
        drops = self.drops
        return f"Design(drops={len(drops)}, users={drops.users}, layers={geometry.layers}, atoms={geometry.atoms})"

    def __reduce__(self) -> tuple[type, tuple[Arrays]]:
        """A copy is built from the fields, so that its drops share their memory with its own."""
        return Design, (self._arrays,)

    def effective_arrays(self) -> Arrays:
        """The fields that its format version knows, and any of a user's own."""
        return effective(self._arrays)

    def ends(self) -> list[StoredEnd]:
        return stored_ends(self.effective_arrays())

    @property
    def drops(self) -> Drops:
        """They share their memory with the fields."""
        return replace(self._drops, frequency_hz=float(self._arrays["frequency_hz"])).as_stored()

    @property
    def geometry(self) -> Geometry:
        return end_geometry(self.ends()[0])

    @property
    def user_geometry(self) -> Geometry | None:
        return next(map(end_geometry, self.ends()[1:]), None)

    @property
    def direction(self) -> str:
        return stored_direction(self.effective_arrays())

    @property
    def hardware(self) -> Hardware:
        return end_hardware(self.ends()[0])

    @property
    def physics(self) -> str:
        return stored_physics(self.effective_arrays())

    @property
    def subcarrier_hz(self) -> tuple[float, ...]:
        return self.described_model().subcarrier_hz

    @property
    def near_field(self) -> bool:
        return self.described_model().stack.near_field

    @property
    def sensing(self) -> Sensing:
        return self.described_model().sensing

    @property
    def shared(self) -> tuple[str, ...]:
        """The blocks that were trained in common for all drops."""
        return tuple(block for block, flag in zip(LINK_BLOCKS, self._arrays.get("shared", ()), strict=False) if flag)

    def clearance_m(self) -> float:
        """The least distance along y between any two layers, or the antennas and the first."""
        return min(end.clearance_m() for end in self.ends())

    def variables(self, rows: slice = slice(None)) -> Variables:
        """The stored variables in the model's units, in float64."""
        excitation = stored_excitation(self.effective_arrays(), rows)
        ends = self.ends()
        offsets = stacked([end.offsets_m(rows) for end in ends]) / ends[0].wavelength_m
        return Variables(offsets, excitation / self["max_power_w"].sqrt(), stacked([end.phases(rows) for end in ends]))

    def model(self, *, backend: Backend = "auto", rows: slice = slice(None)) -> LinkModule:
        """A float64 `Downlink` or `Uplink` on the CPU, with the stored variables. On `drops` it gives their rates."""
        require(
            not np.any(self._arrays.get("custom_model", 0)),
            "this design cannot be recomputed: it was made by a model with a user's own code, which a file cannot "
            "hold. Its stored rates are that model's; rate it there, with "
            "model(design.drops, variables=design.variables())",
        )
        return self.described_model(backend=backend, rows=rows)

    def described_model(self, *, backend: Backend = "auto", rows: slice = slice(1)) -> LinkModule:
        """The model that the fields describe. Limits that the stored variables break are widened to fit them."""
        variables = self.variables(rows)
        with torch.device("cpu"):
            model = stored_model(self.effective_arrays(), rows, backend)
        excess = max(1.0, float(model.transmitter.spent(variables.power).max()))
        model.max_power_w *= excess
        model.assign(variables._replace(power=variables.power / excess**0.5))
        return model

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a `.pt`, `.npz` or `.mat` design, or a `.csv` with a row for each drop, layer and atom."""
        path = Path(path).expanduser()
        formats = (*WRITABLE, ".csv")
        require(path.suffix.lower() in formats, f"{path}: the name must end in {', '.join(formats)}")
        require(overwrite or not path.exists(), f"{path} exists; choose another name, or set overwrite=true")
        if path.suffix.lower() == ".csv":
            write_atom_table(path, self.ends(), self.hardware)
        else:
            write_arrays(path, self._arrays)


def design_path(given: str | PathLike[str]) -> Path:
    """The file that `given` names; for a run folder, its design."""
    path = Path(given).expanduser()
    return path / "design.pt" if path.is_dir() else path


def load_design(path: str | PathLike[str]) -> Design:
    """Read a `.pt`, `.npz` or `.mat` design, or a finished run's checkpoint or folder."""
    path = design_path(path)
    with about(path):
        arrays = read_arrays(path)
        if path.suffix.lower() == ".mat":
            arrays = {
                name: value
                for name, value in unnested(arrays, holding=["phase_rad", "antenna_xz_m"]).items()
                if "." not in name
            }
        return Design(arrays)
