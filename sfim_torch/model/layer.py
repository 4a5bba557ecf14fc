"""One metasurface layer."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..exceptions import require
from ..geometry import Geometry
from ..physics.backends import Backend
from ..physics.cascade import Stage
from ..physics.cell import Cell
from ..physics.hop import Hop
from ..physics.rates import cap_energy, scaled
from .hardware import MOTIONS, Motion
from .hooks import is_hooked, is_unchanged


class Wave(NamedTuple):
    """A field on a surface: `field` [D, S, N] complex, and the surface's `offset` [D, N], None if flat."""

    field: Tensor
    offset: Tensor | None = None

    def __repr__(self) -> str:
        return (
            f"Wave(field={list(self.field.shape)}, offset={None if self.offset is None else list(self.offset.shape)})"
        )


class Layer(nn.Module):
    """Layer `index` (from 0) of `geometry`, with the hop that leads to it: out = Φ · Ω · in.

    Layers take and give a `Wave`, so they chain in `nn.Sequential`. A subclass or a forward hook may
    change the wave; the solvers and the design's rates then follow it.

    Attributes:
        phase: parameter [drops, N], radians. With `drops` = 1 it serves any number of drops.
        offset: parameter in wavelengths, [drops, N] if the layer morphs, [drops, 1] if it shifts,
            None if it is rigid. The forward pass clamps it to ±max_offset and lets the gradient
            through unchanged, so an atom on its bound can leave it again.
        frequency_ratio: during a call, the tone's frequency over the carrier. With subcarriers a layer is called
            once for each, and all lengths stay in the carrier's wavelengths.
    """

    frequency_ratio = 1.0
    within_limits = False  # set while `Downlink.holding` puts in offsets that are clamped already

    def __init__(
        self,
        geometry: Geometry,
        index: int,
        *,
        motion: Motion = "morph",
        drops: int = 1,
        insertion_loss_db: float = 0.0,
        conserve_energy: bool = False,
        backend: Backend = "auto",
        cell: Cell | None = None,
    ) -> None:
        super().__init__()
        require(0 <= index < geometry.layers, f"index must be from 0 to {geometry.layers - 1}, not {index}")
        require(motion in MOTIONS, f"motion must be one of {', '.join(MOTIONS)}, not {motion!r}")
        require(drops >= 1, f"drops must be 1 or more, not {drops}")
        source = geometry.atom_points() if index else geometry.antenna_points()
        area = geometry.atom_area if index else geometry.antenna_area
        self._hop = Hop(source, geometry.atom_points(geometry.gaps[index]), area)
        self.motion, self.max_offset, self.backend = motion, geometry.max_offset, backend
        self.insertion_loss_db, self.conserve_energy, self.cell = insertion_loss_db, conserve_energy, cell
        self.phase = nn.Parameter(torch.zeros(drops, geometry.atoms))
        width = geometry.atoms if motion == "morph" else 1
        self.offset = None if motion == "rigid" else nn.Parameter(torch.zeros(drops, width))

    def forward(self, wave: Wave, *, phase_error: Tensor | None = None, offset_error: Tensor | None = None) -> Wave:
        """The wave behind this layer. Errors are [D, N]; a shifting layer takes its first atom's."""
        phase = self.phase if phase_error is None else self.phase + phase_error
        field, offset = self.arriving(wave, phase, offset_error)
        if self.cell:
            field = scaled(field, self.cell.amplitude_at(phase)[:, None])
        if self.insertion_loss_db:
            field = field * 10 ** (-self.insertion_loss_db / 20)
        return Wave(field, offset)

    def arriving(self, wave: Wave, phase: Tensor, offset_error: Tensor | None = None) -> Wave:
        """The wave after the hop and a shift by `phase`, before the atoms change its amplitude."""
        offset = self.heights(offset_error)
        field = self._hop(
            wave.field, wave.offset, offset, phase=phase, backend=self.backend, frequency_ratio=self.frequency_ratio
        )
        return Wave(cap_energy(field, wave.field) if self.conserve_energy else field, offset)

    def heights(self, error: Tensor | None = None) -> Tensor | None:
        """[D, N]: how far each atom stands out of the rigid plane, with its actuator's `error`; None if rigid."""
        if (free := self.offset) is None:
            return None
        offset: Tensor = free
        if not self.within_limits:
            offset = (free - free.detach()) + free.detach().clamp(-self.max_offset, self.max_offset)
        if error is not None:
            offset = offset + error[:, : offset.shape[1]]
        return offset.expand(-1, self.phase.shape[1]) if self.motion == "shift" else offset

    def is_stock(self) -> bool:
        """Whether no hook or subclass changes what the layer does to a wave."""
        return is_unchanged(self, Layer, "forward", "arriving")

    def as_cascade_stage(self, phase_error: Tensor | None = None, offset_error: Tensor | None = None) -> Stage | None:
        """All that a call would do; None if it would do more, or a hook would see it."""
        own = (getattr(method, "__func__", None) for method in (self.__call__, self.forward, self.arriving))
        if self.cell or self.conserve_energy or tuple(own) != _STOCK_METHODS or is_hooked(self):
            return None
        phase = self.phase if phase_error is None else self.phase + phase_error
        return Stage(self._hop, 10 ** (-self.insertion_loss_db / 20), phase, self.heights(offset_error))

    def extra_repr(self) -> str:
        return f"motion={self.motion}, drops={self.phase.shape[0]}, atoms={self.phase.shape[1]}"


_STOCK_METHODS = (Layer.__call__, Layer.forward, Layer.arriving)
