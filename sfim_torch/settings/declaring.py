"""How a setting is declared: once, as an annotated attribute with its type, range and default, and an `About`.

Hydra's defaults, the checks of the commands and of Python, resuming, the design's field and a figure's axis follow.
"""

import functools
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, fields
from typing import Annotated, Any, NamedTuple

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, TypeAdapter, ValidationError, create_model

from ..exceptions import SfimError
from ..files.fields import Field as StoredField


@dataclass(frozen=True)
class About:
    """What there is to say of a setting beside its type, range and default.

    Attributes:
        label: for the axis of a figure that sweeps it.
        hint: follows the message on a value that is out of range.
        added: whether release 0.1.0 lacked it. Its default must then be what earlier runs did, so that they resume.
        stored: its field in a design.
    """

    label: str | None = None
    hint: str | None = None
    added: bool = False
    stored: StoredField | None = None


class Setting(NamedTuple):
    key: str
    default: Any
    about: About


def _as_text(value: Any) -> Any:
    return str(value) if type(value) in (int, float) else value


Positive = Annotated[float, Field(gt=0, le=1e6)]
NonNegative = Annotated[float, Field(ge=0, le=1e6)]
Count = Annotated[int, Field(ge=1)]
Index = Annotated[int, Field(ge=0)]
Decibels = Annotated[float, Field(ge=-300, le=300)]
Location = Annotated[str, BeforeValidator(_as_text), Field(min_length=1)]
ADDED = About(added=True)


class Section(BaseModel):
    """A group of settings."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


def section_of(part: type, module: str) -> Any:
    """The `Section` with the attributes of the dataclass `part`, in which an empty tuple is an empty list.

    It must be kept in `module` under the name of `part`, where the other processes of a run look for it.
    """
    declared: Any = {each.name: (each.type, [] if each.default == () else each.default) for each in fields(part)}
    return create_model(part.__name__, __base__=Section, __module__=module, **declared)


def settings_of(schema: type[BaseModel], prefix: str = "") -> Iterator[Setting]:
    """Those that have a default. The others come from a choice such as `solver=adam`, or must be given."""
    for name, field in schema.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, Section):
            yield from settings_of(field.annotation, f"{prefix}{name}.")
        elif not field.is_required():
            about = next((item for item in field.metadata if isinstance(item, About)), About())
            yield Setting(f"{prefix}{name}", field.default, about)


def clearest(faults: list[Any]) -> Any:
    """Of pydantic's faults in the members of a union, the one of the right type knows best what is wrong."""
    return next((fault for fault in faults if not fault["type"].endswith("_type")), faults[0])


def refusal(key: str, value: Any, fault: Any, about: About | None) -> SfimError:
    reason = re.sub("^(Input|List|String) should", "it should", fault["msg"])
    hint = f". {about.hint}" if about and about.hint else ""
    return SfimError(f"{key}={value}: {reason}{hint}")


def _plain(value: Any) -> Any:
    """Arrays, tensors and tuples as lists of Python's numbers."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


@functools.cache
def _adapters(part: type) -> dict[str, TypeAdapter]:
    config = ConfigDict(allow_inf_nan=False)
    types: dict[str, Any] = {field.name: field.type for field in fields(part)}
    return {name: TypeAdapter(kind, config=config) for name, kind in types.items()}


def check_attributes(instance: Any, part: type, section: str, *, but: Collection[str] = ()) -> None:
    """Hold the frozen `instance` of the dataclass `part` to its declarations. Arrays and lists become tuples."""
    for field in fields(part):
        if field.name in but:
            continue
        key = f"{section}.{field.name}"
        given = getattr(instance, field.name)
        if getattr(given, "requires_grad", False):
            raise SfimError(f"{key} is a constant, and cannot take a gradient")
        try:
            value = _adapters(part)[field.name].validate_python(_plain(given))
        except ValidationError as error:
            abouts = [item for item in getattr(field.type, "__metadata__", ()) if isinstance(item, About)]
            raise refusal(key, _plain(given), clearest(error.errors()), next(iter(abouts), None)) from None
        object.__setattr__(instance, field.name, tuple(value) if isinstance(value, list) else value)
