"""The updates of `solvers.block_adam` on contiguous CPU parameters, as one kernel each.

The job's scalar is the step after the bias corrections. The first argument is the address of the float64 constants
(β₁, β₂, ε, the amplitude below which a user is off). Then come a size and the addresses of a parameter, of its
gradient, which has the same shape and precision, and of its two moments.
"""

import math
from array import array
from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.autograd.graph import increment_version

from ..adam import require_alike
from ..autograd import all_dense
from .common import inline
from .simd import advance, claimed_items, integers, lanes, load_real, pointer, sqrt, store_real, tensors_of
from .threads import Job, launch

Tensors = Sequence[Tensor]


@inline
def _constants(job: Any) -> Any:
    constants = pointer(integers(job)[0], 0.0)
    return constants[0], constants[1], constants[2], constants[3]


def _adam_kernel(job: Any) -> None:
    """An item is a parameter, and each has its own five arguments."""
    step = job[0]
    mean_decay, square_decay, epsilon, _ = _constants(job)
    for item in claimed_items(job):
        own = advance(integers(job), 1 + 5 * item)
        size = own[0]
        values = pointer(own[1], step)
        grads = pointer(own[2], step)
        means = pointer(own[3], step)
        squares = pointer(own[4], step)
        for i in range(0, size, lanes(step)):
            left = min(size - i, lanes(step))
            grad = load_real(grads, i, left)
            mean = load_real(means, i, left) * mean_decay + grad
            square = load_real(squares, i, left) * square_decay + grad * grad
            store_real(means, i, left, mean)
            store_real(squares, i, left, square)
            store_real(values, i, left, load_real(values, i, left) + mean / (sqrt(square) + epsilon) * step)


def _sphere_kernel(job: Any) -> None:
    """An item is a drop's row of weights. The last argument says whether a weight may be negative."""
    step = job[0]
    mean_decay, square_decay, epsilon, switched_off = _constants(job)
    size = integers(job)[1]
    all_weights, all_grads, all_means, squares = tensors_of(job, first=2, count=4)
    signed = integers(job)[6]
    for drop in claimed_items(job):
        means = advance(all_means, drop * size)
        weights = advance(all_weights, drop * size)
        grads = advance(all_grads, drop * size)
        outward = energy = spent = 0.0
        for i in range(size):
            outward += grads[i] * weights[i]
        for i in range(size):
            along = grads[i] - weights[i] * outward
            means[i] = means[i] * mean_decay + along
            energy += along * along
        squares[drop] = squares[drop] * square_decay + energy / size
        scale = step / (math.sqrt(squares[drop]) + epsilon)
        for i in range(size):
            moved = weights[i] + means[i] * scale
            if not signed and moved < weights[i] / 2:
                moved = weights[i] / 2
            if abs(moved) <= switched_off:
                moved = 0.0
            weights[i] = moved
            spent += moved * moved
        scale = 1 / math.sqrt(spent) if spent else 1.0
        for i in range(size):
            weights[i] *= scale


def adam_update(
    parameters: Tensors, grads: Tensors, means: Tensors, squares: Tensors, step: float, constants: array
) -> None:
    arguments = [constants.buffer_info()[0]]
    held = all_dense(*grads)
    for tensors in zip(parameters, held, means, squares, strict=True):
        require_alike(*tensors)
        arguments += tensors[0].numel(), *map(Tensor.data_ptr, tensors)
    launch(Job(_adam_kernel, 2 * parameters[0].numel(), arguments, (step,)), held[0].dtype, len(parameters))
    increment_version(parameters)


def sphere_update(
    weights: Tensor, grad: Tensor, means: Tensor, squares: Tensor, step: float, constants: array, signed: bool
) -> None:
    """`squares` has one number for each drop."""
    drops = weights.shape[0]
    held = (weights, *all_dense(grad), means, squares)
    require_alike(weights, held[1], means)
    size = weights.numel() // drops
    arguments = (constants.buffer_info()[0], size, *map(Tensor.data_ptr, held), signed)
    launch(Job(_sphere_kernel, 16 * size, arguments, (step,)), weights.dtype, drops)
    increment_version(weights)
