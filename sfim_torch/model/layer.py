"""One metasurface layer."""

from typing import Any

from torch import Tensor

from ..arguments import count_of
from ..exceptions import require, require_type
from ..geometry import Geometry
from ..kernels.backends import Backend, check_backend
from ..operators.cascade import Stage
from ..operators.hop import LayerHop
from ..physics.cell import Cell
from ..physics.rates import cap_energy, scaled
from ..shortcuts import is_stock, stock
from .hardware import Motion, as_cell
from .places import Place
from .surface import Surface, Wave
from .tuning import current_frequency_ratio


@stock
class Layer(Surface):
    """Layer `index` (from 0) of `geometry`, with the hop that leads to it: out = Φ · Ω · in.

    Layers take and give a `Wave`, so they chain in `nn.Sequential`. A subclass or a forward hook may
    change the wave; the solvers and the design's rates then follow it.

    Attributes:
        phase: parameter [drops, N], radians. With `drops` = 1 it serves any number of drops.
        offset: as in `Surface`.
        insertion_loss_db, conserve_energy, cell, backend: as given. They may be assigned; the other settings not.
    """

    _modulus: Tensor | None = None  # see `modulus_place`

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
        self._hop = LayerHop(geometry, index)
        self.backend = backend
        self.insertion_loss_db = insertion_loss_db
        self.conserve_energy = conserve_energy
        self.cell = cell

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "cell":
            value = (cell := as_cell(value)) and cell.for_carrier(self.geometry.frequency_hz)
        elif name == "backend":
            check_backend(value)
        super().__setattr__(name, value)

    @property
    def frequency_ratio(self) -> float:
        """During a call, the frequency over the carrier. A link calls the layer once for each of its frequencies."""
        return current_frequency_ratio()

    def forward(self, wave: Wave, *, phase_error: Tensor | None = None, offset_error: Tensor | None = None) -> Wave:
        """The wave behind this layer. Errors are [D, N]; a shifting layer takes its first atom's."""
        phase = self.phase if phase_error is None else self.phase + phase_error
        amplitude, phase = (None, phase) if self.cell is None else self.cell.response_at(phase, self.frequency_ratio)
        field, offset = self.arriving(wave, phase, offset_error)
        if amplitude is not None:
            field = scaled(field, amplitude.unsqueeze(1))
        if self._modulus is not None:
            field = scaled(field, self._modulus[:, None])
        if isinstance(self.insertion_loss_db, Tensor) or self.insertion_loss_db:
            field = field * 10 ** (-self.insertion_loss_db / 20)
        return Wave(field, offset)

    def arriving(self, wave: Wave, phase: Tensor, offset_error: Tensor | None = None) -> Wave:
        """The wave after the hop and a shift by `phase`, before the atoms change its amplitude."""
        offset = self.heights(offset_error)
        field = self._hop(
            wave.field, wave.offset, offset, phase=phase, backend=self.backend, frequency_ratio=self.frequency_ratio
        )
        return Wave(cap_energy(field, wave.field) if self.conserve_energy else field, offset)

    def modulus_place(self) -> Place:
        """Where to hold a factor [D, N] on the atoms' coefficients, for the gradient by their moduli."""
        return Place(self, "_modulus")

    def stands_at(self, geometry: Geometry, index: int) -> bool:
        """Whether it was built as layer `index` of `geometry`."""
        return self._index == index and (self.geometry is geometry or self.geometry.is_like(geometry))

    def _is_all_stock(self) -> bool:
        parts = (self, self._hop, self.cell) if self.cell else (self, self._hop)
        return is_stock(*parts)

    def is_linear(self) -> bool:
        """Whether it is known to be a hop, followed by a factor."""
        return self._is_all_stock() and not self.conserve_energy

    def is_repeatable(self) -> bool:
        """As in `Link`. A loss that is a tensor may be on the host."""
        return self._is_all_stock() and self.backend != "reference" and not isinstance(self.insertion_loss_db, Tensor)

    @property
    def is_dispersive(self) -> bool:
        """Whether that factor changes with frequency."""
        return self.cell is not None and self.cell.is_dispersive

    def as_cascade_stage(self, phase_error: Tensor | None = None, offset_error: Tensor | None = None) -> Stage | None:
        """All that a call would do; None unless that is known to be a hop, the atoms' response and a loss."""
        plain = self._modulus is None and isinstance(self.insertion_loss_db, (int, float))
        if not (plain and self.is_linear()):
            return None
        hop = self._hop.placed()
        if not hop.is_constant or (self.cell is not None and not self.cell.is_constant):
            return None
        phase = self.phase if phase_error is None else self.phase + phase_error
        return Stage(hop, 10 ** (-self.insertion_loss_db / 20), self.cell, phase, self.heights(offset_error))

    def extra_repr(self) -> str:
        return f"motion={self.motion}, drops={self.phase.shape[0]}, atoms={self.phase.shape[1]}"
