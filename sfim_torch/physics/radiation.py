"""What the currents of Huygens elements radiate into each half of space."""

import math

import torch
from torch import Tensor

from .diffraction import TAU

_WORKING_NUMBERS = 2**20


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
    turn = torch.arange(around, dtype=torch.float64, device="cpu") * (TAU / around)
    sine = polar.sin()[:, None]
    cosine = polar.cos()[:, None]
    directions = torch.stack([sine * turn.cos(), cosine.expand(-1, around), sine * turn.sin()], -1)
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
