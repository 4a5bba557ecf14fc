"""Where the antennas and atoms are. Lengths are in wavelengths throughout the model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .exceptions import require

SPEED_OF_LIGHT = 299_792_458.0


class Grid(NamedTuple):
    """A regular lattice: atom n is at column `n % nx` and row `n // nx`."""

    nx: int
    nz: int
    dx: float
    dz: float


def _lattice(grid: Grid) -> Tensor:
    index = torch.arange(grid.nx * grid.nz, dtype=torch.float64, device="cpu")
    return torch.stack([index % grid.nx * grid.dx, index // grid.nx * grid.dz], -1)


def width_of(xz: Tensor) -> float:
    """The distance across the points `xz` [N, 2], from corner to corner."""
    return float((xz.amax(0) - xz.amin(0)).detach().norm())


def find_grid(xz: Tensor) -> Grid | None:
    """The lattice that the positions `xz` [N, 2] form, or None if they form none."""
    relative = xz - xz[0]
    nx = int((relative[:, 1].abs() < 1e-5).sum())
    nz = len(xz) // nx
    dx = float(relative[nx - 1, 0]) / max(nx - 1, 1)
    grid = Grid(nx, nz, dx, float(relative[-1, 1]) / max(nz - 1, 1))
    regular = nx * nz == len(xz) and torch.allclose(relative, _lattice(grid), rtol=0, atol=1e-5)
    return grid if regular else None


def is_exact_grid(xz: Tensor, grid: Grid) -> bool:
    """Whether `xz` lies on `grid` to float64 precision, not only to that of a single-precision file."""
    return torch.allclose(xz - xz[0], _lattice(grid), rtol=0, atol=1e-12)


def direction(azimuth: Tensor, zenith: Tensor) -> Tensor:
    """[..., 3] unit vectors (x, y, z)."""
    return torch.stack([azimuth.cos() * zenith.sin(), azimuth.sin() * zenith.sin(), zenith.cos()], -1)


def steered(
    gain: Tensor,
    directions: Tensor,
    xz: Tensor,
    offset: Tensor | None = None,
    curvature: Tensor | None = None,
    frequency_ratio: float = 1.0,
) -> Tensor:
    """[D, K, N]: Σ_paths gain · exp(j2π r·u), for `gain` [D, K, I] and r from `xz` [N, 2] and `offset` [D, N].

    With a `curvature` [D, K, I] of 1/R, each is the spherical wave (R/d) · exp(j2π(d − R)), where d = |r + R·u|.
    """
    ux, uy, uz = directions[..., None].unbind(-2)
    turns, gain, y = ux * xz[:, 0] + uz * xz[:, 1], gain[..., None], 0 if offset is None else offset[:, None, None, :]
    if offset is not None:
        turns = turns + uy * y
    if curvature is not None:
        excess = 2 * turns + curvature[..., None] * (xz.square().sum(1) + y * y)  # (d² − R²)/R, which does not cancel
        stretch = (1 + curvature[..., None] * excess).sqrt()
        turns, gain = excess / (1 + stretch), gain / stretch
    angle = 2 * math.pi * frequency_ratio * turns
    return (gain * torch.complex(angle.cos(), angle.sin())).sum(2)


def _in_plane(xz: Tensor, y: float) -> Tensor:
    return torch.stack([xz[:, 0], torch.full_like(xz[:, 0], y), xz[:, 1]], 1)


def _pair(name: str, given: float | Sequence[float]) -> tuple[float, ...]:
    pair = tuple(torch.as_tensor(given, dtype=torch.float64).flatten().tolist())
    require(len(pair) in (1, 2) and min(pair) > 0, f"{name} must be positive: one number, or two for x and z")
    return (pair * 2)[:2]


@dataclass(frozen=True, eq=False, repr=False)
class Geometry:
    """The rigid positions of a stack. `Geometry.regular` builds the usual one.

    Attributes:
        atom_xz: [N, 2] float64, the atoms of every layer, in wavelengths.
        antenna_xz: [M, 2] float64, in wavelengths.
        gaps: L distances along y, the first from the antennas, in wavelengths.
        max_offset: how far an atom may move either way along y, in wavelengths.
        atom_area, antenna_area: in square wavelengths.
        frequency_hz: the carrier.
    """

    atom_xz: Tensor
    antenna_xz: Tensor
    gaps: tuple[float, ...]
    max_offset: float = 0.5
    atom_area: float = 0.25
    antenna_area: float = 0.25
    frequency_hz: float = 28e9

    def __post_init__(self) -> None:
        for name in ("atom_xz", "antenna_xz"):
            xz = torch.as_tensor(getattr(self, name), dtype=torch.float64, device="cpu")
            require(xz.ndim == 2 and xz.shape[1] == 2 and len(xz), f"{name} must have shape [count, 2]")
            require(xz.isfinite().all(), f"{name} must be finite")
            object.__setattr__(self, name, xz)
        require(len(self.gaps), "a stack needs at least one layer")
        require(all(0 < gap < math.inf for gap in self.gaps), f"gaps must be positive, not {self.gaps}")
        require(0 <= self.max_offset < math.inf, f"max_offset must be 0 or more, not {self.max_offset}")
        for name in ("atom_area", "antenna_area", "frequency_hz"):
            require(0 < getattr(self, name) < math.inf, f"{name} must be positive, not {getattr(self, name)}")
        require(self.frequency_hz >= 1e3, f"frequency_hz is {self.frequency_hz:g}, which looks like GHz; use Hz")

    def __repr__(self) -> str:
        grid = find_grid(self.atom_xz)
        return (
            f"Geometry(layers={self.layers}, atoms={f'{grid.nx}×{grid.nz}' if grid else self.atoms}, "
            f"antennas={self.antennas}, thickness={sum(self.gaps):.3g}, max_offset={self.max_offset:.3g}, "
            f"{self.frequency_hz / 1e9:g} GHz)"
        )

    @classmethod
    def regular(
        cls,
        *,
        layers: int | None = None,
        nx: int = 8,
        nz: int = 8,
        antennas: int | None = None,
        thickness: float = 10.0,
        max_offset: float = 0.5,
        atom_spacing: float | Sequence[float] = 0.5,
        antenna_spacing: float | Sequence[float] = 0.5,
        atom_area: float = 0.25,
        antenna_area: float = 0.25,
        frequency_hz: float = 28e9,
        gaps: Sequence[float] | None = None,
        antenna_grid: Sequence[int] | None = None,
    ) -> Self:
        """Layers of nx × nz atoms, centred on the antennas: by default four layers, and four antennas along z.

        Args:
            atom_spacing, antenna_spacing: one pitch, or (dx, dz).
            gaps: one for each layer, in place of equal shares of `thickness`.
            antenna_grid: (mx, mz) antennas in a plane, counted along x first as the atoms are.
        """
        mx, mz = (
            (1, 4 if antennas is None else antennas) if antenna_grid is None else _pair("antenna_grid", antenna_grid)
        )
        layers = layers if layers is not None else 4 if gaps is None else len(gaps)
        counts = {"layers": layers, "nx": nx, "nz": nz, "antenna_grid": mx, "antennas": mz}
        for name, count in counts.items():
            require(count >= 1 and count == int(count), f"{name} must be a whole number from 1, not {count}")
        require(antennas in (None, mx * mz), f"antenna_grid has {mx * mz:g} antennas, but antennas is {antennas}")
        gaps = (thickness / layers,) * layers if gaps is None else tuple(map(float, gaps))
        require(len(gaps) == layers, f"gaps lists {len(gaps)} gaps for {layers} layers; each layer needs one")
        atoms = _lattice(Grid(nx, nz, *_pair("atom_spacing", atom_spacing)))
        feed = _lattice(Grid(int(mx), int(mz), *_pair("antenna_spacing", antenna_spacing)))
        atoms += feed.mean(0) - atoms.mean(0)
        return cls(atoms, feed, gaps, max_offset, atom_area, antenna_area, frequency_hz)

    def atom_points(self, y: float = 0.0) -> Tensor:
        """[N, 3]: a flat layer's atoms in the plane `y`."""
        return _in_plane(self.atom_xz, y)

    def antenna_points(self, y: float = 0.0) -> Tensor:
        """[M, 3]: the antennas in the plane `y`."""
        return _in_plane(self.antenna_xz, y)

    @property
    def layers(self) -> int:
        return len(self.gaps)

    @property
    def atoms(self) -> int:
        return len(self.atom_xz)

    @property
    def antennas(self) -> int:
        return len(self.antenna_xz)

    @property
    def wavelength_m(self) -> float:
        return SPEED_OF_LIGHT / self.frequency_hz
