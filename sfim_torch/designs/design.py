"""A finished design: complete in itself, in SI units."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..arguments import checked, count_of
from ..drops.drops import Drops
from ..exceptions import SfimError, about, require, warn
from ..files.arrays import WRITABLE, Arrays, as_tensors, read_arrays, unnested, write_arrays
from ..files.atomic import write_text
from ..files.tables import as_column, as_text, write_table
from ..geometry import Geometry
from ..kernels.backends import Backend
from ..link.module import LinkModule
from ..link.sensing import Sensing
from ..stack.hardware import Hardware
from ..variables.part import FixedSettings
from ..variables.space import LINK_BLOCKS
from ..variables.view import Variables
from .features import stored_direction, stored_excitation, stored_physics, stored_sensing
from .layout import FIELDS, canonical, effective
from .nec import deck
from .storing import StoredEnd, as_array, have_same_values, stacked, stored_ends, stored_model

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
        require(len(variables.power), f"rows={rows} holds none of the design's {len(self.drops)} drops")
        with torch.device("cpu"):
            model = stored_model(self.effective_arrays(), rows, backend)
        excess = max(1.0, float(model.transmitter.spent(variables.power).max()))
        model.max_power_w *= excess
        model.assign(variables._replace(power=variables.power / excess**0.5))
        return model

    def _one_drop(self, drop: int) -> Arrays:
        """The fields of a design that has only this drop. A user's own fields stay whole."""
        rows = slice(drop, drop + 1)
        by_drop = [name for name in self.effective_arrays() if name in FIELDS and FIELDS[name].axes.startswith("D")]
        arrays = self._arrays | {name: self._arrays[name][rows] for name in (*by_drop, *self._drops.tensors())}
        if self._drops.labels:
            arrays["user_label"] = np.array(self._drops.labels[drop])
        return arrays

    @checked
    def save(self, path: str | PathLike[str], *, overwrite: bool = False, drop: int | None = None) -> None:
        """Write all drops, or one `drop`. The name's ending chooses the format.

        It is a `.pt`, `.npz` or `.mat` design; a `.csv` with a row for each drop, layer and atom; or for one drop in
        the wire model, a `.nec` deck for NEC-2.
        """
        path = path_to_write(path, overwrite, ".nec")
        drops = range(len(self.drops))
        if drop is not None:
            drop = count_of("drop", drop, least=0)
            require(drop in drops, f"drop={drop}, but the design has {len(drops)} drops, which are counted from 0")
            drops = range(drop, drop + 1)
        if path.suffix.lower() == ".nec":
            text = deck(self.model(rows=slice(drops[0], drops[0] + 1)), self.drops[drops[0]])
            require(len(drops) == 1, f"a NEC-2 deck is for one of the design's {len(drops)} drops; set drop=0")
            write_text(path, text)
        elif path.suffix.lower() == ".csv":
            write_table(path, *atom_table(self, drops))
        else:
            write_arrays(path, self._arrays if drop is None else self._one_drop(drop))


def path_to_write(given: str | PathLike[str], overwrite: bool, *more_formats: str) -> Path:
    path = Path(given).expanduser()
    formats = (*WRITABLE, ".csv", *more_formats)
    require(path.suffix.lower() in formats, f"{path}: the name must end in {', '.join(formats)}")
    require(overwrite or not path.exists(), f"{path} exists; choose another name, or set overwrite=true")
    return path


def design_path(given: str | PathLike[str]) -> Path:
    """The file that `given` names; for a run folder, its design, or the solution if it is a system's."""
    path = Path(given).expanduser()
    if not path.is_dir():
        return path
    return path / SOLUTION_FILE if (path / SOLUTION_FILE).exists() else path / "design.pt"


@checked
def load_design(path: str | PathLike[str]) -> Design:
    """Read a `.pt`, `.npz` or `.mat` design, or a finished run's checkpoint or folder."""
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


def _element_rows(end: StoredEnd, hardware: Hardware, drop: int, user: int) -> Iterator[list[Any]]:
    """For each element of an end, its row from the column `layer` on. A bare array's antennas have no phase or cell."""
    cell = hardware.cell
    rows = slice(drop, drop + 1)
    offsets = [values[0, user].tolist() for values in end.offsets_m(rows)]
    if not end.has_layers:
        blanks = [""] * (1 + len(cell.controls)) if cell else []
        for antenna, (x, z) in enumerate(end.field("antenna_xz_m").tolist()):
            yield ["", antenna, x, 0.0, z, "", offsets[0][antenna], *blanks]
        return
    controls = [as_column(list(map(str, column))) for column in cell.controls.values()] if cell else []
    planes = end.field("gap_m").cumsum().tolist()
    for layer, (xz, values) in enumerate(zip(end.atom_xz_m(), end.phases(rows), strict=True)):
        phases = values[0, user].tolist()
        states = cell.nearest_row(values[0, user].contiguous()).tolist() if cell else []
        for atom, (x, z) in enumerate(xz.tolist()):
            row = [layer, atom, x, planes[layer], z, phases[atom], offsets[layer][atom]]
            if cell:
                row += [states[atom], *(column[states[atom]] for column in controls)]
            yield row


def atom_table(design: Design, drops: range | None = None) -> tuple[list[str], Iterator[list[Any]]]:
    """A header, and a row for each drop, layer and atom. A column `user` is empty for the base station."""
    header = ["drop", "layer", "atom", "x_m", "y_m", "z_m", "phase_rad", "offset_m"]
    hardware = design.hardware
    base, *users_ends = design.ends()
    owners: list[tuple[StoredEnd, int, list[Any]]] = [(base, 0, [])]
    if users_ends:
        header.insert(1, "user")
        owners = [(base, 0, [""]), *((users_ends[0], user, [user]) for user in range(design.drops.users))]
    if hardware.cell:
        header.append("cell_row")
        header += [as_text(f"cell_{title}" if title in header else title) for title in hardware.cell.controls]
        if not hardware.cell_states:
            warn("the phases lie between the cell's rows, and cell_row is only the nearest; see hardware.cell_states")
    rows = (
        [drop, *user_column, *row]
        for drop in drops or range(len(design.drops))
        for end, user, user_column in owners
        for row in _element_rows(end, hardware, drop, user)
    )
    return header, rows
