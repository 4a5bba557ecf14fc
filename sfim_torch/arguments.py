"""A caller's numbers and arrays, in the forms that the model uses. What cannot be converted is refused by name."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from types import NoneType, UnionType
from typing import Any, Protocol, TypeVar, get_args, get_origin

import numpy as np
import torch
from torch import Tensor

from .exceptions import SfimError, is_out_of_memory, require, wrong_type

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])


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


def _advice(value: object, wanted: str) -> str:
    """How to get from `value` to an instance of the class named `wanted`, for the usual mix-ups."""
    attribute = {"Design": "design", "Mapping": "design", "Drops": "drops", "PathLike": "folder"}.get(wanted, "")
    if hasattr(value, attribute):
        return f"; pass its .{attribute}"
    if attribute == "design" and isinstance(value, str | PathLike):
        return f"; write load_design({str(value)!r})"
    if attribute == "design" and isinstance(value, torch.nn.Module):
        return "; capture(model, drops) gives a model's design"
    return "; design.model() gives a design's model" if wanted == "LinkModule" and isinstance(value, Mapping) else ""


def _is_checked(kind: Any) -> bool:
    is_ours = getattr(kind, "__module__", "").startswith(__package__) and Protocol not in kind.__bases__
    return is_ours or kind in (bool, str, PathLike, Mapping, slice, Tensor)


def checked_argument(name: str, value: Any, annotation: Any) -> Any:
    """`value`, if it fits its `annotation`. Counts, functions and most lists are checked where they are used."""
    members = list(get_args(annotation)) if isinstance(annotation, UnionType) else [annotation]
    if value is None and NoneType in members:
        return value
    members = [member for member in members if member is not NoneType]
    kinds = [get_origin(member) or member for member in members]
    if kinds in ([int], [bool]) and getattr(value, "ndim", None) == 0:  # one of torch's or NumPy's numbers
        value = value.item()
    if kinds == [float]:
        require(isinstance(value, int | float) or tensor_of(name, value).numel() == 1, f"{name} must be one number")
    elif members == [Sequence[float]]:
        require(isinstance(value, list | tuple | np.ndarray | Tensor), f"{name} must be a list of numbers")
        for item in value:
            checked_argument(f"each of {name}", item, float)
    elif kinds == [bool] and isinstance(value, int | NoneType):
        return value
    elif all(map(_is_checked, kinds)) and not isinstance(value, tuple(kinds)):
        wanted = "Design" if "Design" in (kind.__name__ for kind in kinds) else kinds[-1].__name__
        raise SfimError(wrong_type(name, value, kinds) + _advice(value, wanted))
    require(kinds != [Tensor] or value.is_floating_point(), f"{name} must hold real floating-point numbers")
    return value


def checked(target: Function) -> Function:
    """A decorator for a public function or dataclass, which passes each argument through `checked_argument`."""
    if isinstance(target, type):
        target.__init__ = checked(target.__init__)  # type: ignore[misc]
        return target
    signature = inspect.signature(target)

    @functools.wraps(target)
    def checking(*arguments: Any, **keywords: Any) -> Any:
        call = signature.bind(*arguments, **keywords)
        for name, value in call.arguments.items():
            call.arguments[name] = checked_argument(name, value, signature.parameters[name].annotation)
        return target(*call.args, **call.kwargs)

    return checking  # type: ignore[return-value]


def in_double_precision(work: Callable[[torch.dtype], T], own: torch.dtype) -> T:
    """`work(torch.float64)`; or `work(own)` if a user's code is tied to the model's own precision."""
    try:
        return work(torch.float64)
    except (RuntimeError, SfimError) as error:
        if is_out_of_memory(error):
            raise
        return work(own)
