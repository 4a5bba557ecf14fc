"""One hop and the phase shift behind it, forward and backward, without ever storing Ω.

A program owns a block of one drop's points and gathers from all points of the other side, so the backward pass has a
kernel for each side. Lengths are in wavelengths, and `scalars` holds the gap and a source's area.
"""

import triton
import triton.language as tl

from .common import (
    OTHERS,
    POINTS,
    STREAMS,
    TAU,
    cis,
    kernel,
    load_pair,
    others_from,
    own_points,
    store_pair,
    streams_from,
    summed,
)


@triton.jit
def _position(xz: tl.tensor, heights: tl.tensor, index: tl.tensor, count: tl.tensor) -> tuple:
    """Indices past the end repeat the last point, so that no distance is 0."""
    at = tl.minimum(index, count - 1)
    return tl.load(xz + 2 * at), tl.load(heights + at), tl.load(xz + 2 * at + 1)


@triton.jit
def _gathered(
    x: tl.tensor,
    y: tl.tensor,
    z: tl.tensor,
    xz: tl.tensor,
    heights: tl.tensor,
    values: tl.tensor,
    live: tl.tensor,
    count: tl.tensor,
    SIGN: tl.constexpr,
) -> tuple:
    """Σ_i Ω[own, i]/A · values[s, i] and the same with the slope of Ω by Δy, each as (re, im) [STREAMS, 1, POINTS].

    `SIGN` is 1 if the own points are the targets; if they are the sources it is −1, and Ω is conjugated.
    The compiler drops whichever sum is not used.
    """
    re = tl.zeros((STREAMS, 1, POINTS), x.dtype)
    im, slope_re, slope_im = re, re, re
    for first in range(0, count, OTHERS):
        i = others_from(first)
        ox, oy, oz = _position(xz, heights, i, count)
        dx, dy, dz = x - ox, (y - oy) * SIGN, z - oz
        distance = tl.sqrt(dx * dx + dz * dz + dy * dy)
        inverse = 1.0 / distance
        c, s = cis(distance)
        cosine = dy * inverse
        far, near = cosine * inverse, inverse * (1 / TAU)
        wr, wi = far * (near * c + s), far * (near * s - c) * SIGN
        q = 3.0 * far * far - inverse * inverse
        p = far * cosine * TAU - near * q
        dr, di = p * c - q * s, (p * s + q * c) * SIGN
        vr, vi = load_pair(values, i, live & (i < count))
        re += summed(wr * vr - wi * vi, 1)
        im += summed(wr * vi + wi * vr, 1)
        slope_re += summed(dr * vr - di * vi, 1)
        slope_im += summed(dr * vi + di * vr, 1)
    return re, im, slope_re, slope_im


@triton.jit
def _shift(phase: tl.tensor, scalars: tl.tensor, mask: tl.tensor) -> tuple:
    c, s = cis(tl.load(phase, mask, 0.0) * (1 / TAU))
    area = tl.load(scalars + 1)
    return c * area, s * area


@kernel
def forward(
    source_xz: tl.tensor,
    target_xz: tl.tensor,
    scalars: tl.tensor,
    field: tl.tensor,
    phase: tl.tensor,
    source_y: tl.tensor,
    target_y: tl.tensor,
    out: tl.tensor,
    streams: tl.tensor,
    sources: tl.tensor,
    targets: tl.tensor,
) -> None:
    """out[d, s, n] = exp(j·phase[d, n]) · Σ_m Ω[d, n, m] · field[d, s, m]."""
    drop, n = own_points(targets)
    x, y, z = _position(target_xz, target_y + drop * targets, n, targets)
    y += tl.load(scalars)
    for first in range(0, streams, STREAMS):
        live, row = streams_from(first) < streams, drop * streams + streams_from(first)
        re, im, _, _ = _gathered(
            x, y, z, source_xz, source_y + drop * sources, field + 2 * row * sources, live, sources, 1
        )
        c, s = _shift(phase + drop * targets + n, scalars, n < targets)
        store_pair(out, row * targets + n, re * c - im * s, re * s + im * c, live & (n < targets))


@kernel
def to_targets(
    source_xz: tl.tensor,
    target_xz: tl.tensor,
    scalars: tl.tensor,
    field: tl.tensor,
    phase: tl.tensor,
    source_y: tl.tensor,
    target_y: tl.tensor,
    out: tl.tensor,
    grad: tl.tensor,
    before: tl.tensor,
    by_phase: tl.tensor,
    by_target_y: tl.tensor,
    streams: tl.tensor,
    sources: tl.tensor,
    targets: tl.tensor,
    MOVES: tl.constexpr,
) -> None:
    """The gradients by the phases and the targets' offsets, and in `before` that by the field before the shift."""
    drop, n = own_points(targets)
    x, y, z = _position(target_xz, target_y + drop * targets, n, targets)
    y += tl.load(scalars)
    turn, rise = tl.zeros_like(x), tl.zeros_like(x)
    for first in range(0, streams, STREAMS):
        live, row = streams_from(first) < streams, drop * streams + streams_from(first)
        at, mask = row * targets + n, live & (n < targets)
        gr, gi = load_pair(grad, at, mask)
        re, im = load_pair(out, at, mask)
        turn += summed(gi * re - gr * im, 0)
        c, s = _shift(phase + drop * targets + n, scalars, n < targets)
        gr, gi = gr * c + gi * s, gi * c - gr * s
        store_pair(before, at, gr, gi, mask)
        if MOVES:
            values = field + 2 * row * sources
            _, _, re, im = _gathered(x, y, z, source_xz, source_y + drop * sources, values, live, sources, 1)
            rise += summed(gr * re + gi * im, 0)
    tl.store(by_phase + drop * targets + n, turn, n < targets)
    tl.store(by_target_y + drop * targets + n, rise, n < targets)


@kernel
def to_sources(
    source_xz: tl.tensor,
    target_xz: tl.tensor,
    scalars: tl.tensor,
    field: tl.tensor,
    source_y: tl.tensor,
    target_y: tl.tensor,
    before: tl.tensor,
    by_field: tl.tensor,
    by_source_y: tl.tensor,
    streams: tl.tensor,
    sources: tl.tensor,
    targets: tl.tensor,
    MOVES: tl.constexpr,
) -> None:
    """The gradients by the field and the sources' offsets."""
    drop, m = own_points(sources)
    x, y, z = _position(source_xz, source_y + drop * sources, m, sources)
    y -= tl.load(scalars)
    fall = tl.zeros_like(x)
    for first in range(0, streams, STREAMS):
        live, row = streams_from(first) < streams, drop * streams + streams_from(first)
        at, mask, values = row * sources + m, live & (m < sources), before + 2 * row * targets
        re, im, slope_re, slope_im = _gathered(x, y, z, target_xz, target_y + drop * targets, values, live, targets, -1)
        store_pair(by_field, at, re, im, mask)
        if MOVES:
            re, im = load_pair(field, at, mask)
            fall -= summed(slope_re * re + slope_im * im, 0)
    tl.store(by_source_y + drop * sources + m, fall, m < sources)
