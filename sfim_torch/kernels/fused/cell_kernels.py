"""A unit cell's response, applied to the field behind a hop, forward and backward.

The hop has already shifted the field by each atom's phase φ. What is left is the factor a(φ)·exp(jδ(φ)). The `table` is
that of `Cell.tables_at`, and the job's scalar is 2π. Conventions are those of `hop_kernels`.
"""

from typing import Any

from .common import add_real, cis, inline
from .simd import (
    advance,
    claim,
    gather,
    integers,
    is_below,
    lanes,
    load_complex,
    load_real,
    pointer,
    rint,
    store_complex,
    zeros,
)


@inline
def _look_up(phase: Any, table: Any, segments: int, turn: Any) -> Any:
    """(a, its slope, δ, its slope) for a vector of phases."""
    angle = phase - rint(phase / turn) * turn
    angle = angle + is_below(angle, zeros(turn)) * turn
    segment = zeros(turn) + (segments - 1)
    left = segments
    while left > 1:  # a binary search without branches, for the last segment that starts at or before the angle
        half = left // 2
        segment = segment - is_below(angle, gather(table, segment - (half - 1))) * half
        left -= half
    past = angle - gather(table, segment)
    amplitude = gather(advance(table, segments), segment)
    slope = gather(advance(table, 2 * segments), segment)
    drift = gather(advance(table, 3 * segments), segment)
    drift_slope = gather(advance(table, 4 * segments), segment)
    return amplitude + slope * past, slope, drift + drift_slope * past, drift_slope


def forward(job: Any) -> None:
    """out[d, s, n] = a(phase[d, n]) · exp(jδ(phase[d, n])) · field[d, s, n]."""
    turn = job[0]
    a = integers(job)
    streams = a[0]
    atoms = a[1]
    segments = a[2]
    table = pointer(a[3], turn)
    field = pointer(a[4], turn)
    phase = pointer(a[5], turn)
    out = pointer(a[6], turn)
    while True:
        drop = claim(a)
        if drop < 0:
            break
        for n in range(0, atoms, lanes(turn)):
            left = atoms - n
            amplitude, _, drift, _ = _look_up(load_real(phase, drop * atoms + n, left), table, segments, turn)
            c, s = cis(drift / turn)
            c = c * amplitude
            s = s * amplitude
            for stream in range(streams):
                at = 2 * ((drop * streams + stream) * atoms + n)
                re, im = load_complex(field, at, left)
                store_complex(out, at, left, re * c - im * s, re * s + im * c)


def backward(job: Any) -> None:
    """Replace `grad` by the gradient by the field, and add to that by the phases."""
    turn = job[0]
    a = integers(job)
    streams = a[0]
    atoms = a[1]
    segments = a[2]
    table = pointer(a[3], turn)
    field = pointer(a[4], turn)
    phase = pointer(a[5], turn)
    grad = pointer(a[6], turn)
    by_phase = pointer(a[7], turn)
    while True:
        drop = claim(a)
        if drop < 0:
            break
        for n in range(0, atoms, lanes(turn)):
            left = atoms - n
            phases = load_real(phase, drop * atoms + n, left)
            amplitude, slope, drift, drift_slope = _look_up(phases, table, segments, turn)
            c, s = cis(drift / turn)
            by_amplitude = by_drift = zeros(turn)
            for stream in range(streams):
                at = 2 * ((drop * streams + stream) * atoms + n)
                gr, gi = load_complex(grad, at, left)
                turned_re = gr * c + gi * s
                gi = gi * c - gr * s
                gr = turned_re
                re, im = load_complex(field, at, left)
                by_amplitude = by_amplitude + (gr * re + gi * im)
                by_drift = by_drift + (gi * re - gr * im)
                store_complex(grad, at, left, gr * amplitude, gi * amplitude)
            add_real(by_phase, drop * atoms + n, left, by_amplitude * slope + by_drift * amplitude * drift_slope)
