"""Notes on a geometry that is allowed, but probably not what was meant."""

import torch
from torch import Tensor

from ..drops.drops import Drops
from ..exceptions import warn
from ..geometry import Geometry, direction, find_grid, width_of

DEFAULT_AREA = 0.25
SIDEWAYS_SHARE = 0.25  # of the users, who may stand where the elements radiate little
_LEAST_THICKNESS = 0.5  # wavelengths, as are the next two; less looks like metres
_LEAST_SPACING = 0.06
_LEAST_OFFSET = 0.01
_PARALLAX_WIDTHS = 10  # from nearer, the centre and atom 0 are seen more than 3° apart


def spacings_of(xz: Tensor) -> list[float]:
    """The pitches of a regular grid, along the axes on which it has several points."""
    grid = find_grid(xz)
    return [abs(pitch) for pitch in (grid.dx, grid.dz) if pitch] if grid else []


def strongest_directions(drops: Drops) -> Tensor:
    """[users whom a path reaches, 3]: the true direction of each one's strongest path."""
    if drops.gain is None or drops.azimuth is None or drops.zenith is None:
        return torch.zeros(0, 3, device="cpu")
    strongest = drops.gain.abs().argmax(2, keepdim=True)
    return -direction(drops.azimuth.gather(2, strongest), drops.zenith.gather(2, strongest))[drops.gain.any(2)][:, 0]


def _remark_on_length(key: str, length: float, least: float, geometry: Geometry) -> None:
    if 0 < length < least:
        warn(
            f"{key} is {length:g} wavelengths, which is {1e3 * length * geometry.wavelength_m:.2g} mm; "
            f"if you meant metres, that is {length / geometry.wavelength_m:.3g} wavelengths"
        )


def remark_on_units(geometry: Geometry, section: str) -> None:
    equal = len(set(geometry.gaps)) == 1
    thickness = f"{section}.thickness" if equal else f"the sum of {section}.gaps"
    _remark_on_length(thickness, sum(geometry.gaps), _LEAST_THICKNESS, geometry)
    for xz in geometry.layer_xz[-1:]:
        _remark_on_length("stack.atom_spacing", min(spacings_of(xz), default=0), _LEAST_SPACING, geometry)
    antenna_spacing = min(spacings_of(geometry.antenna_xz), default=0)
    _remark_on_length("link.antenna_spacing", antenna_spacing, _LEAST_SPACING, geometry)
    _remark_on_length(f"{section}.max_offset", geometry.max_offset, _LEAST_OFFSET, geometry)


def remark_on_area(geometry: Geometry) -> None:
    grid = find_grid(geometry.outer_xz) if geometry.layers else None
    room = abs(grid.dx * grid.dz) if grid else 0
    if 0 < room < 0.99 * geometry.atom_area:
        warn(
            f"stack.atom_area={geometry.atom_area:g} exceeds the {room:g} that stack.atom_spacing leaves an atom, "
            "so every hop amplifies; the area does not follow the spacing"
        )


def remark_on_near_users(geometry: Geometry, drops: Drops) -> None:
    """For a stack whose users get plane waves."""
    if drops.distance_m is None:
        return
    width_m = width_of(geometry.outer_xz) * geometry.wavelength_m
    if ((drops.distance_m > 0) & (drops.distance_m < _PARALLAX_WIDTHS * width_m)).any():
        warn(
            "near users get plane waves in their directions from atom 0, which differ from those from the surface's "
            "centre; drops_at(..., plane_waves=True) gives the latter"
        )
