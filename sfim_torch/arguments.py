"""A caller's numbers and arrays, in the forms that the model uses. What cannot be converted is refused by name."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from types import NoneType, UnionType
from typing import Any, Protocol, TypeVar, get_args

import numpy as np
import torch
from torch import Tensor

from .exceptions import SfimError, is_out_of_memory, require, require_type


def tensor_of(name: str, given: Any, dtype: torch.dtype = torch.float64) -> Tensor:
    """A tensor, an array or nested lists as a dense tensor of `dtype`. A tensor keeps its device and its gradient."""
    if not isinstance(given, Tensor):
        try:
            array = np.asarray(given)
            kind = np.complex128 if array.dtype.kind == "c" else np.float64
            usable = array.dtype.kind in "biufcO" and given is not None
            given = torch.from_numpy(np.array(array, dtype=kind, order="C")) if usable else given
        except (TypeError, ValueError, RuntimeError):
            pass
        if not isinstance(given, Tensor):
            raise SfimError(f"{name} must be an array of numbers, not {given!r:.60}")
    require(given.layout == torch.strided, f"{name} must be a dense tensor")
    require(dtype.is_complex or not given.is_complex(), f"{name} must be real")
    return given.to(dtype)


def numbers_of(name: str, given: Any) -> tuple[float, ...]:
    """One or several finite numbers, which the model takes as constants."""
    for value in given if isinstance(given, list | tuple) else [given]:
        require(not getattr(value, "requires_grad", False), f"{name} is a constant, and cannot take a gradient")
    values = tuple(map(float, tensor_of(name, given).flatten()))  # torch 2.6 has no `tolist` inside `torch.func`
    require(all(map(math.isfinite, values)), f"{name} must be finite")
    return values


def number_of(name: str, given: Any) -> float:
    values = numbers_of(name, given)
    require(len(values) == 1, f"{name} must be one number, not {len(values)}")
    return values[0]


def count_of(name: str, given: Any, least: int = 1) -> int:
    """A whole number, which may be given as 2.0."""
    try:
        if given == int(given) and given >= least:
            return int(given)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        pass
    raise SfimError(f"{name} must be a whole number from {least}, not {given!r:.60}")


def require_precision(dtype: torch.dtype) -> None:
    """Refuse a real precision in which the model cannot run."""
    if dtype not in (torch.float32, torch.float64):
        raise SfimError(f"the model runs in float32 or float64, not in {dtype}")


T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])


def _check_argument(name: str, value: Any, annotation: Any) -> None:
    if annotation is float:
        require(isinstance(value, int | float) or tensor_of(name, value).numel() == 1, f"{name} must be one number")
    elif annotation == Sequence[float]:
        require(isinstance(value, list | tuple | np.ndarray | Tensor), f"{name} must be a list of numbers")
        for item in value:
            _check_argument(f"each of {name}", item, float)
    elif isinstance(annotation, UnionType):
        if get_args(annotation)[1:] == (NoneType,) and value is not None:
            _check_argument(name, value, get_args(annotation)[0])
    elif isinstance(annotation, type) and annotation not in (int, bool, Any) and Protocol not in annotation.__bases__:
        require_type(name, value, annotation)
        require(annotation is not Tensor or value.is_floating_point(), f"{name} must hold real floating-point numbers")


def checked(target: Function) -> Function:
    """A decorator for a public function or dataclass: refuse an argument that does not fit its annotation.

    It knows classes, `float`, `Sequence[float]`, and those with `| None`. Counts are left to `count_of`.
    """
    if isinstance(target, type):
        target.__init__ = checked(target.__init__)  # type: ignore[misc]
        return target
    names = list(inspect.signature(target).parameters)

    @functools.wraps(target)
    def call(*values: Any, **named: Any) -> Any:
        for name, value in (*zip(names, values, strict=False), *named.items()):
            _check_argument(name, value, target.__annotations__.get(name))
        return target(*values, **named)

    return call  # type: ignore[return-value]


def in_double_precision(work: Callable[[torch.dtype], T], own: torch.dtype) -> T:
    """`work(torch.float64)`; or `work(own)` if a user's code is tied to the model's own precision."""
    try:
        return work(torch.float64)
    except (RuntimeError, SfimError) as error:
        if is_out_of_memory(error):
            raise
        return work(own)
