"""One hop between two sets of points, which may move."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..arguments import number_of
from ..exceptions import require
from ..geometry import Geometry, followed_points
from ..kernels.backends import Backend
from ..shortcuts import Derived, stock
from .placed_hop import PlacedHop


@stock
class Hop:
    """Rayleigh–Sommerfeld propagation from the points `source` [M, 3] to the points `target` [N, 3].

        Ω[n, m] = area · Δy/d² · (1/(2πd) − j) · exp(j2πd)

    Points are (x, y, z) in wavelengths, d is their distance, and `area` is that of one source in square
    wavelengths. Sources face +y, so every target must lie further along y than every source.

    Build a hop once and call it often: what it derives from the points, such as a rigid hop's matrix, is kept until
    they move. Points that require a gradient get one, from plain autograd.
    """

    def __init__(self, source: Tensor, target: Tensor, area: float = 0.25) -> None:
        self._begin([followed_points("source", source, "xyz"), followed_points("target", target, "xyz")], area)

    def _begin(self, followed: Sequence[Tensor], area: float) -> None:
        self.followed = followed
        self._area = number_of("area", area)
        require(self._area > 0, f"area must be positive, not {area}")
        self._placed: Derived[PlacedHop] = Derived()
        self.placed()

    def _place(self) -> PlacedHop:
        source, target = (points.to("cpu", torch.float64, copy=True) for points in self.followed)
        return PlacedHop(source, target, self._area)

    def placed(self, frequency_ratio: float = 1.0) -> PlacedHop:
        """The hop with its points where they are now, in the wavelengths of this multiple of the carrier."""
        return self._placed.get(self._place, self.followed).scaled(frequency_ratio)

    def __repr__(self) -> str:
        return repr(self.placed())

    def __call__(
        self,
        field: Tensor,
        source_offset: Tensor | None = None,
        target_offset: Tensor | None = None,
        *,
        phase: Tensor | None = None,
        backend: Backend = "auto",
        frequency_ratio: float = 1.0,
    ) -> Tensor:
        """exp(j·phase) · Ω · field, [D, S, N] complex. In every argument D may be 1, for a value common to all drops.

        Args:
            field: [D, S, M] complex, S streams on the sources.
            source_offset, target_offset: [D, M] and [D, N] wavelengths, added to the points' y.
            phase: [D, N] radians, applied at the targets.
            frequency_ratio: the field's frequency over that in whose wavelengths all lengths are given.
        """
        if not isinstance(frequency_ratio, float):
            frequency_ratio = number_of("frequency_ratio", frequency_ratio)
        if frequency_ratio != 1:
            source_offset = None if source_offset is None else source_offset * frequency_ratio
            target_offset = None if target_offset is None else target_offset * frequency_ratio
        return self.placed(frequency_ratio)(field, source_offset, target_offset, phase, backend)


@stock
class LayerHop(Hop):
    """The hop that leads to layer `index` of `geometry`, from the layer before it or from the antennas."""

    def __init__(self, geometry: Geometry, index: int) -> None:
        self._geometry = geometry
        self._index = index
        if index:
            source, target = geometry.layer_xz[index - 1 : index + 1]
            self._begin([target] if source is target else [source, target], geometry.atom_area)
        else:
            self._begin([geometry.antenna_xz, geometry.layer_xz[0]], geometry.antenna_area)

    def _place(self) -> PlacedHop:
        geometry = self._geometry
        index = self._index
        source = geometry.atom_points(layer=index - 1) if index else geometry.antenna_points()
        return PlacedHop(source, geometry.atom_points(geometry.gaps[index], index), self._area)
