"""The currents of elements that all scatter off one another: (Z + diag(loads))·I = v, and what they radiate.

An element has C currents, so those of P elements are [..., C, P]. The system is complex symmetric, which is
reciprocity. Lengths are in wavelengths.
"""

import math
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from .diffraction import TAU
from .radiation import Radiation

_WORKING_NUMBERS = 2**20


class Element(Protocol):
    """One kind of antenna and atom. Its impedances are in units of the radiation resistance of a lone one.

    Attributes:
        SIGNS: the factor of the element's load and voltage on each of its currents.
        OWN: the part of a loaded current's own impedance that `system` leaves out.
        DRIVE: the voltage with which a matched antenna takes in a power of 1.
    """

    SIGNS: ClassVar[tuple[float, ...]]
    OWN: ClassVar[float]
    DRIVE: ClassVar[float]

    @property
    def places(self) -> tuple[float, ...]:
        """Where each current stands along x, from the element's centre."""

    def system(self, apart: Tensor) -> Tensor:
        """[..., C, rows, C, columns], for the vectors `apart` [..., rows, columns, 3] from column to row."""

    def slopes(self, apart: Tensor) -> Tensor:
        """The derivative of `system` by the y of `apart`."""

    def patterns(self, directions: Tensor) -> Tensor:
        """[..., C]: the far field that users receive of each current, for stored `directions` [..., 3]."""

    def radiation(self, points: Tensor, currents: Tensor) -> Radiation:
        """Of `currents` [D, S, C, P] at `points` [D, P, 3]."""

    def field(self, directions: Tensor, points: Tensor, currents: Tensor) -> Tensor:
        """[S, Q, polarizations]: the whole far field of one drop. Its square is the gain times the power."""


def on_currents(element: Element, values: Tensor) -> Tensor:
    """[..., C, P]: each element's load or voltage, `values` [..., P], on its currents."""
    return torch.stack([sign * values for sign in element.SIGNS], -2)


def solve_currents(system: Tensor, diagonal: Tensor, sides: Tensor) -> Tensor:
    """The solutions for `sides` [D, R, C, P], once the `diagonal` [D, C, P] is added to the `system`.

    The scaling keeps the tiny currents of transparent atoms accurate.
    """
    scale = (1 + diagonal.detach().abs()).rsqrt().flatten(1)
    matrix = system.flatten(-2).flatten(-3, -2) + torch.diag_embed(diagonal.flatten(1))
    matrix = matrix * (scale[:, :, None] * scale[:, None])
    columns = (sides.flatten(2) * scale[:, None]).mT
    step = 1 if matrix.is_cpu else len(matrix)  # after `torch.set_num_threads`, MKL hangs on a batch of large systems
    pairs = zip(matrix.split(step), columns.split(step), strict=True)
    solutions = torch.cat([torch.linalg.solve_ex(*pair)[0] for pair in pairs]).mT
    return (solutions * scale[:, None]).unflatten(2, sides.shape[2:])


def _enough(phase_span: float) -> int:
    """The harmonic of exp(j·`phase_span`·cos θ) from which they are all below rounding."""
    return math.ceil(phase_span + 9 * phase_span ** (1 / 3)) + 6


def _hemisphere(points: Tensor, length: float) -> tuple[Tensor, Tensor]:
    """Directions [Q, 3] with s_y > 0, and their shares of the sphere: a rule that is exact for these points' field.

    Each point is an element of this `length` along x.
    """
    from scipy.special import roots_legendre

    size = (points.amax(0) - points.amin(0)).cpu()
    size[0] += length
    around = _enough(TAU * float(size[::2].norm()))
    nodes, weights = map(torch.from_numpy, roots_legendre(_enough(math.pi**2 / 2 * float(size.norm())) // 2))
    polar = (nodes + 1) * (math.pi / 4)
    azimuth = torch.arange(around, dtype=torch.float64, device="cpu") * (TAU / around)
    sine = polar.sin()[:, None]
    directions = torch.stack([sine * azimuth.cos(), polar.cos()[:, None].expand(-1, around), sine * azimuth.sin()], -1)
    shares = (weights[:, None] * sine * (math.pi / 8 / around)).expand(-1, around)
    return directions.flatten(0, 1).to(points), shares.flatten().to(points)


def radiated(element: Element, points: Tensor, currents: Tensor) -> Tensor:
    """[2, S, S]: the Gram matrices of the streams' far fields, forward (+y) and backward. Their traces are powers.

    `points` are [P, 3], and `currents` [S, C, P].
    """
    behind, shares = _hemisphere(points, 4 * max(element.places))  # a stored direction is minus the true one
    step = max(1, _WORKING_NUMBERS // max(len(points), 3 * len(currents)))
    grams = currents.new_zeros(2, len(currents), len(currents))
    for directions, weights in zip(behind.split(step), shares.split(step), strict=True):
        for side, sign in enumerate((-1, 1)):
            field = (element.field(sign * directions, points, currents) * weights.sqrt()[:, None]).flatten(1)
            grams[side] += field @ field.mH
    return grams


def loss_resistance(impedance: complex, loss_db: float) -> float:
    """ρ, with which an atom of this `impedance` loses `loss_db` at resonance."""
    kept = 10 ** (-loss_db / 20)
    return impedance.real * (1 - kept) / (1 + kept)


def reactance(phase: Tensor, impedance: complex) -> Tensor:
    """The load that gives an atom of this `impedance` its `phase`: it is resonant at π.

    A transparent atom is an open circuit. It is moved off 0 by less than a rounding error, and keeps its gradient.
    """
    least = torch.finfo(phase.dtype).eps / 8
    half = torch.where(phase.abs() < least, phase + 2 * least, phase) / 2
    return impedance.real * half.cos() / half.sin() - impedance.imag
