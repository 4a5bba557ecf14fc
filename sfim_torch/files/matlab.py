"""MATLAB files. A struct's fields get dotted names, and a cell array becomes one array if its cells are alike."""

import io
import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
import scipy.io

from ..exceptions import one_line, require, warn
from ..limits import check_unpacked

_HEADER_BYTES = 128
_MAX_DEPTH = 4  # of structs and cells within one another
_OTHER = np.array(None)  # stands for a value that is neither numbers nor text


def _merged(cells: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """The `cells`, in C order, of a cell array of `shape`. Its axes come first."""
    if all(cell.size <= 1 for cell in cells) and any(cell.dtype.kind == "U" for cell in cells):
        return np.array([str(cell.item()) if cell.size else "" for cell in cells]).reshape(shape)
    if not cells or any(cell.dtype.kind not in "biufc" or cell.shape != cells[0].shape for cell in cells):
        return _OTHER
    if cells[0].size == 1:
        return np.stack(cells).reshape(shape)
    return np.stack(cells).reshape(*(n for n in (*shape, *cells[0].shape) if n != 1))


def _classic(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, np.ndarray]]:
    if hasattr(value, "toarray"):
        check_unpacked(16 * math.prod(value.shape))
        value = value.tocsc()
        value.check_format()
        value = value.toarray()
    if depth > _MAX_DEPTH or type(value) is not np.ndarray:
        yield name, _OTHER
    elif value.dtype.names and value.size == 1:
        for field, member in zip(value.dtype.names, value.item(), strict=True):
            yield from _classic(f"{name}.{field}", member, depth + 1)
    elif value.dtype.kind == "O":
        yield name, _merged([dict(_classic("", cell, depth + 1)).get("", _OTHER) for cell in value.flat], value.shape)
    elif value.dtype.names:
        yield name, _OTHER
    else:
        yield name, np.char.rstrip(value) if value.dtype.kind == "U" else value


def _bounds(file: BinaryIO) -> list[int] | None:
    """Where the variables of a version 5 to 7 file begin, and where the last one ends; None if it is cut short."""
    length = file.seek(0, io.SEEK_END)
    file.seek(0)
    header = file.read(_HEADER_BYTES)
    bounds = [_HEADER_BYTES]
    while bounds[-1] + 8 <= length:
        file.seek(bounds[-1] + 4)
        bounds.append(bounds[-1] + 8 + int.from_bytes(file.read(4), "little" if header.endswith(b"IM") else "big"))
    return bounds if bounds[-1] == length else None


def _without_objects(file: BinaryIO) -> BinaryIO:
    """A copy without the variables that are objects, such as a string or a table. SciPy cannot list those."""
    bounds = _bounds(file)
    if bounds is None:
        raise EOFError("its last variable is cut short")
    file.seek(0)
    kept = [file.read(_HEADER_BYTES)]
    for start, end in itertools.pairwise(bounds):
        variable = file.read(end - start)
        with suppress(TypeError):  # an object has no shape
            scipy.io.whosmat(io.BytesIO(kept[0] + variable))
            kept.append(variable)
    return io.BytesIO(b"".join(kept))


def _read_classic(path: Path) -> dict[str, np.ndarray]:
    file: BinaryIO
    with path.open("rb") as file:
        require(not file.read(12).startswith(b"# Created by"), "it is in Octave's text format; save it with -v7")
        file.seek(0)
        try:
            listed = scipy.io.whosmat(file)
        except TypeError:
            file = _without_objects(file)
            listed = scipy.io.whosmat(file)
        check_unpacked(sum(8 * math.prod(shape) for _, shape, kind in listed if kind != "sparse"))
        try:
            found = scipy.io.loadmat(file)
        except Exception:  # SciPy fails on some of Octave's variables, which must not spoil a whole workspace
            if _bounds(file) is None:
                raise
            found = {name: _alone(file, name, path) for name, _, _ in listed}
    return dict(pair for name, value in found.items() if not name.startswith("__") for pair in _classic(name, value))


def _alone(file: BinaryIO, name: str, path: Path) -> Any:
    try:
        return scipy.io.loadmat(file, variable_names=[name])[name]
    except Exception as error:
        warn(f"the variable {name} in {path} is damaged or of an odd kind ({one_line(error)})")
        return None


class _Hdf5:
    """Version 7.3 stores axes in reverse, complex numbers as pairs, text as UTF-16 codes and cells as references."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self._bytes = 0

    def members(self, group: Any, prefix: str = "", depth: int = 0) -> Iterator[tuple[str, np.ndarray]]:
        for name in group:
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            item = group[name]
            if isinstance(item, h5py.Group) and depth < _MAX_DEPTH and "MATLAB_sparse" not in item.attrs:
                yield from self.members(item, f"{prefix}{name}.", depth + 1)
            else:
                yield prefix + name, self._value(item, depth)

    def _value(self, item: Any, depth: int) -> np.ndarray:
        if not isinstance(item, h5py.Dataset) or depth > _MAX_DEPTH or "MATLAB_object_decode" in item.attrs:
            return _OTHER
        require(not (item.external or item.is_virtual), f"{item.name} points into another file")
        self._bytes += item.nbytes + 1024  # so that references to one dataset cannot multiply without end
        check_unpacked(self._bytes)
        kind = item.attrs.get("MATLAB_class")
        text = kind in (b"char", "char")
        if item.attrs.get("MATLAB_empty"):
            return np.zeros(0, "U1" if text else float)
        value = np.asarray(item[()]).T
        if value.dtype.names in (("real", "imag"), ("re", "im")):
            return value[value.dtype.names[0]] + 1j * value[value.dtype.names[1]]
        if h5py.check_ref_dtype(item.dtype):
            cells = [self._value(self._file[link], depth + 1) for link in value.flat] if kind else []
            return _merged(cells, value.shape)
        if not text:
            return value
        codes = np.atleast_2d(value).astype("<u2")
        words = [row.tobytes().decode("utf-16-le", "replace").rstrip() for row in codes.reshape(-1, codes.shape[-1])]
        return np.array(words).reshape(codes.shape[:-1])


def read_mat(path: Path) -> dict[str, np.ndarray]:
    if not h5py.is_hdf5(path):
        return _read_classic(path)
    with h5py.File(path, "r") as file:
        return dict(_Hdf5(file).members(file))
