"""Titles, units and numbers, however people write them in tables."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from ..exceptions import SfimError

HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_UNIT = f"(?:in)?({'|'.join(HERTZ)})"
_FREQUENCY_WORD = "(?:freq(?:uency|uencies|s)?|fr[eé][cq]u[eê]n(?:cia|ce|tie|za?)|частота|频率|周波数|주파수)"
_FREQUENCY = re.compile(rf"(?:carrier|cent(?:er|re)|operating|data)?{_FREQUENCY_WORD}(?:{_UNIT})?")
_SHORT_FREQUENCY = re.compile(rf"(?:fc?|carrier|stimulus)?{_UNIT}")
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
_WAVELENGTH = re.compile(rf"(?:freespace|vacuum)?(?:wavelength|lambda|λ)0?(?:in)?({'|'.join(_METRES)})")
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf(inity)?|nan)", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def key_of(title: str) -> str:
    """`title` without its case, spacing and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", title.replace("°", "deg")).replace("μ", "u")).lower()


def frequency_unit(title: str) -> str | None:
    """One of `HERTZ` for the title of a frequency, or "" if it names no unit; None for any other title."""
    found = _FREQUENCY.fullmatch(key_of(title)) or _SHORT_FREQUENCY.fullmatch(key_of(title))
    return found.groups(default="")[0] if found else None


def wavelength_unit_m(title: str) -> float | None:
    """For the title of a wavelength in free space that names its unit; None for any other title."""
    found = _WAVELENGTH.fullmatch(key_of(title).replace("μ", "u"))
    return _METRES[found[1]] if found else None


def hertz_in(unit: str, largest: float) -> float:
    """The factor to Hz. Without a `unit`, numbers up to this `largest` are in GHz or MHz if they are small."""
    if unit:
        return HERTZ[unit]
    if largest < 1e3:
        return HERTZ["ghz"]
    return HERTZ["mhz" if largest < 1e6 else "hz"]


def with_unit(text: str) -> tuple[str, str]:
    """`28 GHz` as "28" and "ghz". The unit is "" if there is none."""
    found = re.fullmatch(f"(.*?)\\s*({'|'.join(HERTZ)})?", text, re.IGNORECASE | re.DOTALL)
    assert found is not None
    return found[1], (found[2] or "").lower()


def plain_number(cell: str) -> str | None:
    """`cell` as Python reads a number; None if it is not one."""
    text = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").lstrip("'")
    return text.replace(",", ".") if _NUMBER.fullmatch(text) else None


def parse_number(cell: str, line: int, column: str) -> float:
    """A number with a decimal point or comma; NaN for an empty cell. Thousands separators are refused."""
    text = plain_number(cell or "nan")
    if text is None:
        raise SfimError(f"line {line}: {column} is {cell!r}, which is not a number")
    return float(text)


def check_marks(columns: Mapping[str, Sequence[tuple[int, str]]], delimiter: str) -> None:
    """Refuse a number such as 1,420 where the other numbers suggest that its mark separates thousands.

    `columns` has the line and the cell of each row, under each title.
    """
    marked = [cell for rows in columns.values() for _, cell in rows if "," in cell or "." in cell]
    if not any("," in cell for cell in marked):
        return
    marked = list(filter(plain_number, marked))
    points = any("." in cell for cell in marked)
    sure = {mark for cell in marked for mark in ".," if mark in cell and not _MAYBE_THOUSANDS.fullmatch(cell)}
    for title, rows in columns.items():
        among_whole_numbers = "," not in sure and any(cell.lstrip("+-").isdecimal() for _, cell in rows)
        doubtful = {",": points or (among_whole_numbers and delimiter != ";"), ".": sure == {","}}
        for line, cell in rows:
            if _MAYBE_THOUSANDS.fullmatch(cell) and doubtful[cell[-4]]:
                raise SfimError(
                    f"line {line}: {title} is {cell!r}, which could be {re.sub('[.,]', '', cell)} or "
                    f"{float(cell.replace(',', '.')):g}; write it without a separator of thousands, and with the "
                    "decimal mark of the other numbers"
                )
