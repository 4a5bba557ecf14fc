"""Text files in the encodings that editors save; and the lines of such a file or of a spreadsheet, as cells."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ..exceptions import SfimError, one_line, require, warn
from .arrays import check_archive, check_readable

_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)}
WORKBOOKS = (".xlsx", ".xlsm")
SPACES = " "
# A title may have spaces within brackets or quotes, before a bracket, and on both sides of a slash.
_WORD = re.compile(r""""([^"]*)"|((?:\([^()]*\)|\[[^\[\]]*\]|\S|\s(?=[(\[/])|(?<=/)\s)+)""")
Record = tuple[int, list[str]]  # a line's number, and its cells


def _as_western(stray: re.Match[str]) -> str:
    byte = stray[0].encode(errors="surrogateescape")
    return byte.decode("cp1252", errors="ignore") or byte.decode("latin-1")


def read_text(path: Path) -> str:
    try:
        check_readable(path)
        data = path.read_bytes()
    except OSError as error:
        raise SfimError(f"cannot be read: {error.strerror}") from None
    encoding = next((name for name, marks in _MARKS.items() if data.startswith(marks)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        require(encoding == "utf-8-sig", f"it is marked as {encoding} but is truncated or damaged")
        require(b"\0" not in data, "this is not a text file")
        text = re.sub("[\udc80-\udcff]", _as_western, data.decode(encoding, errors="surrogateescape"))
        warn(f"{path} is not UTF-8; its other bytes were read as Windows-1252, so check its labels")
    require("\0" not in text, "this is not a text file")
    return text.rstrip("\x1a")


class Sheet(NamedTuple):
    """One way to read a file: with a `delimiter`, or as the worksheet that has this `name`."""

    records: Callable[[], Iterator[Record]]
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


def read_sheets(path: Path) -> list[Sheet]:
    """Every way to read the file. Each can be gone through any number of times."""
    suffix = path.suffix.lower()
    require(suffix not in (".xls", ".ods", ".numbers"), f"{suffix} files cannot be read; save it as .xlsx or .csv")
    if suffix in WORKBOOKS:
        return [Sheet(records.__iter__, name=name) for name, records in _worksheets(path).items()]
    text = read_text(path)
    delimited = [Sheet(partial(_delimited, text, delimiter), delimiter) for delimiter in ",;\t|"]
    return [*delimited, Sheet(partial(_spaced, text), SPACES)]
