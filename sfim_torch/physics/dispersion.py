"""How the states of a unit cell change with frequency."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..arguments import number_of
from ..exceptions import SfimError, require
from ..geometry import DEFAULT_CARRIER_HZ

_ROUNDING = 1e-6  # field solvers store their frequencies in single precision
_NEAR = 0.01  # a table for one frequency serves a carrier this close to it


def in_ghz(hz: float) -> str:
    return f"{hz / 1e9:.7g}"


@dataclass(frozen=True, eq=False, repr=False)
class Dispersion:
    """Each state's transmission over a band. Its magnitude and its unwrapped phase are linear between the frequencies.

    Attributes:
        frequency_hz: [n], rising. Like `response`, it is a NumPy array that cannot be changed.
        response: [Q, n] complex, in this model's sign.
        carrier_hz: by default 28 GHz if the band has it, and otherwise its middle.
    """

    frequency_hz: np.ndarray
    response: np.ndarray
    carrier_hz: float

    def __init__(self, frequency_hz: object, response: object, carrier_hz: float | None = None) -> None:
        hz = _constant("frequency_hz", frequency_hz, float).ravel()
        table = _constant("response", response, complex)
        shaped = hz.size and table.size and table.shape[1:] == hz.shape
        require(shaped, f"a cell's response must be [states, {hz.size} frequencies], not {list(table.shape)}")
        require(hz[0] > 0 and (np.diff(hz) > 0).all(), "a cell's frequencies must be positive, and rise")
        if carrier_hz is None:
            carrier_hz = DEFAULT_CARRIER_HZ if hz[0] <= DEFAULT_CARRIER_HZ <= hz[-1] else (hz[0] + hz[-1]) / 2
        carrier_hz = number_of("the carrier", carrier_hz)
        vars(self).update(frequency_hz=hz, response=table, carrier_hz=carrier_hz)
        self.require_within(carrier_hz, "the carrier (link.frequency_ghz)")

    @property
    def has_band(self) -> bool:
        return len(self.frequency_hz) > 1

    @cached_property
    def varies(self) -> bool:
        return bool(np.abs(self.response - self.response[:, :1]).max() > 1e-12)

    def describe_band(self) -> str:
        low = in_ghz(self.frequency_hz[0])
        return f"from {low} to {in_ghz(self.frequency_hz[-1])} GHz" if self.has_band else f"at {low} GHz"

    def require_within(self, hz: float, subject: str) -> None:
        slack = _ROUNDING if self.has_band else _NEAR
        inside = self.frequency_hz[0] * (1 - slack) <= hz <= self.frequency_hz[-1] * (1 + slack)
        require(inside, f"the cell is known only {self.describe_band()}, and {subject} is at {in_ghz(hz)} GHz")

    @cached_property
    def magnitudes_and_phases(self) -> tuple[np.ndarray, np.ndarray]:
        """[Q, n] each, with the phases unwrapped along frequency."""
        phases = np.unwrap(np.angle(self.response), axis=1)
        return _constant("magnitudes", np.abs(self.response), float), _constant("phases", phases, float)

    def leads(self) -> bool:
        """Whether every state's phase falls across the band. That of a passive cell rises, as a delay makes it."""
        _, phases = self.magnitudes_and_phases
        return bool((phases[:, -1] < phases[:, 0] - 1e-3).all())

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """A copy's arrays cannot be changed either."""
        return Dispersion, (self.frequency_hz, self.response, self.carrier_hz)

    def _at(self, hz: float) -> Tensor:
        """[2, Q]: the magnitudes and the unwrapped phases."""
        parts = [[np.interp(hz, self.frequency_hz, row) for row in part] for part in self.magnitudes_and_phases]
        return torch.from_numpy(np.array(parts))

    def at_carrier(self) -> tuple[Tensor, Tensor]:
        """[Q] each: the phases within one turn, and the amplitudes."""
        amplitude, phase = self._at(self.carrier_hz)
        return phase.remainder(math.tau), amplitude

    def at_ratio(self, ratio: float) -> Tensor:
        """[2, Q]: the amplitudes at that multiple of the carrier, and how far the phases have drifted there."""
        self.require_within(ratio * self.carrier_hz, "a subcarrier")
        amplitude, phase = self._at(ratio * self.carrier_hz)
        return torch.stack([amplitude, phase - self._at(self.carrier_hz)[1]])

    def check_rows(self, phase: Tensor, amplitude: Tensor) -> None:
        """Refuse a cell's columns if they are not its values at the carrier."""
        own_phase, own_amplitude = self.at_carrier()
        same = phase.shape == amplitude.shape == own_phase.shape
        require(
            same and (torch.polar(amplitude, phase) - torch.polar(own_amplitude, own_phase)).abs().max() < 1e-4,
            f"a cell's phases and amplitudes must be its response at the carrier, {in_ghz(self.carrier_hz)} GHz",
        )

    def is_like(self, other: "Dispersion") -> bool:
        return np.array_equal(self.frequency_hz, other.frequency_hz) and np.array_equal(self.response, other.response)


def _constant(name: str, given: object, kind: type) -> np.ndarray:
    try:
        values: np.ndarray = np.array(given.numpy(force=True) if isinstance(given, Tensor) else given, kind, order="C")
    except (TypeError, ValueError):
        raise SfimError(f"a cell's {name} must be an array of numbers") from None
    require(np.isfinite(values).all(), f"a cell's {name} must be finite")
    values.flags.writeable = False
    return values
