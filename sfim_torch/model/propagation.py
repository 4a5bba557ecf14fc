"""The propagation models, by their names in settings and designs."""

from ..exceptions import require
from .coupled import CoupledStack
from .stack import Stack

_STACKS = {kind.physics: kind for kind in (Stack, CoupledStack)}


def stack_class(name: str) -> type[Stack]:
    require(name in list(_STACKS), f"the model must be {' or '.join(_STACKS)}, not {name!r}")
    return _STACKS[name]
