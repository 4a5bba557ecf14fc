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
    segment, left = zeros(turn) + (segments - 1), segments
    while left > 1:  # a binary search without branches, for the last segment that starts at or before the angle
        half = left // 2
        segment = segment - is_below(angle, gather(table, segment - (half - 1))) * half
        left -= half
    past = angle - gather(table, segment)
    amplitude, slope = gather(advance(table, segments), segment), gather(advance(table, 2 * segments), segment)
    drift, drift_slope = gather(advance(table, 3 * segments), segment), gather(advance(table, 4 * segments), segment)
    return amplitude + slope * past, slope, drift + drift_slope * past, drift_slope


def forward(job: Any) -> None:
    """out[d, s, n] = a(phase[d, n]) · exp(jδ(phase[d, n])) · field[d, s, n]."""
    turn, a = job[0], integers(job)
    streams, atoms, segments, table = a[0], a[1], a[2], pointer(a[3], turn)
    field, phase, out = pointer(a[4], turn), pointer(a[5], turn), pointer(a[6], turn)
    while True:
        drop = claim(a)
        if drop < 0:
            break
        for n in range(0, atoms, lanes(turn)):
            left = atoms - n
            amplitude, _, drift, _ = _look_up(load_real(phase, drop * atoms + n, left), table, segments, turn)
            c, s = cis(drift / turn)
            c, s = c * amplitude, s * amplitude
            for stream in range(streams):
                at = 2 * ((drop * streams + stream) * atoms + n)
                re, im = load_complex(field, at, left)
                store_complex(out, at, left, re * c - im * s, re * s + im * c)


def backward(job: Any) -> None:
    """Replace `grad` by the gradient by the field, and add to that by the phases."""
    turn, a = job[0], integers(job)
    streams, atoms, segments, table = a[0], a[1], a[2], pointer(a[3], turn)
    field, phase, grad, by_phase = pointer(a[4], turn), pointer(a[5], turn), pointer(a[6], turn), pointer(a[7], turn)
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
                gr, gi = gr * c + gi * s, gi * c - gr * s
                re, im = load_complex(field, at, left)
                by_amplitude, by_drift = by_amplitude + (gr * re + gi * im), by_drift + (gi * re - gr * im)
                store_complex(grad, at, left, gr * amplitude, gi * amplitude)
            add_real(by_phase, drop * atoms + n, left, by_amplitude * slope + by_drift * amplitude * drift_slope)
