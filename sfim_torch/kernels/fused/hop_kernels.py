"""One hop and the phase shift behind it, forward and backward, without ever storing Ω.

Lengths are in wavelengths. The job's scalars are the gap, the area, and the ratio that turns offsets into such lengths.
Tensors arrive as addresses of contiguous memory, 0 for one that is absent.
A work item is one of `parts` slices of one drop's atoms. Each builds Ω a tile at a time in the L1 cache
and applies it to every stream that is not zero, so a user who is switched off costs nothing.
A rigid hop takes its tiles from `matrix`, laid out [block, atom, re/im, lane].
"""

from typing import Any

import numpy as np

from .common import (
    TAU,
    add_real,
    cis,
    clear,
    conj_times,
    inline,
    load_pair,
    release,
    scaled,
    scratch,
    store_pair,
    times,
)
from .simd import (
    advance,
    claimed_items,
    is_given,
    lanes,
    load,
    load_complex,
    load_real,
    sizes_of,
    sqrt,
    store,
    store_complex,
    tensors_of,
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
def _build(tile: Any, slopes: Any, atoms: Any, xz: Any, heights: Any, count: int, sign: float) -> None:
    """Ω/A between a vector of `atoms` (x, y, z) and `count` others; with `sign` −1, also its `slopes` by Δy.

    `sign` is 1 if the vector holds the targets, −1 if the sources. The square root runs two entries ahead
    and the sine one, since a single chain from position to entry is too long for the processor to overlap.
    """
    x, y, z = atoms
    last = count - 1
    distance = _distance(x, y, z, xz, heights, 0)
    inverse = 1.0 / distance
    c, s = cis(distance)
    distance = _distance(x, y, z, xz, heights, min(1, last))
    for i in range(count):
        cosine = (y - heights[i] if sign > 0 else heights[i] - y) * inverse
        far = cosine * inverse
        near = inverse * (1 / TAU)
        store_pair(tile, i, (far * (near * c + s), far * (near * s - c)))
        if sign < 0:
            im = 3.0 * far * far - inverse * inverse
            re = TAU * far * cosine - near * im
            store_pair(slopes, i, times((re, im), (c, s)))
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
def _accumulate(sums: Any, tile: Any, values: Any, count: int, sign: float) -> None:
    """sums += Σ_i tile[i]·values[i], with the tile conjugated if `sign` is −1."""
    rr, ri = load_pair(sums, 0)
    ii = ir = zeros(sums[0])
    for i in range(count):
        re, im = load_pair(tile, i)
        rr = rr + re * values[2 * i]
        ri = ri + re * values[2 * i + 1]
        ir = ir + im * values[2 * i]
        ii = ii + im * values[2 * i + 1]
    store_pair(sums, 0, (rr - sign * ii, ri + sign * ir))


@inline
def _rise(rises: Any, slopes: Any, inputs: Any, first: Any, second: Any, count: int) -> Any:
    """rises[i] += Re(slopes[i] · Σ_s conj(g_s[i]) · inputs[s]) for two streams g_s; gives the sum over i."""
    width = lanes(rises[0])
    whole = zeros(rises[0])
    ar, ai = load_pair(inputs, 0)
    br, bi = load_pair(inputs, 1)
    for i in range(count):
        re = ar * first[2 * i] + ai * first[2 * i + 1] + br * second[2 * i] + bi * second[2 * i + 1]
        im = ai * first[2 * i] - ar * first[2 * i + 1] + bi * second[2 * i] - br * second[2 * i + 1]
        rise, _ = times(load_pair(slopes, i), (re, im))
        store(rises, width * i, load(rises, width * i) + rise)
        whole = whole + rise
    return whole


@inline
def _heights(heights: Any, offsets: Any, drop: int, count: int, ratio: Any) -> None:
    """Write one drop's `offsets` times `ratio` into `heights`; zeros if there are none."""
    for n in range(0, count, lanes(ratio)):
        y = load_real(offsets, drop * count + n, count - n) * ratio if is_given(offsets) else zeros(ratio)
        store(heights, n, y)


def forward(job: Any) -> None:
    """out[d, s, n] = exp(j·phase[d, n]) · Σ_m Ω[d, n, m] · field[d, s, m]."""
    gap = job[0]
    area = job[1]
    ratio = job[2]
    streams, sources, targets, parts = sizes_of(job, 4)
    source_xz, target_xz, matrix, field, phase, source_y, target_y, out = tensors_of(job, first=4, count=8)
    width = lanes(gap)
    blocks = (targets + width - 1) // width
    owner, built = scratch(2 * _TILE + 2 * streams + sources // width + 1, gap)
    sums = advance(built, 2 * _TILE * width)
    sy = advance(sums, 2 * streams * width)
    live = np.empty(streams, np.intp)
    for item in claimed_items(job):
        drop, part = divmod(item, parts)
        incoming = advance(field, 2 * drop * streams * sources)
        _heights(sy, source_y, drop, sources, ratio)
        active = _live_streams(incoming, streams, sources, live)
        for block in range(part * blocks // parts, (part + 1) * blocks // parts):
            n = block * width
            left = targets - n
            tx, tz = load_complex(target_xz, 2 * n, left)
            ty = zeros(gap) + gap
            if is_given(target_y):
                ty = ty + load_real(target_y, drop * targets + n, left) * ratio
            clear(sums, 2 * streams)
            for start in range(0, sources if active else 0, _TILE):
                count = min(_TILE, sources - start)
                tile = built
                if is_given(matrix):
                    tile = advance(matrix, 2 * width * (block * sources + start))
                else:
                    _build(built, built, (tx, ty, tz), advance(source_xz, 2 * start), advance(sy, start), count, 1.0)
                for j in range(active):
                    values = advance(incoming, 2 * (live[j] * sources + start))
                    _accumulate(advance(sums, 2 * width * live[j]), tile, values, count, 1.0)
            shift = scaled(cis(load_real(phase, drop * targets + n, left) * (1 / TAU)), area)
            for stream in range(streams):
                at = 2 * ((drop * streams + stream) * targets + n)
                store_complex(out, at, left, times(load_pair(sums, stream), shift))
    release(owner)


@inline
def _through_phase(job: Any, drop: int, before: Any, by_phase: Any) -> None:
    """Carry one drop's gradient back through the phase shift into `before`, and add to the gradient by the phases."""
    area = job[1]
    streams, _, targets = sizes_of(job, 3)
    phase, _, _, out, grad = tensors_of(job, first=8, count=5)
    of_drop = 2 * drop * streams * targets
    for n in range(0, targets, lanes(area)):
        left = targets - n
        shift = scaled(cis(load_real(phase, drop * targets + n, left) * (1 / TAU)), area)
        turn = zeros(area)
        for stream in range(streams):
            at = 2 * (stream * targets + n)
            by_out = load_complex(grad, of_drop + at, left)
            turn = turn + conj_times(load_complex(out, of_drop + at, left), by_out)[1]
            store_complex(before, at, left, conj_times(shift, by_out))
        add_real(by_phase, n, left, turn)


def backward(job: Any) -> None:
    """The gradients of `forward`. Those by phase and by target offset are [drop, part, atom].

    Those by the phases and the offsets are added to what is there.
    """
    gap = job[0]
    ratio = job[2]
    streams, sources, targets, parts = sizes_of(job, 4)
    source_xz, target_xz, matrix, field, _, source_y, target_y = tensors_of(job, first=4, count=7)
    by_field, by_phase, by_source_y, by_target_y = tensors_of(job, first=13, count=4)
    width = lanes(gap)
    moves = is_given(by_source_y) or is_given(by_target_y)
    blocks = (sources + width - 1) // width
    owner, built = scratch(4 * _TILE + 4 * streams + 2 + targets + (2 * streams + 1) * (targets // width + 1), gap)
    slopes = advance(built, 2 * _TILE * width)
    sums = advance(slopes, 2 * _TILE * width)
    inputs = advance(sums, 2 * streams * width)
    rises = advance(inputs, 2 * (streams + 1) * width)
    ty = advance(rises, targets * width)
    before = advance(ty, (targets // width + 1) * width)
    live = np.empty(streams, np.intp)
    for item in claimed_items(job):
        drop, part = divmod(item, parts)
        _through_phase(job, drop, before, advance(by_phase, item * targets))
        active = _live_streams(before, streams, targets, live)
        _heights(ty, target_y, drop, targets, ratio)
        if moves:
            clear(rises, targets)
        for block in range(part * blocks // parts, (part + 1) * blocks // parts):
            m = block * width
            left = sources - m
            sx, sz = load_complex(source_xz, 2 * m, left)
            sy = zeros(gap) - gap
            if is_given(source_y):
                sy = sy + load_real(source_y, drop * sources + m, left) * ratio
            for j in range(active):
                at = 2 * ((drop * streams + live[j]) * sources + m)
                store_pair(inputs, j, load_complex(field, at, left))
            clear(advance(inputs, 2 * width * active), 2)  # the partner of an odd stream
            clear(sums, 2 * streams)
            fall = zeros(gap)
            for start in range(0, targets if active else 0, _TILE):
                count = min(_TILE, targets - start)
                tile = built
                if is_given(matrix):
                    tile = advance(matrix, 2 * width * (block * targets + start))
                else:
                    _build(built, slopes, (sx, sy, sz), advance(target_xz, 2 * start), advance(ty, start), count, -1.0)
                for j in range(active):
                    values = advance(before, 2 * (live[j] * targets + start))
                    _accumulate(advance(sums, 2 * width * live[j]), tile, values, count, -1.0)
                for j in range(0, active if moves else 0, 2):
                    first = advance(before, 2 * (live[j] * targets + start))
                    second = advance(before, 2 * (live[min(j + 1, active - 1)] * targets + start))
                    pair = advance(inputs, 2 * width * j)
                    fall = fall - _rise(advance(rises, width * start), slopes, pair, first, second, count)
            for stream in range(streams):
                at = 2 * ((drop * streams + stream) * sources + m)
                store_complex(by_field, at, left, load_pair(sums, stream))
            if is_given(by_source_y):
                add_real(by_source_y, drop * sources + m, left, fall * ratio)
        if is_given(by_target_y):
            row = advance(by_target_y, item * targets)
            for n in range(targets):
                row[n] += total(load(rises, width * n)) * ratio
    release(owner)
