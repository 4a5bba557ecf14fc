"""Drops from where the users stand."""

import math

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..arguments import checked, tensor_of
from ..exceptions import require, warn
from ..geometry import SPEED_OF_LIGHT, Geometry
from .drops import Drops


@checked
def drops_at(
    positions_m: Tensor | ArrayLike, geometry: Geometry, *, path_loss_exponent: float = 2.0, plane_waves: bool = False
) -> Drops:
    """A line of sight to each user, with its distance and delay. It is differentiable in the positions.

    Args:
        positions_m: [D, K, 3], or [K, 3] for one drop: (x, y, z) from the centre of the last layer's rigid plane,
            with +y straight ahead.
        path_loss_exponent: a path's power is (λ/4π)² · d^−exponent; 2 is free space.
        plane_waves: the far-field approximation to compare with: each user's direction and distance from the centre.
            A stack with plane waves would otherwise take the direction from atom 0, a corner, and so tell apart
            users who stand in one line from the centre.
        geometry: the base station's.
    """
    points = tensor_of("positions_m", positions_m)
    usable = points.ndim in (2, 3) and points.shape[-1] == 3 and points.numel()
    require(usable, f"positions_m must have shape [drops, users, 3] or [users, 3], not {list(points.shape)}")
    require(points.isfinite().all(), "positions_m must be finite")
    wavelength = geometry.wavelength_m
    require(
        (points[..., 1] > geometry.max_offset * wavelength).all(),
        "positions_m must lie in front of the surface, with y beyond the atoms' reach; x and z run along it",
    )
    if (points[..., 1] < 2 * wavelength).any():
        warn("some users are within two wavelengths of the surface, where a spherical wave is a poor model")
    first = -geometry.centre_from_first().to(points) * wavelength
    apart = (points if plane_waves else points - first).reshape(-1, points.shape[-2], 1, 3)
    distance = apart.norm(dim=-1)
    x, y, z = (-apart).unbind(-1)
    amplitude = wavelength / (4 * math.pi) * distance ** (-path_loss_exponent / 2)
    length = distance - (apart @ first) / distance if plane_waves else distance  # from atom 0
    return Drops(
        torch.polar(amplitude, 2 * math.pi * length / wavelength),
        torch.atan2(y, x),
        torch.atan2(torch.hypot(x, y), z),
        delay_s=length / SPEED_OF_LIGHT,
        distance_m=torch.zeros_like(distance) if plane_waves else distance,
        frequency_hz=geometry.frequency_hz,
    )
