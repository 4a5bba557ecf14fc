"""Traces from tables: plain ones, CST's ASCII export, and HFSS's reports in their long and wide forms.

All three are tables whose columns are frequencies, parts of the response, or parameters. CST also has parameters above
each header, and a wide report has them in its titles. Named arrays are laid out as a table first.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ..exceptions import SfimError, require
from ..files.arrays import Arrays, read_arrays
from ..files.notation import HERTZ, frequency_unit, parse_number, plain_number, wavelength_unit_m, with_unit
from ..files.tables import Table, find_tables
from ..files.text import read_sheets
from ..geometry import SPEED_OF_LIGHT
from .columns import Quantity, frequency_columns, is_whole, parameter_columns, quantity_of, response_columns
from .controls import identity_of
from .traces import Content, Parameters, Part, Trace, listed_parameters

ARRAY_FILES = (".mat", ".npz")
_EXPECTED = "phase_deg (or phase_rad) and amplitude (or amplitude_db), or parts of an S-parameter such as dB(S21)"


def _parts_in(titles: list[str]) -> set[Part]:
    return {quantity.part for quantity in map(quantity_of, titles) if quantity}


def _has_whole_response(titles: list[str]) -> bool:
    return is_whole(_parts_in(titles))


def _has_any_part(titles: list[str]) -> bool:
    return sum(map(bool, titles)) > 1 and bool(_parts_in(titles))


def _stated_hz(parameters: Parameters) -> tuple[Parameters, float | None]:
    """A title's `parameters` less its `Freq='28GHz'`, and that frequency."""
    text, unit = with_unit(parameters.get("Freq", ""))
    number = plain_number(text)
    if not (unit and number):
        return parameters, None
    return {name: value for name, value in parameters.items() if name != "Freq"}, float(number) * HERTZ[unit]


def _occurrences(keys: Sequence[Hashable]) -> list[int]:
    """For each, how often it came before."""
    counters: dict[Hashable, Iterator[int]] = defaultdict(itertools.count)
    return [next(counters[key]) for key in keys]


def _states(table: Table, controls: list[int], hz: np.ndarray | None) -> list[tuple[Parameters, int, list[int]]]:
    """The parameters, the serial number and the rows of each state. `hz` is None unless the table has a band."""
    titles = [table.titles[column] for column in controls]
    for title in titles:
        require(titles.count(title) == 1, f"the column {title} appears more than once")
    columns = [table.texts(column) for column in controls]
    of_rows = [dict(zip(titles, (cells[row] for cells in columns), strict=True)) for row in range(len(table.rows))]
    keys = [tuple(map(identity_of, parameters.values())) for parameters in of_rows]
    serials = [0] * len(keys)
    if hz is None:  # each row is a state, also one that has the controls of an earlier row
        serials = _occurrences(keys)
    elif len(set(keys)) == 1 and len(set(Counter(hz[np.isfinite(hz)].tolist()).values())) == 1:
        serials = _occurrences(hz.tolist())  # nothing names the states, so each frequency's n-th row is the n-th state
    rows: dict[object, list[int]] = defaultdict(list)
    for row, key in enumerate(zip(keys, serials, strict=True)):
        rows[key].append(row)
    return [(of_rows[own[0]], serials[own[0]], own) for own in rows.values()]


def _check_filled(table: Table, column: int, missing: np.ndarray) -> None:
    if missing.any():
        line, cell = table.cells(column)[missing.argmax()]
        raise SfimError(f"line {line}: {table.titles[column]} is {cell or 'empty'}")


def _column(
    table: Table, column: int, quantity: Quantity, frequencies: dict[int, np.ndarray]
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Its values, their frequencies if they have any, and the mask of the rows that belong to it."""
    values = np.array([parse_number(cell, line, table.titles[column]) for line, cell in table.cells(column)])
    stated = _stated_hz(quantity.parameters)[1]
    hz = None if stated is None else np.full(len(values), stated)
    # A wide report leaves gaps where the states' grids differ.
    used = ~np.isnan(values) if quantity.parameters else np.full(len(values), True)
    if frequencies:  # some reports have a column of them before each trace, and those may differ in length
        nearest = max((each for each in frequencies if each < column), default=min(frequencies))
        hz = frequencies[nearest]
        if len(frequencies) > 1:
            used &= ~(np.isnan(hz) & np.isnan(values))
        _check_filled(table, nearest, used & ~np.isfinite(hz))
    passes_nothing = (values == -np.inf) & (quantity.part == "db")
    _check_filled(table, column, used & ~np.isfinite(values) & ~passes_nothing)
    return values, hz, used


def _hertz(table: Table, column: int) -> np.ndarray:
    title = table.titles[column]
    if unit_m := wavelength_unit_m(title):
        wavelengths = np.array([parse_number(cell, line, title) for line, cell in table.cells(column)])
        require(not (wavelengths <= 0).any(), f"{title} must be positive")
        return SPEED_OF_LIGHT / (unit_m * wavelengths)
    return np.array(table.frequencies_hz(column))


def _table_content(table: Table) -> Content:
    quantities = response_columns(table)
    of_frequencies = frequency_columns(table)
    require(quantities, f"no header line has the columns {_EXPECTED}")
    units: dict[int, str] = {column: quantity.part for column, quantity in quantities.items()}
    units |= {column: frequency_unit(table.titles[column]) or "" for column in of_frequencies}
    rest = [column for column in range(len(table.titles)) if column not in units]
    table.settle(units, rest)
    require(table.rows, "it has a header but no rows")
    frequencies = {column: _hertz(table, column) for column in of_frequencies}
    first = next(iter(frequencies.values()), None)
    band = first if first is not None and len(set(first[np.isfinite(first)])) > 1 else None
    controls = [column for column in rest if table.titles[column] and any(table.texts(column))]
    if band is not None:
        controls = parameter_columns(table, controls, band.tolist())
    else:  # the column of a single frequency goes into the export too
        controls = sorted([*controls, *of_frequencies[:1]])
    above = listed_parameters(table.above)
    states = _states(table, controls, band)
    content = Content(ignored=table.others([*units, *controls]), comments=table.comments)
    for column, quantity in quantities.items():
        values, hz, used = _column(table, column, quantity, frequencies)
        named = above | _stated_hz(quantity.parameters)[0]
        if quantity.run and not named:
            named = {"run": str(quantity.run)}
        for parameters, serial, of_state in states:
            if rows := [row for row in of_state if used[row]]:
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
    sheets = read_sheets(path)
    whole = Content()
    tables = find_tables(sheets, _has_whole_response, _has_any_part) or find_tables(sheets, _has_any_part)
    require(tables, f"no header line has the columns {_EXPECTED}")
    for content in map(_table_content, _merged(tables)):
        whole.traces += content.traces
        whole.ignored += content.ignored
        whole.comments += content.comments
    return whole


def _real_arrays(path: Path) -> Arrays:
    """Under their names within any struct, without axes of length 1. A complex one gives its two parts."""
    arrays: Arrays = {}
    for whole_name, value in read_arrays(path).items():
        name = whole_name.rpartition(".")[2]
        value = value.squeeze()
        name = {"f": "frequency", "T": "transmission", "t": "transmission"}.get(name, name)
        require(name not in arrays, f"several of its structs have a field {name}; keep one")
        is_response = value.dtype.kind == "c" and quantity_of(f"re({name})")
        arrays |= {f"re({name})": value.real, f"im({name})": value.imag} if is_response else {name: value}
    return arrays


def _in_shape(value: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """A column of the table whose response has this `shape`; None if it is not one."""
    if value.dtype.kind not in "biufU":
        return None
    if value.shape == shape:
        return value
    if len(shape) == 2 and value.ndim == 1 and len(value) in shape:
        return np.broadcast_to(value if len(value) == shape[1] else value[:, None], shape)
    return None


def matrices_content(path: Path) -> Content:
    """From a MATLAB or NumPy file: a vector for each column of a table, or matrices over states and frequencies."""
    arrays = _real_arrays(path)
    shapes = {value.shape for name, value in arrays.items() if quantity_of(name) and value.dtype.kind in "iuf"}
    require(shapes, f"expected arrays named {_EXPECTED}; found {', '.join(arrays) or 'none'}")
    require(len(shapes) == 1, f"its phases and amplitudes have different shapes: {sorted(map(list, shapes))}")
    shape = shapes.pop()
    require(len(shape) <= 2 and all(shape), f"its response has shape {list(shape)}; expected [states, frequencies]")
    columns = {name: column for name, value in arrays.items() if (column := _in_shape(value, shape)) is not None}
    frequencies = [name for name in arrays if frequency_unit(name) is not None and arrays[name].dtype.kind in "iuf"]
    columns |= {name: np.full(shape, arrays[name]) for name in frequencies if not arrays[name].ndim}
    fits = set(frequencies) <= set(columns) and (frequencies or len(shape) < 2)
    require(fits, f"its response has shape {list(shape)}, and needs a frequency_hz for each column or row")
    if len(shape) == 2 and shape[0] == shape[1]:
        require(
            all(arrays[name].ndim == 2 for name in columns),
            "it has as many states as frequencies, so its axes cannot be told apart; give the frequencies and the "
            "controls as matrices too",
        )
    cells = zip(*(map(str, column.flatten().tolist()) for column in columns.values()), strict=True)
    content = _table_content(Table(list(columns), [(row, list(own)) for row, own in enumerate(cells, 1)]))
    content.ignored += [name for name in arrays if name not in columns]
    return content
