"""One hop between two sets of points, which may move."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..arguments import number_of, require_precision
from ..exceptions import require, require_type
from ..geometry import Geometry, Grid, find_grid, followed_points, is_exact_grid
from ..kernels.autograd import run
from ..kernels.backends import Backend, choose, conform
from ..kernels.batched import batched_hop
from ..physics.diffraction import convolve, coupling, shifted, squared_distances, toeplitz_spectrum
from ..shortcuts import Constants, Derived, Memo, needs_gradient, stock

if TYPE_CHECKING:
    from ..kernels.fused.functions import FusedHop

_MAX_CHAINED_POINTS = 512  # larger layers are split among the threads, and one more launch is nothing to them
_FFT_FROM_ATOMS = 576  # see docs/performance.md
_MAX_STORED_ENTRIES = 2**22
_ENTRIES_FOR_OTHER_FREQUENCIES = 2**21  # of the rigid matrices that are kept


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

    def _place(self) -> "PlacedHop":
        source, target = (points.to("cpu", torch.float64, copy=True) for points in self.followed)
        return PlacedHop(source, target, self._area)

    def placed(self, frequency_ratio: float = 1.0) -> "PlacedHop":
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
            backend: as for a `Stack`.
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

    def _place(self) -> "PlacedHop":
        geometry = self._geometry
        index = self._index
        source = geometry.atom_points(layer=index - 1) if index else geometry.antenna_points()
        return PlacedHop(source, geometry.atom_points(geometry.gaps[index], index), self._area)


class PlacedHop:
    """The work of a `Hop`, for `source` and `target` points in float64 that nobody changes."""

    def __init__(self, source: Tensor, target: Tensor, area: float) -> None:
        require(source.isfinite().all() and target.isfinite().all(), "the points of a hop must be finite")
        near = float(source[:, 1].detach().max())
        far = float(target[:, 1].detach().min())
        require(far > near, f"a hop runs along +y, but a target is at y = {far:g} and a source at y = {near:g}")
        self._source = source
        self._target = target
        self._gap = far - near
        self._area = area
        self._sources = len(source)
        self._targets = len(target)
        self._source_xz = source[:, ::2]
        self._target_xz = target[:, ::2]
        self._constants = Constants(source, target)
        self.is_constant = self._constants.are_kept  # otherwise the points need a gradient
        self._source_relief = self._relief(source[:, 1] - near)
        self._target_relief = self._relief(target[:, 1] - far)
        self._grid = self._common_grid()
        self._kernels: Memo[FusedHop] = Memo(8)
        self._scaled: Memo[PlacedHop] = Memo(max(2, _ENTRIES_FOR_OTHER_FREQUENCIES // (len(source) * len(target))))

    def _relief(self, heights: Tensor) -> Tensor | None:
        """The `heights` of points that stand out of their plane even at rest; None if none does, or ever will."""
        return None if self.is_constant and not heights.any() else heights

    def _common_grid(self) -> Grid | None:
        """The lattice of both sides, if they are large enough for the FFT to pay."""
        large = self._targets >= _FFT_FROM_ATOMS
        if not (large and self.is_constant and torch.equal(self._source_xz, self._target_xz)):
            return None
        grid = find_grid(self._target_xz)
        return grid if grid and is_exact_grid(self._target_xz, grid) else None

    def __repr__(self) -> str:
        return f"Hop(sources={self._sources}, targets={self._targets}, gap={self._gap:g}, area={self._area:g})"

    def scaled(self, ratio: float) -> "PlacedHop":
        """The same hop at `ratio` times the frequency, in the wavelengths there."""
        if ratio == 1:
            return self

        def build() -> PlacedHop:
            require(0 < ratio < math.inf, f"frequency_ratio must be positive, not {ratio}")
            return PlacedHop(self._source * ratio, self._target * ratio, self._area * ratio**2)

        return self._scaled.get(ratio, build) if self.is_constant else build()

    def __call__(
        self, field: Tensor, source_y: Tensor | None, target_y: Tensor | None, phase: Tensor | None, backend: Backend
    ) -> Tensor:
        require_type("field", field, Tensor)
        real = field.dtype.to_real() if phase is None else phase.dtype
        require_precision(real)
        require(field.ndim == 3, "field must have shape [drops, streams, sources]")
        if phase is None:
            phase = field.new_zeros(1, self._targets, dtype=real)
        drops = max([x.shape[0] for x in (field, phase, source_y, target_y) if x is not None])
        field = conform("field", field, (drops, field.shape[1], self._sources), real.to_complex(), phase)
        phase = conform("phase", phase, (drops, self._targets), real, field)
        source_y = self._heights("source offset", source_y, self._source_relief, self._sources, phase)
        target_y = self._heights("offset", target_y, self._target_relief, self._targets, phase)
        backend = choose(backend, field, phase, source_y, target_y)
        if not self.is_constant:  # only the plain formula has a gradient by the points
            backend = "reference"
        if source_y is None and target_y is None:
            if (grid := self._grid) and backend != "reference":
                spectrum = self._constants.get("spectrum", field, lambda: toeplitz_spectrum(grid, self._gap))
                return shifted(convolve(field, spectrum), phase, self._area)
            if self._sources * self._targets <= _MAX_STORED_ENTRIES and backend != "triton":
                return self._rigid(field, phase, backend)
        source_y = phase.new_zeros(drops, self._sources) if source_y is None else source_y
        target_y = phase.new_zeros(drops, self._targets) if target_y is None else target_y
        return self._morphed(field, phase, source_y, target_y, backend)

    def _heights(
        self, name: str, offset: Tensor | None, relief: Tensor | None, points: int, like: Tensor
    ) -> Tensor | None:
        """[D, points]: how far one side's points stand out of their plane; None if they are flat."""
        shape = (like.shape[0], points)
        if offset is not None:
            offset = conform(name, offset, shape, like.dtype, like)
        if relief is None:
            return offset
        rest = self._constants.get(name, like, lambda: relief)
        return rest.expand(shape) if offset is None else offset + rest

    def _rigid(self, field: Tensor, phase: Tensor, backend: Backend) -> Tensor:
        if backend == "fused":
            return run(self.fused(phase, rigid=True), field, phase, None, None)
        matrix = self._constants.get("matrix", field, lambda: self._matrix(phase.dtype))
        return shifted(field @ matrix.mT, phase, self._area)

    def _morphed(self, field: Tensor, phase: Tensor, source_y: Tensor, target_y: Tensor, backend: Backend) -> Tensor:
        if backend == "fused":
            return run(self.fused(phase, rigid=False), field, phase, source_y, target_y)
        positions = self._positions(phase)
        if backend == "triton":
            from ..kernels.gpu.functions import TritonHop

            scalars = self._constants.get("scalars", phase, lambda: self._source.new_tensor([self._gap, self._area]))
            kernel = TritonHop(*positions, scalars, target_moves=needs_gradient(target_y))
            return run(kernel, field, phase, source_y, target_y)
        if backend == "batched":
            return batched_hop(*positions, self._gap, self._area, field, phase, source_y, target_y)
        axial = self._gap + target_y[:, :, None] - source_y[:, None, :]
        return shifted(field @ coupling(squared_distances(*positions), axial).mT, phase, self._area)

    def for_cascade(
        self, sources: int, atom_xz: Tensor, rigid: bool, gain: float, ratios: Sequence[float]
    ) -> "list[FusedHop] | None":
        """`gain` times this hop at each of the frequency `ratios`, from `sources` points onto the atoms `atom_xz`.

        None if it must be called alone.
        """
        fits = self._sources == sources and self._targets == atom_xz.shape[0]
        flat = self._source_relief is None and self._target_relief is None
        small = not self._grid and max(self._sources, self._targets) <= _MAX_CHAINED_POINTS
        if not (fits and flat and small and self.is_constant):
            return None
        return [self.scaled(ratio).fused(atom_xz, rigid, gain) for ratio in ratios]

    def _matrix(self, dtype: torch.dtype) -> Tensor:
        return coupling(squared_distances(self._source_xz, self._target_xz), self._gap).to(dtype.to_complex())

    def fused(self, like: Tensor, rigid: bool, gain: float = 1.0) -> "FusedHop":
        """The CPU kernel for `gain` times this hop, in the precision of `like`."""

        def build() -> "FusedHop":
            from ..kernels.fused.functions import FusedHop, tiled

            tiles = []
            if rigid:
                tiles.append(self._constants.get("tiles", like, lambda: tiled(self._matrix(like.dtype))))
                tiles.append(self._constants.get("turned", like, lambda: tiled(self._matrix(like.dtype).T)))
            return FusedHop(*self._positions(like), self._gap, gain * self._area, tiles)

        return self._kernels.get((like.dtype, rigid, gain), build)

    def _positions(self, like: Tensor) -> tuple[Tensor, Tensor]:
        source_xz = self._constants.get("source", like, lambda: self._source_xz)
        target_xz = self._constants.get("target", like, lambda: self._target_xz)
        return source_xz, target_xz
