"""`adam_move`, added to its parameter in one pass over the memory."""

import triton.language as tl

from ..adam import BETAS, EPSILON
from .common import kernel

ELEMENTS = tl.constexpr(256)  # of one program
_MEAN_BETA, _SQUARE_BETA = map(tl.constexpr, BETAS)
_EPSILON = tl.constexpr(EPSILON)


@kernel
def update(
    parameter: tl.tensor, grad: tl.tensor, means: tl.tensor, squares: tl.tensor, step: tl.tensor, count: tl.tensor
) -> None:
    """`step` points to its number, so that a CUDA graph can be replayed with another."""
    at = tl.program_id(0).to(tl.int64) * ELEMENTS + tl.arange(0, ELEMENTS)
    mask = at < count
    latest = tl.load(grad + at, mask, 0.0)
    mean = tl.load(means + at, mask, 0.0) * _MEAN_BETA + latest
    square = tl.load(squares + at, mask, 0.0) * _SQUARE_BETA + latest * latest
    move = mean / (tl.sqrt(square) + _EPSILON) * tl.load(step)
    tl.store(means + at, mean, mask)
    tl.store(squares + at, square, mask)
    tl.store(parameter + at, tl.load(parameter + at, mask, 0.0) + move, mask)
