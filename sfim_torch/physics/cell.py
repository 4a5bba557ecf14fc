"""A unit cell: the amplitude that an atom passes at each of its phases, and how both change with frequency."""

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ..arguments import checked, numbers_of, tensor_of
from ..exceptions import require, require_type, warn
from ..shortcuts import Constants, Derived, is_constant, stock
from .dispersion import Dispersion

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
        require_type("controls", self.controls, Mapping)
        if self.dispersion is not None:
            require_type("dispersion", self.dispersion, Dispersion)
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

        Args:
            frequency_hz: [n].
            controls: columns with an entry for each of the Q states, such as a bias, by their titles.
        """
        dispersion = Dispersion(frequency_hz, response, carrier_hz)
        return cls(*dispersion.at_carrier(), {} if controls is None else controls, dispersion=dispersion)

    @checked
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
        magnitudes, _ = self.band.magnitudes_and_phases
        tones_hz = numbers_of("tones_hz", tones_hz)
        return float(max(np.interp(tones_hz, self.band.frequency_hz, row).max(initial=0) for row in magnitudes))

    def widest_gap(self) -> float:
        """The largest distance in radians from one row's phase to the next."""
        return self._table().widest_gap

    @property
    def is_constant(self) -> bool:
        """Whether no derivative by its columns can be asked for."""
        return is_constant(self.phase_rad, self.amplitude)

    @checked
    def amplitude_at(self, phase: Tensor) -> Tensor:
        """a(φ), differentiable, in the shape of `phase`."""
        ring = self._table()
        angle, segment = ring.locate(phase)
        start, amplitude, slope = _columns(ring.table(phase, None, 1.0)[:3], segment)
        return amplitude + slope * (angle - start)

    @checked
    def response_at(self, phase: Tensor, frequency_ratio: float) -> tuple[Tensor, Tensor]:
        """a(φ, f) and φ + δ(φ, f), the amplitude and the phase at that multiple of the carrier of an atom set to φ."""
        dispersion = self._changed_at(frequency_ratio)
        if dispersion is None:
            return self.amplitude_at(phase), phase
        ring = self._table()
        angle, segment = ring.locate(phase)
        start, amplitude, slope, drift, drift_slope = _columns(ring.table(phase, dispersion, frequency_ratio), segment)
        return amplitude + slope * (angle - start), phase + (drift + drift_slope * (angle - start))

    @checked
    def tables_at(self, frequency_ratios: Sequence[float], like: Tensor) -> list[Tensor]:
        """`response_at` as a table [5, segments] for each frequency, on the device and in the precision of `like`.

        A segment runs from one row's phase to the next. The table has its start, then a and δ there, each followed
        by its slope.
        """
        ring = self._table()
        return [ring.table(like, self._changed_at(ratio), ratio) for ratio in frequency_ratios]

    def _changed_at(self, frequency_ratio: float) -> Dispersion | None:
        """`dispersion`, if the response at that frequency may differ from that at the carrier."""
        return self.dispersion if frequency_ratio != 1 and self.is_dispersive else None

    @checked
    def nearest_row(self, phase: Tensor) -> Tensor:
        """For each `phase`, the index of the row that is nearest round the circle."""
        return self._table().nearest_row(phase)

    @checked
    def nearest_phase(self, phase: Tensor) -> Tensor:
        """The phases of the nearest rows, in [0, 2π)."""
        ring = self._table()
        return ring.constants.get("phases", phase, lambda: ring.phases)[self.nearest_row(phase)]


def _columns(table: Tensor, segment: Tensor) -> tuple[Tensor, ...]:
    """Each row of `table` at the columns `segment`."""
    return table.index_select(1, segment.flatten()).view(table.shape[0], *segment.shape).unbind()


class _Ring:
    """A cell's rows by rising phase. The last row a turn back, and the first a turn on, close the circle."""

    def __init__(self, cell: Cell) -> None:
        phase = cell.phase_rad
        amplitude = cell.amplitude
        lengths = {len(phase), len(amplitude), *map(operator.length_hint, cell.controls.values())}
        require(len(lengths) == 1 and len(phase), "a cell needs one or more rows, and the same number in each column")
        require(phase.isfinite().all() and amplitude.isfinite().all(), "a cell's phases and amplitudes must be finite")
        passes = amplitude.min() >= 0 and amplitude.max() > 0
        require(passes, "a cell's amplitudes are linear: 0 or more, and not all 0")
        largest = float(phase.detach().abs().max())
        require(largest < 44, f"a cell's phase_rad reaches {largest:.4g}, which looks like degrees")
        rows = _distinct_rows(phase.detach(), amplitude.detach())
        self._rows = torch.cat([rows[-1:], rows, rows[:1]])
        self.phases = _wrapped(phase)
        self._knots = self.phases[self._rows]
        self._amplitude = amplitude.clone()
        self._knots[0] -= math.tau
        self._knots[-1] += math.tau
        self.constants = Constants(self._knots, self._amplitude)
        self.widest_gap = float(self._knots.detach().diff().max())

    def locate(self, phase: Tensor) -> tuple[Tensor, Tensor]:
        """Each phase within one turn, and the number of the segment that it lies on."""
        angle = phase.remainder(math.tau)
        inner_knots = self.constants.get("knots", phase, lambda: self._knots[1:-1])
        return angle, torch.searchsorted(inner_knots, angle.detach().contiguous(), right=True)

    def table(self, like: Tensor, dispersion: Dispersion | None, ratio: float) -> Tensor:
        """One of `Cell.tables_at`. Without a `dispersion` it is that of the carrier."""

        def build() -> Tensor:
            own = self._amplitude
            of_rows = dispersion.at_ratio(ratio) if dispersion else torch.stack([own, torch.zeros_like(own)])
            values = of_rows[:, self._rows]
            lines = torch.stack([values[:, :-1], values.diff() / self._knots.diff()], 1)
            return torch.cat([self._knots[None, :-1], lines.flatten(0, 1)])

        return self.constants.get(f"at {ratio!r}" if dispersion else "at the carrier", like, build)

    def nearest_row(self, phase: Tensor) -> Tensor:
        angle, segment = self.locate(phase)
        bounds = self.constants.get("bounds", phase, lambda: torch.stack([self._knots[:-1], self._knots[1:]]))
        start, end = _columns(bounds, segment)
        return self.constants.get("rows", segment, lambda: self._rows)[segment + (end - angle < angle - start)]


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
    return torch.tensor(rows, device="cpu")


def _wrapped(phase: Tensor) -> Tensor:
    angle = phase.remainder(math.tau)
    return torch.where(angle > math.tau - _SAME_PHASE, 0.0, angle)
