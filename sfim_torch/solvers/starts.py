"""Where the solvers start."""

from collections.abc import Collection, Sequence

import torch

from ..drops.sampling import Stream, generator
from ..model.module import LinkModule
from ..model.variables import Block, Variables

LENS_STRENGTH = 1.2
LENS_SCATTER = 0.2  # radians


def random_start(model: LinkModule, seed: int, indices: Sequence[int]) -> Variables:
    """Uniform random phases, flat layers and equal power; a drop's depend only on `seed` and its index."""
    return model.as_space().random_start(generator(seed, Stream.START, index) for index in indices)


def warm_start(model: LinkModule, warm: Variables, indices: Sequence[int]) -> Variables:
    """The rows `indices` of `warm`, or its only row, in the model's precision and inside its limits."""
    space = model.as_space()
    rows = torch.tensor(list(indices), device="cpu") % len(warm.phases)
    return model.project(space.join(space.split(warm.take(rows), space.like.dtype)), snap=True)


def with_blocks(start: Variables, common: Variables | None, blocks: Collection[Block]) -> Variables:
    """`start` with the `blocks` of the one row `common` in every row."""
    if common is None:
        return start
    pairs = {block: (getattr(common, block), getattr(start, block)) for block in blocks}
    return start._replace(**{block: value.to(like).expand_as(like) for block, (value, like) in pairs.items()})
