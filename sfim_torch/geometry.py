"""Where the antennas and atoms are. Lengths are in wavelengths throughout the model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from .arguments import count_of, number_of, numbers_of, tensor_of
from .exceptions import require, warn
from .shortcuts import stock

SPEED_OF_LIGHT = 299_792_458.0
_THICKNESS = 10.0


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
    xz = xz.detach().to("cpu", torch.float64)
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


def followed_points(name: str, given: Any, axes: str) -> Tensor:
    """A copy of points [count, len(axes)] in float64 on the CPU; but a tensor that an optimizer may move is kept."""
    converted = tensor_of(name, given)
    usable = converted.ndim == 2 and converted.shape[1] == len(axes) and len(converted)
    shapes = f"[count, {len(axes)}], with ({', '.join(axes)}) in wavelengths, not {list(converted.shape)}"
    require(usable, f"{name} must have shape {shapes}")
    require(converted.isfinite().all(), f"{name} must be finite")
    if isinstance(given, nn.Parameter) or getattr(given, "requires_grad", False):
        return given
    return converted.cpu().clone(memory_format=torch.contiguous_format)


def _in_plane(xz: Tensor, y: float) -> Tensor:
    xz = xz.to("cpu", torch.float64)
    return torch.stack([xz[:, 0], torch.full_like(xz[:, 0], y), xz[:, 1]], 1)


def _pair(name: str, given: float | Sequence[float]) -> tuple[float, ...]:
    pair = numbers_of(name, given)
    require(len(pair) in (1, 2) and min(pair) > 0, f"{name} must be positive: one number, or two for x and z")
    return pair[0], pair[-1]


def _gaps(layers: int | None, thickness: float, given: Sequence[float] | None) -> tuple[float, ...]:
    if given is None:
        layers = count_of("layers", 4 if layers is None else layers)
        return (thickness / layers,) * layers
    gaps = numbers_of("gaps", given)
    require(layers in (None, len(gaps)), f"gaps lists {len(gaps)} gaps for {layers} layers; each layer needs one")
    if thickness != _THICKNESS and not math.isclose(thickness, sum(gaps)):
        warn(f"stack.gaps takes the place of stack.thickness={thickness:g}: the stack is {sum(gaps):g} thick")
    return gaps


@stock
@dataclass(frozen=True, eq=False, repr=False)
class Geometry:
    """The rigid positions of a stack. `Geometry.regular` builds the usual one.

    The positions may be tensors that require a gradient. A model gives that gradient, and follows them as they move.

    Attributes:
        atom_xz: [N, 2], the atoms of every layer, in wavelengths.
        antenna_xz: [M, 2], in wavelengths.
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
            object.__setattr__(self, name, followed_points(name, getattr(self, name), "xz"))
        object.__setattr__(self, "gaps", numbers_of("gaps", self.gaps))
        for name in ("max_offset", "atom_area", "antenna_area", "frequency_hz"):
            object.__setattr__(self, name, number_of(name, getattr(self, name)))
        require(self.gaps, "a stack needs at least one layer")
        require(min(self.gaps) > 0, f"gaps must be positive, not {self.gaps}")
        require(self.max_offset >= 0, f"max_offset must be 0 or more, not {self.max_offset}")
        for name in ("atom_area", "antenna_area", "frequency_hz"):
            require(getattr(self, name) > 0, f"{name} must be positive, not {getattr(self, name)}")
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
        thickness: float = _THICKNESS,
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
        if antenna_grid is None:
            mx, mz = 1, count_of("antennas", 4 if antennas is None else antennas)
        else:
            mx, mz = (count_of("antenna_grid", count) for count in _pair("antenna_grid", antenna_grid))
        require(antennas in (None, mx * mz), f"antenna_grid has {mx * mz} antennas, but antennas is {antennas}")
        gaps = _gaps(layers, number_of("thickness", thickness), gaps)
        atoms = _lattice(Grid(count_of("nx", nx), count_of("nz", nz), *_pair("atom_spacing", atom_spacing)))
        feed = _lattice(Grid(mx, mz, *_pair("antenna_spacing", antenna_spacing)))
        atoms += feed.mean(0) - atoms.mean(0)
        return cls(atoms, feed, gaps, max_offset, atom_area, antenna_area, frequency_hz)

    def atom_points(self, y: float = 0.0) -> Tensor:
        """[N, 3]: a flat layer's atoms in the plane `y`."""
        return _in_plane(self.atom_xz, y)

    def antenna_points(self, y: float = 0.0) -> Tensor:
        """[M, 3]: the antennas in the plane `y`."""
        return _in_plane(self.antenna_xz, y)

    def atoms_from_first(self) -> Tensor:
        """[N, 2] float64: the atoms' x and z from atom 0, to which all paths are referred."""
        xz = self.atom_xz.to("cpu", torch.float64)
        return xz - xz[0]

    def is_like(self, other: "Geometry") -> bool:
        """Whether both have the same values."""
        if any(vars(self)[name] != vars(other)[name] for name in vars(self) if not name.endswith("_xz")):
            return False
        return torch.equal(self.atom_xz, other.atom_xz) and torch.equal(self.antenna_xz, other.antenna_xz)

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
