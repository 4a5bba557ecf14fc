"""From the responses at a few nodes to what is received on every tone, forward and backward.

The tensors are those of `interpolation.on_tones`, with the tones last: a vector holds neighbouring tones.
"""

from typing import Any

from .common import inline, release, scratch
from .simd import advance, claim, integers, lanes, load, load_complex, pointer, store, store_complex, total, zeros


@inline
def _gather(rows: Any, source: Any, count: int, tones: int, first: int, like: Any) -> None:
    """The vector of tones from `first` of each of `count` complex rows, as (re, im)."""
    for row in range(count):
        re, im = load_complex(source, 2 * (row * tones + first), tones - first)
        store(rows, 2 * lanes(like) * row, re)
        store(rows, 2 * lanes(like) * row + lanes(like), im)


@inline
def _row(rows: Any, row: int, like: Any) -> Any:
    return load(rows, 2 * lanes(like) * row), load(rows, 2 * lanes(like) * row + lanes(like))


@inline
def _add(rows: Any, row: int, re: Any, im: Any, like: Any) -> None:
    before = _row(rows, row, like)
    store(rows, 2 * lanes(like) * row, before[0] + re)
    store(rows, 2 * lanes(like) * row + lanes(like), before[1] + im)


@inline
def _clear(rows: Any, count: int, like: Any) -> None:
    for part in range(2 * count):
        store(rows, lanes(like) * part, zeros(like))


@inline
def _channel(responses: Any, weights: Any, gains: Any, antenna: int, a: Any, like: Any) -> Any:
    """From one antenna to the receiver whose `responses` and gathered `gains` these are."""
    paths, antennas, nodes = a[1], a[2], a[3]
    re = im = zeros(like)
    for path in range(paths):
        at, rr = advance(responses, 2 * nodes * (path * antennas + antenna)), zeros(like)
        ri = ir = ii = rr
        for node in range(nodes):
            wr, wi = _row(weights, node, like)
            rr, ri = rr + wr * at[2 * node], ri + wr * at[2 * node + 1]
            ir, ii = ir + wi * at[2 * node], ii + wi * at[2 * node + 1]
        gr, gi = _row(gains, path, like)
        pr = rr - ii
        pi = ri + ir
        re, im = re + (gr * pr - gi * pi), im + (gr * pi + gi * pr)
    return re, im


def forward(job: Any) -> None:
    """out[d, k, s, f] = Σ_m excitation[d, s, m, f] Σ_i gains[d, k, i, f] Σ_q weights[q, f] responses[d, k, i, m, q]."""
    like, a = job[0], integers(job)
    users, paths, antennas, nodes, streams, tones = a[0], a[1], a[2], a[3], a[4], a[5]
    pair = 2 * lanes(like)
    owner, weights = scratch(2 * (nodes + paths + streams * antennas + streams), like)
    gains = advance(weights, pair * nodes)
    fed = advance(gains, pair * paths)
    sums = advance(fed, pair * streams * antennas)
    while True:
        drop = claim(a)
        if drop < 0:
            break
        for first in range(0, tones, lanes(like)):
            _gather(weights, pointer(a[6], like), nodes, tones, first, like)
            excitation = advance(pointer(a[9], like), 2 * drop * streams * antennas * tones)
            _gather(fed, excitation, streams * antennas, tones, first, like)
            for row in range(drop * users, (drop + 1) * users):
                _gather(gains, advance(pointer(a[8], like), 2 * row * paths * tones), paths, tones, first, like)
                responses = advance(pointer(a[7], like), 2 * row * paths * antennas * nodes)
                _clear(sums, streams, like)
                for antenna in range(antennas):
                    hr, hi = _channel(responses, weights, gains, antenna, a, like)
                    for stream in range(streams):
                        xr, xi = _row(fed, stream * antennas + antenna, like)
                        _add(sums, stream, hr * xr - hi * xi, hr * xi + hi * xr, like)
                for stream in range(streams):
                    re, im = _row(sums, stream, like)
                    at = 2 * ((row * streams + stream) * tones + first)
                    store_complex(pointer(a[10], like), at, tones - first, re, im)
    release(owner)


@inline
def _to_nodes(sums: Any, weights: Any, gains: Any, antenna: int, re: Any, im: Any, a: Any, like: Any) -> None:
    """The adjoint of `_channel`, added to one receiver's `sums`."""
    paths, antennas, nodes = a[1], a[2], a[3]
    for path in range(paths):
        gr, gi = _row(gains, path, like)
        ur, ui = gr * re + gi * im, gr * im - gi * re
        for node in range(nodes):
            wr, wi = _row(weights, node, like)
            _add(sums, (path * antennas + antenna) * nodes + node, wr * ur + wi * ui, wr * ui - wi * ur, like)


def backward(job: Any) -> None:
    """The gradients of `forward` by the responses and by the excitation."""
    like, a = job[0], integers(job)
    users, paths, antennas, nodes, streams, tones = a[0], a[1], a[2], a[3], a[4], a[5]
    pair, feeds, each = 2 * lanes(like), streams * antennas, paths * antennas * nodes
    owner, weights = scratch(2 * (nodes + paths + 2 * feeds + streams + users * each), like)
    gains = advance(weights, pair * nodes)
    fed = advance(gains, pair * paths)
    by_fed = advance(fed, pair * feeds)
    grad = advance(by_fed, pair * feeds)
    sums = advance(grad, pair * streams)
    while True:
        drop = claim(a)
        if drop < 0:
            break
        _clear(sums, users * each, like)
        for first in range(0, tones, lanes(like)):
            _gather(weights, pointer(a[6], like), nodes, tones, first, like)
            _gather(fed, advance(pointer(a[9], like), 2 * drop * feeds * tones), feeds, tones, first, like)
            _clear(by_fed, feeds, like)
            for user in range(users):
                row = drop * users + user
                _gather(gains, advance(pointer(a[8], like), 2 * row * paths * tones), paths, tones, first, like)
                _gather(grad, advance(pointer(a[10], like), 2 * row * streams * tones), streams, tones, first, like)
                for antenna in range(antennas):
                    hr, hi = _channel(advance(pointer(a[7], like), 2 * row * each), weights, gains, antenna, a, like)
                    re = im = zeros(like)
                    for stream in range(streams):
                        gr, gi = _row(grad, stream, like)
                        xr, xi = _row(fed, stream * antennas + antenna, like)
                        re, im = re + (gr * xr + gi * xi), im + (gi * xr - gr * xi)
                        _add(by_fed, stream * antennas + antenna, gr * hr + gi * hi, gi * hr - gr * hi, like)
                    _to_nodes(advance(sums, pair * user * each), weights, gains, antenna, re, im, a, like)
            for feed in range(feeds):
                re, im = _row(by_fed, feed, like)
                store_complex(pointer(a[12], like), 2 * ((drop * feeds + feed) * tones + first), tones - first, re, im)
        for part in range(2 * users * each):
            pointer(a[11], like)[2 * drop * users * each + part] = total(load(sums, lanes(like) * part))
    release(owner)
