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


def _advice(value: object, wanted: str) -> str:
    """How to get from `value` to one of the classes that `wanted` names, for the usual mix-ups."""
    attribute = {"Design": "design", "Mapping": "design", "Drops": "drops", "PathLike": "folder"}.get(wanted, "")
    if hasattr(value, attribute) and not isinstance(value, type):
        return f"; pass its .{attribute}"
    if attribute == "design" and isinstance(value, str | PathLike):
        return f"; write load_design({str(value)!r})"
    if attribute == "design" and isinstance(value, LinkModule):
        return "; capture(model, drops) gives a model's design"
    return "; design.model() gives a design's model" if wanted == "LinkModule" and isinstance(value, Mapping) else ""


def check_argument(name: str, value: object, annotation: Any) -> None:
    """Refuse a `value` that is not of the annotated class. Numbers, lists and functions are checked where used."""
    members = get_args(annotation) if isinstance(annotation, UnionType) else [annotation]
    kinds = [get_origin(member) or member for member in members if member is not NoneType]
    known = all(kind in (str, PathLike, Mapping, slice) or kind.__module__.startswith("sfim_torch") for kind in kinds)
    if not known or (value is None and NoneType in members):
        return
    try:
        if kinds == [LinkModule]:
            require_model(value)
        require_type(name, value, *kinds)
    except SfimError as error:
        raise SfimError(f"{error}{_advice(value, kinds[-1].__name__)}") from None


def checked(function: Callable[P, T]) -> Callable[P, T]:
    """A decorator that calls `check_argument` on each argument."""
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checking(*arguments: P.args, **keywords: P.kwargs) -> T:
        for name, value in (*zip(names, arguments, strict=False), *keywords.items()):
            check_argument(name, value, function.__annotations__.get(name, Any))
        return function(*arguments, **keywords)

    return checking
