"""Where the solvers start."""

import math
from collections.abc import Collection, Sequence

import numpy as np
import torch

from ..drops.sampling import Stream, generator
from ..model.downlink import Downlink
from ..model.variables import Block, Variables

LENS_STRENGTH = 1.2
LENS_SCATTER = 0.2  # radians


def random_start(model: Downlink, seed: int, indices: Sequence[int]) -> Variables:
    """Uniform random phases, flat layers and equal power; a drop's depend only on `seed` and its index."""
    shape, like = (model.stack.geometry.layers, model.stack.geometry.atoms), model.transmitter.weights
    draws = [generator(seed, Stream.START, index).uniform(-math.pi, math.pi, shape) for index in indices]
    phases = torch.from_numpy(np.stack(draws)).to(like)
    power = model.transmitter.equal_split().to(like.device, like.dtype.to_complex())
    return Variables(torch.zeros_like(phases), power, phases).expand(len(phases))


def warm_start(model: Downlink, warm: Variables, indices: Sequence[int]) -> Variables:
    """The rows `indices` of `warm`, or its only row, in the model's precision and inside its limits."""
    blocks = model.split(warm.take(torch.tensor(list(indices)) % len(warm.phases)), model.transmitter.weights.dtype)
    return model.project(model.join(blocks), snap=True)


def with_blocks(start: Variables, common: Variables | None, blocks: Collection[Block]) -> Variables:
    """`start` with the `blocks` of the one row `common` in every row."""
    if common is None:
        return start
    pairs = {block: (getattr(common, block), getattr(start, block)) for block in blocks}
    return start._replace(**{block: value.to(like).expand_as(like) for block, (value, like) in pairs.items()})
