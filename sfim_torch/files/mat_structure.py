"""A check of a version 5 to 7 MATLAB file's tags. SciPy's reader trusts them, and a damaged one can crash Python."""

import math
import struct
import zlib
from collections.abc import Iterator

from ..exceptions import require
from ..limits import MAX_FILE_BYTES, check_unpacked

_MATRIX, _COMPRESSED = 14, 15
_PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # the types of numbers and text
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _LAST_NUMERIC = 1, 2, 3, 4, 5, 15  # classes of arrays
_COMPLEX = 0x800
_DAMAGED = "not a readable .mat file; it is truncated or damaged"


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # up to four bytes fit in the tag itself
            require(kind >> 16 <= 4, _DAMAGED)
            yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
            at += 8
        else:
            require(at + 8 + size <= len(data), _DAMAGED)
            yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _check_matrix(data: memoryview, order: str) -> int:
    """Gives the number of its elements, with those of its members."""
    parts = list(_elements(data, order))
    if not parts:
        return 0
    require(len(parts) >= 3 and len(parts[0][1]) == 8 and all(k in _PLAIN or k == _MATRIX for k, _ in parts), _DAMAGED)
    flags, kinds = struct.unpack_from(f"{order}I", parts[0][1])[0], [kind for kind, _ in parts[3:]]
    count, class_ = 0, flags & 0xFF
    if class_ <= _LAST_NUMERIC:
        shape = struct.unpack(f"{order}{len(parts[1][1]) // 4}i", parts[1][1])
        require(class_ and len(shape) >= 2 and min(shape) >= 0, _DAMAGED)
        count = 0 if class_ == _SPARSE else math.prod(shape)
    if _CHAR <= class_ <= _LAST_NUMERIC:
        expected = 1 + 2 * (class_ == _SPARSE) + bool(flags & _COMPLEX)
        require(len(kinds) == expected and _MATRIX not in kinds, _DAMAGED)
    elif class_ == _CELL:
        require(kinds == [_MATRIX] * count, _DAMAGED)
    elif class_ in (_STRUCT, _OBJECT):
        (_, length), (_, names) = parts[3 + (class_ == _OBJECT) :][:2]
        require(kinds.count(_MATRIX) * struct.unpack(f"{order}i", length)[0] == count * len(names), _DAMAGED)
    return count + sum(_check_matrix(part, order) for kind, part in parts if kind == _MATRIX)


def check_structure(content: bytes) -> None:
    if 0 in content[:4]:  # version 4, which SciPy reads in Python
        return
    require(content[126:128] in (b"IM", b"MI"), _DAMAGED + "; in Octave, save with -v7")
    order, count = "<" if content[126:128] == b"IM" else ">", 0
    for kind, data in _elements(memoryview(content)[128:], order):
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(data, MAX_FILE_BYTES + 1)
            check_unpacked(len(unpacked))
            kind, data = next(_elements(memoryview(unpacked), order))
        require(kind == _MATRIX, _DAMAGED)
        count += _check_matrix(data, order)
        check_unpacked(8 * count)
