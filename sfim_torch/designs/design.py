"""A finished design: complete in itself, in SI units."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..arguments import checked
from ..drops.drops import Drops
from ..exceptions import SfimError, about, require
from ..files.arrays import Arrays, as_tensors, read_arrays, unnested
from ..geometry import Geometry
from ..kernels.backends import Backend
from ..link.module import LinkModule
from ..link.sensing import Sensing
from ..stack.hardware import Hardware
from ..variables.part import FixedSettings
from ..variables.space import LINK_BLOCKS
from ..variables.view import Variables
from .exporting import export
from .features import stored_direction, stored_excitation, stored_physics, stored_sensing
from .layout import canonical, effective
from .storing import StoredEnd, as_array, have_same_values, stacked, stored_ends, stored_model

if TYPE_CHECKING:
    import pandas

_OF_PILOTS_ONLY = ("estimates.npz", "summary.json")
SOLUTION_FILE = "solution.pt"
SOLUTION_MARK = "solution_version"  # the field by which a system's solution is told from a design


class MissingField(SfimError, KeyError):
    """A name that a design does not have. As a `KeyError`, it lets `in` and `get` work."""

    __str__ = SfimError.__str__  # a `KeyError` would put its message in quotes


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

    @checked
    def __init__(self, fields: Mapping[str, Any]) -> None:
        self._arrays, self._drops = canonical({name: as_array(value) for name, value in fields.items()})
        require(self.clearance_m() > 0, "offset_m makes layers touch or cross; are the offsets in metres?")
        for end in self.ends():
            require(
                self.drops.channel is None or not end.offsets_m()[-1].any(),
                "the last layer has offsets, but an explicit channel serves only a last layer that cannot move",
            )
        self.described_model().as_link().check_drops(self.drops)

    def __getitem__(self, name: str) -> Any:
        if isinstance(name, str) and name in self._arrays:
            return as_tensors({name: self._arrays[name]})[name]
        spellings = {field: f"design[{field!r}]" for field in self} | {own: f"design.{own}" for own in self._FIXED}
        advice = "".join(f"Did you mean {spellings[near]}? " for near in get_close_matches(str(name), spellings, 1))
        raise MissingField(f"this design has no field {name!r}. {advice}Its fields are {', '.join(self)}")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mapping) and have_same_values(self, other)

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __repr__(self) -> str:
        stack = f"layers={self.geometry.layers}, atoms={self.geometry.atoms}"
        return f"Design(drops={len(self.drops)}, users={self.drops.users}, {stack})"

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
        return self.ends()[0].geometry()

    @property
    def user_geometry(self) -> Geometry | None:
        end = self.ends()[-1]
        return end.geometry() if end.is_users else None

    @property
    def direction(self) -> str:
        return stored_direction(self.effective_arrays())

    @property
    def hardware(self) -> Hardware:
        return self.ends()[0].hardware()

    @property
    def physics(self) -> str:
        return stored_physics(self.effective_arrays())

    @property
    def subcarrier_hz(self) -> tuple[float, ...]:
        return tuple(self.effective_arrays().get("subcarrier_hz", self._arrays["frequency_hz"]).flatten().tolist())

    @property
    def near_field(self) -> bool:
        return bool(self.effective_arrays().get("near_field", False))

    @property
    def sensing(self) -> Sensing:
        return stored_sensing(self.effective_arrays())

    @property
    def shared(self) -> tuple[str, ...]:
        """The blocks that were trained in common for all drops."""
        return tuple(block for block, flag in zip(LINK_BLOCKS, self._arrays.get("shared", ()), strict=False) if flag)

    def clearance_m(self) -> float:
        """The least distance along y between any two layers, or the antennas and the first."""
        return min(end.clearance_m() for end in self.ends())

    @checked
    def variables(self, rows: slice = slice(None)) -> Variables:
        """The stored variables of the drops `rows`, in the model's units and in float64."""
        excitation = stored_excitation(self.effective_arrays(), rows)
        ends = self.ends()
        offsets = stacked([end.offsets_m(rows) for end in ends]) / ends[0].wavelength_m
        return Variables(offsets, excitation / self["max_power_w"].sqrt(), stacked([end.phases(rows) for end in ends]))

    def model(self, *, backend: Backend = "auto", rows: slice = slice(None)) -> LinkModule:
        """A float64 `Downlink` or `Uplink` on the CPU, with the stored variables. On `drops` it gives their rates.

        Args:
            backend: as for a `Stack`.
            rows: the drops whose variables it holds.
        """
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
        require(len(variables.power), f"rows={rows} holds none of the design's {len(self.drops)} drops")
        with torch.device("cpu"):
            model = stored_model(self.effective_arrays(), rows, backend)
        excess = max(1.0, float(model.transmitter.spent(variables.power).max()))
        model.max_power_w *= excess
        model.assign(variables._replace(power=variables.power / excess**0.5))
        return model

    def to_dataframe(self) -> "pandas.DataFrame":
        """A row for each drop and user, with the columns `drop`, `user`, `label`, `rate_bps_hz` and `power_w`."""
        import pandas

        shape = self._arrays["rate_bps_hz"].shape
        drop, user = np.indices(shape)
        labels = np.array(self._drops.labels or np.full(shape, ""))
        columns: dict[str, Any] = {"drop": drop, "user": user, "label": labels}
        columns |= {name: self._arrays[name] for name in ("rate_bps_hz", "power_w")}
        return pandas.DataFrame({name: np.ravel(values) for name, values in columns.items()})

    @checked
    def save(self, path: str | PathLike[str], *, overwrite: bool = False, drop: int | None = None) -> list[Path]:
        """Write the design, or one drop of it, and give the files that were written.

        Args:
            path: its ending chooses the format. `.pt`, `.npz` and `.mat` are designs, and `.csv` has a row for each
                drop, layer and atom. One drop may also be a workbook, `.xlsx`; meshes of its layers in millimetres,
                `.stl`; or in the wire model a deck for NEC-2, `.nec`.
            overwrite: replace files that exist.
            drop: write only this one. Its `.csv` is a whole hand-over, with further tables in files beside it.
        """
        return export(self, self._arrays, path, overwrite, drop)


def design_path(given: str | PathLike[str]) -> Path:
    """The file that `given` names; for a run folder, its design, or the solution if it is a system's."""
    path = Path(given).expanduser()
    if not path.is_dir():
        return path
    return path / SOLUTION_FILE if (path / SOLUTION_FILE).exists() else path / "design.pt"


@checked
def load_design(path: str | PathLike[str]) -> Design:
    """Read the `.pt`, `.npz` or `.mat` design at `path`, or a finished run's checkpoint or folder."""
    path = design_path(path)
    only_estimated = not path.exists() and all((path.parent / name).exists() for name in _OF_PILOTS_ONLY)
    require(
        not only_estimated, f"{path.parent} has estimates but no {path.name}; a run with pilots.only designs nothing"
    )
    with about(path):
        arrays = read_arrays(path)
        require(SOLUTION_MARK not in arrays, "this is a system's solution, not a link's design; load_solution opens it")
        return design_in(arrays, path)


def design_in(arrays: Arrays, path: Path) -> Design:
    """The design in the `arrays` that were read from `path`."""
    if path.suffix.lower() == ".mat":
        arrays = unnested(arrays, holding=["phase_rad", "antenna_xz_m"])
        arrays = {name: value for name, value in arrays.items() if "." not in name}
    is_stack = {"phase_rad", "motion"} <= set(arrays) and {"format_version", "power_w"}.isdisjoint(arrays)
    require(not is_stack, "this is one stack of a system, without users; load_arrays opens it")
    return Design(arrays)
