"""What a column's title means, however it is spelt."""

import re
import unicodedata

HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_UNIT = f"(?:in)?({'|'.join(HERTZ)})"
_FREQUENCY = re.compile(rf"(?:carrier|cent(?:er|re)|operating|data)?freq(?:uency|uencies|s)?(?:{_UNIT})?")
_SHORT_FREQUENCY = re.compile(rf"(?:fc?|carrier|stimulus)?{_UNIT}")


def key_of(title: str) -> str:
    """`title` without its case, spacing and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", title.replace("°", "deg")).replace("μ", "u")).lower()


def frequency_unit(title: str) -> str | None:
    """One of `HERTZ` for the title of a frequency, or "" if it names no unit; None for any other title."""
    found = _FREQUENCY.fullmatch(key_of(title)) or _SHORT_FREQUENCY.fullmatch(key_of(title))
    return None if found is None else found[1] or ""


def hertz_in(unit: str, largest: float) -> float:
    """The factor to Hz. Without a `unit`, numbers up to this `largest` are in GHz or MHz if they are small."""
    if unit:
        return HERTZ[unit]
    return HERTZ["ghz" if largest < 1e3 else "mhz" if largest < 1e6 else "hz"]


def with_unit(text: str) -> tuple[str, str]:
    """`28 GHz` as "28" and "ghz". The unit is "" if there is none."""
    found = re.fullmatch(f"(.*?)\\s*({'|'.join(HERTZ)})?", text, re.IGNORECASE | re.DOTALL)
    assert found is not None
    return found[1], (found[2] or "").lower()


def is_total(label: str) -> bool:
    """Whether it is what a spreadsheet's last row is called."""
    return key_of(label) in ("total", "totals", "grandtotal", "sum", "average", "mean")
