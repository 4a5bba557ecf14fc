"""Huygens elements: an electric dipole along x and a magnetic one along −z at each point. See docs/coupling.md.

Lengths are in wavelengths. Currents are [..., 2, P]: those of the electric dipoles, then of the magnetic ones.
"""

import functools
import math
from typing import ClassVar

import torch
from torch import Tensor

from .diffraction import TAU
from .radiation import Radiation

FIELD_SCALE = math.sqrt(1.5)  # a dipole's directivity is 1.5
_LATTICE_REACH = 400  # pitches


def _separation(apart: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(unit vectors, q, w) for the vectors `apart` [..., 3]; w is 0 between a point and itself."""
    square = apart.square().sum(-1)
    distance = torch.where(square > 0, square, 1).sqrt()
    q = 1 / (TAU * distance)
    size = torch.where(square > 0, 1.5 * q, 0)
    return apart / distance[..., None], q, torch.complex(size * (TAU * distance).sin(), -size * (TAU * distance).cos())


def mutual(apart: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(z_ee, z_mm, z_em) between points that are `apart` [..., 3], from the column's point to the row's."""
    unit, q, w = _separation(apart)
    nx, ny, nz = unit.unbind(-1)
    across = w * torch.complex(1 - q * q, q)
    along = w * torch.complex(1 - 3 * q * q, 3 * q)
    return across - along * nx**2, across - along * nz**2, w * torch.complex(ny, q * ny)


def mutual_slopes(apart: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The derivatives of `mutual` by the y of `apart`."""
    unit, q, w = _separation(apart)
    nx, ny, nz = unit.unbind(-1)
    w = w * (TAU * q)
    across = w * ny * torch.complex(3 * q * q - 2, 1 / q - 3 * q)
    along = w * ny * torch.complex(15 * q * q - 6, 1 / q - 15 * q)
    return across - along * nx**2, across - along * nz**2, w * torch.complex(1 - 3 * ny**2, q + ny**2 * (1 / q - 3 * q))


@functools.cache
def lattice_impedance(area: float) -> complex:
    """R + jX of a dipole in an infinite square lattice of cells of `area`, all with the same current.

    With loads that are made for it, a large flat layer transmits exp(j·phase).
    """
    index = torch.arange(_LATTICE_REACH + 1, dtype=torch.float64, device="cpu")
    steps = torch.cartesian_prod(index, index[:1], index)
    window = torch.exp(-((2.2 * steps.norm(dim=1) / _LATTICE_REACH) ** 4))  # the plain sum does not converge
    images = 2 ** (steps > 0).sum(1)
    terms = mutual(steps * math.sqrt(area))[0].imag * window * images
    return complex(3 / (4 * math.pi * area), math.fsum(terms.tolist()))


def copolar(directions: Tensor) -> tuple[Tensor, Tensor]:
    """The co-polar far fields of the two dipoles, for stored directions [..., 3], which are minus the true ones."""
    sx, sy, sz = directions.unbind(-1)
    tiny = torch.finfo(directions.dtype).eps ** 2  # straight behind, the polarization is undefined
    share = (sx * sx + tiny) / (sx * sx + sz * sz + 2 * tiny)  # s_x²/(1 − s_y) is this times 1 + s_y
    return FIELD_SCALE * (1 - share * (1 + sy)), FIELD_SCALE * (1 - (1 - share) * (1 + sy))


def _symmetric(ee: Tensor, mm: Tensor, em: Tensor) -> Tensor:
    """With its magnetic rows negated, the system is symmetric."""
    return torch.stack([torch.stack([ee, em], -2), torch.stack([-em, -mm], -2)], -4)


class Huygens:
    """The `Element` of the coupled model."""

    SIGNS: ClassVar[tuple[float, ...]] = (1.0, -1.0)
    OWN: ClassVar[float] = 1.0
    DRIVE: ClassVar[float] = math.sqrt(2)
    places = (0.0, 0.0)

    def system(self, apart: Tensor) -> Tensor:
        return _symmetric(*mutual(apart))

    def slopes(self, apart: Tensor) -> Tensor:
        return _symmetric(*mutual_slopes(apart))

    def patterns(self, directions: Tensor) -> Tensor:
        return torch.stack(copolar(directions), -1)

    def radiation(self, points: Tensor, currents: Tensor) -> Radiation:
        return Radiation(points, currents, self.patterns)

    def field(self, directions: Tensor, points: Tensor, currents: Tensor) -> Tensor:
        angle = TAU * points @ directions.T
        electric, magnetic = (currents @ torch.complex(angle.cos(), angle.sin())).unbind(1)
        sx, sy, sz = directions.T
        parts = (1 - sx * sx) * electric - sy * magnetic, sx * (magnetic - sy * electric), -sx * sz * electric
        return FIELD_SCALE * torch.stack(parts, -1)
