"""The controls that tell a cell's states apart, and their natural order."""

import re
from collections.abc import Sequence

from ..files.numerals import plain_number
from .traces import Parameters

_PREFIXES = {
    "f": 1e-15,
    "p": 1e-12,
    "n": 1e-9,
    "u": 1e-6,
    "μ": 1e-6,
    "m": 1e-3,
    "c": 1e-2,
    "k": 1e3,
    "M": 1e6,
    "G": 1e9,
}
_WITH_UNIT = re.compile(rf"(.*\d)\s*([{''.join(_PREFIXES)}]?)(V|A|F|H|m|Hz|[Oo]hm|deg)")
# In a name, 0p5 is 0.5, and a hyphen is a sign only where it cannot be joining two words.
_NUMBER = re.compile(r"((?:(?<![^_=( ])-)?\d+(?:[.,p]\d+)?)")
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
    return float(f"{float(number) * _PREFIXES.get(found[2] if found else '', 1):.12g}")


def natural_key(value: str) -> list[tuple[str, float]]:
    """Orders 2 before 10, also within text."""
    if isinstance(number := identity_of(value), float):
        return [("", number)]
    texts, numbers = _split(value)
    return [(text.casefold(), float(number)) for text, number in zip(texts, [*numbers, "-inf"], strict=True)]


def _split(name: str) -> tuple[list[str], list[str]]:
    """The numbers in `name`, and the texts around them."""
    pieces = _NUMBER.split(name)
    return pieces[::2], [re.sub("[,p]", ".", number) for number in pieces[1::2]]


def from_names(stems: Sequence[str], *, in_parts: bool) -> list[Parameters]:
    """Controls for each file: bias = 0.5 for bias_0.5, if all names follow one pattern, and otherwise its whole name.

    `in_parts` says that a state has several files, whose names then differ by a word such as mag or phase.
    """
    if in_parts:
        stems = [re.sub(r"([_ ])[-_ ]*(?=[_ ]|$)|[-.]+$|^[-_. ]+", "", _PART_WORD.sub("", stem)) for stem in stems]
    texts, numbers = zip(*map(_split, stems), strict=True)
    titles = [text.strip("_-=,;() ").rpartition("_")[2] or "state" for text in texts[0][:-1]]
    if any(own != texts[0] for own in texts) or len(set(titles)) < len(titles):
        return [{"file": stem} for stem in stems]
    return [dict(zip(titles, own, strict=True)) for own in numbers]
