"""The surfaces of a stack: a layer of meta-atoms, or a bare array of antennas."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..arguments import count_of
from ..exceptions import require, require_type
from ..geometry import Geometry
from ..kernels.backends import Backend, check_backend
from ..operators.hop import LayerHop
from ..physics.cell import Cell
from ..physics.rates import cap_energy, scaled
from ..shortcuts import stock
from ..variables.part import Part
from ..variables.places import held_names
from .frequency import RecomputationGuard, current_frequency_ratio
from .hardware import MOTIONS, Motion, as_cell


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
        self._guard = RecomputationGuard()
        if has_phases:
            self.phase = nn.Parameter(torch.zeros(drops, size))
        self.offset = None if motion == "rigid" else nn.Parameter(torch.zeros(drops, width))

    @property
    def like(self) -> Tensor:
        """A tensor with the device, the precision and the number of drops of the variables in hand."""
        return self.phase

    def heights(self, error: Tensor | None = None) -> Tensor | None:
        """[D, N]: how far each element stands out of the rigid plane, with its actuator's `error`; None if rigid."""
        held = held_names(self)
        self._guard.note_call(bool(held))
        offset: Tensor | None = self.offset
        if offset is None:
            return None
        if "offset" not in held:  # one that is held is clamped already
            value = offset.detach()
            offset = (offset - value) + value.clamp(-self.max_offset, self.max_offset)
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


@stock
class Layer(Surface):
    """Layer `index` (from 0) of `geometry`, with the hop that leads to it: out = Φ · Ω · in.

    Layers take and give a `Wave`, so they chain in `nn.Sequential`. A subclass or a forward hook may
    change the wave; the solvers and the design's rates then follow it.

    Attributes:
        phase: parameter [drops, N], radians. With `drops` = 1 it serves any number of drops.
        offset: parameter in wavelengths: [drops, N] if the `motion` is `morph`, [drops, 1] for `shift`, and None for
            `rigid`. The forward pass clamps it to ±max_offset.
        insertion_loss_db, conserve_energy, cell, backend: as given. They may be assigned; the other settings not.
    """

    held_moduli: Tensor | None = None  # [D, N] factors on the atoms, by which the paper's algorithm differentiates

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
        require_type("geometry", geometry, Geometry)
        index = count_of("index", index, least=0)
        require(index < geometry.layers, f"index must be from 0 to {geometry.layers - 1}, not {index}")
        super().__init__(geometry, len(geometry.layer_xz[index]), motion, drops, has_phases=True)
        self._index = index
        self.layer_hop = LayerHop(geometry, index)
        self.backend = backend
        self.insertion_loss_db = insertion_loss_db
        self.conserve_energy = conserve_energy
        self.cell = cell

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "cell":
            value = as_cell(value)
            if value is not None:
                value = value.for_carrier(self.geometry.frequency_hz)
        elif name == "backend":
            check_backend(value)
        super().__setattr__(name, value)

    @property
    def frequency_ratio(self) -> float:
        """During a call, the frequency over the carrier. A link calls the layer once for each of its frequencies."""
        return current_frequency_ratio()

    def forward(self, wave: Wave, *, phase_error: Tensor | None = None, offset_error: Tensor | None = None) -> Wave:
        """The `wave` behind this layer.

        Args:
            phase_error, offset_error: [D, N], in radians and wavelengths. A shifting layer takes its first atom's
                offset.
        """
        phase = self.phase if phase_error is None else self.phase + phase_error
        amplitude = None
        if self.cell is not None:
            amplitude, phase = self.cell.response_at(phase, self.frequency_ratio)
        field, offset = self.arriving(wave, phase, offset_error)
        if amplitude is not None:
            field = scaled(field, amplitude.unsqueeze(1))
        if self.held_moduli is not None:
            field = scaled(field, self.held_moduli[:, None])
        if isinstance(self.insertion_loss_db, Tensor) or self.insertion_loss_db:
            field = field * 10 ** (-self.insertion_loss_db / 20)
        return Wave(field, offset)

    def response(self) -> Tensor:
        """[D, N] complex: what each atom multiplies the field by, with its cell and the insertion loss."""
        phase: Tensor = self.phase
        amplitude = 10 ** (-self.insertion_loss_db / 20) * torch.ones_like(phase)
        if self.cell is not None:
            of_cell, phase = self.cell.response_at(phase, self.frequency_ratio)
            amplitude = amplitude * of_cell
        if self.held_moduli is not None:
            amplitude = amplitude * self.held_moduli
        return torch.complex(amplitude * phase.cos(), amplitude * phase.sin())

    def arriving(self, wave: Wave, phase: Tensor, offset_error: Tensor | None = None) -> Wave:
        """The wave after the hop and a shift by `phase`, before the atoms change its amplitude."""
        offset = self.heights(offset_error)
        field = self.layer_hop(
            wave.field, wave.offset, offset, phase=phase, backend=self.backend, frequency_ratio=self.frequency_ratio
        )
        return Wave(cap_energy(field, wave.field) if self.conserve_energy else field, offset)

    def stands_at(self, geometry: Geometry, index: int) -> bool:
        """Whether it was built as layer `index` of `geometry`."""
        return self._index == index and (self.geometry is geometry or self.geometry.is_like(geometry))

    def extra_repr(self) -> str:
        return f"motion={self.motion}, drops={self.phase.shape[0]}, atoms={self.phase.shape[1]}"
