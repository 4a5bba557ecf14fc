"""The carrier that a file was made for: what it says itself, and what its paths betray."""

import math

import numpy as np

from ..exceptions import require, warn
from ..files.arrays import Arrays
from ..files.titles import hertz_in

_NAMES = ("frequency_hz", "frequency_ghz", "frequency", "carrier_frequency", "carrier_freq", "freq", "fc", "f_c")
_SAME = 1e-6
_NEAR = 0.01
_ANTENNA_GAIN_DB = 6  # what a path may gain over free space without a note


def stated_frequency(arrays: Arrays) -> float | None:
    """In Hz, from a scalar of a usual name, also inside a struct. A small number is taken for GHz or MHz."""
    for wanted in _NAMES:
        for name, value in arrays.items():
            usable = value.size == 1 and value.dtype.kind in "iuf" and 0 < value.item() < math.inf
            if name.rpartition(".")[2].lower() == wanted and usable:
                return value.item() * hertz_in("", value.item())
    return None


def check_stated(stated_hz: float, carrier_hz: float) -> None:
    """A traced path's gain and phase hold at one frequency only."""
    both = f"it was traced at {stated_hz / 1e9:.6g} GHz, but link.frequency_ghz is {carrier_hz / 1e9:.6g}"
    require(abs(stated_hz / carrier_hz - 1) < _NEAR, f"{both}; set that to match, or trace again")
    if abs(stated_hz / carrier_hz - 1) > _SAME:
        warn(f"{both}; the paths are used as they are")


def check_implied(gain: np.ndarray, delay: np.ndarray, carrier_hz: float) -> None:
    """A line of sight between isotropic antennas has the amplitude exp(−j2πfτ)/(4πfτ), which gives f away."""
    usable = (gain != 0) & (delay > 0)
    if not usable.any():
        return
    gain = gain[usable]
    delay = delay[usable]
    implied = 1 / (4 * math.pi * np.abs(gain) * delay)
    lowest = float(f"{implied.min():.4g}")
    direct = (np.abs(implied / lowest - 1) < 1e-3) & (
        np.abs(np.angle(gain * np.exp(2j * math.pi * lowest * delay))) < 0.03
    )
    if len(np.unique(delay[direct])) >= 3:
        check_stated(lowest, carrier_hz)
    elif (excess := 20 * math.log10(carrier_hz / lowest)) > _ANTENNA_GAIN_DB:
        warn(
            f"a path is {excess:.0f} dB stronger than free space at {carrier_hz / 1e9:g} GHz, as if traced at "
            f"{lowest / 1e9:.3g} GHz; unless that is antenna gain, check link.frequency_ghz and the unit of the powers "
            "and the delays"
        )
