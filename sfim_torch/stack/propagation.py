"""The propagation models, by their names in settings and designs. Each is a subclass of `Stack`."""

from ..drops.drops import Drops
from ..exceptions import require
from .coupled import CoupledStack
from .stack import Propagation, Stack

STACKS = {kind.PROPAGATION.name: kind for kind in (Stack, CoupledStack)}
PAPERS_MODEL = Stack.PROPAGATION.name


def stack_class(name: str) -> type[Stack]:
    require(name in list(STACKS), f"physics.model must be {' or '.join(STACKS)}, not {name!r}")
    return STACKS[name]


def propagation_of(name: str) -> Propagation:
    return stack_class(name).PROPAGATION


def check_in_model(stack: Stack, drops: Drops, name: str) -> None:
    """Refuse if a design of `stack` for `drops` could not be rated in the model `name`."""
    other = stack_class(name)(stack.geometry, stack.motions, hardware=stack.hardware, near_field=stack.near_field)
    other.check_drops(drops)
