"""The layouts and conventions of Sionna RT."""

import math
from typing import Any

import numpy as np

from ..exceptions import require, warn
from ..files.arrays import Arrays, numbers, reshaped
from .native import check_radians
from .traced import (
    TracedPaths,
    arrival_names,
    attributes_of,
    chosen_transmitter,
    lacks_travel_phase,
    masked,
    stated_frequency,
)

_CIR = "save a and tau from paths.cir(normalize_delays=False, out_type='numpy')"
_ONE_ANTENNA = "trace with one antenna at each end (num_rows=1, num_cols=1, one polarization)"
_ARRIVAL = ("phi_r", "theta_r")


def arrays_of(paths: Any) -> dict[str, Any]:
    """The fields of a `Paths` object. Only its private `_frequency` says what it was traced at."""
    try:
        a, tau = paths.cir(normalize_delays=False, out_type="numpy")
    except TypeError:  # up to Sionna 0.19 this is a property of the object
        before = paths.normalize_delays
        paths.normalize_delays = False
        a, tau = paths.cir()
        paths.normalize_delays = before
    angles = attributes_of(paths, "theta_t", "phi_t", *_ARRIVAL)
    return {"a": a, "tau": tau, **angles, "frequency_hz": attributes_of(paths, "_frequency").get("_frequency", 0)}


def _amplitudes(arrays: Arrays, tau: np.ndarray) -> np.ndarray:
    """`a` as [receivers, transmitters, paths]."""
    a = numbers(arrays, "a", complex_=True, nan=True)
    require(a.size, "it holds no paths")
    if arrays["a"].dtype.kind != "c" and a.size >= 2 * tau.size and 2 in (a.shape[0], a.shape[-1]):
        pair_first = a.shape[0] == 2 and (a.shape[-1] != 2 or a.shape[1] == len(tau))
        real, imaginary = a if pair_first else np.moveaxis(a, -1, 0)
        a = real + 1j * imaginary
    if a.ndim == 7 or (tau.ndim in (4, 6) and a.ndim >= 4 and len(a) == 1):
        require(len(a) == 1, f"a has shape {list(a.shape)}, with a batch of {len(a)} first; save one of them")
        a = a[0]
    require(a.ndim >= 2, "a has one axis, so receivers and paths cannot be told apart; save it unsqueezed")
    single = f"a has shape {list(a.shape)}; {_ONE_ANTENNA}"
    if a.ndim < 5:
        require(a.size == tau.size, single)
        return a.reshape(len(a), -1, a.shape[-1])
    require(a.ndim <= 6 and a.shape[1] == 1 and a.shape[3] == 1, single)
    if a.ndim == 6 and a.shape[5] > 1:
        warn(f"a has {a.shape[5]} time steps; the first is used")
    return a.reshape(*a.shape[:5], -1)[:, 0, :, 0, :, 0]


def sionna_paths(arrays: Arrays, transmitter: int | None, carrier_hz: float, arrivals: bool) -> TracedPaths:
    """`a` is the baseband amplitude, `theta_t` the zenith angle, and padding has `tau` < 0."""
    a = _amplitudes(arrays, numbers(arrays, "tau", nan=True))
    index = chosen_transmitter(range(a.shape[1]), transmitter)
    axes = "[receivers, transmitters, paths]"
    names = ["tau", "phi_t", "theta_t", *arrival_names(arrays, _ARRIVAL, arrivals)]
    fields = {"a": a} | {name: reshaped(numbers(arrays, name, nan=True), name, a.shape, axes) for name in names}
    fields = {name: value[:, index] for name, value in fields.items()}
    blank = np.isnan(fields["a"]) & np.isnan(fields["tau"])
    present = (fields["a"] != 0) & ~(fields["tau"] < 0) & ~blank
    gain, delay, *angles = masked(present, fields)
    normalized = present.any() and (np.where(present, delay, np.inf).min(1)[present.any(1)] == 0).all()
    require(not normalized, f"tau starts at 0, so the phases of a are shifted; {_CIR}")
    stated = stated_frequency(arrays)
    require(
        not lacks_travel_phase(gain, delay, stated or carrier_hz),
        f"the first arrivals in a are real, so it is paths.a or comes from the default cir(), and lacks the phase "
        f"that the waves gain on their way; {_CIR}",
    )
    for name, angle in zip(names[1:], angles, strict=True):
        check_radians(angle, name)
        polar = angle.min() > -1e-3 and angle.max() < math.pi + 1e-3
        require(polar or name.startswith("phi"), f"{name} must lie from 0 to π, from the zenith")
    azimuth, zenith, *arrival = angles
    return TracedPaths(gain, azimuth, zenith, delay, stated, arrival=(arrival[0], arrival[1]) if arrival else None)
