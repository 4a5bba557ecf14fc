"""Tables as people, spreadsheets and field solvers save them, and CSV as spreadsheets should open it.

Path tables and cell tables are both found and read here. Each brings only its own test of a header.
"""

import csv
import itertools
import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..exceptions import SfimError, require
from .atomic import atomic_file
from .notation import HERTZ, check_marks, frequency_unit, hertz_in, key_of, parse_number, plain_number, with_unit
from .text import SPACES, Record, Sheet

_ROWS_OF_A_SHEET = 2**20
_HEADER_WITHIN = 100  # lines
_CONTROL_UNITS = ("v", "mv", "ma", "ff", "pf", "nh", "ohm", "mm", "um", "mil")
_UNITS = {name: name for name in ("db", "dbm", "deg", "rad", "s", "us", "ns", "w", "mw", *HERTZ)}
_UNITS |= {"degree": "deg", "degrees": "deg", "radian": "rad", "radians": "rad", "sec": "s", "dbw": "db"}
_TOTALS = ("total", "totals", "grandtotal", "sum", "average", "mean")  # what a spreadsheet's last row is called
_NOT_TEXT = re.compile(r"(true|false|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d.*)$", re.IGNORECASE)
_COMMENT = re.compile(r"[%!]|//|Parameters\s*(=|$)|#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|#{3,}$)")
_CODE = re.compile(r"(0\d+|\d{16,})$")
_RULE = re.compile(r"[#%]?\s*[-=_]{4,}|BEGIN|END")

Rows = tuple[list[str], list[list[Any]]]  # a header, and the rows under it
IsHeader = Callable[[list[str]], bool]


@dataclass
class Table:
    """The `rows` under one header, each with a cell for each of the `titles`.

    Attributes:
        above: the lines between the last table's rows and this header.
        comments: how many rows within it were skipped because they begin as a comment does.
        row_of_units: the cells of that row, if it had one.
    """

    titles: list[str]
    rows: list[Record] = field(default_factory=list)
    above: list[str] = field(default_factory=list)
    comments: int = 0
    delimiter: str = ""
    row_of_units: list[str] = field(default_factory=list)

    def cells(self, column: int) -> list[tuple[int, str]]:
        return [(line, cells[column] if column < len(cells) else "") for line, cells in self.rows]

    def texts(self, column: int) -> list[str]:
        return [cell for _, cell in self.cells(column)]

    def require_cells(self, columns: Collection[int]) -> None:
        """Refuse a row that ends before one of these `columns`."""
        for line, cells in self.rows:
            require(len(cells) > max(columns), f"line {line} has only {len(cells)} of {len(self.titles)} cells")

    def settle(self, units: dict[int, str], labels: Collection[int]) -> None:
        """Check the rows for the columns of numbers, which have these `units`, and of `labels`.

        A first row that has no numbers, only units, is left out.
        """
        self.require_cells(units)
        if self.rows and self._has_only_units(units, labels):
            _, self.row_of_units = self.rows.pop(0)
        for line, label in itertools.chain.from_iterable(map(self.cells, labels)):
            if key_of(label) in _TOTALS:
                raise SfimError(f"line {line}: '{label}' looks like a row of totals; remove it or rename it")
        check_marks({self.titles[column]: self.cells(column) for column in units}, self.delimiter)

    def _has_only_units(self, units: dict[int, str], labels: Collection[int]) -> bool:
        line, cells = self.rows[0]
        if any(plain_number(cells[column]) for column in units):
            return False
        stated = {column: _UNITS.get(key_of(cells[column])) for column in units}
        for column, unit in stated.items():
            fits = unit in (None, units[column]) or (not units[column] and unit in HERTZ)
            require(fits, f"line {line} gives {self.titles[column]} in {cells[column]}; rename the column to match")
        marks = all(cells[column].strip("[]()") in ("", "-", "–") or unit for column, unit in stated.items())
        unnamed = all(key_of(self.texts(column)[0]) in ("", *_UNITS, *_CONTROL_UNITS) for column in labels)
        return any(stated.values()) or (marks and unnamed and any(cells[column] for column in units))

    def frequencies_hz(self, column: int) -> list[float]:
        """NaN for an empty cell. The unit is that in the cell, in the title or in the row of units, or is guessed."""
        title = self.titles[column]
        below = key_of(self.row_of_units[column]) if self.row_of_units else ""
        usual = frequency_unit(title) or (below if below in HERTZ else "")
        split = [(line, *with_unit(cell)) for line, cell in self.cells(column)]
        numbers = [parse_number(text, line, title) for line, text, _ in split]
        largest = max(filter(math.isfinite, numbers), default=0)
        return [number * hertz_in(unit or usual, largest) for number, (*_, unit) in zip(numbers, split, strict=True)]

    def others(self, used: Collection[int]) -> list[str]:
        """The titles of the columns that hold something and are not among those `used`."""
        filled = [column for column in range(len(self.titles)) if column not in used and any(self.texts(column))]
        return [self.titles[column] or f"column {column + 1}" for column in filled]


def left_out(titles: Iterable[str], comments: int) -> str:
    """For the line that reports an import: the columns that were ignored, and how many comments."""
    ignored = ", ".join(dict.fromkeys(titles))
    skipped = f"; skipped {comments} commented row{'s' * (comments > 1)}" if comments else ""
    return f"; ignored {ignored}{skipped}" if ignored else skipped


def _is_comment(cells: list[str]) -> bool:
    is_label = re.match(r"[%!][A-Za-z]\w*$", cells[0]) and any(map(plain_number, cells[1:]))  # such as !EN
    return bool(_COMMENT.match(cells[0])) and not is_label


def _without_comments(table: Table) -> list[Record]:
    """Take out the table's commented rows, and give those that come after its last row.

    If all its rows have a mark, as with users who are called #1 and #2, they are data.
    """
    rows = [row for row in table.rows if not _is_comment(row[1])]
    full = [row for row in table.rows if len(row[1]) >= len(table.titles) and any(map(plain_number, row[1][1:]))]
    if full and not any(any(map(plain_number, cells)) for _, cells in rows):
        rows = sorted(rows + full)
    last = rows[-1][0] if rows else 0
    after = [row for row in table.rows if row[0] > last]
    table.comments = len({line for line, _ in full} - {line for line, _ in rows})
    table.rows = rows
    return after


def _tables_in(sheet: Sheet, is_first: IsHeader, is_further: IsHeader) -> list[Table]:
    tables: list[Table] = []
    above: list[Record] = []
    for line, cells in sheet.records():
        if not any(cells) or (_RULE.fullmatch(cells[0]) and not any(map(plain_number, cells))):
            continue
        may_be_header = not (tables and any(map(plain_number, cells)))
        is_header = is_further if tables else is_first
        titles = [cells[0].lstrip("#%! ").strip('"') or cells[0], *cells[1:]]
        if may_be_header and is_header(titles):
            above = _without_comments(tables[-1]) if tables else above
            lines = [(sheet.delimiter or " ").join(each) for _, each in above]
            tables.append(Table(titles, above=lines, delimiter=sheet.delimiter))
        elif tables:
            tables[-1].rows.append((line, cells))
        elif line >= _HEADER_WITHIN:
            break
        else:
            above.append((line, cells))
    if tables:
        _without_comments(tables[-1])
    return tables


def _check_widths(table: Table) -> None:
    for line, cells in table.rows:
        if table.delimiter == SPACES:  # an empty cell leaves no trace
            same = len(cells) == len(table.titles)
            require(same, f"line {line} has {len(cells)} cells between spaces, and the header {len(table.titles)}")
        advice = "decimal commas need quotes or ';' between cells"
        require(not any(cells[len(table.titles) :]), f"line {line} has more cells than the header; {advice}")


def find_tables(sheets: Sequence[Sheet], is_first: IsHeader, is_further: IsHeader | None = None) -> list[Table]:
    """The table under the first line that `is_first` takes for a header, and those under further headers.

    There are none if no line is a header. Blank rows, rules and comments are skipped.
    """
    found: dict[str, list[Table]] = {}
    for sheet in sheets:
        if tables := _tables_in(sheet, is_first, is_further or is_first):
            found[sheet.name] = [table for table in tables if table.rows]
            if sheet.delimiter:
                break
    if not found:
        return []
    filled = [name for name, tables in found.items() if tables]
    require(filled, "it has a header but no rows")
    advice = "save the one that you mean, or each, as a file"
    require(len(filled) == 1, f"the sheets {', '.join(filled)} each have a table; {advice}")
    for table in found[filled[0]]:
        _check_widths(table)
    return found[filled[0]]


def as_text(label: str) -> str:
    """`label`, behind an apostrophe if a spreadsheet would take it for a formula, a number or a date."""
    return label if label[:1].isalpha() and not _NOT_TEXT.match(label) else f"'{label}"


def as_value(value: Any) -> Any:
    """A setting's value or a legend's text, to write: `as_text`, unless it is no text or plainly a path or a list."""
    is_plain = not isinstance(value, str) or re.match(r"$|[/~\[{]|\.\.?/|\$[A-Za-z\\]", value)
    return value if is_plain else as_text(value)


def as_column(cells: Sequence[str]) -> list[str]:
    """A column that was read, to write again: numbers with a decimal point, and anything else as text.

    Where a spreadsheet would lose digits, as of 0011, the column holds codes, and all of it is text.
    """
    has_codes = any(_CODE.match(cell) for cell in cells)
    return [cell and ((not has_codes and plain_number(cell)) or as_text(cell)) for cell in cells]


def write_table(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    with atomic_file(path, text=True) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)


def write_workbook(path: Path, sheets: Mapping[str, Rows]) -> None:
    """Text is as for a CSV file: after `as_text` it stays text, and otherwise a number is stored as one."""
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.utils import get_column_letter

    book = Workbook()
    book.remove(book.active)
    for name, (header, rows) in sheets.items():
        require(len(rows) < _ROWS_OF_A_SHEET, f"{path}: {len(rows):,} rows do not fit a workbook; write a .csv")
        sheet = book.create_sheet(name)
        for line, row in enumerate([header, *rows], 1):
            for column, value in enumerate(row, 1):
                if not isinstance(value, str):
                    sheet.cell(line, column, value)
                elif value[:1] != "'" and math.isfinite(float(plain_number(value) or "nan")):
                    sheet.cell(line, column, float(value))
                elif value:
                    sheet.cell(line, column, ILLEGAL_CHARACTERS_RE.sub("", value.removeprefix("'"))).data_type = "s"
        sheet.freeze_panes = "A2"
        for column, title in enumerate(header, 1):
            sheet.column_dimensions[get_column_letter(column)].width = max(12, 2 + len(title), 28 * (len(header) < 3))
    with atomic_file(path) as file:
        book.save(file)
