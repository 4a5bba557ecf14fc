"""A unit cell: the amplitude that an atom passes at each of its phases."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..exceptions import require
from .kernels import Constants

_TAU = 2 * math.pi
_SAME_PHASE = 1e-6  # radians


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
    _rows: Tensor = field(init=False)
    _table: Tensor = field(init=False)
    _constants: Constants = field(init=False, default_factory=Constants)

    def __post_init__(self) -> None:
        phase, amplitude = (
            torch.as_tensor(values, dtype=torch.float64, device="cpu").detach().flatten().clone()
            for values in (self.phase_rad, self.amplitude)
        )
        lengths = {len(phase), len(amplitude), *map(len, self.controls.values())}
        require(len(lengths) == 1 and len(phase), "a cell needs one or more rows, and the same number in each column")
        require(phase.isfinite().all() and amplitude.isfinite().all(), "a cell's phases and amplitudes must be finite")
        require(amplitude.min() >= 0 < amplitude.max(), "a cell's amplitudes are linear: 0 or more, and not all 0")
        require(phase.abs().max() < 44, f"a cell's phase_rad reaches {phase.abs().max():.4g}, which looks like degrees")
        rows = self._distinct_rows(phase, amplitude)
        # One row more at each end closes the circle: the last a turn back, and the first a turn on.
        ring = torch.cat([rows[-1:], rows, rows[:1]])
        knots, heights = _wrapped(phase)[ring], amplitude[ring]
        knots[0] -= _TAU
        knots[-1] += _TAU
        table = torch.stack([knots[:-1], knots[1:], heights[:-1], heights.diff() / knots.diff()])
        for name, value in {"phase_rad": phase, "amplitude": amplitude, "_rows": ring, "_table": table}.items():
            object.__setattr__(self, name, value)

    @staticmethod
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

    def __len__(self) -> int:
        return len(self.phase_rad)

    def __repr__(self) -> str:
        return f"Cell(rows={len(self)}, amplitude={self.amplitude.min():.3g} to {self.amplitude.max():.3g})"

    def widest_gap(self) -> float:
        """The largest distance in radians from one row's phase to the next."""
        return float((self._table[1] - self._table[0]).max())

    def _segment(self, phase: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(`phase` within one turn, its segment's index, that segment's start, end, first height and slope)."""
        table, angle = self._constants.get("table", phase, lambda: self._table), phase.remainder(_TAU)
        index = torch.searchsorted(table[1, :-1], angle.detach().contiguous(), right=True)
        return angle, index, table[:, index]

    def amplitude_at(self, phase: Tensor) -> Tensor:
        """a(φ), differentiable, in the shape of `phase`."""
        angle, _, (start, _, height, slope) = self._segment(phase)
        return height + slope * (angle - start)

    def nearest_row(self, phase: Tensor) -> Tensor:
        """For each `phase`, the index of the row that is nearest round the circle."""
        angle, index, (start, end, _, _) = self._segment(phase)
        return self._constants.get("rows", index, lambda: self._rows)[index + (end - angle < angle - start)]

    def nearest_phase(self, phase: Tensor) -> Tensor:
        """The phases of the nearest rows, in [0, 2π)."""
        return self._constants.get("phases", phase, lambda: _wrapped(self.phase_rad))[self.nearest_row(phase)]


def _wrapped(phase: Tensor) -> Tensor:
    angle = phase.remainder(_TAU)
    return torch.where(angle > _TAU - _SAME_PHASE, 0.0, angle)
