"""The controls that tell a cell's states apart, and their natural order."""

import re
from collections.abc import Sequence

from ..files.notation import plain_number
from .traces import Parameters

_POWERS_OF_TEN = {"f": -15, "p": -12, "n": -9, "u": -6, "μ": -6, "m": -3, "c": -2, "k": 3, "M": 6, "G": 9}
_UNIT = rf"([{''.join(_POWERS_OF_TEN)}]?)(?:V|A|F|H|m|Hz|[Oo]hm|deg)"
_WITH_UNIT = re.compile(rf"(.*\d)\s*{_UNIT}")
_DIGITS = r"(?:\d+(?:[.,p]\d+)?|(?<![^_= ])\.\d+)(?:e-\d+)?"  # 2, 0.5, 0p5, .5 or 5e-13
_SIGN = r"(?:(?<![^_=( ])-)?"  # a hyphen that cannot be joining two words
# The ways to find the numbers in files' names. The first under which all names have the same text around them counts.
_NUMBERS = [
    re.compile(f"({_SIGN}{_DIGITS})"),
    re.compile(f"(-?{_DIGITS})"),
    re.compile(f"({_SIGN}{_DIGITS}{_UNIT.replace('([', '(?:[')})"),
]
_PART_WORD = re.compile(
    r"(?<![a-z])(mag(nitude)?|amp(litude)?|abs|db|lin(ear)?|ph(a|ase)?|arg|ang(le)?|re(al)?|im(ag(inary)?)?)(?![a-z])",
    re.IGNORECASE,
)


def identity_of(value: str) -> float | str:
    """A number for 0.5, 0,50 and 500mV alike, and otherwise the text."""
    found = _WITH_UNIT.fullmatch(value)
    number = plain_number(found[1] if found else value)
    if number is None or number.lstrip("+-").isalpha():
        return value
    power = _POWERS_OF_TEN.get(found[2], 0) if found else 0
    return float(f"{float(number) * 10**power:.12g}")


def setting_of(title: str, value: str) -> tuple[str, float | str]:
    """The same for `len [mm]` = 1.5 and `len` = 1.5mm, as HFSS's two kinds of report write it."""
    found = re.fullmatch(r"(.+?)\s*\[(\w*)]", title)
    name, value = (found[1], value + found[2]) if found and plain_number(value) else (title, value)
    return name, identity_of(value)


def natural_key(value: str) -> list[tuple[str, float]]:
    """Orders 2 before 10, also within text."""
    number = identity_of(value)
    if isinstance(number, float):
        return [("", number)]
    texts, numbers = _split(value, _NUMBERS[0])
    return [(text.casefold(), float(number)) for text, number in zip(texts, [*numbers, "-inf"], strict=True)]


def _split(name: str, number: re.Pattern[str]) -> tuple[list[str], list[str]]:
    """The texts around the numbers in `name`, and those numbers."""
    pieces = number.split(name)
    return pieces[::2], [re.sub(r"[,p](?=\d)", ".", each) for each in pieces[1::2]]


def _title(texts: Sequence[str], place: int) -> str | None:
    """For the number after `texts[place]`: the word before it. None if it may be part of a number, as in 0_25."""
    before = texts[place]
    after = texts[place + 1]
    joins_last = place > 0 and before == "_" and not texts[place - 1][-1:].isalpha()
    if joins_last or (after == "_" and place + 2 < len(texts) and not before[-1:].isalpha()):
        return None
    words = re.findall(r"[^\W_]+", before)
    is_unit_of_last = place > 0 and before[:1].isalpha() and len(words) == 1 and not before[-1:].isalpha()
    return "state" if is_unit_of_last or not words else words[-1]


def from_names(stems: Sequence[str], *, in_parts: bool) -> list[Parameters]:
    """Controls for each file: bias = 0.5 for bias_0.5, if all names follow one pattern, and otherwise its whole name.

    `in_parts` says that a state has several files, whose names then differ by a word such as mag or phase.
    """
    if in_parts:
        without_parts = (_PART_WORD.sub("_", stem) for stem in stems)
        stems = [re.sub(r"[-_ ]*_(?:[-_ ]*_)?", "_", stem).strip("_. ") for stem in without_parts]
    for number in _NUMBERS:
        texts, numbers = zip(*(_split(stem, number) for stem in stems), strict=True)
        if all(own == texts[0] for own in texts):
            varying = [place for place, column in enumerate(zip(*numbers, strict=True)) if len(set(column)) > 1]
            titles = [_title(texts[0], place) for place in varying]
            if None not in titles and len(set(titles)) == len(titles):
                places = dict(zip(map(str, titles), varying, strict=True))
                return [{title: own[place] for title, place in places.items()} for own in numbers]
            break
    return [{"file": stem} for stem in stems]
