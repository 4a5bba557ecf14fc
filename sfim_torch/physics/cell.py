"""A unit cell: the amplitude that an atom passes at each of its phases, and how both change with frequency."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..arguments import tensor_of
from ..exceptions import require, warn
from ..shortcuts import Constants, Derived, stock
from .dispersion import Dispersion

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
        dispersion: each row's response over a band, if known. The two columns above are its values at the carrier.
        report: the line that says what was read, for a cell from files.
    """

    phase_rad: Tensor
    amplitude: Tensor
    controls: Mapping[str, Sequence[object]] = field(default_factory=dict)
    dispersion: Dispersion | None = field(default=None, kw_only=True)
    report: str | None = field(default=None, kw_only=True)
    _ring: Derived["_Ring"] = field(init=False, default_factory=Derived)

    def __post_init__(self) -> None:
        for name in ("phase_rad", "amplitude"):
            values = tensor_of(f"a cell's {name}", getattr(self, name))
            if values.requires_grad:
                warn(f"a cell's {name} is a constant, and gets no gradient; a subclass of Layer can learn a response")
            object.__setattr__(self, name, values.detach().cpu().flatten().clone())
        if self.dispersion is not None:
            self.dispersion.check_rows(self.phase_rad, self.amplitude)
        self._table()

    @classmethod
    def from_response(
        cls,
        frequency_hz: Tensor,
        response: Tensor,
        controls: Mapping[str, Sequence[object]] | None = None,
        *,
        carrier_hz: float | None = None,
    ) -> Self:
        """A cell with the complex transmission `response` [Q, n] at the n rising frequencies, in this model's sign.

        `phase_rad` and `amplitude` are for `carrier_hz`, as in `load_cell`.
        """
        dispersion = Dispersion(frequency_hz, response, carrier_hz)
        return cls(*dispersion.at_carrier(), controls or {}, dispersion=dispersion)

    def for_carrier(self, carrier_hz: float) -> Self:
        """The same cell in a link with this carrier, which must lie within its band."""
        if self.dispersion is None or self.dispersion.carrier_hz == carrier_hz:
            return self
        dispersion = replace(self.dispersion, carrier_hz=carrier_hz)
        if not dispersion.has_band:
            return replace(self, dispersion=dispersion)
        phase, amplitude = dispersion.at_carrier()
        return replace(self, phase_rad=phase, amplitude=amplitude, dispersion=dispersion)

    @property
    def band(self) -> Dispersion | None:
        """`dispersion`, if that has more than one frequency."""
        return self.dispersion if self.dispersion and self.dispersion.has_band else None

    @property
    def is_dispersive(self) -> bool:
        return self.dispersion is not None and self.dispersion.varies

    def _table(self) -> "_Ring":
        return self._ring.get(lambda: _Ring(self), (self.phase_rad, self.amplitude))

    def __len__(self) -> int:
        return len(self.phase_rad)

    def __repr__(self) -> str:
        band = f", {self.dispersion.describe_band()}" if self.dispersion else ""
        return f"Cell(rows={len(self)}, amplitude={self.amplitude.min():.3g} to {self.amplitude.max():.3g}{band})"

    def peak(self, tones_hz: Sequence[float]) -> float:
        """The largest amplitude of any row on these frequencies."""
        if self.band is None:
            return float(self.amplitude.max())
        magnitudes, known_hz = self.band.magnitudes_and_phases[0], self.band.frequency_hz
        return float(max(np.interp(tones_hz, known_hz, row).max() for row in magnitudes))

    def widest_gap(self) -> float:
        """The largest distance in radians from one row's phase to the next."""
        return self._table().widest_gap

    def amplitude_at(self, phase: Tensor) -> Tensor:
        """a(φ), differentiable, in the shape of `phase`."""
        segment = self._table().segment(phase)
        return segment.height + segment.slope * (segment.angle - segment.start)

    def response_at(self, phase: Tensor, frequency_ratio: float) -> tuple[Tensor, Tensor]:
        """a(φ, f) and φ + δ(φ, f), the amplitude and the phase at that multiple of the carrier of an atom set to φ."""
        if frequency_ratio == 1 or self.dispersion is None or not self.dispersion.varies:
            return self.amplitude_at(phase), phase
        amplitude, drift = self._table().between_rows(phase, frequency_ratio, self.dispersion.at_ratio)
        return amplitude, phase + drift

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

    def between_rows(self, phase: Tensor, ratio: float, of_rows: Callable[[float], Tensor]) -> Tensor:
        """[C, ...]: the interpolation over the phases of each of the columns `of_rows(ratio)`, [C, Q]."""
        segment = self.segment(phase)
        columns = self._constants.get(f"at {ratio!r}", phase, lambda: of_rows(ratio)[:, self._rows])
        before, after = columns[:, segment.number], columns[:, segment.number + 1]
        return before + (after - before) * ((segment.angle - segment.start) / (segment.end - segment.start))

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
