"""Which columns of a table hold the response, which the frequencies, and which tell the states apart."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence

from ..exceptions import require
from ..files.numerals import plain_number
from ..files.tables import Table
from ..files.titles import frequency_unit, key_of
from .controls import identity_of
from .quantities import Quantity, quantity_of
from .traces import MAGNITUDES, PHASES, Part

_MANUALS_TITLES = ("phasedeg", "phaserad", "amplitude", "amplitudedb")


def is_whole(parts: Collection[Part]) -> bool:
    """Whether these parts make a complex response."""
    polar = any(part in MAGNITUDES for part in parts) and any(part in PHASES for part in parts)
    return polar or ("real" in parts and "imaginary" in parts)


def _of_terms(titles: Sequence[str], found: dict[int, Quantity]) -> dict[int, Quantity]:
    """The S-parameters' columns. A bare `Phase (deg)` or `Magnitude` belongs to the one beside it that lacks it."""
    columns = {column: quantity for column, quantity in found.items() if quantity.term}
    for column in sorted(found.keys() - columns.keys()):
        part = found[column].part
        if part in PHASES and not key_of(titles[column]).startswith("phase"):  # an angle of the geometry
            continue
        for beside in filter(None, map(columns.get, (column - 1, column + 1))):
            parts = [each.part for each in columns.values() if each.term == beside.term]
            if not is_whole(parts) and is_whole([*parts, part]):
                columns[column] = beside._replace(part=part)
                break
    return columns


def _of_plain_table(titles: Sequence[str], found: dict[int, Quantity]) -> dict[int, Quantity]:
    """Beside a title of the manual's, one that might mean the same is a control. So is an angle beside a phase."""
    columns = {column: quantity for column, quantity in found.items() if not quantity.term}
    for kind in (MAGNITUDES, PHASES):
        rivals = [column for column, quantity in columns.items() if quantity.part in kind]
        if any(key_of(titles[column]) in _MANUALS_TITLES for column in rivals):
            controls = [column for column in rivals if key_of(titles[column]) not in _MANUALS_TITLES]
        elif kind is PHASES and any("phase" in key_of(title) for title in titles):
            controls = [column for column in rivals if "phase" not in key_of(titles[column])]
        else:
            controls = []
        columns = {column: each for column, each in columns.items() if column not in controls}
    return columns


def response_columns(table: Table) -> dict[int, Quantity]:
    titles = table.titles
    found = {column: quantity for column, title in enumerate(titles) if (quantity := quantity_of(title))}
    columns = {column: each for column, each in found.items() if key_of(titles[column]) in _MANUALS_TITLES}
    if not is_whole([each.part for each in columns.values()]):
        plain = _of_plain_table(titles, found)
        transmits = any(each.term and not each.term.reflection for each in found.values())
        is_plain = not transmits and (is_whole([each.part for each in plain.values()]) or len(plain) == len(found))
        columns = plain if is_plain else _of_terms(titles, found) or plain
    seen = Counter((key_of(titles[column]), each.term) for column, each in columns.items() if not each.parameters)
    for column, each in columns.items():
        require(seen[key_of(titles[column]), each.term] < 2, f"the column {titles[column]} appears more than once")
    return dict(sorted(columns.items()))


def frequency_columns(table: Table) -> list[int]:
    """A title such as `f` or `f0_GHz` may be a control, and is a frequency only if each of several values recurs."""
    columns = [column for column, title in enumerate(table.titles) if frequency_unit(title) is not None]
    if columns:
        return [column for column in columns if "freq" in table.titles[column].lower()] or columns
    for column, title in enumerate(table.titles):
        counts = Counter(identity_of(cell) for _, cell in table.cells(column) if plain_number(cell))
        key = key_of(title)
        recurs = len(counts) > 1 and min(counts.values()) > 1
        if key == "f" and recurs:
            return [column]
        doubtful = ("freq" in key and len(counts) > 1) or (recurs and key.startswith(("f0", "wavelength", "lambda")))
        require(
            not doubtful or quantity_of(title),
            f"the column {title} has several values; if they span a band, give them as frequency_ghz",
        )
    return []


def parameter_columns(table: Table, candidates: Sequence[int], hz: Sequence[float]) -> list[int]:
    """Those of the `candidates` that stay the same along each state's frequencies `hz`.

    The others are measurements, or number the rows.
    """
    values = {column: [identity_of(cell) for _, cell in table.cells(column)] for column in candidates}

    def recurs(column: int) -> bool:
        met_at = defaultdict(set)
        for value, frequency in zip(values[column], hz, strict=True):
            met_at[value].add(frequency)
        return 2 * sum(len(met_at[value]) > 1 for value in values[column]) > len(hz)

    def count_distinct(columns: Sequence[int], *more: Sequence[float]) -> int:
        return len(set(zip(*(values[column] for column in columns), *more, strict=True)))

    kept = list(filter(recurs, candidates))
    for column in sorted(kept, reverse=True):  # a rounded measurement recurs too, but the states are clear without it
        others = [each for each in kept if each != column]
        splits_states = 1 < count_distinct(others) < count_distinct(kept)
        if splits_states and count_distinct(others, hz) == len(hz):
            kept = others
    return kept
