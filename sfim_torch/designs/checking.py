"""The check of a public function's arguments against its annotations."""

import functools
import inspect
from collections.abc import Callable, Mapping
from os import PathLike
from types import NoneType, UnionType
from typing import Any, ParamSpec, TypeVar, get_args, get_origin

from ..exceptions import SfimError, require_type
from ..link.module import LinkModule, require_model

P = ParamSpec("P")
T = TypeVar("T")
_BUILT_IN = (bool, str, PathLike, Mapping, slice)


def _advice(value: object, wanted: type) -> str:
    """How to get from `value` to an instance of `wanted`, for the usual mix-ups."""
    name = wanted.__name__
    attribute = {"Design": "design", "Mapping": "design", "Drops": "drops", "PathLike": "folder"}.get(name, "")
    if hasattr(value, attribute):
        return f"; pass its .{attribute}"
    if attribute == "design" and isinstance(value, str | PathLike):
        return f"; write load_design({str(value)!r})"
    if attribute == "design" and isinstance(value, LinkModule):
        return "; capture(model, drops) gives a model's design"
    return "; design.model() gives a design's model" if wanted is LinkModule and isinstance(value, Mapping) else ""


def checked_argument(name: str, value: Any, annotation: Any) -> Any:
    """`value`, if it is of the annotated class. Numbers, lists and functions are checked where they are used."""
    members = get_args(annotation) if isinstance(annotation, UnionType) else [annotation]
    kinds = [get_origin(member) or member for member in members if member is not NoneType]
    if kinds in ([int], [bool]) and getattr(value, "ndim", None) == 0:  # one of torch's or NumPy's numbers
        value = value.item()
    is_flag = kinds == [bool] and isinstance(value, int)
    is_known = all(kind in _BUILT_IN or kind.__module__.startswith("sfim_torch") for kind in kinds)
    if is_flag or not is_known or (value is None and NoneType in members):
        return value
    try:
        if kinds == [LinkModule]:
            require_model(value)
        require_type(name, value, *kinds)
    except SfimError as error:
        raise SfimError(f"{error}{_advice(value, kinds[-1])}") from None
    return value


def checked(function: Callable[P, T]) -> Callable[P, T]:
    """A decorator that passes each argument through `checked_argument`."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def checking(*arguments: P.args, **keywords: P.kwargs) -> T:
        call = signature.bind(*arguments, **keywords)
        for name, value in call.arguments.items():
            call.arguments[name] = checked_argument(name, value, signature.parameters[name].annotation)
        return function(*call.args, **call.kwargs)

    return checking
