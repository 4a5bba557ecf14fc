"""One hop and the phase shift behind it, forward and backward, without ever storing Ω.

Lengths are in wavelengths. The job's scalars are the gap, the area, and the ratio that turns offsets into such lengths.
Tensors arrive as addresses of contiguous memory, 0 for one that is absent.
A work item is one of `parts` slices of one drop's atoms. Each builds Ω a tile at a time in the L1 cache
and applies it to every stream that is not zero, so a user who is switched off costs nothing.
A rigid hop takes its tiles from `matrix`, laid out [block, atom, re/im, lane].
"""

from typing import Any

import numpy as np

from .common import TAU, add_real, cis, clear, inline, release, scratch
from .simd import (
    advance,
    claim,
    integers,
    lanes,
    load,
    load_complex,
    load_real,
    pointer,
    sqrt,
    store,
    store_complex,
    total,
    zeros,
)

_TILE = 64


@inline
def _distance(x: Any, y: Any, z: Any, xz: Any, heights: Any, i: int) -> Any:
    dx = x - xz[2 * i]
    dy = y - heights[i]
    dz = z - xz[2 * i + 1]
    return sqrt(dx * dx + dz * dz + dy * dy)


@inline
def _build(tile: Any, slopes: Any, atoms: Any, xz: Any, heights: Any, count: int, sign: float, like: Any) -> None:
    """Ω/A between a vector of `atoms` (x, y, z) and `count` others; with `sign` −1, also its `slopes` by Δy.

    `sign` is 1 if the vector holds the targets, −1 if the sources. The square root runs two entries ahead
    and the sine one, since a single chain from position to entry is too long for the processor to overlap.
    """
    x, y, z = atoms
    width = lanes(like)
    last = count - 1
    distance = _distance(x, y, z, xz, heights, 0)
    inverse = 1.0 / distance
    c, s = cis(distance)
    distance = _distance(x, y, z, xz, heights, min(1, last))
    for i in range(count):
        cosine = (y - heights[i] if sign > 0 else heights[i] - y) * inverse
        far = cosine * inverse
        near = inverse * (1 / TAU)
        store(tile, 2 * width * i, far * (near * c + s))
        store(tile, 2 * width * i + width, far * (near * s - c))
        if sign < 0:
            im = 3.0 * far * far - inverse * inverse
            re = TAU * far * cosine - near * im
            store(slopes, 2 * width * i, re * c - im * s)
            store(slopes, 2 * width * i + width, re * s + im * c)
        inverse = 1.0 / distance
        c, s = cis(distance)
        distance = _distance(x, y, z, xz, heights, min(i + 2, last))


@inline
def _live_streams(field: Any, streams: int, atoms: int, live: Any) -> int:
    """List in `live` the streams of one drop that are not all zero, and count them."""
    count = 0
    for stream in range(streams):
        for i in range(2 * atoms * stream, 2 * atoms * (stream + 1)):
            if field[i] != 0:
                live[count] = stream
                count += 1
                break
    return count


@inline
def _accumulate(sums: Any, tile: Any, values: Any, count: int, sign: float, like: Any) -> None:
    """sums += Σ_i tile[i]·values[i], with the tile conjugated if `sign` is −1."""
    width = lanes(like)
    rr = load(sums, 0)
    ri = load(sums, width)
    ii = zeros(like)
    ir = zeros(like)
    for i in range(count):
        re = load(tile, 2 * width * i)
        im = load(tile, 2 * width * i + width)
        rr = rr + re * values[2 * i]
        ri = ri + re * values[2 * i + 1]
        ir = ir + im * values[2 * i]
        ii = ii + im * values[2 * i + 1]
    store(sums, 0, rr - sign * ii)
    store(sums, width, ri + sign * ir)


@inline
def _rise(rises: Any, slopes: Any, inputs: Any, first: Any, second: Any, count: int, like: Any) -> Any:
    """rises[i] += Re(slopes[i] · Σ_s conj(g_s[i]) · inputs[s]) for two streams g_s; gives the sum over i."""
    width = lanes(like)
    whole = zeros(like)
    ar = load(inputs, 0)
    ai = load(inputs, width)
    br = load(inputs, 2 * width)
    bi = load(inputs, 3 * width)
    for i in range(count):
        re = ar * first[2 * i] + ai * first[2 * i + 1] + br * second[2 * i] + bi * second[2 * i + 1]
        im = ai * first[2 * i] - ar * first[2 * i + 1] + bi * second[2 * i] - br * second[2 * i + 1]
        rise = load(slopes, 2 * width * i) * re - load(slopes, 2 * width * i + width) * im
        store(rises, width * i, load(rises, width * i) + rise)
        whole = whole + rise
    return whole


@inline
def _heights(heights: Any, offsets: int, drop: int, count: int, ratio: Any) -> None:
    """Write one drop's `offsets` times `ratio` into `heights`; zeros if there are none."""
    for n in range(0, count, lanes(ratio)):
        y = load_real(pointer(offsets, ratio), drop * count + n, count - n) * ratio if offsets else zeros(ratio)
        store(heights, n, y)


def forward(job: Any) -> None:
    """out[d, s, n] = exp(j·phase[d, n]) · Σ_m Ω[d, n, m] · field[d, s, m]."""
    gap = job[0]
    area = job[1]
    ratio = job[2]
    a = integers(job)
    streams = a[0]
    sources = a[1]
    targets = a[2]
    parts = a[3]
    source_xz = a[4]
    target_xz = a[5]
    matrix = a[6]
    field = a[7]
    phase = a[8]
    source_y = a[9]
    target_y = a[10]
    out = a[11]
    width = lanes(gap)
    blocks = (targets + width - 1) // width
    owner, built = scratch(2 * _TILE + 2 * streams + sources // width + 1, gap)
    sums = advance(built, 2 * _TILE * width)
    sy = advance(sums, 2 * streams * width)
    live = np.empty(streams, np.intp)
    sxz = pointer(source_xz, gap)
    txz = pointer(target_xz, gap)
    while True:
        item = claim(a)
        if item < 0:
            break
        drop = item // parts
        part = item % parts
        x = advance(pointer(field, gap), 2 * drop * streams * sources)
        _heights(sy, source_y, drop, sources, ratio)
        active = _live_streams(x, streams, sources, live)
        for block in range(part * blocks // parts, (part + 1) * blocks // parts):
            n = block * width
            left = targets - n
            tx, tz = load_complex(txz, 2 * n, left)
            ty = zeros(gap) + gap
            if target_y:
                ty = ty + load_real(pointer(target_y, gap), drop * targets + n, left) * ratio
            clear(sums, 2 * streams, gap)
            for start in range(0, sources if active else 0, _TILE):
                count = min(_TILE, sources - start)
                tile = built
                if matrix:
                    tile = advance(pointer(matrix, gap), 2 * width * (block * sources + start))
                else:
                    _build(built, built, (tx, ty, tz), advance(sxz, 2 * start), advance(sy, start), count, 1.0, gap)
                for j in range(active):
                    values = advance(x, 2 * (live[j] * sources + start))
                    _accumulate(advance(sums, 2 * width * live[j]), tile, values, count, 1.0, gap)
            c, s = cis(load_real(pointer(phase, gap), drop * targets + n, left) * (1 / TAU))
            c = c * area
            s = s * area
            for stream in range(streams):
                re = load(sums, 2 * width * stream)
                im = load(sums, 2 * width * stream + width)
                at = 2 * ((drop * streams + stream) * targets + n)
                store_complex(pointer(out, gap), at, left, re * c - im * s, re * s + im * c)
    release(owner)


@inline
def _through_phase(
    grad: Any, out: Any, phase: Any, streams: int, targets: int, area: Any, before: Any, by_phase: Any
) -> None:
    """Carry one drop's gradient back through the phase shift, and add to the gradient by the phases."""
    for n in range(0, targets, lanes(area)):
        left = targets - n
        c, s = cis(load_real(phase, n, left) * (1 / TAU))
        c = c * area
        s = s * area
        turn = zeros(area)
        for stream in range(streams):
            at = 2 * (stream * targets + n)
            gr, gi = load_complex(grad, at, left)
            re, im = load_complex(out, at, left)
            turn = turn + (gi * re - gr * im)
            store_complex(before, at, left, gr * c + gi * s, gi * c - gr * s)
        add_real(by_phase, n, left, turn)


def backward(job: Any) -> None:
    """The gradients of `forward`. Those by phase and by target offset are [drop, part, atom].

    Those by the phases and the offsets are added to what is there.
    """
    gap = job[0]
    area = job[1]
    ratio = job[2]
    a = integers(job)
    streams = a[0]
    sources = a[1]
    targets = a[2]
    parts = a[3]
    source_xz = a[4]
    target_xz = a[5]
    matrix = a[6]
    field = a[7]
    phase = a[8]
    source_y = a[9]
    target_y = a[10]
    out = a[11]
    grad = a[12]
    by_field = a[13]
    by_phase = a[14]
    by_source_y = a[15]
    by_target_y = a[16]
    width = lanes(gap)
    moves = by_source_y | by_target_y
    blocks = (sources + width - 1) // width
    owner, built = scratch(4 * _TILE + 4 * streams + 2 + targets + (2 * streams + 1) * (targets // width + 1), gap)
    slopes = advance(built, 2 * _TILE * width)
    sums = advance(slopes, 2 * _TILE * width)
    inputs = advance(sums, 2 * streams * width)
    rises = advance(inputs, 2 * (streams + 1) * width)
    ty = advance(rises, targets * width)
    g = advance(ty, (targets // width + 1) * width)
    live = np.empty(streams, np.intp)
    sxz = pointer(source_xz, gap)
    txz = pointer(target_xz, gap)
    while True:
        item = claim(a)
        if item < 0:
            break
        drop = item // parts
        part = item % parts
        here = 2 * drop * streams * targets
        _through_phase(
            advance(pointer(grad, gap), here),
            advance(pointer(out, gap), here),
            advance(pointer(phase, gap), drop * targets),
            streams,
            targets,
            area,
            g,
            advance(pointer(by_phase, gap), item * targets),
        )
        active = _live_streams(g, streams, targets, live)
        _heights(ty, target_y, drop, targets, ratio)
        if moves:
            clear(rises, targets, gap)
        for block in range(part * blocks // parts, (part + 1) * blocks // parts):
            m = block * width
            left = sources - m
            sx, sz = load_complex(sxz, 2 * m, left)
            sy = zeros(gap) - gap
            if source_y:
                sy = sy + load_real(pointer(source_y, gap), drop * sources + m, left) * ratio
            for j in range(active):
                at = 2 * ((drop * streams + live[j]) * sources + m)
                re, im = load_complex(pointer(field, gap), at, left)
                store(inputs, 2 * width * j, re)
                store(inputs, 2 * width * j + width, im)
            clear(advance(inputs, 2 * width * active), 2, gap)  # the partner of an odd stream
            clear(sums, 2 * streams, gap)
            fall = zeros(gap)
            for start in range(0, targets if active else 0, _TILE):
                count = min(_TILE, targets - start)
                tile = built
                if matrix:
                    tile = advance(pointer(matrix, gap), 2 * width * (block * targets + start))
                else:
                    _build(built, slopes, (sx, sy, sz), advance(txz, 2 * start), advance(ty, start), count, -1.0, gap)
                for j in range(active):
                    values = advance(g, 2 * (live[j] * targets + start))
                    _accumulate(advance(sums, 2 * width * live[j]), tile, values, count, -1.0, gap)
                for j in range(0, active if moves else 0, 2):
                    first = advance(g, 2 * (live[j] * targets + start))
                    second = advance(g, 2 * (live[min(j + 1, active - 1)] * targets + start))
                    pair = advance(inputs, 2 * width * j)
                    fall = fall - _rise(advance(rises, width * start), slopes, pair, first, second, count, gap)
            for stream in range(streams):
                re = load(sums, 2 * width * stream)
                im = load(sums, 2 * width * stream + width)
                at = 2 * ((drop * streams + stream) * sources + m)
                store_complex(pointer(by_field, gap), at, left, re, im)
            if by_source_y:
                add_real(pointer(by_source_y, gap), drop * sources + m, left, fall * ratio)
        if by_target_y:
            row = advance(pointer(by_target_y, gap), item * targets)
            for n in range(targets):
                row[n] += total(load(rises, width * n)) * ratio
    release(owner)
