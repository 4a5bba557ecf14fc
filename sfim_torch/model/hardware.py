"""What the hardware can do."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from os import PathLike
from typing import Literal, get_args

from torch import Tensor

from ..exceptions import require, require_type
from ..physics.cell import Cell
from .cell_table import load_cell
from .variables import Block

Motion = Literal["rigid", "shift", "morph"]
MOTIONS: tuple[Motion, ...] = get_args(Motion)
_ARCHITECTURES: dict[str, tuple[Motion, Motion]] = {  # (all but the last layer, the last layer)
    "sfim": ("morph", "morph"),
    "hsim": ("rigid", "morph"),
    "dsim": ("shift", "shift"),
    "rsim": ("rigid", "rigid"),
}


def layer_motions(architecture: str | Sequence[str], layers: int) -> tuple[Motion, ...]:
    """How each layer moves, for a named architecture or a list of motions."""
    expected = f"one of {', '.join(_ARCHITECTURES)}, or a list with one of {', '.join(MOTIONS)} for each layer"
    if isinstance(architecture, str):
        require(architecture in _ARCHITECTURES, f"architecture must be {expected}; got {architecture!r}")
        inner, last = _ARCHITECTURES[architecture]
        return (inner,) * (layers - 1) + (last,)
    known = len(architecture) == layers and set(architecture) <= set(MOTIONS)
    require(known, f"architecture must be {expected}; got {list(architecture)} for {layers} layers")
    return tuple(MOTIONS[MOTIONS.index(motion)] for motion in architecture)


@dataclass(frozen=True, kw_only=True, repr=False)
class Hardware:
    """Limits of a buildable stack; None means no limit. Lengths are in wavelengths.

    Attributes:
        phase_bits: phases are multiples of 2π/2^bits.
        offset_levels: offsets take this many equally spaced values from −max_offset to +max_offset.
        max_step: the largest height difference between atoms that are neighbours along x or z.
        min_clearance: the least distance along y between any point of a layer and any point of the
            layer, or the antennas, before it.
        insertion_loss_db: the loss of each layer, as one number or one for each layer.
        cell: the amplitude that goes with each phase, as a `Cell` or the path of its table; 1 if there is none.
        cell_states: phases are those of the cell's rows.
    """

    phase_bits: int | None = None
    offset_levels: int | None = None
    max_step: float | None = None
    min_clearance: float | None = None
    insertion_loss_db: float | Sequence[float] = 0.0
    cell: Cell | None = None
    cell_states: bool = False

    def __post_init__(self) -> None:
        require(self.phase_bits in (None, *range(1, 17)), "hardware.phase_bits must be from 1 to 16")
        require(self.offset_levels is None or self.offset_levels >= 2, "hardware.offset_levels must be 2 or more")
        require(self.max_step is None or self.max_step >= 0, "hardware.max_step must be 0 or more")
        require(self.min_clearance is None or self.min_clearance > 0, "hardware.min_clearance must be positive")
        given: object = self.cell
        if isinstance(given, str | PathLike):
            object.__setattr__(self, "cell", load_cell(given))
        elif given is not None:
            require_type("cell", given, Cell, str)
        require(self.cell or not self.cell_states, "hardware.cell_states needs a table in hardware.cell")
        require(
            not (self.cell_states and self.phase_bits),
            "hardware.cell_states and hardware.phase_bits both list the allowed phases; keep one of the two",
        )

    def __repr__(self) -> str:
        changed = (f"{f.name}={getattr(self, f.name)}" for f in fields(self) if getattr(self, f.name) != f.default)
        return f"Hardware({', '.join(changed)})"

    @property
    def discrete(self) -> tuple[Block, ...]:
        """The blocks whose values are restricted to a set."""
        sets: dict[Block, object] = {"offsets": self.offset_levels, "phases": self.phase_bits or self.cell_states}
        return tuple(block for block, restricted in sets.items() if restricted)

    def losses_db(self, layers: int) -> list[float]:
        """The insertion loss of each of `layers` layers."""
        given = self.insertion_loss_db
        losses = list(given) if isinstance(given, Sequence) else [given] * layers
        require(len(losses) == layers, f"hardware.insertion_loss_db lists {len(losses)} of {layers} layers")
        require(min(losses) >= 0, "hardware.insertion_loss_db is a loss: it must be 0 or more")
        return losses

    def nearest_phase(self, phase: Tensor) -> Tensor:
        """The allowed phases that are nearest to `phase`, each within half a turn of it."""
        if self.phase_bits:
            step = 2 * math.pi / 2**self.phase_bits
            return (phase / step).round() * step
        if not (self.cell and self.cell_states):
            return phase
        state = self.cell.nearest_phase(phase)
        return state + ((phase - state) / (2 * math.pi)).round() * (2 * math.pi)

    def stored_phase(self, phase: Tensor) -> Tensor:
        """`nearest_phase` within [0, 2π), where a discrete phase is its allowed value to the last bit."""
        if self.phase_bits:
            step = 2 * math.pi / 2**self.phase_bits
            return (phase / step).round().remainder(2**self.phase_bits) * step
        return self.cell.nearest_phase(phase) if self.cell and self.cell_states else phase.remainder(2 * math.pi)
