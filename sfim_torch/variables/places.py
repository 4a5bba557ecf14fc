"""Where a model keeps its variables, and how other values get there: for a while, or for good."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..exceptions import require
from ..shortcuts import needs_gradient

_SAME = 1e-5  # radians, wavelengths or √(power budget)
_TIED = "two layers share one parameter, and so cannot take different values; give each layer its own"


class Place(NamedTuple):
    """The attribute `name` of `module`."""

    module: nn.Module
    name: str

    @property
    def value(self) -> Any:
        return getattr(self.module, self.name)

    def is_stored(self) -> bool:
        """Whether it is a parameter or a buffer, and not computed from others, as `parametrize` and `prune` make it."""
        own = vars(self.module)
        return self.name in own["_parameters"] or self.name in own["_buffers"]

    def must_take(self, value: Tensor) -> bool:
        """False if it follows from other parameters and has this value already. Any other value is then refused."""
        if self.is_stored():
            return True
        own = self.value.detach()
        if not needs_gradient(value) and len(own) in (1, len(value)):
            difference = value - own
            if self.name == "phase":
                difference = (difference + math.pi).remainder(2 * math.pi) - math.pi
            if difference.abs().max() <= _SAME:
                return False
        self.require_stored()
        return True

    def require_stored(self) -> None:
        require(
            self.is_stored(),
            f"the {self.name} of a parametrized {type(self.module).__name__} follows from other parameters, so it "
            "cannot be given other values; keep it within the limits in your parametrization, or remove that",
        )


def held_names(module: nn.Module) -> set[str]:
    """The parameters in whose place a `Holding` has put another tensor."""
    attributes = vars(module)
    return attributes.keys() & (attributes["_parameters"].keys() | attributes["_buffers"].keys())


class Holding:
    """Other values in the place of a model's own, for a while.

    This is what `torch.func.functional_call` does, as a context that is cheap enough for a solver's every step. An
    attribute in a module's `vars` is found before the parameter of that name, which stays as it is.
    """

    def __init__(self, values: Sequence[tuple[Place, Any]]) -> None:
        self._entries = [(vars(place.module), place.name, value) for place, value in values]
        self._hidden: list[list[Any]] = []

    @classmethod
    def of_entries(cls, entries: Sequence[tuple[dict[str, Any], str, Any]]) -> "Holding":
        """For each of the `entries`, a dictionary of a module's, a name in it, and the value to put there."""
        holding = cls(())
        holding._entries = list(entries)
        return holding

    def __enter__(self) -> None:
        self._hidden.append([attributes.get(name) for attributes, name, _ in self._entries])
        for attributes, name, value in self._entries:
            attributes[name] = value

    def __exit__(self, *_: object) -> None:
        for (attributes, name, _value), before in zip(self._entries, self._hidden.pop(), strict=True):
            if before is None:
                attributes.pop(name, None)
            else:
                attributes[name] = before


def require_untied(places: Sequence[Place], values: Sequence[Tensor] | None = None) -> None:
    """Refuse places that share one parameter, unless the `values` for them are equal."""
    tensors = [place.value for place in places]
    first: dict[int, int] = {}
    for index, tensor in enumerate(tensors):
        twin = first.setdefault(id(tensor), index)
        if twin != index:
            require(values is not None and torch.equal(values[twin], values[index]), _TIED)


def replace_values(parameter: Tensor, values: Tensor) -> None:
    """Give `parameter` a copy of `values`, with any number of rows. The object stays, so optimizers keep it."""
    with torch.inference_mode(parameter.is_inference()), torch.no_grad():
        # Unlike `.data =`, `set_` makes autograd forget the old shape, which a live graph would keep.
        parameter.set_(values.clone(memory_format=torch.contiguous_format))  # type: ignore[call-overload]
    parameter.grad = None
