"""Traces from the named arrays of a MATLAB or NumPy file, which are laid out as a table first."""

from pathlib import Path

import numpy as np

from ..exceptions import require
from ..files.arrays import Arrays, read_arrays
from ..files.tables import Table
from ..files.titles import frequency_unit
from .quantities import quantity_of
from .tabular import EXPECTED, table_content
from .traces import Content

SUFFIXES = (".mat", ".npz")


def _real_arrays(path: Path) -> Arrays:
    """Under their names within any struct, without axes of length 1. A complex one gives its two parts."""
    arrays: Arrays = {}
    for whole_name, value in read_arrays(path).items():
        name = whole_name.rpartition(".")[2]
        value = value.squeeze()
        name = {"f": "frequency", "T": "transmission", "t": "transmission"}.get(name, name)
        require(name not in arrays, f"several of its structs have a field {name}; keep one")
        is_response = value.dtype.kind == "c" and quantity_of(f"re({name})")
        arrays |= {f"re({name})": value.real, f"im({name})": value.imag} if is_response else {name: value}
    return arrays


def _in_shape(value: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """A column of the table whose response has this `shape`; None if it is not one."""
    if value.dtype.kind not in "biufU":
        return None
    if value.shape == shape:
        return value
    if len(shape) == 2 and value.ndim == 1 and len(value) in shape:
        return np.broadcast_to(value if len(value) == shape[1] else value[:, None], shape)
    return None


def matrices_content(path: Path) -> Content:
    """Vectors with an entry for each row of a table; or matrices over states and frequencies, in either order."""
    arrays = _real_arrays(path)
    shapes = {value.shape for name, value in arrays.items() if quantity_of(name) and value.dtype.kind in "iuf"}
    require(shapes, f"expected arrays named {EXPECTED}; found {', '.join(arrays) or 'none'}")
    require(len(shapes) == 1, f"its phases and amplitudes have different shapes: {sorted(map(list, shapes))}")
    shape = shapes.pop()
    require(len(shape) <= 2 and all(shape), f"its response has shape {list(shape)}; expected [states, frequencies]")
    columns = {name: column for name, value in arrays.items() if (column := _in_shape(value, shape)) is not None}
    frequencies = [name for name in arrays if frequency_unit(name) is not None and arrays[name].dtype.kind in "iuf"]
    columns |= {name: np.full(shape, arrays[name]) for name in frequencies if not arrays[name].ndim}
    fits = set(frequencies) <= set(columns) and (frequencies or len(shape) < 2)
    require(fits, f"its response has shape {list(shape)}, and needs a frequency_hz for each column or row")
    if len(shape) == 2 and shape[0] == shape[1]:
        require(
            all(arrays[name].ndim == 2 for name in columns),
            "it has as many states as frequencies, so its axes cannot be told apart; give the frequencies and the "
            "controls as matrices too",
        )
    cells = zip(*(map(str, column.flatten().tolist()) for column in columns.values()), strict=True)
    content = table_content(Table(list(columns), [(row, list(own)) for row, own in enumerate(cells, 1)]))
    content.ignored += [name for name in arrays if name not in columns]
    return content
