"""The CSV export: what to set each atom to."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..exceptions import warn
from ..files.tables import as_cell, as_text, write_table
from ..stack.hardware import Hardware
from .ends import StoredEnd

_HEADER = ("drop", "layer", "atom", "x_m", "y_m", "z_m", "phase_rad", "offset_m")


def _surface_rows(end: StoredEnd, drop: int, copy: int) -> Iterator[tuple[list[Any], float | None]]:
    """For each element, the cells from `layer` to `offset_m`, and its phase. A bare array's antennas have neither."""
    rows = slice(drop, drop + 1)
    if not end.has_layers:
        offsets = end.offsets_m(rows)[0][0, copy].tolist()
        for antenna, (x, z) in enumerate(end.arrays[f"{end.prefix}antenna_xz_m"].tolist()):
            yield ["", antenna, x, 0.0, z, "", offsets[antenna]], None
        return
    planes = end.arrays[f"{end.prefix}gap_m"].cumsum().tolist()
    sizes = end.sizes
    xz = np.broadcast_to(end.arrays[f"{end.prefix}atom_xz_m"], (len(sizes), max(sizes), 2)).tolist()
    for layer, (phases, heights) in enumerate(zip(end.phases(rows), end.offsets_m(rows), strict=True)):
        for atom, (phase, offset) in enumerate(zip(phases[0, copy].tolist(), heights[0, copy].tolist(), strict=True)):
            x, z = xz[layer][atom]
            yield [layer, atom, x, planes[layer], z, phase, offset], phase


def write_atom_table(path: Path, ends: Sequence[StoredEnd], hardware: Hardware) -> None:
    """A row for each drop, layer and atom. If the users have ends, the column `user` is empty for the base station."""
    header = list(_HEADER)
    cell = hardware.cell
    drops, users = ends[0].arrays["power_w"].shape
    owners: list[tuple[StoredEnd, int, list[Any]]] = [(ends[0], 0, [])]
    if ends[1:]:
        header.insert(1, "user")
        owners = [(ends[0], 0, [""]), *((ends[1], user, [user]) for user in range(users))]
    if cell:
        header.append("cell_row")
        header += [as_text(f"cell_{title}" if title in header else title) for title in cell.controls]
        controls = [[row, *(as_cell(str(c[row])) for c in cell.controls.values())] for row in range(len(cell))]
        if not hardware.cell_states:
            warn("the phases lie between the cell's rows, and cell_row is only the nearest; see hardware.cell_states")

    def settings(phases: list[float | None]) -> list[list[Any]]:
        if not cell or None in phases:
            return [[""] * (1 + len(cell.controls)) if cell else [] for _ in phases]
        return [
            controls[row] for row in cell.nearest_row(torch.tensor(phases, dtype=torch.float64, device="cpu")).tolist()
        ]

    def rows() -> Iterator[tuple[Any, ...]]:
        for drop in range(drops):
            for end, copy, owner in owners:
                elements = list(_surface_rows(end, drop, copy))
                for (cells, _), own in zip(elements, settings([phase for _, phase in elements]), strict=True):
                    yield drop, *owner, *cells, *own

    write_table(path, header, rows())
