"""The currents of Huygens elements that all scatter off one another: (Z + diag(loads))·I = v, and what they radiate.

With its magnetic rows negated the system is complex symmetric, which is reciprocity.
"""

import math

import torch
from torch import Tensor

from .diffraction import TAU
from .dipoles import mutual

_WORKING_NUMBERS = 2**20


def mutual_system(apart: Tensor) -> Tensor:
    """[..., 2, rows, 2, columns]: the symmetric system's mutual terms, for `apart` [..., rows, columns, 3]."""
    ee, mm, em = mutual(apart)
    return torch.stack([torch.stack([ee, em], -2), torch.stack([-em, -mm], -2)], -4)


def signed(values: Tensor) -> Tensor:
    """[..., 2, P]: `values` [..., P] on the electric rows, and minus them on the magnetic ones."""
    return torch.stack([values, -values], -2)


def solve_currents(system: Tensor, loads: Tensor, sides: Tensor) -> Tensor:
    """The solutions for `sides` [D, R, 2, P]. The scaling keeps the tiny currents of transparent atoms accurate."""
    scale = (1 + loads.detach().abs()).rsqrt().repeat(1, 2)
    matrix = system.flatten(-2).flatten(-3, -2) + torch.diag_embed(signed(1 + loads).flatten(1))
    matrix = matrix * (scale[:, :, None] * scale[:, None])
    sides = (sides.flatten(2) * scale[:, None]).mT
    step = 1 if matrix.is_cpu else len(matrix)  # after `torch.set_num_threads`, MKL hangs on a batch of large systems
    pairs = zip(matrix.split(step), sides.split(step), strict=True)
    solutions = torch.cat([torch.linalg.solve_ex(*pair)[0] for pair in pairs]).mT
    return (solutions * scale[:, None]).unflatten(2, (2, -1))


def _enough(phase_span: float) -> int:
    """The harmonic of exp(j·`phase_span`·cos θ) from which they are all below rounding."""
    return math.ceil(phase_span + 9 * phase_span ** (1 / 3)) + 6


def _hemisphere(points: Tensor) -> tuple[Tensor, Tensor]:
    """Directions [Q, 3] with s_y > 0, and their shares of the sphere: a rule that is exact for these points' field."""
    from scipy.special import roots_legendre

    size = (points.amax(0) - points.amin(0)).cpu()
    around = _enough(TAU * float(size[::2].norm()))
    nodes, weights = map(torch.from_numpy, roots_legendre(_enough(math.pi**2 / 2 * float(size.norm())) // 2))
    polar = (nodes + 1) * (math.pi / 4)
    azimuth = torch.arange(around, dtype=torch.float64, device="cpu") * (TAU / around)
    sine = polar.sin()[:, None]
    directions = torch.stack([sine * azimuth.cos(), polar.cos()[:, None].expand(-1, around), sine * azimuth.sin()], -1)
    shares = (weights[:, None] * sine * (math.pi / 8 / around)).expand(-1, around)
    return directions.flatten(0, 1).to(points), shares.flatten().to(points)


def _electric_field(directions: Tensor, points: Tensor, currents: Tensor) -> Tensor:
    """[S, Q, 3], with both polarizations; its square is the gain times the power."""
    angle = TAU * points @ directions.T
    electric, magnetic = (currents @ torch.complex(angle.cos(), angle.sin())).unbind(1)
    sx, sy, sz = directions.T
    parts = (1 - sx * sx) * electric - sy * magnetic, sx * (magnetic - sy * electric), -sx * sz * electric
    return math.sqrt(1.5) * torch.stack(parts, -1)


def radiated(points: Tensor, currents: Tensor) -> Tensor:
    """[2, S, S]: the Gram matrices of the streams' far fields, forward (+y) and backward. Their traces are powers.

    `points` are [P, 3], and `currents` [S, 2, P].
    """
    behind, shares = _hemisphere(points)  # a stored direction is minus the true one
    step = max(1, _WORKING_NUMBERS // max(len(points), 3 * len(currents)))
    grams = currents.new_zeros(2, len(currents), len(currents))
    for directions, weights in zip(behind.split(step), shares.split(step), strict=True):
        for side, sign in enumerate((-1, 1)):
            field = (_electric_field(sign * directions, points, currents) * weights.sqrt()[:, None]).flatten(1)
            grams[side] += field @ field.mH
    return grams
