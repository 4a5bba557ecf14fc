"""The CSV export: what to set each atom to."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..exceptions import warn
from ..files.arrays import Arrays
from ..files.tables import as_cell, as_text, write_table
from ..model.hardware import Hardware

_HEADER = ("drop", "layer", "atom", "x_m", "y_m", "z_m", "phase_rad", "offset_m")


def write_atom_table(path: Path, arrays: Arrays, hardware: Hardware) -> None:
    """A row for each drop, layer and atom of the design with the fields `arrays`."""
    header, cell = list(_HEADER), hardware.cell
    if cell:
        header.append("cell_row")
        header += [as_text(f"cell_{title}" if title in header else title) for title in cell.controls]
        controls = [[row, *(as_cell(str(c[row])) for c in cell.controls.values())] for row in range(len(cell))]
        if not hardware.cell_states:
            warn("the phases lie between the cell's rows, and cell_row is only the nearest; see hardware.cell_states")

    def rows() -> Iterator[tuple[Any, ...]]:
        xz, planes = arrays["atom_xz_m"].tolist(), arrays["gap_m"].cumsum().tolist()
        for drop, layer in np.ndindex(arrays["phase_rad"].shape[:2]):
            phases, offsets = (arrays[name][drop, layer].tolist() for name in ("phase_rad", "offset_m"))
            nearest = cell.nearest_row(torch.tensor(phases, dtype=torch.float64)).tolist() if cell else []
            for atom, (x, z) in enumerate(xz):
                settings = controls[nearest[atom]] if cell else ()
                yield drop, layer, atom, x, planes[layer], z, phases[atom], offsets[atom], *settings

    write_table(path, header, rows())
