"""Text files in the encodings that editors and spreadsheets save."""

import codecs
import re
from pathlib import Path

from ..exceptions import SfimError, require, warn
from .arrays import check_readable

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_western(stray: re.Match[str]) -> str:
    byte = stray[0].encode(errors="surrogateescape")
    return byte.decode("cp1252", errors="ignore") or byte.decode("latin-1")


def read_text(path: Path) -> str:
    try:
        check_readable(path)
        data = path.read_bytes()
    except OSError as error:
        raise SfimError(f"cannot be read: {error.strerror}") from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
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
