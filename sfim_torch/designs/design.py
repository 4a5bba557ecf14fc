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
from ..model.downlink import Downlink
from ..model.hardware import Hardware
from ..model.part import FixedSettings
from ..model.sensing import Sensing
from ..model.variables import BLOCKS, Block, Variables
from ..physics.rates import energy_of
from .atom_table import write_atom_table
from .layout import canonical, effective
from .models import stored_physics
from .storing import stored_arguments, stored_model
from .subcarriers import stored_excitation


def _own_copy(value: Any) -> np.ndarray:
    return np.array(value.numpy(force=True) if isinstance(value, Tensor) else value, order="C")


class Design(FixedSettings, Mapping[str, Any]):
    """The fields of a design file, by name, as tensors. Get one from `load_design`, `optimize` or `train`.

    It has its own copy of the fields. Its attributes follow from those, so editing a field in place takes full effect.

    Attributes:
        drops: the channels that it was made for.
        geometry, hardware: in wavelengths.
        physics: the name of the propagation model that its rates are those of.
        subcarrier_hz, near_field, sensing: as in `Downlink` and `Stack`.
    """

    _FIXED = ("drops", "geometry", "hardware", "physics", "subcarrier_hz", "near_field", "sensing", "shared")

    def __init__(self, fields: Mapping[str, Any]) -> None:
        self._arrays, self._drops = canonical({name: _own_copy(value) for name, value in fields.items()})
        require(self.clearance_m() > 0, "offset_m makes layers touch or cross; are the offsets in metres?")
        require(
            self.drops.channel is None or not self._arrays["offset_m"][:, -1].any(),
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
        drops, layers, atoms = self._arrays["phase_rad"].shape
        return f"Design(drops={drops}, users={self.drops.users}, layers={layers}, atoms={atoms})"

    def __reduce__(self) -> tuple[type, tuple[Arrays]]:
        """A copy is built from the fields, so that its drops share their memory with its own."""
        return Design, (self._arrays,)

    def effective_arrays(self) -> Arrays:
        """The fields that its format version knows, and any of a user's own."""
        return effective(self._arrays)

    @property
    def drops(self) -> Drops:
        """They share their memory with the fields."""
        return replace(self._drops, frequency_hz=float(self._arrays["frequency_hz"])).as_stored()

    @property
    def geometry(self) -> Geometry:
        return Geometry(**stored_arguments(self.effective_arrays())["geometry"])

    @property
    def hardware(self) -> Hardware:
        return Hardware(**stored_arguments(self.effective_arrays())["hardware"])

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
    def shared(self) -> tuple[Block, ...]:
        """The blocks that were trained in common for all drops."""
        return tuple(block for block, flag in zip(BLOCKS, self._arrays.get("shared", ()), strict=False) if flag)

    def clearance_m(self) -> float:
        """The least distance along y between any two layers, or the antennas and the first."""
        offset = self._arrays["offset_m"]
        below = np.pad(offset.max(2), ((0, 0), (1, 0)))[:, :-1]
        return float((self._arrays["gap_m"] + offset.min(2) - below).min())

    def variables(self, rows: slice = slice(None)) -> Variables:
        """The stored variables in the model's units, in float64."""
        excitation = stored_excitation(self.effective_arrays(), rows)
        offsets = self["offset_m"][rows] / self.geometry.wavelength_m
        return Variables(offsets, excitation / self["max_power_w"].sqrt(), self["phase_rad"][rows].clone())

    def model(self, *, backend: Backend = "auto", rows: slice = slice(None)) -> Downlink:
        """A float64 `Downlink` that holds the stored variables; calling it on `drops` gives the stored rates."""
        require(
            not np.any(self._arrays.get("custom_model", 0)),
            "this design cannot be recomputed: it was made by a model with a user's own code, which a file cannot "
            "hold. Its stored rates are that model's; rate it there, with "
            "model(design.drops, variables=design.variables())",
        )
        return self.described_model(backend=backend, rows=rows)

    def described_model(self, *, backend: Backend = "auto", rows: slice = slice(1)) -> Downlink:
        """The model that the fields describe. Limits that the stored variables break are widened to fit them."""
        variables = self.variables(rows)
        offset: Tensor = variables.offsets
        needed = (offset != 0).any(2).any(0).long() + (offset != offset[..., :1]).any(2).any(0).long()
        motions = torch.maximum(needed, self.get("motion", needed)).tolist()
        max_offset = max(self.geometry.max_offset, float(offset.abs().max()))
        model = stored_model(self.effective_arrays(), motions, max_offset, backend)
        excess = max(1.0, float(energy_of(variables.power).max()))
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
            write_atom_table(path, self._arrays, self.hardware)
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
            arrays = {name: value for name, value in unnested(arrays, holding=["phase_rad"]).items() if "." not in name}
        return Design(arrays)
