"""A unit cell from a measured table."""

import math
from os import PathLike
from pathlib import Path

import torch

from ..exceptions import about, require, warn
from ..files.tables import Table, parse_number, read_table
from ..physics.cell import Cell

_PHASES = ("phase_deg", "phase_rad")
_AMPLITUDES = ("amplitude", "amplitude_db")


def _column(table: Table, name: str) -> torch.Tensor:
    values = []
    for line, cells in table.rows:
        values.append(parse_number(cells[name], line, name))
        closed = name == "amplitude_db" and values[-1] == -math.inf
        require(closed or math.isfinite(values[-1]), f"line {line}: {name} is {cells[name] or 'empty'}")
    return torch.tensor(values, dtype=torch.float64)


def _phases(table: Table) -> torch.Tensor:
    given = {name: _column(table, name) for name in _PHASES if name in table.found}
    if "phase_deg" not in given:
        return given["phase_rad"]
    small = len(table.rows) > 1 and given["phase_deg"].abs().max() <= 2 * math.pi + 0.02
    require(not small, "phase_deg never exceeds 2π, which looks like radians; name the column phase_rad")
    phase = given["phase_deg"].deg2rad()
    agree = ((given.get("phase_rad", phase) - phase) / 2).sin().abs().max() < 0.01
    require(agree, "phase_deg and phase_rad disagree; keep one of the two")
    return phase


def _amplitudes(table: Table) -> torch.Tensor:
    given = {name: _column(table, name) for name in _AMPLITUDES if name in table.found}
    amplitude = given["amplitude"] if "amplitude" in given else 10 ** (given["amplitude_db"] / 20)
    require(amplitude.min() >= 0, "amplitude is negative, which looks like dB; name the column amplitude_db")
    agree = len(given) == 1 or (10 ** (given["amplitude_db"] / 20) - amplitude).abs().max() < 0.02
    require(
        agree, "amplitude and amplitude_db disagree; amplitude is that of the field, and amplitude_db 20·log10 of it"
    )
    return amplitude


def load_cell(path: str | PathLike[str]) -> Cell:
    """A CSV table with `phase_deg` (or `phase_rad`) and `amplitude` (or `amplitude_db`); other columns are controls."""
    path = Path(path).expanduser()
    with about(path):
        table = read_table(path, [_PHASES, _AMPLITUDES], others=True)
        require(table.rows, "it has a header but no rows")
        controls = {title: [cells[title] for _, cells in table.rows] for title in table.others}
        controls = {title: column for title, column in controls.items() if any(column)}
        for title, column in controls.items():
            several = "freq" in title.lower() and len(set(column)) > 1
            require(not several, f"the column {title} has several values; keep the rows of one frequency")
        cell = Cell(_phases(table), _amplitudes(table), controls)
    if (peak := float(cell.amplitude.max())) > 1:
        warn(
            f"{path}: the cell amplifies, by up to {20 * math.log10(peak):.3g} dB, and adds no noise in this model. "
            "If it is passive, give amplitude as a ratio up to 1, or amplitude_db as a negative number"
        )
    return cell
