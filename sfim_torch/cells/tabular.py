"""Traces from tables: plain ones, CST's ASCII export, and HFSS's reports in their long and wide forms.

All three are tables whose columns are frequencies, parts of the response, or parameters. CST also has parameters above
each header, and a wide report has them in its titles.
"""

import math
import re
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from ..exceptions import SfimError, require
from ..files.numerals import parse_number, plain_number
from ..files.sheets import Sheets
from ..files.tables import Table, find_tables
from ..files.titles import frequency_unit, hertz_in, key_of
from .controls import identity_of
from .quantities import OWN_TITLES, Quantity, quantity_of
from .traces import MAGNITUDES, PHASES, Content, Parameters, Trace, listed_parameters

EXPECTED = "phase_deg (or phase_rad) and amplitude (or amplitude_db), or parts of an S-parameter such as dB(S21)"


def _parts_in(titles: list[str]) -> set[str]:
    return {quantity.part for title in titles if (quantity := quantity_of(title))}


def _has_whole_response(titles: list[str]) -> bool:
    parts = _parts_in(titles)
    return {"real", "imaginary"} <= parts or not (parts.isdisjoint(MAGNITUDES) or parts.isdisjoint(PHASES))


def _has_any_part(titles: list[str]) -> bool:
    return sum(map(bool, titles)) > 1 and bool(_parts_in(titles))


def _quantities(table: Table) -> dict[int, Quantity]:
    """By column. Beside the manual's own titles, others that might mean the same are controls."""
    found = {column: quantity for column, title in enumerate(table.titles) if (quantity := quantity_of(title))}
    own = {column for column in found if key_of(table.titles[column]) in OWN_TITLES}
    settled = [kind for kind in (MAGNITUDES, PHASES) if any(found[column].part in kind for column in own)]
    if len(settled) < 2:
        rivals = {part for kind in settled for part in kind}
        own |= {column for column, quantity in found.items() if quantity.part not in rivals}
    seen = Counter(key_of(table.titles[column]) for column in own if not found[column].parameters)
    for column in own:
        require(seen[key_of(table.titles[column])] < 2, f"the column {table.titles[column]} appears more than once")
    return {column: found[column] for column in sorted(own)}


def _frequency_units(table: Table) -> dict[int, str]:
    """By column. A bare `f` is a frequency only if it has several values that each recur."""
    units = {column: unit for column, title in enumerate(table.titles) if (unit := frequency_unit(title)) is not None}
    for column, title in enumerate([] if units else table.titles):
        counts = Counter(identity_of(cell) for _, cell in table.cells(column) if plain_number(cell))
        if key_of(title) == "f" and len(counts) > 1 and min(counts.values()) > 1:
            return {column: ""}
        several = "freq" in title.lower() and len(counts) > 1 and not quantity_of(title)
        require(not several, f"the column {title} has several values; if they are frequencies, name it frequency_ghz")
    return units


def _numbers(table: Table, column: int) -> np.ndarray:
    return np.array([parse_number(cell, line, table.titles[column]) for line, cell in table.cells(column)])


def _in_hz(table: Table, column: int, unit: str) -> np.ndarray:
    values = _numbers(table, column)
    return values * hertz_in(unit, values[np.isfinite(values)].max(initial=0))


def _stated_hz(parameters: Parameters) -> tuple[Parameters, float | None]:
    """A title's `parameters` less its `Freq='28GHz'`, and that frequency."""
    found = re.fullmatch(r"([\d.]+(?:e[+-]?\d+)?)\s*([kmgt]?hz)", parameters.get("Freq", "").lower())
    if not (found and (number := plain_number(found[1]))):
        return parameters, None
    return {name: value for name, value in parameters.items() if name != "Freq"}, float(number) * hertz_in(found[2], 0)


def _is_parameter(table: Table, column: int, hz: np.ndarray) -> bool:
    """Whether most of its values recur at other frequencies. Otherwise it is a measurement, or numbers the rows."""
    values, met_at = [identity_of(cell) for _, cell in table.cells(column)], defaultdict(set)
    for value, frequency in zip(values, hz, strict=True):
        met_at[value].add(frequency)
    return 2 * sum(len(met_at[value]) > 1 for value in values) > len(values)


def _states(table: Table, controls: list[int], hz: np.ndarray | None) -> list[tuple[Parameters, int, list[int]]]:
    """The parameters, the serial number and the rows of each state. `hz` is None unless the table has a band."""
    titles = [table.titles[column] for column in controls]
    for title in titles:
        require(titles.count(title) == 1, f"the column {title} appears more than once")
    columns = [[cell for _, cell in table.cells(column)] for column in controls]
    of_rows = [dict(zip(titles, (cells[row] for cells in columns), strict=True)) for row in range(len(table.rows))]
    if hz is None:
        return [(parameters, row, [row]) for row, parameters in enumerate(of_rows)]
    keys = [tuple(map(identity_of, parameters.values())) for parameters in of_rows]
    serials = [0] * len(keys)
    if len(set(keys)) == 1:  # nothing names the states, so the n-th row of each frequency is the n-th state
        counts: Counter[float] = Counter()
        for row, frequency in enumerate(hz):
            serials[row], counts[frequency] = counts[frequency], counts[frequency] + 1
        if len({count for frequency, count in counts.items() if math.isfinite(frequency)}) > 1:
            serials = [0] * len(keys)  # a frequency that is repeated must then have the same values
    rows: dict[object, list[int]] = defaultdict(list)
    for row, key in enumerate(zip(keys, serials, strict=True)):
        rows[key].append(row)
    return [(of_rows[own[0]], serials[own[0]], own) for own in rows.values()]


def _check_filled(table: Table, column: int, values: np.ndarray, wanted: np.ndarray, *, in_db: bool = False) -> None:
    for row in np.flatnonzero(wanted & ~np.isfinite(values) & ~(in_db & (values == -np.inf)))[:1]:
        line, cell = table.cells(column)[row]
        raise SfimError(f"line {line}: {table.titles[column]} is {cell or 'empty'}")


def table_content(table: Table) -> Content:
    quantities, units = _quantities(table), _frequency_units(table)
    rest = [column for column in range(len(table.titles)) if column not in quantities and column not in units]
    of_numbers = {column: quantity.part for column, quantity in quantities.items()} | units
    table.settle(of_numbers, rest)
    require(table.rows, "it has a header but no rows")
    frequencies = {column: _in_hz(table, column, unit) for column, unit in units.items()}
    first = next(iter(frequencies.values()), None)
    band = first if first is not None and len(set(first[np.isfinite(first)])) > 1 else None
    controls = [column for column in rest if table.titles[column] and any(cell for _, cell in table.cells(column))]
    if band is not None:
        controls = [column for column in controls if _is_parameter(table, column, band)]
    else:  # the column of a single frequency goes into the export too
        controls = sorted([*controls, *list(units)[:1]])
    above, states = listed_parameters(table.above), _states(table, controls, band)
    content = Content(ignored=table.others([*of_numbers, *controls]), comments=table.comments)
    for column, quantity in quantities.items():
        own, stated = _stated_hz(quantity.parameters)
        values, hz = _numbers(table, column), None if stated is None else np.full(len(table.rows), stated)
        wanted = ~np.isnan(values) if own else np.full(len(values), True)  # a wide report has gaps where grids differ
        if frequencies:  # some reports repeat that column before each trace
            nearest = max((each for each in frequencies if each < column), default=min(frequencies))
            hz = frequencies[nearest]
            wanted &= ~(np.isnan(hz) & np.isnan(values)) if len(frequencies) > 1 else True
            _check_filled(table, nearest, hz, wanted)
        _check_filled(table, column, values, wanted, in_db=quantity.part == "db")
        named = above | own or ({"run": str(quantity.run)} if quantity.run else {})
        for parameters, serial, rows in states:
            if rows := [row for row in rows if wanted[row]]:
                at = None if hz is None else hz[rows]
                trace = (table.titles[column], quantity.term, quantity.part, named | parameters, at, values[rows])
                content.traces.append(Trace(*trace, serial))
    return content


def _merged(tables: list[Table]) -> list[Table]:
    """A header that only repeats the one before it, with no parameters above it, begins no new table."""
    merged = tables[:1]
    for table in tables[1:]:
        repeats = list(map(str.casefold, table.titles)) == list(map(str.casefold, merged[-1].titles))
        if repeats and not listed_parameters(table.above):
            merged[-1].rows += table.rows
            merged[-1].comments += table.comments
        else:
            merged.append(table)
    return merged


def tabular_content(path: Path) -> Content:
    sheets, whole = Sheets(path), Content()
    tables = find_tables(sheets, _has_whole_response, _has_any_part) or find_tables(sheets, _has_any_part)
    require(tables, f"no header line has the columns {EXPECTED}")
    for content in map(table_content, _merged(tables)):
        whole.traces += content.traces
        whole.ignored += content.ignored
        whole.comments += content.comments
    return whole
