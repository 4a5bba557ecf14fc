"""A unit cell's response, applied to the field behind a hop, forward and backward.

The hop has already shifted the field by each atom's phase φ. What is left is the factor a(φ)·exp(jδ(φ)). The `table` is
that of `Cell.tables_at`, and the job's scalar is 2π. Conventions are those of `hop_kernels`.
"""

from typing import Any

from .common import add_real, cis, inline, release, scratch
from .simd import (
    advance,
    claim,
    integers,
    lanes,
    load,
    load_complex,
    load_real,
    pointer,
    rint,
    store,
    store_complex,
    zeros,
)

_RESULTS = 4  # vectors that `_look_up` writes


@inline
def _segment(starts: Any, segments: int, angle: Any) -> int:
    """The last one that starts at or before `angle`."""
    first, left = 0, segments
    while left > 1:
        half = left // 2
        first += half * (starts[first + half] <= angle)
        left -= half
    return first


@inline
def _look_up(results: Any, phase: Any, table: Any, segments: int, turn: Any) -> Any:
    """(a, its slope, δ, its slope) for a vector of phases. `results` is scratch memory."""
    width = lanes(turn)
    store(results, 0, phase - rint(phase / turn) * turn)
    for lane in range(width):
        angle = results[lane] + turn if results[lane] < 0 else results[lane]
        row = advance(table, _segment(table, segments, angle))
        past, slope, drift_slope = angle - row[0], row[2 * segments], row[4 * segments]
        results[lane], results[width + lane] = row[segments] + slope * past, slope
        results[2 * width + lane], results[3 * width + lane] = row[3 * segments] + drift_slope * past, drift_slope
    return load(results, 0), load(results, width), load(results, 2 * width), load(results, 3 * width)


def forward(job: Any) -> None:
    """out[d, s, n] = a(phase[d, n]) · exp(jδ(phase[d, n])) · field[d, s, n]."""
    turn, a = job[0], integers(job)
    streams, atoms, segments, table = a[0], a[1], a[2], pointer(a[3], turn)
    field, phase, out = pointer(a[4], turn), pointer(a[5], turn), pointer(a[6], turn)
    owner, results = scratch(_RESULTS, turn)
    while True:
        drop = claim(a)
        if drop < 0:
            break
        for n in range(0, atoms, lanes(turn)):
            left = atoms - n
            amplitude, _, drift, _ = _look_up(results, load_real(phase, drop * atoms + n, left), table, segments, turn)
            c, s = cis(drift / turn)
            c, s = c * amplitude, s * amplitude
            for stream in range(streams):
                at = 2 * ((drop * streams + stream) * atoms + n)
                re, im = load_complex(field, at, left)
                store_complex(out, at, left, re * c - im * s, re * s + im * c)
    release(owner)


def backward(job: Any) -> None:
    """Replace `grad` by the gradient by the field, and add to that by the phases."""
    turn, a = job[0], integers(job)
    streams, atoms, segments, table = a[0], a[1], a[2], pointer(a[3], turn)
    field, phase, grad, by_phase = pointer(a[4], turn), pointer(a[5], turn), pointer(a[6], turn), pointer(a[7], turn)
    owner, results = scratch(_RESULTS, turn)
    while True:
        drop = claim(a)
        if drop < 0:
            break
        for n in range(0, atoms, lanes(turn)):
            left = atoms - n
            phases = load_real(phase, drop * atoms + n, left)
            amplitude, slope, drift, drift_slope = _look_up(results, phases, table, segments, turn)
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
    release(owner)
