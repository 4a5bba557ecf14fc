"""Which columns of a table hold the response, which the frequencies, and which tell the states apart.

The titles are those that CST, HFSS, an analyser or a person writes.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from ..exceptions import require
from ..files.notation import frequency_unit, key_of, plain_number, wavelength_unit_m
from ..files.tables import Table
from .controls import identity_of
from .traces import MAGNITUDES, PHASES, Parameters, Part, Term, parameters_in

_CST_PORT = r"(?:[XYZ]m(?:ax|in)|\d+)(?:\(\d+\))?"
_TERMS = (
    r"St?[(\[]([^(),\[\]]+),([^(),\[\]]+)[)\]]",  # S(FloquetPort2:1,FloquetPort1:1), S(2,1)
    rf"S({_CST_PORT}),({_CST_PORT})",  # SZmax(1),Zmin(1), S2,1
    r"S_?(\d)(\d)(?!\d)",  # S21
)
_PARAMETERS = re.compile(r"\s-\s+([^=]+='.*)$|\s\(([^()]+=[^()]*)\)", re.DOTALL)  # … - w='1mm', or … (w=1)
# An analyser's name for the trace, HFSS's "Setup1 : Sweep", and COMSOL's "emw." before a term.
_NOT_MEANT = re.compile(r"Trc\d+|\s-\s+\w+ : \w+$|\b(?:[A-Za-z]\w*\.)+(?=[Ss]\d\d)")
_NO_UNIT = re.compile(r"\s*[(\[][Uu1][)\]]\s*$")  # as Keysight and COMSOL mark a ratio
_WORDS = {
    "magnitude": ("magnitude", "mag", "amplitude", "ampl", "amp", "abs"),
    "phase": ("phase", "pha", "cang", "angle", "ang", "arg"),
    "linear": ("linear", "lin"),
    "db": ("db20", "db", "logmag"),
    "deg": ("degrees", "degree", "deg"),
    "rad": ("radians", "radian", "rad"),
    "real": ("real", "re"),
    "imaginary": ("imaginary", "imag", "im"),
    "": ("transmission", "response", "unwrapped", "wrapped", "shift", "part", "in"),
}
_MEANINGS = {word: meaning for meaning, words in _WORDS.items() for word in words}
_WORD = re.compile("|".join(sorted(_MEANINGS, key=len, reverse=True)))
# The titles that docs/cells.md gives for a plain table.
_STANDARD_TITLES = ("phasedeg", "phaserad", "amplitude", "amplitudedb")


class Quantity(NamedTuple):
    """`parameters` are those that the title itself gives, and `run` is CST's number for their simulation, or 0."""

    term: Term | None
    part: Part
    parameters: Parameters
    run: int = 0


def _port_of(mode: str) -> str:
    """`FloquetPort1:2` and `Zmax(2)` are modes of the ports `FloquetPort1` and `Zmax`."""
    return re.split(r"[:(]", mode.strip())[0]


def _part(text: str, of_term: bool) -> Part | None:
    """What the words around a term mean; None if one of them is unknown, as in a group delay or a formula."""
    key = key_of(text.replace("|", " abs "))
    words = _WORD.findall(key)
    if "".join(words) != key or re.search(r"[*^+]|^\s*-", text):
        return None
    meanings = [_MEANINGS[word] for word in words if _MEANINGS[word]]
    only_units = set(words) <= {"in", *(word for unit in (*MAGNITUDES, *PHASES) for word in _WORDS[unit])}
    if not meanings or (only_units and not of_term):
        return None
    if set(meanings) <= {"phase", *PHASES}:
        units = [meaning for meaning in meanings if meaning != "phase"]
        if not units:  # the solvers' unit; in a plain table it could be either
            return "deg" if of_term else None
        return "rad" if units[-1] == "rad" else "deg"  # HFSS writes ang_rad(…) [deg] if the report is in degrees
    if set(meanings) <= {"magnitude", *MAGNITUDES}:
        return "db" if "db" in meanings else "linear"
    if len(set(meanings)) > 1:
        return None
    return "real" if meanings[0] == "real" else "imaginary"


def quantity_of(title: str) -> Quantity | None:
    """None for the title of anything else."""
    title = unicodedata.normalize("NFKC", title)
    parameters: Parameters = {}
    title = _NOT_MEANT.sub(" ", title)
    if found := _PARAMETERS.search(title):
        parameters = parameters_in(found[1] or found[2])
        title = title.replace(found[0], " ")
    term = None
    run = 0
    for pattern in _TERMS:
        if found := re.search(pattern, title, re.IGNORECASE):
            term = Term(found[0], reflection=_port_of(found[1]) == _port_of(found[2]))
            after = title[found.end() :]
            if numbered := re.match(r"\s*\((\d+)\)", after):
                run = int(numbered[1])
                after = after[numbered.end() :]
            title = f"{title[: found.start()]} {_NO_UNIT.sub('', after)}"
            break
    part = _part(title, term is not None)
    return None if part is None else Quantity(term, part, parameters, run)


def is_whole(parts: Collection[Part]) -> bool:
    """Whether these parts make a complex response."""
    polar = any(part in MAGNITUDES for part in parts) and any(part in PHASES for part in parts)
    return polar or ("real" in parts and "imaginary" in parts)


def _of_terms(titles: Sequence[str], found: dict[int, Quantity]) -> dict[int, Quantity]:
    """The S-parameters' columns. A bare `Phase (deg)` or `Magnitude` belongs to the one beside it that lacks it.

    If there is only one term, it need not stand beside it.
    """
    columns = {column: quantity for column, quantity in found.items() if quantity.term}
    of_terms = set(columns)
    for column in sorted(found.keys() - of_terms, key=lambda bare: (of_terms.isdisjoint([bare - 1, bare + 1]), bare)):
        part = found[column].part
        if part in PHASES and not key_of(titles[column]).startswith("phase"):  # an angle of the geometry
            continue
        is_spelt_out = key_of(titles[column]).startswith(("amplitude", "magnitude", "phase"))
        anywhere = list(columns) if is_spelt_out and len({each.term for each in columns.values()}) == 1 else []
        for beside in filter(None, map(columns.get, (column - 1, column + 1, *anywhere))):
            parts = [each.part for each in columns.values() if each.term == beside.term]
            if not is_whole(parts) and is_whole([*parts, part]):
                columns[column] = beside._replace(part=part)
                break
    return columns


def _of_plain_table(titles: Sequence[str], found: dict[int, Quantity]) -> dict[int, Quantity]:
    """Beside a standard title, one that might mean the same is a control. So is an angle beside a phase."""
    columns = {column: quantity for column, quantity in found.items() if not quantity.term}
    for kind in (MAGNITUDES, PHASES):
        rivals = [column for column, quantity in columns.items() if quantity.part in kind]
        if any(key_of(titles[column]) in _STANDARD_TITLES for column in rivals):
            controls = [column for column in rivals if key_of(titles[column]) not in _STANDARD_TITLES]
        elif kind is PHASES and any("phase" in key_of(title) for title in titles):
            controls = [column for column in rivals if "phase" not in key_of(titles[column])]
        else:
            controls = []
        columns = {column: each for column, each in columns.items() if column not in controls}
    return columns


def response_columns(table: Table) -> dict[int, Quantity]:
    titles = table.titles
    found = {column: quantity for column, quantity in enumerate(map(quantity_of, titles)) if quantity}
    columns = {column: each for column, each in found.items() if key_of(titles[column]) in _STANDARD_TITLES}
    if not is_whole([each.part for each in columns.values()]):
        plain = _of_plain_table(titles, found)
        transmits = any(each.term and not each.term.reflection for each in found.values())
        is_plain = not transmits and (is_whole([each.part for each in plain.values()]) or len(plain) == len(found))
        of_terms = {} if is_plain else _of_terms(titles, found)
        columns = of_terms or plain
    seen = Counter((key_of(titles[column]), each.term) for column, each in columns.items() if not each.parameters)
    for column, each in columns.items():
        require(seen[key_of(titles[column]), each.term] < 2, f"the column {titles[column]} appears more than once")
    return dict(sorted(columns.items()))


def frequency_columns(table: Table) -> list[int]:
    """A title such as `f` or `f0_GHz` may be a control, and is a frequency only if each of several values recurs.

    Several wavelengths with a unit stand for frequencies.
    """
    columns = [column for column, title in enumerate(table.titles) if frequency_unit(title) is not None]
    if columns:
        return [column for column in columns if "freq" in table.titles[column].lower()] or columns
    for column, title in enumerate(table.titles):
        counts = Counter(identity_of(cell) for cell in table.texts(column) if plain_number(cell))
        key = key_of(title)
        recurs = len(counts) > 1 and min(counts.values()) > 1
        if key == "f" and recurs:
            return [column]
        if wavelength_unit_m(title) and len(counts) > 1:
            return [column]
        doubtful = ("freq" in key and len(counts) > 1) or (recurs and key.startswith(("f0", "wavelength", "lambda")))
        is_clear = not doubtful or quantity_of(title)
        require(is_clear, f"the column {title} has several values; if they span a band, give them as frequency_ghz")
    return []


def parameter_columns(table: Table, candidates: Sequence[int], hz: Sequence[float]) -> list[int]:
    """Those of the `candidates` that stay the same along each state's frequencies `hz`.

    The others are measurements, or number the rows.
    """
    values = {column: [identity_of(cell) for cell in table.texts(column)] for column in candidates}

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
