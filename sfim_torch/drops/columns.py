"""Paths given as powers and angles, as DeepMIMO and path tables have them, with each column's unit checked."""

import math
from typing import NamedTuple

import numpy as np

from ..exceptions import require, warn
from .traced import TracedPaths, masked

_TURN = 2 * math.pi + 0.02  # with room for rounding
NO_PATH_DB = -900  # below this, a power is a filler such as −999
_NORMALIZED_DB = -40  # among paths stronger than this, one of 0 dB may be real
_SURE = 8  # so many phases in degrees do not all fall within ±2π by chance


class Column(NamedTuple):
    """[receivers, paths] `values` under their `name` in the file. Angles are degrees unless it ends in `_rad`."""

    name: str
    values: np.ndarray


def _padding(power: np.ndarray, angles: list[np.ndarray]) -> np.ndarray:
    absent = np.isnan(power) | (power < NO_PATH_DB)
    blank = (power == 0) & np.all([np.nan_to_num(angle) == 0 for angle in angles], 0)
    others = power[~absent & ~blank]
    if not (blank.any() and others.size):
        return absent
    if others.max() > _NORMALIZED_DB:
        warn(f"{blank.sum()} paths with zeros throughout were read as paths of 0 dB; if they are padding, use NaN")
        return absent
    return absent | blank


def _radians(name: str, values: np.ndarray, *, unwrapped: bool = False) -> np.ndarray:
    """`values` in radians. A phase may be `unwrapped` to many turns."""
    if not name.endswith("_rad"):
        return np.radians(values)
    largest = np.abs(values).max()
    degrees = 4 * math.pi < largest <= 360.001 if unwrapped else largest > _TURN
    require(not degrees, f"{name} reaches {largest:.4g}, which looks like degrees; name the column {name[:-3]}deg")
    return values


def _check_degrees(name: str, values: np.ndarray, limit: float, *, sure: bool) -> None:
    """Refuse, if `sure`, or else note a column of degrees whose `values` all lie within `limit`."""
    distinct = np.unique(values[values % 1 != 0])
    if name.endswith("_rad") or not len(distinct) or np.abs(values).max() > limit:
        return
    advice = f"if so, name the column {name[:-3]}rad" if name.endswith("_deg") else "if so, convert it to degrees"
    message = f"{name} never exceeds {np.abs(values).max():.3g}, which looks like radians; {advice}"
    require(not sure, message)
    if len(distinct) >= 2:
        warn(message)


def _zenith(name: str, values: np.ndarray) -> np.ndarray:
    """In radians. A polar angle that is named an `elevation` is from the horizon."""
    elevation = "elevation" in name
    zenith = math.pi / 2 - _radians(name, values) if elevation else _radians(name, values)
    span = "-90 to 90 degrees, measured from the horizon" if elevation else "0 to 180 degrees, measured from the zenith"
    require(np.abs(zenith - math.pi / 2).max() <= math.pi / 2 + 2e-3, f"{name} must lie from {span}")
    return zenith


def _arrival(present: np.ndarray, azimuth: Column, polar: Column) -> tuple[np.ndarray, np.ndarray]:
    azimuths, polars = masked(present, dict((azimuth, polar)))
    elevation = "elevation" in polar.name
    _check_degrees(polar.name, polars[present], _TURN / (4 if elevation else 2), sure=not elevation)
    _check_degrees(azimuth.name, azimuths[present], _TURN, sure=False)
    return _radians(azimuth.name, azimuths), _zenith(polar.name, polars)


def column_paths(gain_db: Column, phase: Column, azimuth: Column, polar: Column, *arrival: Column) -> TracedPaths:
    """A `phase` named `lag…` counts the other way. `arrival` is another azimuth and polar angle, if there are any."""
    angles = (phase, azimuth, polar)
    present = ~_padding(gain_db.values, [angle.values for angle in angles])
    power, phases, azimuths, polars = masked(present, dict((gain_db, *angles)))
    sign = "a loss in dB, which is positive" if "loss" in gain_db.name else "a path gain in dB, which is negative"
    require(power.max() <= 0, f"{gain_db.name} gives a gain of {power.max():.4g} dB; expected {sign}")
    elevation = polar.name.startswith("elevation")
    phase_rad = _radians(phase.name, phases, unwrapped=True)
    azimuth_rad = _radians(azimuth.name, azimuths)
    zenith = _zenith(polar.name, polars)

    small = [np.abs(values).max() <= _TURN for values in (phases, azimuths)]
    sure = not elevation or (all(small) and present.sum() >= 3 and bool(phases.any()))
    _check_degrees(polar.name, polars[present], _TURN / (4 if elevation else 2), sure=sure)
    spread = len(np.unique(phases[present])) >= _SURE and np.ptp(phases) > 2
    _check_degrees(phase.name, phases[present], _TURN, sure=bool(spread))
    _check_degrees(azimuth.name, azimuths[present], _TURN, sure=False)
    rotation = np.exp((-1j if phase.name.startswith("lag") else 1j) * phase_rad)
    gain = present * 10 ** (power / 20) * rotation
    return TracedPaths(gain, azimuth_rad, zenith, arrival=_arrival(present, *arrival) if arrival else None)
