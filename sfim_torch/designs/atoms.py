"""A design's atoms as a table. The columns that end in `plus_jwt` are in the engineers' sign of time, exp(+jωt)."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..exceptions import warn
from ..files.tables import as_column, as_text
from ..physics.cell import Cell
from .storing import StoredEnd

S21_PHASE = "s21_phase_deg_plus_jwt"
Row = dict[str, Any]


class Owner(NamedTuple):
    """The base station or one user: its `end`, its place among that end's users, and its cell in a column `user`."""

    end: StoredEnd
    user: int
    label: Row


def owners(ends: Sequence[StoredEnd]) -> list[Owner]:
    base, *of_users = ends
    users = range(base.arrays["power_w"].shape[1]) if of_users else ()
    return [Owner(base, 0, {"user": ""} if of_users else {}), *(Owner(ends[1], user, {"user": user}) for user in users)]


def engineers_degrees(phase_rad: Tensor) -> list[float]:
    """The phase of the conjugate, in (−180, 180]."""
    return (180 - (phase_rad + math.pi).remainder(math.tau).rad2deg()).tolist()


def _control_titles(cell: Cell | None) -> list[str]:
    taken = ("drop", "user", "layer", "atom", "x_m", "y_m", "z_m", "phase_rad", "offset_m", "cell_row", S21_PHASE)
    return [as_text(f"cell_{title}" if title in taken else title) for title in cell.controls] if cell else []


def atom_columns(ends: Sequence[StoredEnd]) -> list[str]:
    cell = ends[0].hardware().cell
    of_cell = ["cell_row", *_control_titles(cell)] if cell else []
    place = ["layer", "atom", "x_m", "y_m", "z_m"]
    return ["drop", *owners(ends)[0].label, *place, "phase_rad", "offset_m", *of_cell, S21_PHASE]


def rows_of(owner: Owner, drop: int, cell: Cell | None) -> Iterator[Row]:
    """One for each element of an end. A bare array's antennas have no layer, phase or cell."""
    end = owner.end
    rows = slice(drop, drop + 1)
    first = {"drop": drop, **owner.label}
    offsets = [values[0, owner.user].tolist() for values in end.offsets_m(rows)]
    if not end.has_layers:
        for antenna, (x, z) in enumerate(end.field("antenna_xz_m").tolist()):
            yield first | {"atom": antenna, "x_m": x, "y_m": 0.0, "z_m": z, "offset_m": offsets[0][antenna]}
        return
    controls = [as_column(list(map(str, column))) for column in cell.controls.values()] if cell else []
    titles = _control_titles(cell)
    planes = end.field("gap_m").cumsum().tolist()
    for layer, (xz, values) in enumerate(zip(end.atom_xz_m(), end.phases(rows), strict=True)):
        own = values[0, owner.user].to(torch.float64).contiguous()
        phases = own.tolist()
        degrees = [""] * len(own) if "wire_length_m" in end.arrays else engineers_degrees(own)  # a wire has a load
        states = cell.nearest_row(own).tolist() if cell else []
        for atom, (x, z) in enumerate(xz.tolist()):
            row = first | {"layer": layer, "atom": atom, "x_m": x, "y_m": planes[layer], "z_m": z}
            row |= {"phase_rad": phases[atom], "offset_m": offsets[layer][atom], S21_PHASE: degrees[atom]}
            if cell:
                row["cell_row"] = states[atom]
                row |= {title: column[states[atom]] for title, column in zip(titles, controls, strict=True)}
            yield row


def remark_on_states(ends: Sequence[StoredEnd]) -> None:
    hardware = ends[0].hardware()
    if hardware.cell and not hardware.cell_states:
        warn("the phases lie between the cell's rows, and cell_row is only the nearest; see hardware.cell_states")


def atom_table(ends: Sequence[StoredEnd]) -> tuple[list[str], Iterator[list[Any]]]:
    """A header, and a row for each drop, layer and atom. A column `user` is empty for the base station."""
    header = atom_columns(ends)
    cell = ends[0].hardware().cell
    remark_on_states(ends)
    drops = range(len(ends[0].arrays["power_w"]))
    rows = (row for drop in drops for owner in owners(ends) for row in rows_of(owner, drop, cell))
    return header, ([row.get(title, "") for title in header] for row in rows)
