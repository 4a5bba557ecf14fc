"""Which line of a user's code made a tensor, or raised an error."""

import sys
import sysconfig
import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..exceptions import SfimError, is_out_of_memory, one_line

_PACKAGE = Path(__file__).parents[1]
_STANDARD = (sysconfig.get_path("stdlib"), "<frozen")
_LIBRARIES = (str(Path(torch.__file__).parent), str(Path(np.__file__).parent))


def _is_ours(file: str) -> bool:
    """The systems that we ship count as a user's."""
    return Path(file).is_relative_to(_PACKAGE) and not Path(file).is_relative_to(_PACKAGE / "systems")


def _is_library(file: str) -> bool:
    is_standard = file.startswith(_STANDARD) and "site-packages" not in file
    return is_standard or file.startswith(_LIBRARIES)


def _last_place(lines: Iterable[tuple[FrameType, int]]) -> str | None:
    """The last of the `lines` that is a user's."""
    files = [(frame.f_code.co_filename, line) for frame, line in lines]
    own = [f"{file}, line {line}" for file, line in files if not (_is_library(file) or _is_ours(file))]
    return own[-1] if own else None


def place_of(method: Any) -> str:
    """Where a user's `method` is defined."""
    code = getattr(getattr(method, "__wrapped__", method), "__code__", None)
    return f"{code.co_filename}, line {code.co_firstlineno}" if code else repr(method)


@contextmanager
def blamed(advice: str = "", *, refusals: bool = True) -> Iterator[None]:
    """Turn an error in a user's code into an `SfimError` that names the line, and then gives the `advice`.

    Without `refusals`, an `SfimError` stays as it is.
    """
    try:
        yield
    except Exception as error:
        place = _last_place(traceback.walk_tb(error.__traceback__))
        if is_out_of_memory(error) or place is None or (isinstance(error, SfimError) and not refusals):
            raise
        raise SfimError(f"{place}: {one_line(error).rstrip('.')}{advice}") from error


class Step(NamedTuple):
    """A `tensor` that the line at `place` made or changed, and a `copy` of its values at that time."""

    place: str
    tensor: Tensor
    copy: Tensor


class Trace(TorchFunctionMode):
    """Records the `steps` that a user's code takes with torch. What our own code does for it is left out."""

    def __init__(self) -> None:
        super().__init__()
        self.steps: list[Step] = []

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        tensor = result[0] if isinstance(result, tuple) and result else result
        frames = traceback.walk_stack(sys._getframe(1))  # noqa: SLF001
        caller = next((call for call in frames if not _is_library(call[0].f_code.co_filename)), None)
        if isinstance(tensor, Tensor) and caller and (place := _last_place([caller])):
            self.steps.append(Step(place, tensor, tensor.detach().clone()))
        return result

    def origin(self, tensor: object) -> str | None:
        return next((step.place for step in reversed(self.steps) if step.tensor is tensor), None)


def differ(first: Tensor, second: Tensor) -> bool:
    """Whether they differ by more than rounding."""
    if first.shape != second.shape or not (first.is_floating_point() or first.is_complex()):
        return not torch.equal(first, second)
    size = float(first.abs().nan_to_num(0, 0, 0).max()) if first.numel() else 0.0
    return not torch.allclose(first, second, rtol=1e-3, atol=1e-5 * size, equal_nan=True)


def first_mixing(before: Sequence[Step], after: Sequence[Step], rows: int, row: int) -> str | None:
    """The first line at which two traces differ in `row`, though only their other `rows` were given other values."""
    for first, second in zip(before, after, strict=False):
        shape = first.copy.shape
        if rows in shape and shape == second.copy.shape:
            is_mixed = differ(first.copy.select(shape.index(rows), row), second.copy.select(shape.index(rows), row))
        else:  # it has lost the drops' axis, unless that is flattened into another
            is_mixed = all(length % rows for length in shape) and differ(first.copy, second.copy)
        if is_mixed:
            return first.place
    return None
