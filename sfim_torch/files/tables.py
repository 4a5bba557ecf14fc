"""CSV as people and spreadsheets save it, and as spreadsheets should open it."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..exceptions import SfimError, require
from .atomic import atomic_file
from .text import read_text

_HEADER_WITHIN = 100  # lines
_UNITS = {name: name for name in ("db", "dbm", "deg", "rad", "s", "us", "ns", "hz", "mhz", "ghz", "w", "mw")}
_UNITS |= {"degree": "deg", "degrees": "deg", "radian": "rad", "radians": "rad", "sec": "s", "dbw": "db"}
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf(inity)?|nan)", re.IGNORECASE)
_NOT_TEXT = re.compile(r"(true|false|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d.*)$", re.IGNORECASE)


def _key(title: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", title.replace("°", "deg")).replace("μ", "u")).lower()


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [cell.strip().strip("\ufeff\u200b") for cell in cells]
    except csv.Error as error:
        raise SfimError(f"line {reader.line_num} is not valid CSV ({error})") from None


Row = tuple[int, dict[str, str]]


class Table(NamedTuple):
    """`rows` of (line number, cells by column); the names asked for that were `found`; the titles of the `others`."""

    rows: list[Row]
    found: list[str]
    others: list[str]


def read_table(
    path: Path, required: Sequence[Sequence[str]], optional: Sequence[str] = (), *, others: bool = False
) -> Table:
    """The rows under the first line that has one name out of each group in `required`.

    Names match whatever their case, spacing and punctuation. Blank rows are skipped, and so are other
    columns unless `others` asks for them.
    """
    text = read_text(path)
    nearest = list(required)
    for delimiter in ",;\t|":
        records = _records(text, delimiter)
        for line, cells in records:
            keys = [_key(cell) for cell in cells]
            missing = [group for group in required if set(map(_key, group)).isdisjoint(keys)]
            if not missing:
                found = [name for group in (*required, optional) for name in group if _key(name) in keys]
                taken = {"", *map(_key, found)}
                rest = [cell for cell, key in zip(cells, keys, strict=True) if others and key not in taken]
                return Table(_without_units(list(_rows(records, keys, found, rest)), found), found, rest)
            nearest = min(nearest, missing, key=len)
            if line >= _HEADER_WITHIN:
                break
    names = [f"{title} (or {', '.join(aliases)})" if aliases else title for title, *aliases in nearest]
    columns = "columns" if len(names) > 1 else "column"
    raise SfimError(f"no header line has the {columns} {', '.join(names)}, split by , ; or tabs")


def _rows(
    records: Iterable[tuple[int, list[str]]], keys: list[str], names: list[str], others: list[str]
) -> Iterator[Row]:
    for name in names + others:
        require(keys.count(_key(name)) == 1, f"the column {name} appears more than once")
    columns = {name: keys.index(_key(name)) for name in names + others}
    width, first = max(i for i, key in enumerate(keys) if key) + 1, names[0]
    for line, cells in records:
        if not any(cells):
            continue
        require(
            len(cells) > max(map(columns.__getitem__, names)), f"line {line} has only {len(cells)} of {width} cells"
        )
        require(
            not any(cells[len(keys) :]),
            f"line {line} has more cells than the header; decimal commas need quotes or ';' between cells",
        )
        if _key(cells[columns[first]]) != _key(first) or [_key(cell) for cell in cells[:width]] != keys[:width]:
            yield line, {name: cells[column] if column < len(cells) else "" for name, column in columns.items()}


def _without_units(rows: list[Row], names: list[str]) -> list[Row]:
    """`rows` less a first one that has no numbers, only units. These must be those in the columns' `names`."""
    if not rows or any(_plain_number(rows[0][1][name]) for name in names):
        return rows
    line, cells = rows[0]
    units = {name: _UNITS.get(_key(cells[name])) for name in names if name != "user"}
    for name, unit in units.items():
        require(
            unit in (None, name.rpartition("_")[2]),
            f"line {line} gives {name} in {cells[name]}; rename the column to match",
        )
    marks = all(cells[name].strip("[]()") in ("", "-", "–") or unit for name, unit in units.items())
    return (
        rows[1:]
        if any(units.values()) or (marks and any(cells[name] for name in units) and cells.get("user", "-") in ("", "-"))
        else rows
    )


def _plain_number(cell: str) -> str | None:
    text = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").lstrip("'")
    return text.replace(",", ".") if _NUMBER.fullmatch(text) else None


def parse_number(cell: str, line: int, column: str) -> float:
    """A number with a decimal point or comma; NaN for an empty cell. Thousands separators are refused."""
    if (text := _plain_number(cell or "nan")) is None:
        raise SfimError(f"line {line}: {column} is {cell!r}, which is not a number")
    return float(text)


def as_text(label: str) -> str:
    """`label`, behind an apostrophe if a spreadsheet would take it for a formula, a number or a date."""
    return label if label[:1].isalpha() and not _NOT_TEXT.match(label) else f"'{label}"


def as_cell(cell: str) -> str:
    """A cell that was read, to write again: a number with a decimal point, and anything else as text."""
    return cell and (_plain_number(cell) or as_text(cell))


def write_table(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    with atomic_file(path, text=True) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)
