"""Elements that can move along the beam axis: what a layer and a bare array have in common."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..arguments import count_of
from ..exceptions import require
from ..geometry import Geometry
from ..shortcuts import stock
from .hardware import MOTIONS, Motion
from .part import Part
from .places import is_held
from .recomputing import RecomputationGuard
from .tuning import is_tuned


class Wave(NamedTuple):
    """A field on a surface: `field` [D, S, N] complex, and the surface's `offset` [D, N], None if flat."""

    field: Tensor
    offset: Tensor | None = None

    def __repr__(self) -> str:
        offset = None if self.offset is None else list(self.offset.shape)
        return f"Wave(field={list(self.field.shape)}, offset={offset})"


class Surface(Part):
    """`size` elements of `geometry`.

    Attributes:
        offset: parameter in wavelengths, [drops, size] if the surface morphs, [drops, 1] if it shifts,
            None if it is rigid. The forward pass clamps it to ±max_offset and lets the gradient
            through unchanged, so an element on its bound can leave it again.
    """

    _FIXED = ("geometry", "size", "motion", "max_offset", "frequency_ratio")
    _BY_DROP = ("phase", "offset")
    geometry: Geometry
    size: int
    motion: Motion
    max_offset: float

    def __init__(self, geometry: Geometry, size: int, motion: Motion, drops: int, *, has_phases: bool) -> None:
        super().__init__()
        require(motion in MOTIONS, f"motion must be one of {', '.join(MOTIONS)}, not {motion!r}")
        self._fix(geometry=geometry, size=size, motion=motion, max_offset=geometry.max_offset)
        drops = count_of("drops", drops)
        width = size if motion == "morph" else 1
        self._held_guard = RecomputationGuard("the variables that stood in for its parameters")
        self._tuned_guard = RecomputationGuard("its tone's frequency")
        if has_phases:
            self.phase = nn.Parameter(torch.zeros(drops, size))
        self.offset = None if motion == "rigid" else nn.Parameter(torch.zeros(drops, width))

    @property
    def like(self) -> Tensor:
        """A tensor with the device, the precision and the number of drops of the variables in hand."""
        return self.phase

    def heights(self, error: Tensor | None = None) -> Tensor | None:
        """[D, N]: how far each element stands out of the rigid plane, with its actuator's `error`; None if rigid."""
        self._held_guard.note_call(is_held(self, "phase") or is_held(self, "offset"))
        self._tuned_guard.note_call(is_tuned())
        if (free := self.offset) is None:
            return None
        offset: Tensor = free
        if not is_held(self, "offset"):  # those that are held are clamped already
            value = free.detach()
            offset = (free - value) + value.clamp(-self.max_offset, self.max_offset)
        if error is not None:
            offset = offset + error[:, : offset.shape[1]]
        return offset.expand(-1, self.size) if self.motion == "shift" else offset


@stock
class Array(Surface):
    """The antennas of an end that has no layers. They are isotropic, and move as a last layer would."""

    _precision: Tensor

    def __init__(self, geometry: Geometry, motion: Motion, drops: int) -> None:
        super().__init__(geometry, geometry.antennas, motion, drops, has_phases=False)
        self.register_buffer("_precision", torch.zeros(1, 1), persistent=False)

    @property
    def like(self) -> Tensor:
        return self._precision if self.offset is None else self.offset

    def forward(self, wave: Wave, *, phase_error: Tensor | None = None, offset_error: Tensor | None = None) -> Wave:
        """The excitation as the field on the antennas. They have no phase shifters, and so no error of those."""
        return Wave(wave.field, self.heights(offset_error))

    def extra_repr(self) -> str:
        return f"motion={self.motion}, antennas={self.size}"
