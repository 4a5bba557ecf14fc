"""The propagation models, by their names in settings and designs. Each is a subclass of `Stack`."""

from collections.abc import Mapping
from typing import Any

from ..drops.drops import Drops
from ..exceptions import require
from .coupled import CoupledStack
from .stack import Propagation, Stack
from .wires import WireStack

STACKS = {kind.PROPAGATION.name: kind for kind in (Stack, CoupledStack, WireStack)}
PAPERS_MODEL = Stack.PROPAGATION.name
OWN_SETTINGS = tuple(name for kind in STACKS.values() for name in kind.PROPAGATION.settings)


def stack_class(name: str) -> type[Stack]:
    require(name in list(STACKS), f"physics.model must be one of {', '.join(STACKS)}, not {name!r}")
    return STACKS[name]


def propagation_of(name: str) -> Propagation:
    return stack_class(name).PROPAGATION


def for_model(name: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """`settings` less those that only other models have."""
    own = propagation_of(name).settings
    return {key: value for key, value in settings.items() if key in own or key not in OWN_SETTINGS}


def check_in_model(stack: Stack, drops: Drops, name: str, **settings: Any) -> None:
    """Refuse if a design of `stack` for `drops` could not be rated in the model `name`, with these `OWN_SETTINGS`."""
    options = {"hardware": stack.hardware, "near_field": stack.near_field, **for_model(name, settings)}
    other = stack_class(name)(stack.geometry, stack.motions, **options)
    other.check_drops(drops)
