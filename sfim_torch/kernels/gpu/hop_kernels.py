"""One hop and the phase shift behind it, forward and backward, without ever storing Ω.

A program owns a block of one drop's points and gathers from all points of the other side. The forward pass gathers at
the targets, and the backward pass at the sources. Each also sums the slope of Ω, for the gradient by its own side's
offsets. Lengths are in wavelengths, and `scalars` holds the gap and a source's area.
"""

import triton
import triton.language as tl

from .common import (
    POINTS,
    STREAMS,
    TAU,
    cis,
    in_field,
    kernel,
    load_pair,
    own_points,
    packed_points,
    store_pair,
    streams_from,
    summed,
)

_UNROLLED = tl.constexpr(2)


@triton.jit
def _position(xz: tl.tensor, heights: tl.tensor, index: tl.tensor, count: tl.tensor) -> tuple:
    """Indices past the end repeat the last point, so that no distance is 0."""
    at = tl.minimum(index, count - 1)
    return tl.load(xz + 2 * at), tl.load(heights + at), tl.load(xz + 2 * at + 1)


@triton.jit
def _rows(values: tl.tensor, drop: tl.tensor, first: tl.tensor, streams: tl.tensor, count: tl.tensor) -> tl.tensor:
    """Where the streams from `first` on begin in `values` [D, streams, count]. Past the end, the last is repeated."""
    return values + 2 * count * (drop * streams + tl.minimum(streams_from(first), streams - 1))


@triton.jit
def _gathered(
    x: tl.tensor,
    y: tl.tensor,
    z: tl.tensor,
    xz: tl.tensor,
    heights: tl.tensor,
    rows: tl.tensor,
    count: tl.tensor,
    SIGN: tl.constexpr,
) -> tuple:
    """Σ_i Ω[own, i]/A · rows[s, i] and the same with the slope of Ω by Δy, each as (re, im) [STREAMS, POINTS].

    `SIGN` is 1 if the own points are the targets; if they are the sources it is −1, and Ω is conjugated.
    The compiler drops whichever sum is not used. Most of a large step's time is spent in this loop, so it has no
    masks, and each sum is written so that it becomes two fused multiply-adds.
    """
    re = tl.zeros((STREAMS, POINTS), x.dtype)
    im = re
    slope_re = re
    slope_im = re
    for _ in tl.range(count, loop_unroll_factor=_UNROLLED):
        dx = x - tl.load(xz)
        dy = (y - tl.load(heights)) * SIGN
        dz = z - tl.load(xz + 1)
        square = dx * dx + dz * dz + dy * dy
        inverse = tl.rsqrt(square)
        c, s = cis(tl.sqrt(square))
        cosine = dy * inverse
        far = cosine * inverse
        near = inverse * (1 / TAU)
        hop_re = far * (near * c + s)
        hop_im = far * (near * s - c) * SIGN
        q = 3.0 * far * far - inverse * inverse
        p = far * cosine * TAU - near * q
        rise_re = p * c - q * s
        rise_im = (p * s + q * c) * SIGN
        value_re = tl.load(rows)
        value_im = tl.load(rows + 1)
        re = re + hop_re * value_re - hop_im * value_im
        im = im + hop_re * value_im + hop_im * value_re
        slope_re = slope_re + rise_re * value_re - rise_im * value_im
        slope_im = slope_im + rise_re * value_im + rise_im * value_re
        xz += 2
        heights += 1
        rows += 2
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
    slope: tl.tensor,
    streams: tl.tensor,
    sources: tl.tensor,
    targets: tl.tensor,
    MOVES: tl.constexpr,
) -> None:
    """out[d, s, n] = exp(j·phase[d, n]) · Σ_m Ω[d, n, m] · field[d, s, m], and with `MOVES` its `slope` by target_y."""
    drop, n = own_points(targets)
    x, y, z = _position(target_xz, target_y + drop * targets, n, targets)
    y += tl.load(scalars)
    for first in range(0, streams, STREAMS):
        rows = _rows(field, drop, first, streams, sources)
        re, im, slope_re, slope_im = _gathered(x, y, z, source_xz, source_y + drop * sources, rows, sources, 1)
        c, s = _shift(phase + drop * targets + n, scalars, n < targets)
        at, mask = in_field(drop, first, n, streams, targets)
        store_pair(out, at, re * c - im * s, re * s + im * c, mask)
        if MOVES:
            store_pair(slope, at, slope_re * c - slope_im * s, slope_re * s + slope_im * c, mask)


@kernel
def to_targets(
    scalars: tl.tensor,
    phase: tl.tensor,
    out: tl.tensor,
    slope: tl.tensor,
    grad: tl.tensor,
    before: tl.tensor,
    by_phase: tl.tensor,
    by_target_y: tl.tensor,
    streams: tl.tensor,
    targets: tl.tensor,
    MOVES: tl.constexpr,
) -> None:
    """The gradients by the phases and the targets' offsets, and in `before` that by the field before the shift."""
    drop, n = own_points(targets)
    c, s = _shift(phase + drop * targets + n, scalars, n < targets)
    turn = tl.zeros_like(c)
    rise = tl.zeros_like(c)
    mask = n < targets
    for stream in range(streams):
        at = (drop * streams + stream) * targets + n
        gr, gi = load_pair(grad, at, mask)
        re, im = load_pair(out, at, mask)
        turn += gi * re - gr * im
        store_pair(before, at, gr * c + gi * s, gi * c - gr * s, mask)
        if MOVES:
            re, im = load_pair(slope, at, mask)
            rise += gr * re + gi * im
    tl.store(by_phase + drop * targets + n, turn, mask)
    tl.store(by_target_y + drop * targets + n, rise, mask)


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
    drops: tl.tensor,
    streams: tl.tensor,
    sources: tl.tensor,
    targets: tl.tensor,
    MOVES: tl.constexpr,
    PACKED: tl.constexpr,
) -> None:
    """The gradients by the field and the sources' offsets."""
    if PACKED:
        drop, m = packed_points(drops, sources)
    else:
        drop, m = own_points(sources)
    x, y, z = _position(source_xz, source_y + drop * sources, m, sources)
    y -= tl.load(scalars)
    fall = tl.zeros_like(x)
    for first in range(0, streams, STREAMS):
        rows = _rows(before, drop, first, streams, targets)
        re, im, slope_re, slope_im = _gathered(x, y, z, target_xz, target_y + drop * targets, rows, targets, -1)
        at, mask = in_field(drop, first, m, streams, sources)
        store_pair(by_field, at, re, im, mask)
        if MOVES:
            re, im = load_pair(field, at, mask)
            fall -= summed(slope_re * re + slope_im * im, 0)
    tl.store(by_source_y + drop * sources + m, fall, m < sources)
