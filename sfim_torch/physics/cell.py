"""A unit cell: the amplitude that an atom passes at each of its phases."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ..arguments import tensor_of
from ..exceptions import require, warn
from ..shortcuts import Constants, Derived, stock

_TAU = 2 * math.pi
_SAME_PHASE = 1e-6  # radians


@stock
@dataclass(frozen=True, eq=False, repr=False)
class Cell:
    """A table of Q rows, in any order and at any spacing. An atom multiplies by a(φ)·exp(jφ).

    a is the periodic, piecewise linear interpolation of the amplitudes over the phases.

    Attributes:
        phase_rad: [Q] float64.
        amplitude: [Q] float64, of the field; above 1 for a cell that amplifies.
        controls: columns that go with the rows into the CSV export, such as a voltage, by their titles.
    """

    phase_rad: Tensor
    amplitude: Tensor
    controls: Mapping[str, Sequence[object]] = field(default_factory=dict)
    _ring: Derived["_Ring"] = field(init=False, default_factory=Derived)

    def __post_init__(self) -> None:
        for name in ("phase_rad", "amplitude"):
            values = tensor_of(f"a cell's {name}", getattr(self, name))
            if values.requires_grad:
                warn(f"a cell's {name} is a constant, and gets no gradient; a subclass of Layer can learn a response")
            object.__setattr__(self, name, values.detach().cpu().flatten().clone())
        self._table()

    def _table(self) -> "_Ring":
        return self._ring.get(lambda: _Ring(self), (self.phase_rad, self.amplitude))

    def __len__(self) -> int:
        return len(self.phase_rad)

    def __repr__(self) -> str:
        return f"Cell(rows={len(self)}, amplitude={self.amplitude.min():.3g} to {self.amplitude.max():.3g})"

    def widest_gap(self) -> float:
        """The largest distance in radians from one row's phase to the next."""
        return self._table().widest_gap

    def amplitude_at(self, phase: Tensor) -> Tensor:
        """a(φ), differentiable, in the shape of `phase`."""
        segment = self._table().segment(phase)
        return segment.height + segment.slope * (segment.angle - segment.start)

    def nearest_row(self, phase: Tensor) -> Tensor:
        """For each `phase`, the index of the row that is nearest round the circle."""
        return self._table().nearest_row(phase)

    def nearest_phase(self, phase: Tensor) -> Tensor:
        """The phases of the nearest rows, in [0, 2π)."""
        return self._table().row_phases(phase)[self.nearest_row(phase)]


class _Segment(NamedTuple):
    """For each `angle` within one turn, the stretch between two rows that it lies on."""

    angle: Tensor
    number: Tensor
    start: Tensor
    end: Tensor
    height: Tensor
    slope: Tensor


class _Ring:
    """A cell's rows by rising phase. The last row a turn back, and the first a turn on, close the circle."""

    def __init__(self, cell: Cell) -> None:
        phase, amplitude = cell.phase_rad, cell.amplitude
        lengths = {len(phase), len(amplitude), *map(len, cell.controls.values())}
        require(len(lengths) == 1 and len(phase), "a cell needs one or more rows, and the same number in each column")
        require(phase.isfinite().all() and amplitude.isfinite().all(), "a cell's phases and amplitudes must be finite")
        passes = amplitude.min() >= 0 and amplitude.max() > 0
        require(passes, "a cell's amplitudes are linear: 0 or more, and not all 0")
        largest = float(phase.detach().abs().max())
        require(largest < 44, f"a cell's phase_rad reaches {largest:.4g}, which looks like degrees")
        rows = _distinct_rows(phase.detach(), amplitude.detach())
        self._rows, self._phases = torch.cat([rows[-1:], rows, rows[:1]]), _wrapped(phase)
        knots, heights = self._phases[self._rows], amplitude[self._rows]
        knots[0] -= _TAU
        knots[-1] += _TAU
        self._segments = torch.stack([knots[:-1], knots[1:], heights[:-1], heights.diff() / knots.diff()])
        self._constants = Constants(self._segments)
        self.widest_gap = float(knots.detach().diff().max())

    def segment(self, phase: Tensor) -> _Segment:
        segments, angle = self._constants.get("segments", phase, lambda: self._segments), phase.remainder(_TAU)
        inner_knots = self._constants.get("knots", phase, lambda: self._segments[1, :-1])
        number = torch.searchsorted(inner_knots, angle.detach().contiguous(), right=True)
        rows = segments.index_select(1, number.flatten()).view(segments.shape[0], *number.shape)
        return _Segment(angle, number, *rows.unbind())

    def nearest_row(self, phase: Tensor) -> Tensor:
        segment = self.segment(phase)
        nearer_the_end = segment.end - segment.angle < segment.angle - segment.start
        return self._constants.get("rows", segment.number, lambda: self._rows)[segment.number + nearer_the_end]

    def row_phases(self, like: Tensor) -> Tensor:
        return self._constants.get("phases", like, lambda: self._phases)


def _distinct_rows(phase: Tensor, amplitude: Tensor) -> Tensor:
    """The rows by rising phase. Of those that repeat a phase, as 0° and 360° do, the first stands for all."""
    angles = _wrapped(phase).tolist()
    rows: list[int] = []
    for row in sorted(range(len(angles)), key=angles.__getitem__):
        if not rows or angles[row] - angles[rows[-1]] > _SAME_PHASE:
            rows.append(row)
            continue
        first, second = sorted((rows[-1], row))
        require(
            math.isclose(amplitude[first], amplitude[second], rel_tol=1e-6),
            f"rows {first} and {second} (from 0) of the cell both have the phase {math.degrees(angles[row]):.6g}°, "
            f"but amplitudes of {amplitude[first]:.6g} and {amplitude[second]:.6g}; keep one of the two",
        )
        rows[-1] = first
    return torch.tensor(rows)


def _wrapped(phase: Tensor) -> Tensor:
    angle = phase.remainder(_TAU)
    return torch.where(angle > _TAU - _SAME_PHASE, 0.0, angle)
