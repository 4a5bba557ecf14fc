"""The format of a solution: flat arrays, and in the text `contents` how they nest. See docs/files.md.

`contents` is JSON. In it an array is {"field": its name, "shape": its shape}, since MATLAB's files lose axes.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..designs.design import SOLUTION_MARK
from ..designs.storing import as_array
from ..drops.drops import Drops
from ..exceptions import SfimError, one_line, require
from ..files.arrays import Arrays, numbers

_VERSION = 1
_LONGEST_NAME = 58  # MATLAB takes 63 letters


class _Packer:
    def __init__(self) -> None:
        self.arrays: Arrays = {}

    def _field(self, name: str) -> str:
        """A name that MATLAB takes, and that no other array has."""
        field = "".join(letter if letter.isascii() and letter.isalnum() else "_" for letter in name)[:_LONGEST_NAME]
        return f"{field}_{len(self.arrays)}" if field in self.arrays else field

    def described(self, name: str, value: Any) -> Any:
        if isinstance(value, Tensor | np.ndarray):
            array = as_array(value)
            if array.dtype.kind == "U":
                return {"text": array.tolist()}
            field = self._field(name)
            self.arrays[field] = array
            return {"field": field, "shape": list(array.shape), "dtype": array.dtype.name}
        if isinstance(value, Drops):
            tensors = {key: self.described(f"{name}_{key}", part) for key, part in value.tensors().items()}
            return {"drops": tensors, "frequency_hz": value.frequency_hz and float(value.frequency_hz)}
        if isinstance(value, Mapping):
            keys = [key if isinstance(key, int) else str(key) for key in value]
            parts = [self.described(f"{name}_{key}".lstrip("_"), part) for key, part in value.items()]
            return {"keys": keys, "parts": parts}
        if isinstance(value, tuple | list):
            return {"parts": [self.described(f"{name}_{index}", part) for index, part in enumerate(value)]}
        return {"text": value}


def packed(tree: Mapping[str, Any]) -> Arrays:
    """The fields of a file, for tensors, `Drops` and texts in dicts and tuples."""
    packer = _Packer()
    contents = json.dumps(packer.described("", tree))
    return {SOLUTION_MARK: np.array(_VERSION), "contents": np.array(contents), **packer.arrays}


def _restored(entry: Any, arrays: Arrays) -> Any:
    if "text" in entry:
        return entry["text"]
    if "field" in entry:
        name = entry["field"]
        kind = np.dtype(entry["dtype"])
        numbers(arrays, name, complex_=kind.kind == "c", nan=True)
        value = arrays[name]
        lengths = [length for length in entry["shape"] if length != 1]
        fits = [length for length in value.shape if length != 1] == lengths or not (value.size or math.prod(lengths))
        require(fits, f"{name} has shape {list(value.shape)}; expected {entry['shape']}")
        value = np.array(value if kind.kind == "c" else value.real, kind, order="C")
        return torch.from_numpy(value.reshape(entry["shape"]))
    if "drops" in entry:
        tensors = {name: _restored(part, arrays) for name, part in entry["drops"].items()}
        return Drops(**tensors, frequency_hz=entry["frequency_hz"])
    parts = [_restored(part, arrays) for part in entry["parts"]]
    return dict(zip(entry["keys"], parts, strict=True)) if "keys" in entry else tuple(parts)


def unpacked(arrays: Arrays) -> dict[str, Any]:
    """The inverse of `packed`."""
    require(SOLUTION_MARK in arrays, "this is not a system's solution; load_design opens a link's design")
    version = numbers(arrays, SOLUTION_MARK)
    require(version.size == 1 and version.item() >= 1, f"{SOLUTION_MARK} must be one number, 1 or more")
    require(
        version.item() <= _VERSION,
        f"{SOLUTION_MARK} is {version.item():g}, but this release reads up to {_VERSION}; upgrade sfim-torch",
    )
    try:
        return dict(_restored(json.loads("".join(arrays["contents"].flatten())), arrays))
    except SfimError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise SfimError(f"its field contents is missing or damaged ({one_line(error)})") from None
