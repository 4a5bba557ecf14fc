"""One hop between two sets of points, sent to the implementation that suits it."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..exceptions import require
from ..geometry import find_grid, is_exact_grid
from .backends import Backend, choose, conform
from .diffraction import batched_hop, convolve, coupling, shifted, squared_distances, toeplitz_spectrum
from .kernels import Constants, Memo, run

if TYPE_CHECKING:
    from .fused.functions import FusedHop

_MAX_CHAINED_POINTS = 512  # larger layers are split among the threads, and one more launch is nothing to them
_FFT_FROM_ATOMS = 576  # see docs/performance.md
_MAX_STORED_ENTRIES = 2**22
_ENTRIES_FOR_TONES = 2**21  # of the rigid matrices that are kept for other frequencies


def _points(name: str, given: Tensor) -> Tensor:
    points = torch.as_tensor(given, dtype=torch.float64, device="cpu")
    usable = points.ndim == 2 and points.shape[1] == 3 and len(points)
    require(usable, f"{name} must have shape [count, 3], with (x, y, z) in wavelengths, not {list(points.shape)}")
    require(points.isfinite().all(), f"{name} must be finite")
    return points


class Hop:
    """Rayleigh–Sommerfeld propagation from the points `source` [M, 3] to the points `target` [N, 3].

        Ω[n, m] = area · Δy/d² · (1/(2πd) − j) · exp(j2πd)

    Points are (x, y, z) in wavelengths, d is their distance, and `area` is that of one source in square
    wavelengths. Sources face +y, so every target must lie further along y than every source.

    Build a hop once and call it often: what it derives from the points, such as a rigid hop's matrix, is kept.
    Points that require a gradient get one, from plain autograd.
    """

    def __init__(self, source: Tensor, target: Tensor, area: float = 0.25) -> None:
        source, target = _points("source", source), _points("target", target)
        require(area > 0, f"area must be positive, not {area}")
        near, far = float(source[:, 1].detach().max()), float(target[:, 1].detach().min())
        require(far > near, f"a hop runs along +y, but a target is at y = {far:g} and a source at y = {near:g}")
        self._xz, self._gap, self._area = (source[:, ::2], target[:, ::2]), far - near, area
        self._sizes = (len(source), len(target))
        self._learnable = source.requires_grad or target.requires_grad
        self._relief = [y if self._learnable or y.any() else None for y in (source[:, 1] - near, target[:, 1] - far)]
        large = len(target) >= _FFT_FROM_ATOMS and not self._learnable and torch.equal(*self._xz)
        grid = find_grid(self._xz[1]) if large else None
        self._grid = grid if grid and is_exact_grid(self._xz[1], grid) else None
        self._chains = (
            max(self._sizes) <= _MAX_CHAINED_POINTS and all(y is None for y in self._relief) and not self._grid
        )
        self._links: Memo[FusedHop] = Memo(8)
        self._ends, self._constants = (source, target), Constants()
        self._tones: Memo[Hop] = Memo(max(2, _ENTRIES_FOR_TONES // (len(source) * len(target))))

    def __repr__(self) -> str:
        return f"Hop(sources={self._sizes[0]}, targets={self._sizes[1]}, gap={self._gap:g}, area={self._area:g})"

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
        if frequency_ratio != 1:
            offsets = (None if y is None else y * frequency_ratio for y in (source_offset, target_offset))
            return self._tuned(frequency_ratio)(field, *offsets, phase=phase, backend=backend)
        (sources, targets), real = self._sizes, field.dtype.to_real() if phase is None else phase.dtype
        require(real in (torch.float32, torch.float64), "the model runs in float32 or float64")
        require(field.ndim == 3, "field must have shape [drops, streams, sources]")
        phase = field.new_zeros(1, targets, dtype=real) if phase is None else phase
        drops = max([t.shape[0] for t in (field, phase, source_offset, target_offset) if t is not None])
        field = conform("field", field, (drops, field.shape[1], sources), real.to_complex(), phase)
        phase = conform("phase", phase, (drops, targets), real, field)
        backend = "reference" if self._learnable else choose(backend, field)
        source_y, target_y = self._heights(0, source_offset, phase), self._heights(1, target_offset, phase)
        if source_y is None and target_y is None:
            if (grid := self._grid) and backend != "reference":
                spectrum = self._kept("spectrum", field, lambda: toeplitz_spectrum(grid, self._gap))
                return shifted(convolve(field, spectrum), phase, self._area)
            if sources * targets <= _MAX_STORED_ENTRIES and backend != "triton":
                return self._rigid(field, phase, backend)
        source_y = phase.new_zeros(drops, sources) if source_y is None else source_y
        target_y = phase.new_zeros(drops, targets) if target_y is None else target_y
        if backend == "fused":
            return run(self._fused(phase, rigid=False), field, phase, source_y, target_y)
        positions = self._positions(phase)
        if backend == "triton":
            from .gpu.functions import TritonHop

            scalars = self._kept("scalars", phase, lambda: torch.tensor([self._gap, self._area], dtype=torch.float64))
            return run(TritonHop(*positions, scalars), field, phase, source_y, target_y)
        if backend == "batched":
            return batched_hop(*positions, self._gap, self._area, field, phase, source_y, target_y)
        axial = self._gap + target_y[:, :, None] - source_y[:, None, :]
        return shifted(field @ coupling(squared_distances(*positions), axial).mT, phase, self._area)

    def link(self, sources: int, like: Tensor, rigid: bool, gain: float, frequency_ratio: float) -> "FusedHop | None":
        """For `cascade`: `gain` times this hop, onto the atoms `like` [N, 2]; None if it must be called on its own."""
        if frequency_ratio != 1:
            return self._tuned(frequency_ratio).link(sources, like, rigid, gain, 1)
        if self._sizes != (sources, like.shape[0]) or not self._chains:
            return None
        return self._links.get((like.dtype, rigid, gain), lambda: self._fused(like, rigid, gain))

    def _tuned(self, ratio: float) -> "Hop":
        def build() -> Hop:
            require(0 < ratio < math.inf, f"frequency_ratio must be positive, not {ratio}")
            return Hop(self._ends[0] * ratio, self._ends[1] * ratio, self._area * ratio**2)

        return build() if self._learnable else self._tones.get(ratio, build)

    def _heights(self, side: int, offset: Tensor | None, like: Tensor) -> Tensor | None:
        """[D, points]: how far the sources (`side` 0) or targets (1) stand out of their plane; None if flat."""
        name, shape, relief = ("source offset", "offset")[side], (like.shape[0], self._sizes[side]), self._relief[side]
        offset = None if offset is None else conform(name, offset, shape, like.dtype, like)
        if relief is None:
            return offset
        rest = self._kept(name, like, lambda: relief)
        return rest.expand(shape) if offset is None else offset + rest

    def _matrix(self, dtype: torch.dtype) -> Tensor:
        return coupling(squared_distances(*self._xz), self._gap).to(dtype.to_complex())

    def _fused(self, like: Tensor, rigid: bool, gain: float = 1.0) -> "FusedHop":
        from .fused.functions import FusedHop, tiled

        def tiles(name: str, turn: Callable[[Tensor], Tensor]) -> Tensor:
            return self._kept(name, like, lambda: tiled(turn(self._matrix(like.dtype))))

        stored = (tiles("tiles", torch.clone), tiles("transposed tiles", torch.t)) if rigid else None
        return FusedHop(*self._positions(like), self._gap, gain * self._area, stored)

    def _rigid(self, field: Tensor, phase: Tensor, backend: Backend) -> Tensor:
        if backend == "fused":
            return run(self._fused(phase, rigid=True), field, phase, None, None)
        return shifted(field @ self._kept("matrix", field, lambda: self._matrix(phase.dtype)).mT, phase, self._area)

    def _positions(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return self._kept("source", like, lambda: self._xz[0]), self._kept("target", like, lambda: self._xz[1])

    def _kept(self, name: str, like: Tensor, build: Callable[[], Tensor]) -> Tensor:
        return build().to(like) if self._learnable else self._constants.get(name, like, build)
