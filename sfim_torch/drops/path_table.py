"""The CSV path table."""

import itertools
import math
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..exceptions import SfimError, require
from ..files.tables import Row, Table, parse_number, read_table
from ..limits import MAX_FILE_BYTES, MAX_PATHS, check_limit
from .columns import Column, column_paths
from .spellings import unified
from .traced import TracedPaths, chosen_transmitter

# Of the names in a group, the first that the table has counts.
_POWERS = ("power_db", "loss_db", "path_loss_db", "power_dbm")
_PHASES = ("phase_deg", "phase_rad", "lag_deg", "lag_rad")
_AZIMUTHS = ("azimuth_deg", "azimuth_rad")
_POLARS = ("zenith_deg", "elevation_deg", "zenith_rad", "elevation_rad")
_ARRIVALS = [tuple(f"arrival_{name}" for name in group) for group in (_AZIMUTHS, _POLARS)]
_DELAYS = {"delay_s": 1.0, "delay_us": 1e-6, "delay_ns": 1e-9}
_FREQUENCIES = {"frequency_hz": 1.0, "frequency_mhz": 1e6, "frequency_ghz": 1e9}
_TRANSMITTERS = ("transmitter", "tx", "tx_id")


def _first(table: Table, names: Iterable[str]) -> str:
    return next((name for name in names if name in table.found), "")


def _of_one_transmitter(table: Table, transmitter: int | None) -> list[Row]:
    column = _first(table, _TRANSMITTERS)
    names = [cells.get(column, "") for _, cells in table.rows]
    if any(re.fullmatch(r"[+-]?\d*[.,]\d*[1-9]\d*(e.*)?", name) for name in names):  # a position, say, and no name
        names = [""] * len(names)
    known = [name for name in dict.fromkeys(names) if name] or [""]
    if all(name.isdecimal() for name in known):
        known.sort(key=int)
    chosen = known[chosen_transmitter(known, transmitter)]
    return [row for row, name in zip(table.rows, names, strict=True) if name in (chosen, "")]


def _frequency(table: Table, rows: list[Row]) -> float | None:
    column = _first(table, _FREQUENCIES)
    values = {parse_number(cells[column], line, column) for line, cells in rows if cells.get(column)}
    require(len(values) < 2, f"{column} has several values; keep the rows of one frequency")
    return values.pop() * _FREQUENCIES[column] if values else None


def _delay(line: int, cells: dict[str, str], column: str) -> float:
    try:
        return parse_number(cells[column], line, column) * _DELAYS[column] if column else math.nan
    except SfimError:  # the paths serve without their delays, which then get a note
        return math.nan


def _path(line: int, cells: dict[str, str], columns: list[str]) -> list[float] | None:
    """The values of `columns`; None if the row only names a user."""
    values = [parse_number(cells[name], line, name) for name in columns]
    if values[0] == (math.inf if "loss" in columns[0] else -math.inf) or all(map(math.isnan, values)):
        return None
    for name, value in zip(columns, values, strict=True):
        require(math.isfinite(value), f"line {line}: {name} is {cells[name] or 'empty'}")
    if cells.get("zenith_deg") and cells.get("elevation_deg"):
        agree = abs(values[3] + parse_number(cells["elevation_deg"], line, "elevation_deg") - 90) < 0.1
        require(agree, f"line {line}: zenith_deg and elevation_deg do not add up to 90; keep one of the two")
    return values


def _gain_db(name: str, values: np.ndarray, tx_power_dbm: float | None) -> np.ndarray:
    if name != "power_dbm":
        require(tx_power_dbm is None, f"drops.tx_power_dbm applies to a column power_dbm, and this has {name}")
        return -values if "loss" in name else values
    if tx_power_dbm is None:
        raise SfimError("power_dbm is a received power; give the tracer's transmit power as drops.tx_power_dbm")
    return np.where(values == 0, 0, values - tx_power_dbm)  # zeros may be padding


def table_paths(path: Path, transmitter: int | None, tx_power_dbm: float | None, arrivals: bool) -> TracedPaths:
    """One path a row. Users are in order of first appearance; one with no path has a row of empty cells."""
    groups = [_POWERS, _PHASES, _AZIMUTHS, _POLARS, *(_ARRIVALS if arrivals else [])]
    table = read_table(path, [["user"], *groups], ["drop", *_DELAYS, *_FREQUENCIES, *_TRANSMITTERS])
    require(table.rows, "it has a header but no rows")
    rows, columns = _of_one_transmitter(table, transmitter), [_first(table, group) for group in groups]
    grouped, delays = "drop" in table.found, _first(table, _DELAYS)
    drops: dict[str, list[Row]] = {}
    for drop, row in zip(unified(rows, "drop") if grouped else [""] * len(rows), rows, strict=True):
        drops.setdefault(drop, []).append(row)
    receivers: dict[tuple[str, str], list[list[float]]] = {}
    for drop, own in drops.items():
        for user, (line, cells) in zip(unified(own, "user"), own, strict=True):
            totals = user.lower().rstrip(":") in ("total", "sum", "average", "mean")
            require(not totals, f"line {line}: '{user}' looks like a row of totals; remove it or rename the user")
            paths = receivers.setdefault((drop, user), [])
            if values := _path(line, cells, columns):
                paths.append([*values, _delay(line, cells, delays)])
    sizes = {len(list(users)) for _, users in itertools.groupby(drop for drop, _ in receivers)}
    require(len(sizes) == 1, f"its drops have from {min(sizes)} to {max(sizes)} users; all need the same number")
    most = max(map(len, receivers.values()))
    check_limit("the number of paths", most, MAX_PATHS)
    width = len(columns) + 1  # the delay comes last
    size = 8 * width * most * len(receivers)
    check_limit("the size in bytes, with every user padded to the most paths,", size, MAX_FILE_BYTES)
    grid = np.full((width, len(receivers), max(most, 1)), np.nan)
    for index, paths in enumerate(receivers.values()):
        grid[:, index, : len(paths)] = np.reshape(paths, (-1, width)).T
    grid[0] = _gain_db(columns[0], grid[0], tx_power_dbm)
    return column_paths(*map(Column, columns, grid))._replace(
        delay_s=grid[-1] if delays else None,
        frequency_hz=_frequency(table, rows),
        labels=[user for _, user in receivers],
        users=sizes.pop() if grouped else None,
    )
