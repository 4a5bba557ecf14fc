"""A unit cell's response, applied to the field behind a hop, forward and backward.

The hop has already shifted the field by each atom's phase φ. What is left is the factor a(φ)·exp(jδ(φ)). The `table` is
that of `Cell.tables_at`, and the job's scalar is 2π. Conventions are those of `hop_kernels`.
"""

from typing import Any

from .common import add_real, cis, conj_times, inline, scaled, times
from .simd import (
    advance,
    claimed_items,
    gather,
    is_below,
    lanes,
    load_complex,
    load_real,
    rint,
    sizes_of,
    store_complex,
    tensors_of,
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
    streams, atoms, segments = sizes_of(job, 3)
    table, field, phase, out = tensors_of(job, first=3, count=4)
    for drop in claimed_items(job):
        for n in range(0, atoms, lanes(turn)):
            left = atoms - n
            amplitude, _, drift, _ = _look_up(load_real(phase, drop * atoms + n, left), table, segments, turn)
            response = scaled(cis(drift / turn), amplitude)
            for stream in range(streams):
                at = 2 * ((drop * streams + stream) * atoms + n)
                store_complex(out, at, left, times(response, load_complex(field, at, left)))


def backward(job: Any) -> None:
    """Replace `grad` by the gradient by the field, and add to that by the phases."""
    turn = job[0]
    streams, atoms, segments = sizes_of(job, 3)
    table, field, phase, grad, by_phase = tensors_of(job, first=3, count=5)
    for drop in claimed_items(job):
        for n in range(0, atoms, lanes(turn)):
            left = atoms - n
            phases = load_real(phase, drop * atoms + n, left)
            amplitude, slope, drift, drift_slope = _look_up(phases, table, segments, turn)
            rotation = cis(drift / turn)
            by_amplitude = by_drift = zeros(turn)
            for stream in range(streams):
                at = 2 * ((drop * streams + stream) * atoms + n)
                turned_back = conj_times(rotation, load_complex(grad, at, left))
                along, across = conj_times(load_complex(field, at, left), turned_back)
                by_amplitude = by_amplitude + along
                by_drift = by_drift + across
                store_complex(grad, at, left, scaled(turned_back, amplitude))
            add_real(by_phase, drop * atoms + n, left, by_amplitude * slope + by_drift * amplitude * drift_slope)
