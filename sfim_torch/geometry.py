"""Where the antennas and atoms are. Lengths are in wavelengths throughout the model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from .arguments import checked, count_of, number_of, numbers_of, tensor_of
from .exceptions import require, require_type, warn
from .shortcuts import stock

DEFAULT_CARRIER_HZ = 28e9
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
        layers = count_of("layers", 4 if layers is None else layers, least=0)
        return tuple(thickness / layers for _ in range(layers))
    gaps = numbers_of("gaps", given)
    require(layers in (None, len(gaps)), f"gaps lists {len(gaps)} gaps for {layers} layers; each layer needs one")
    if thickness != _THICKNESS and not math.isclose(thickness, sum(gaps)):
        warn(f"the list of gaps takes the place of the thickness of {thickness:g}: the stack is {sum(gaps):g} thick")
    return gaps


def _is_list(given: Any) -> bool:
    return isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0


def _counts(name: str, given: Any, layers: int) -> list[int]:
    """The atoms along one axis of each layer."""
    if not _is_list(given):
        return [count_of(name, given)] * layers
    counts = [count_of(name, count) for count in given]
    require(len(counts) == layers, f"{name} lists {len(counts)} sizes for {layers} layers; each layer needs one")
    return counts


def _atom_positions(given: Any, layers: int) -> Tensor | tuple[Tensor, ...]:
    """One tensor if all layers have the same atoms, and otherwise one for each layer."""
    if not layers:
        require(given is None or (_is_list(given) and not len(given)), "a stack with atoms needs at least one gap")
        return ()
    by_layer = _is_list(given) and len(given) and _is_list(given[0]) and len(given[0]) and _is_list(given[0][0])
    if not by_layer:
        return followed_points("atom_xz", given, "xz")
    require(len(given) == layers, f"atom_xz lists the atoms of {len(given)} layers, and gaps has {layers}")
    each = tuple(followed_points("atom_xz", xz, "xz") for xz in given)
    first, *others = each
    fixed = not any(isinstance(xz, nn.Parameter) or xz.requires_grad for xz in each)
    return first if all(xz is first or (fixed and torch.equal(xz, first)) for xz in others) else each


@stock
@dataclass(frozen=True, eq=False, repr=False)
class Geometry:
    """The rigid positions of one end of a link: antennas, and layers before them. `Geometry.regular` builds the usual.

    Its *surfaces* are the layers, or the antennas if it has no layer. The last surface is the *outer* one.

    The positions may be tensors that require a gradient. A model gives that gradient, and follows them as they move.

    Attributes:
        atom_xz: [N, 2], the atoms of every layer, in wavelengths; or a tuple with such a tensor for each layer.
        antenna_xz: [M, 2], in wavelengths.
        gaps: L distances along y, the first from the antennas, in wavelengths.
        max_offset: how far an element of a surface may move either way along y, in wavelengths.
        atom_area, antenna_area: in square wavelengths.
        frequency_hz: the carrier.
    """

    atom_xz: Any
    antenna_xz: Tensor
    gaps: tuple[float, ...]
    max_offset: float = 0.5
    atom_area: float = 0.25
    antenna_area: float = 0.25
    frequency_hz: float = DEFAULT_CARRIER_HZ

    def __post_init__(self) -> None:
        object.__setattr__(self, "gaps", numbers_of("gaps", self.gaps))
        object.__setattr__(self, "atom_xz", _atom_positions(self.atom_xz, self.layers))
        object.__setattr__(self, "antenna_xz", followed_points("antenna_xz", self.antenna_xz, "xz"))
        for name in ("max_offset", "atom_area", "antenna_area", "frequency_hz"):
            object.__setattr__(self, name, number_of(name, getattr(self, name)))
        require(all(gap > 0 for gap in self.gaps), f"gaps must be positive, not {self.gaps}")
        require(self.max_offset >= 0, f"max_offset must be 0 or more, not {self.max_offset}")
        for name in ("atom_area", "antenna_area", "frequency_hz"):
            require(getattr(self, name) > 0, f"{name} must be positive, not {getattr(self, name)}")
        require(self.frequency_hz >= 1e3, f"frequency_hz is {self.frequency_hz:g}, which looks like GHz; use Hz")

    def __repr__(self) -> str:
        sizes = []
        for xz in self.layer_xz if self.is_uneven else self.layer_xz[:1]:
            sizes.append(f"{grid.nx}×{grid.nz}" if (grid := find_grid(xz)) else str(len(xz)))
        return (
            f"Geometry(layers={self.layers}, atoms={'/'.join(sizes) or 0}, "
            f"antennas={self.antennas}, thickness={sum(self.gaps):.3g}, max_offset={self.max_offset:.3g}, "
            f"{self.frequency_hz / 1e9:g} GHz)"
        )

    @classmethod
    def regular(
        cls,
        *,
        layers: int | None = None,
        nx: int | Sequence[int] = 8,
        nz: int | Sequence[int] = 8,
        antennas: int | None = None,
        thickness: float = _THICKNESS,
        max_offset: float = 0.5,
        atom_spacing: float | Sequence[float] = 0.5,
        antenna_spacing: float | Sequence[float] = 0.5,
        atom_area: float = 0.25,
        antenna_area: float = 0.25,
        frequency_hz: float = DEFAULT_CARRIER_HZ,
        gaps: Sequence[float] | None = None,
        antenna_grid: Sequence[int] | None = None,
        feed_gap: float | None = None,
    ) -> Self:
        """Layers of nx × nz atoms, centred on the antennas: by default four layers, and four antennas along z.

        Args:
            layers: 0 gives a bare array.
            nx, nz: one size for all layers, or one for each.
            atom_spacing, antenna_spacing: one pitch, or (dx, dz).
            gaps: one for each layer, in place of equal shares of `thickness`.
            antenna_grid: (mx, mz) antennas in a plane, counted along x first as the atoms are.
            feed_gap: replaces the first gap, and leaves the others as they are.
            max_offset, atom_area, antenna_area, frequency_hz: as the attributes. All lengths are in wavelengths.
        """
        if antenna_grid is None:
            mx = 1
            mz = count_of("antennas", 4 if antennas is None else antennas)
        else:
            mx, mz = (count_of("antenna_grid", count) for count in _pair("antenna_grid", antenna_grid))
        require(antennas in (None, mx * mz), f"antenna_grid has {mx * mz} antennas, but antennas is {antennas}")
        gaps = _gaps(layers, number_of("thickness", thickness), gaps)
        if feed_gap is not None and gaps:
            gaps = (feed_gap, *gaps[1:])
        feed = _lattice(Grid(mx, mz, *_pair("antenna_spacing", antenna_spacing)))
        pitch = _pair("atom_spacing", atom_spacing)
        layer_xz = []
        for columns, rows in zip(_counts("nx", nx, len(gaps)), _counts("nz", nz, len(gaps)), strict=True):
            atoms = _lattice(Grid(columns, rows, *pitch))
            layer_xz.append(atoms + (feed.mean(0) - atoms.mean(0)))
        return cls(layer_xz, feed, gaps, max_offset, atom_area, antenna_area, frequency_hz)

    @property
    def is_point(self) -> bool:
        """Whether it is one bare antenna. A user with such an end is an isotropic point, which does not move."""
        return self.antennas == 1 and not self.layers

    @property
    def is_uneven(self) -> bool:
        """Whether its layers differ in their atoms' positions."""
        return bool(self.layers) and isinstance(self.atom_xz, tuple)

    @property
    def layer_xz(self) -> tuple[Tensor, ...]:
        """The atoms of each layer."""
        return self.atom_xz if isinstance(self.atom_xz, tuple) else (self.atom_xz,) * self.layers

    @property
    def surface_xz(self) -> tuple[Tensor, ...]:
        return self.layer_xz if self.layers else (self.antenna_xz,)

    @property
    def outer_xz(self) -> Tensor:
        if not self.gaps:
            return self.antenna_xz
        return self.atom_xz[-1] if isinstance(self.atom_xz, tuple) else self.atom_xz

    @property
    def positions(self) -> tuple[Tensor, ...]:
        """Every tensor that it holds."""
        return (*self.atom_xz, self.antenna_xz) if isinstance(self.atom_xz, tuple) else (self.atom_xz, self.antenna_xz)

    @checked
    def atom_points(self, y: float = 0.0, layer: int = -1) -> Tensor:
        """[N, 3] in wavelengths: the flat `layer`, by default the outer surface, in the plane `y`."""
        count = len(self.surface_xz)
        require(count_of("layer", layer, least=-count) < count, f"layer must be below {count}, not {layer}")
        return _in_plane(self.surface_xz[int(layer)], y)

    @checked
    def antenna_points(self, y: float = 0.0) -> Tensor:
        """[M, 3]: the antennas in the plane `y`."""
        return _in_plane(self.antenna_xz, y)

    def outer_from_first(self) -> Tensor:
        """[N, 2] float64: the outer surface's x and z from its element 0, to which all paths are referred."""
        xz = self.outer_xz.to("cpu", torch.float64)
        return xz - xz[0]

    def is_like(self, other: "Geometry") -> bool:
        """Whether both have the same values."""
        require_type("other", other, Geometry)
        if any(vars(self)[name] != vars(other)[name] for name in vars(self) if not name.endswith("_xz")):
            return False
        pairs = zip((*self.layer_xz, self.antenna_xz), (*other.layer_xz, other.antenna_xz), strict=True)
        return all(torch.equal(mine, theirs) for mine, theirs in pairs)

    def centre_from_first(self) -> Tensor:
        """[3]: the centre of the flat outer surface, from its element 0."""
        points = self.atom_points()
        return points.mean(0) - points[0]

    @property
    def layers(self) -> int:
        """L, their number."""
        return len(self.gaps)

    @property
    def atoms(self) -> int:
        """Of the largest layer."""
        return max(map(len, self.layer_xz), default=0)

    @property
    def antennas(self) -> int:
        """M, their number."""
        return len(self.antenna_xz)

    @property
    def wavelength_m(self) -> float:
        """At the carrier."""
        return SPEED_OF_LIGHT / self.frequency_hz
