"""The updates of `solvers.block_adam`, as one kernel each.

The job's first scalar is the step after the bias corrections. The first argument is the address of the float64
constants (β₁, β₂, ε, the amplitude below which a user is off). Then come a size and the addresses of a parameter, its
gradient and its two moments.
"""

import math
from typing import Any

from .simd import advance, claim, integers, lanes, load_real, pointer, sqrt, store_real


def block(job: Any) -> None:
    """An item is a parameter, and each has its own five arguments."""
    step = job[0]
    a = integers(job)
    constants = pointer(a[0], 0.0)
    first = constants[0]
    second = constants[1]
    epsilon = constants[2]
    while True:
        item = claim(a)
        if item < 0:
            break
        own = advance(a, 1 + 5 * item)
        size = own[0]
        values = pointer(own[1], step)
        grads = pointer(own[2], step)
        means = pointer(own[3], step)
        squares = pointer(own[4], step)
        for i in range(0, size, lanes(step)):
            left = min(size - i, lanes(step))
            grad = load_real(grads, i, left)
            mean = load_real(means, i, left) * first + grad
            square = load_real(squares, i, left) * second + grad * grad
            store_real(means, i, left, mean)
            store_real(squares, i, left, square)
            store_real(values, i, left, load_real(values, i, left) + mean / (sqrt(square) + epsilon) * step)


def on_sphere(job: Any) -> None:
    """An item is a drop's row of weights. The last argument says whether a weight may be negative."""
    step = job[0]
    a = integers(job)
    constants = pointer(a[0], 0.0)
    squares = pointer(a[5], step)
    size = a[1]
    signed = a[6]
    while True:
        drop = claim(a)
        if drop < 0:
            break
        means = advance(pointer(a[4], step), drop * size)
        weights = advance(pointer(a[2], step), drop * size)
        grads = advance(pointer(a[3], step), drop * size)
        outward = energy = spent = 0.0
        for i in range(size):
            outward += grads[i] * weights[i]
        for i in range(size):
            along = grads[i] - weights[i] * outward
            means[i] = means[i] * constants[0] + along
            energy += along * along
        squares[drop] = squares[drop] * constants[1] + energy / size
        scale = step / (math.sqrt(squares[drop]) + constants[2])
        for i in range(size):
            moved = weights[i] + means[i] * scale
            moved = weights[i] / 2 if not signed and moved < weights[i] / 2 else moved
            weights[i] = moved = 0.0 if abs(moved) <= constants[3] else moved
            spent += moved * moved
        scale = 1 / (math.sqrt(spent) or 1.0)
        for i in range(size):
            weights[i] *= scale
