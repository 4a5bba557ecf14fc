"""What the hardware can do."""

import copy
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from os import PathLike
from typing import Any, Literal, NamedTuple, Self, get_args

from torch import Tensor

from ..cells.loading import CellFiles, load_cell
from ..exceptions import require, require_type, warn
from ..physics.cell import Cell
from ..settings.declaring import check_attributes
from ..settings.parts import HardwareSettings

Motion = Literal["rigid", "shift", "morph"]
MOTIONS: tuple[Motion, ...] = get_args(Motion)
_WIDE_CELL_GAP = math.radians(60)


class _Architecture(NamedTuple):
    inner_layers: Motion
    last_layer: Motion


_ARCHITECTURES = {
    "sfim": _Architecture("morph", "morph"),
    "hsim": _Architecture("rigid", "morph"),
    "dsim": _Architecture("shift", "shift"),
    "rsim": _Architecture("rigid", "rigid"),
}


CELL_READING = ("term", "sign", "ohms")  # arguments of `load_cell`, and with `cell_` before them settings


def layer_motions(architecture: str | Sequence[str], layers: int) -> tuple[Motion, ...]:
    """How each surface moves, for a named architecture or a list of motions. A bare array moves as a last layer."""
    layers = max(1, layers)
    expected = f"one of {', '.join(_ARCHITECTURES)}, or a list with one of {', '.join(MOTIONS)} for each layer"
    if isinstance(architecture, str):
        require(architecture in _ARCHITECTURES, f"architecture must be {expected}; got {architecture!r}")
        inner, last = _ARCHITECTURES[architecture]
        return (inner,) * (layers - 1) + (last,)
    require(isinstance(architecture, Collection), f"architecture must be {expected}; got {architecture!r}")
    known = len(architecture) == layers and set(architecture) <= set(MOTIONS)
    require(known, f"architecture must be {expected}; got {list(architecture)} for {layers} layers")
    return tuple(MOTIONS[MOTIONS.index(motion)] for motion in architecture)


def as_cell(given: Cell | CellFiles | None, **reading: Any) -> Cell | None:
    """A `Cell`, which may be given as `load_cell` takes it."""
    if given is None or isinstance(given, Cell):
        return given
    require_type("cell", given, Cell, str, PathLike, list, tuple)
    return load_cell(given, **reading)


@dataclass(frozen=True, kw_only=True, repr=False)
class Hardware(HardwareSettings):
    """Limits of a buildable stack; None means no limit. Lengths are in wavelengths.

    Attributes:
        phase_bits: phases are multiples of 2π/2^bits.
        offset_levels: offsets take this many equally spaced values from −max_offset to +max_offset.
        max_step: the largest height difference between atoms that are neighbours along x or z.
        min_clearance: the least distance along y between any point of a layer and any point of the layer, or the
            antennas, before it.
        insertion_loss_db: the loss of each layer, as one number or one for each layer.
        cell: a unit cell's file, folder or list of files; in Python also a `Cell`. Without one, every amplitude is 1.
        cell_term: which of several transmission terms in its files is meant.
        cell_sign: their sign of time, `engineering` or `physics`, if it is not the usual one for their kind.
        cell_ohms: the wave impedance to which Touchstone files are to be referred.
        cell_states: an atom can take only the phases of the cell's states.
    """

    cell: Cell | None = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        check_attributes(self, HardwareSettings, "hardware", but=["cell"])
        reading = {name: getattr(self, f"cell_{name}") for name in CELL_READING}
        object.__setattr__(self, "cell", as_cell(self.cell, **reading))
        for name, value in reading.items():
            require(self.cell or not value, f"hardware.cell_{name} needs files in hardware.cell")
        require(self.cell or not self.cell_states, "hardware.cell_states needs a table in hardware.cell")
        require(
            not (self.cell_states and self.phase_bits),
            "hardware.cell_states and hardware.phase_bits both list the allowed phases; keep one of the two",
        )

    def __repr__(self) -> str:
        changed = (f"{f.name}={getattr(self, f.name)}" for f in fields(self) if getattr(self, f.name) != f.default)
        return f"Hardware({', '.join(changed)})"

    def for_carrier(self, carrier_hz: float) -> Self:
        cell = None if self.cell is None else self.cell.for_carrier(carrier_hz)
        return self if cell is self.cell else self.with_limits(cell=cell)

    def with_limits(self, **limits: Any) -> Self:
        """A copy with other, checked values. Unlike `replace`, it keeps what a subclass's constructor was given."""
        changed = copy.copy(self)
        vars(changed).update(limits)
        return changed

    @property
    def discrete(self) -> tuple[str, ...]:
        """The blocks whose values are restricted to a set."""
        sets = {"offsets": self.offset_levels, "phases": self.phase_bits or self.cell_states}
        return tuple(block for block, restricted in sets.items() if restricted)

    def losses_db(self, layers: int) -> list[float]:
        """The insertion loss of each of `layers` layers."""
        if not layers:
            return []
        given = self.insertion_loss_db
        losses = list(given) if isinstance(given, Sequence) else [given] * layers
        require(len(losses) == layers, f"hardware.insertion_loss_db lists {len(losses)} of {layers} layers")
        return losses

    def remark(self) -> None:
        """Note what is allowed, but probably not meant."""
        if self.cell and not self.cell_states and (gap := self.cell.widest_gap()) > _WIDE_CELL_GAP:
            warn(
                f"the rows of hardware.cell leave a gap of {math.degrees(gap):.0f}°, and the solver may use "
                "phases within it; hardware.cell_states=true allows only the rows"
            )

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
