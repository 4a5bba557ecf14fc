"""The lines of a text file or a spreadsheet, each as a list of cells."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..exceptions import SfimError, one_line, require
from .arrays import check_archive, check_readable
from .text import read_text

WORKBOOKS = (".xlsx", ".xlsm")
SPACES = " "
# A title may have spaces within brackets or quotes, before a bracket, and on both sides of a slash.
_WORD = re.compile(r""""([^"]*)"|((?:\([^()]*\)|\[[^\[\]]*\]|\S|\s(?=[(\[/])|(?<=/)\s)+)""")

Record = tuple[int, list[str]]  # a line's number, and its cells


class Sheet(NamedTuple):
    """One way to read a file: with a `delimiter`, or as the worksheet that has this `name`."""

    records: Iterator[Record]
    delimiter: str = ""
    name: str = ""


def _stripped(cell: str) -> str:
    return cell.strip().strip("\ufeff\u200b")


def _delimited(text: str, delimiter: str) -> Iterator[Record]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, list(map(_stripped, cells))
    except csv.Error as error:
        raise SfimError(f"line {reader.line_num} is not valid CSV ({error})") from None


def _spaced(text: str) -> Iterator[Record]:
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        mark, rest = re.fullmatch(r"\s*([#%!]*)(.*)", line, re.DOTALL).groups()  # type: ignore[union-attr]
        cells = [_stripped(quoted or bare) for quoted, bare in _WORD.findall(rest)] or [""]
        yield number, [mark + cells[0], *cells[1:]]


def _worksheets(path: Path) -> dict[str, list[Record]]:
    import openpyxl

    check_readable(path)
    try:
        check_archive(path)
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # on styles and other things unused
            sheets = {}
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some programs state them wrongly
                rows = [["" if value is None else _stripped(str(value)) for value in row] for row in sheet.values]
                width = max(map(len, rows), default=0)
                sheets[sheet.title] = [(line, row + [""] * (width - len(row))) for line, row in enumerate(rows, 1)]
            return sheets
    except SfimError:
        raise
    except Exception as error:  # the archive, its XML and openpyxl each have their own ways to fail
        raise SfimError(f"not a readable workbook; it may be truncated or damaged ({one_line(error)})") from None


class Sheets:
    """A file that is read once, and can then be gone through in each of its ways any number of times."""

    def __init__(self, path: Path) -> None:
        suffix = path.suffix.lower()
        require(suffix not in (".xls", ".ods", ".numbers"), f"{suffix} files cannot be read; save it as .xlsx or .csv")
        self._worksheets = _worksheets(path) if suffix in WORKBOOKS else {}
        self._text = None if suffix in WORKBOOKS else read_text(path)

    def __iter__(self) -> Iterator[Sheet]:
        for name, records in self._worksheets.items():
            yield Sheet(iter(records), name=name)
        if self._text is not None:
            for delimiter in ",;\t|":
                yield Sheet(_delimited(self._text, delimiter), delimiter)
            yield Sheet(_spaced(self._text), SPACES)
