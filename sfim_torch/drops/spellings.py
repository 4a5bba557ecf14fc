"""One name, spelt in several ways in a table."""

import itertools
import re
import unicodedata
from collections import Counter

from ..exceptions import require, warn

Row = tuple[int, dict[str, str]]  # a line's number, and its cells by column


def _as_seen(name: str) -> str:
    visible = (letter for letter in unicodedata.normalize("NFC", name) if unicodedata.category(letter) != "Cf")
    return " ".join("".join(visible).split())


def _as_meant(name: str) -> str:
    text = re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", _as_seen(name)).casefold())
    return re.sub(r"(?<![\d.])0+(?=\d)|[.,]0+$", "", text.strip("'").rstrip("."))


def unified(rows: list[Row], column: str) -> list[str]:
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
