"""The path table: a row for each path, with its user, power, phase and angles."""

import itertools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..exceptions import SfimError, require, warn
from ..files.notation import HERTZ, frequency_unit, key_of, parse_number
from ..files.tables import Table, find_tables, left_out
from ..files.text import read_sheets
from ..limits import MAX_FILE_BYTES, MAX_PATHS, check_limit
from .columns import Column, column_paths
from .traced import TracedPaths, chosen_transmitter

# Of the names in a group, the first that the table has counts.
_POWERS = ("power_db", "loss_db", "path_loss_db", "power_dbm")
_PHASES = ("phase_deg", "phase_rad", "lag_deg", "lag_rad")
_AZIMUTHS = ("azimuth_deg", "azimuth_rad")
_POLARS = ("zenith_deg", "elevation_deg", "zenith_rad", "elevation_rad")
_ARRIVALS = [tuple(f"arrival_{name}" for name in group) for group in (_AZIMUTHS, _POLARS)]
_DELAYS = {"delay_s": 1.0, "delay_us": 1e-6, "delay_ns": 1e-9}
_FREQUENCY = "frequency"
_FREQUENCIES = [f"{_FREQUENCY}_{unit}" for unit in (*HERTZ, "")]
_ENDINGS = ("", "_id", "_idx", "_index", "_name")
_TRANSMITTERS = [name + ending for name in ("transmitter", "tx", "bs", "base_station", "gnb") for ending in _ENDINGS]
Row = tuple[int, dict[str, str]]  # a line's number, and its cells by column


class _Paths(NamedTuple):
    """`rows` with their cells under our names for the columns that were `found`, and the words on what was not used."""

    rows: list[Row]
    found: set[str]
    left_out: str

    def first(self, names: Iterable[str]) -> str:
        """The first of these columns that it has, or "" if it has none."""
        return next((name for name in names if name in self.found), "")


def _name_of(title: str, names: Sequence[str]) -> str | None:
    """Ours for the column with this `title`."""
    unit = frequency_unit(title)
    if unit is not None:
        return f"{_FREQUENCY}_{unit}"
    return next((name for name in names if key_of(name) == key_of(title)), None)


def _columns(table: Table, groups: Sequence[Sequence[str]]) -> dict[str, int]:
    """The place of the first name that it has out of each group, and of an elevation, which must fit the zenith."""
    every = [name for group in groups for name in group]
    names = [_name_of(title, every) for title in table.titles]
    chosen = [next((name for name in group if name in names), None) for group in (*groups, ["elevation_deg"])]
    for name in filter(None, chosen):
        require(names.count(name) == 1, f"the column {name.rstrip('_')} appears more than once")
    return {name: names.index(name) for name in chosen if name}


def _read(path: Path, required: Sequence[Sequence[str]]) -> _Paths:
    nearest = list(required)
    keys_of_groups = [set(map(key_of, group)) for group in required]

    def is_header(titles: list[str]) -> bool:
        nonlocal nearest
        keys = set(map(key_of, titles))
        missing = [group for group, own in zip(required, keys_of_groups, strict=True) if own.isdisjoint(keys)]
        nearest = min(nearest, missing, key=len)
        return not missing

    tables = find_tables(read_sheets(path), is_header)
    if not tables:
        names = [f"{title} (or {', '.join(aliases)})" if aliases else title for title, *aliases in nearest]
        raise SfimError(f"no header line has the column{'s' * (len(names) > 1)} {', '.join(names)}")
    groups = [*required, ["drop"], list(_DELAYS), _FREQUENCIES, _TRANSMITTERS]
    rows = []
    found = set(_columns(tables[0], groups))
    ignored = []
    for table in tables:
        columns = _columns(table, groups)
        require(set(columns) == found, f"the header above line {table.rows[0][0]} has other columns than the first")
        labels = [name for name in columns if name in ("user", "drop", *_TRANSMITTERS)]
        units = {column: name.rpartition("_")[2] for name, column in columns.items() if name not in labels}
        table.settle(units, [columns[name] for name in labels])
        table.require_cells(columns.values())
        named = [(line, {name: cells[column] for name, column in columns.items()}) for line, cells in table.rows]
        for name in set(columns) & set(_FREQUENCIES):  # each row gets its frequency in Hz, under one name
            for (_, own), hz in zip(named, table.frequencies_hz(columns[name]), strict=True):
                own[_FREQUENCY] = "" if math.isnan(hz) else f"{hz:.12g}"
        rows += named
        ignored += table.others(columns.values())
    require(rows, "it has a header but no rows")
    return _Paths(rows, found, left_out(ignored, sum(table.comments for table in tables)))


def _as_seen(name: str) -> str:
    visible = (letter for letter in unicodedata.normalize("NFC", name) if unicodedata.category(letter) != "Cf")
    return " ".join("".join(visible).split())


def _as_meant(name: str) -> str:
    text = re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", _as_seen(name)).casefold())
    return re.sub(r"(?<![\d.])0+(?=\d)|[.,]0+$", "", text.strip("'").rstrip("."))


def _unified(rows: list[Row], column: str) -> list[str]:
    """Each row's name in `column`, with every spelling of one name replaced by the first.

    Spellings that look alike are one name. Those that differ in case, spacing or the form of a number are one if
    their rows adjoin, as a slip leaves them, and otherwise two; either way with a note.
    """
    alike: dict[str, str] = {}
    for line, cells in rows:
        require(cells[column], f"line {line}: {column} is empty")
        if re.search(r"[\t\n]", cells[column]):
            warn(f"the {column} {cells[column]!r} has a tab or a line break in it, and is one of its own")
    names = [alike.setdefault(_as_seen(cells[column]), cells[column]) for _, cells in rows]
    keys = {name: _as_meant(name) for name in alike.values()}
    runs = Counter(key for key, _ in itertools.groupby(keys[name] for name in names))
    first: dict[str, str] = {}
    for name, key in keys.items():
        if first.setdefault(key, name) != name:
            reading = f"one {column}" if runs[key] == 1 else f"two; if they are one {column}, spell them alike"
            warn(f"the {column}s {first[key]!r} and {name!r} were read as {reading}")
    return [first[keys[name]] if runs[keys[name]] == 1 else name for name in names]


def _of_one_transmitter(table: _Paths, transmitter: int | None) -> list[Row]:
    column = table.first(_TRANSMITTERS)
    names = [cells.get(column, "") for _, cells in table.rows]
    if any(re.fullmatch(r"[+-]?\d*[.,]\d*[1-9]\d*(e.*)?", name) for name in names):  # a position, say, and no name
        names = [""] * len(names)
    known = [name for name in dict.fromkeys(names) if name] or [""]
    if all(name.isdecimal() for name in known):
        known.sort(key=int)
    chosen = known[chosen_transmitter(known, transmitter)]
    return [row for row, name in zip(table.rows, names, strict=True) if name in (chosen, "")]


def _frequency(rows: list[Row]) -> float | None:
    values = {float(cells[_FREQUENCY]) for _, cells in rows if cells.get(_FREQUENCY)}
    require(len(values) < 2, "its column of frequencies has several values; keep the rows of one frequency")
    return values.pop() if values else None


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
    table = _read(path, [["user"], *groups])
    rows = _of_one_transmitter(table, transmitter)
    columns = [table.first(group) for group in groups]
    grouped = "drop" in table.found
    delays = table.first(_DELAYS)
    drops: dict[str, list[Row]] = {}
    for drop, row in zip(_unified(rows, "drop") if grouped else [""] * len(rows), rows, strict=True):
        drops.setdefault(drop, []).append(row)
    receivers: dict[tuple[str, str], list[list[float]]] = {}
    for drop, own in drops.items():
        for user, (line, cells) in zip(_unified(own, "user"), own, strict=True):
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
        frequency_hz=_frequency(rows),
        labels=[user for _, user in receivers],
        users=sizes.pop() if grouped else None,
        left_out=table.left_out,
    )
