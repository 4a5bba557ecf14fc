"""The compiled loops of the coupled and the wire model. Each solver also gives the size of a drop's smallest pivot.

The CPU factors one matrix at a time. The coupled system is complex symmetric, so the kernel factors it as L·D·Lᵀ while
it builds it, with a drop on each thread. The adjoint uses the same factors, and the rigid part is built once. MKL's
batched LU can hang after `torch.set_num_threads`. The `reference` backend under `vmap` is the one place that still
batches it.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import network_kernels, wire_kernels
from .functions import FusedHop, launch_on
from .functions import tiled as tiled

Gradients = tuple[Tensor | None, Tensor, Tensor]  # by y if it moves, by the loads and by the sources


def dipole_solutions(xz: Tensor, y: Tensor, loads: Tensor, sides: Tensor) -> tuple[Tensor, Tensor]:
    """For `sides` [D, R, 2, P]."""
    drops, count, _, points = sides.shape
    worst = y.new_empty(drops)
    solutions = sides.new_empty(sides.shape).copy_(sides)
    launch_on(network_kernels.solve, drops, points**3, (count, points), (xz, y, loads, solutions, worst))
    return solutions, worst.rsqrt()


def _gradients_like(moves: bool, y: Tensor, currents: Tensor) -> Gradients:
    return y.new_empty(y.shape) if moves else None, currents.new_empty(y.shape), currents.new_empty(currents.shape)


def dipole_gradients(moves: bool, xz: Tensor, grad: Tensor, y: Tensor, currents: Tensor, adjoints: Tensor) -> Gradients:
    drops, streams, _, points = currents.shape
    results = _gradients_like(moves, y, currents)
    arrays = (xz, y, grad, currents, adjoints, *results)
    launch_on(network_kernels.gradients, drops, streams * points**2, (streams, adjoints.shape[1], points), arrays)
    return results


def _even(values: Tensor, filler: float = 0.0) -> Tensor:
    """A copy with an even number of wires along its last axis."""
    padded = values.new_full((*values.shape[:-1], values.shape[-1] + values.shape[-1] % 2), filler)
    padded[..., : values.shape[-1]] = values
    return padded


def wire_solutions(
    xz: Tensor, y: Tensor, loads: Tensor, sides: Tensor, classes: Tensor, table: Tensor, radius: float
) -> tuple[Tensor, Tensor]:
    """For `sides` [D, R, 3, P]."""
    drops, count, _, wires = sides.shape
    worst = y.new_empty(drops)
    solutions = _even(sides)
    arrays = (_even(xz.T).T, _even(y), _even(loads, 1.0), solutions, worst, classes, table)
    launch_on(wire_kernels.solve, drops, wires**3, (count, len(classes), table.shape[1]), arrays, radius)
    return solutions[..., :wires], worst.rsqrt()


def rigid_wire_solutions(system: Tensor, loads: Tensor, sides: Tensor) -> tuple[Tensor, Tensor]:
    """For the `system` [P, P] of the centre currents, and `sides` [D, R, P]."""
    drops, count, wires = sides.shape
    worst = loads.real.new_empty(drops)
    solutions = _even(sides)
    arrays = (pad(system, (0, 1, 0, 1)) if wires % 2 else system, _even(loads, 1.0), solutions, worst)
    launch_on(wire_kernels.solve_rigid, drops, wires**3, (count, solutions.shape[2]), arrays)
    return solutions[..., :wires], worst.rsqrt()


def wire_gradients(
    moves: bool,
    xz: Tensor,
    grad: Tensor,
    y: Tensor,
    currents: Tensor,
    adjoints: Tensor,
    classes: Tensor,
    table: Tensor | None,
    radius: float,
) -> Gradients:
    drops, streams, _, wires = currents.shape
    y, currents, adjoints = map(_even, (y, currents, adjoints))
    by_y, by_load, by_source = _gradients_like(moves, y, currents)
    sizes = (streams, adjoints.shape[1], len(classes), 0 if table is None else table.shape[1])
    arrays = (_even(xz.T).T, y, grad, currents, adjoints, by_y, by_load, by_source, classes, table)
    launch_on(wire_kernels.gradients, drops, streams * wires**2, sizes, arrays, radius)
    return None if by_y is None else by_y[:, :wires], by_load[:, :wires], by_source[..., :wires]


def product(tiles: Tensor, rows: int, values: Tensor) -> Tensor:
    """[D, R, rows]: a `tiled` matrix times each of the `values` [D, R, columns]. That is what a rigid hop computes."""
    nowhere = [tiles.new_zeros(count, 2) for count in (values.shape[2], rows)]
    no_phase = torch.zeros(len(values), rows, dtype=tiles.dtype, device="cpu")
    return FusedHop(nowhere[0], nowhere[1], 1.0, 1.0, [tiles, tiles]).forward(values, no_phase, None, None)
