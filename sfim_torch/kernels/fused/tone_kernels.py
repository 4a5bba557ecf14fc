"""From the responses at a few nodes to what is received on every tone, forward and backward.

The tensors are those of `interpolation.on_tones`. A vector holds neighbouring tones.
"""

from typing import Any

from .common import clear, inline, release, scratch
from .simd import advance, claim, integers, lanes, load, load_complex, pointer, store, store_complex, total, zeros


@inline
def _gather(rows: Any, source: Any, count: int, tones: int, first: int, like: Any) -> None:
    """The vector of tones from `first` of each of `count` complex rows, as (re, im)."""
    for row in range(count):
        re, im = load_complex(source, 2 * (row * tones + first), tones - first)
        _put(rows, row, re, im, like)


@inline
def _gather_turned(rows: Any, source: Any, count: int, left: int, like: Any) -> None:
    """The same from a `source` that has the `count` numbers of each tone together, and `left` tones to go."""
    width = lanes(like)
    for lane in range(width):
        for part in range(2 * count):
            rows[part * width + lane] = source[2 * count * lane + part] if lane < left else 0


@inline
def _scatter_turned(rows: Any, target: Any, count: int, left: int, like: Any) -> None:
    """The inverse of `_gather_turned`."""
    width = lanes(like)
    for lane in range(min(width, left)):
        for part in range(2 * count):
            target[2 * count * lane + part] = rows[part * width + lane]


@inline
def _row(rows: Any, row: int, like: Any) -> Any:
    return load(rows, 2 * lanes(like) * row), load(rows, 2 * lanes(like) * row + lanes(like))


@inline
def _put(rows: Any, row: int, re: Any, im: Any, like: Any) -> None:
    store(rows, 2 * lanes(like) * row, re)
    store(rows, 2 * lanes(like) * row + lanes(like), im)


@inline
def _add(rows: Any, row: int, re: Any, im: Any, like: Any) -> None:
    before = _row(rows, row, like)
    _put(rows, row, before[0] + re, before[1] + im, like)


@inline
def _channel(responses: Any, weights: Any, gains: Any, antenna: int, a: Any, like: Any) -> Any:
    """From one antenna to the receiver whose `responses` and gathered `gains` these are."""
    paths = a[1]
    antennas = a[2]
    nodes = a[3]
    re = im = zeros(like)
    for path in range(paths):
        at = advance(responses, 2 * nodes * (path * antennas + antenna))
        rr = zeros(like)
        ri = ir = ii = rr
        for node in range(nodes):
            wr, wi = _row(weights, node, like)
            rr = rr + wr * at[2 * node]
            ri = ri + wr * at[2 * node + 1]
            ir = ir + wi * at[2 * node]
            ii = ii + wi * at[2 * node + 1]
        gr, gi = _row(gains, path, like)
        pr = rr - ii
        pi = ri + ir
        re = re + (gr * pr - gi * pi)
        im = im + (gr * pi + gi * pr)
    return re, im


def forward(job: Any) -> None:
    """out[d, k, s, f] = Σ_m excitation[d, f, s, m] · channel[d, k, m, f], and that channel, which is

    Σ_i gains[d, k, i, f] Σ_q weights[q, f] · responses[d, k, i, m, q].
    """
    like = job[0]
    a = integers(job)
    users = a[0]
    paths = a[1]
    antennas = a[2]
    nodes = a[3]
    streams = a[4]
    tones = a[5]
    all_weights = pointer(a[6], like)
    all_responses = pointer(a[7], like)
    all_gains = pointer(a[8], like)
    excitation = pointer(a[9], like)
    channel = pointer(a[10], like)
    out = pointer(a[11], like)
    pair = 2 * lanes(like)
    feeds = streams * antennas
    owner, weights = scratch(2 * (nodes + paths + feeds + streams), like)
    gains = advance(weights, pair * nodes)
    fed = advance(gains, pair * paths)
    sums = advance(fed, pair * feeds)
    while True:
        drop = claim(a)
        if drop < 0:
            break
        for first in range(0, tones, lanes(like)):
            left = tones - first
            _gather(weights, all_weights, nodes, tones, first, like)
            _gather_turned(fed, advance(excitation, 2 * (drop * tones + first) * feeds), feeds, left, like)
            for row in range(drop * users, (drop + 1) * users):
                _gather(gains, advance(all_gains, 2 * row * paths * tones), paths, tones, first, like)
                responses = advance(all_responses, 2 * row * paths * antennas * nodes)
                clear(sums, 2 * streams, like)
                for antenna in range(antennas):
                    hr, hi = _channel(responses, weights, gains, antenna, a, like)
                    store_complex(channel, 2 * ((row * antennas + antenna) * tones + first), left, hr, hi)
                    for stream in range(streams):
                        xr, xi = _row(fed, stream * antennas + antenna, like)
                        _add(sums, stream, hr * xr - hi * xi, hr * xi + hi * xr, like)
                for stream in range(streams):
                    re, im = _row(sums, stream, like)
                    store_complex(out, 2 * ((row * streams + stream) * tones + first), left, re, im)
    release(owner)


@inline
def _inner_product(first: Any, second: Any, blocks: int, like: Any) -> Any:
    """Σ conj(first) · second over `blocks` vectors, as (re, im)."""
    rr = ri = ir = ii = zeros(like)
    for block in range(blocks):
        ar, ai = _row(first, block, like)
        br, bi = _row(second, block, like)
        rr = rr + ar * br
        ri = ri + ar * bi
        ir = ir + ai * br
        ii = ii + ai * bi
    return total(rr + ii), total(ri - ir)


def backward(job: Any) -> None:
    """The gradients of `forward` by the responses and by the excitation."""
    like = job[0]
    a = integers(job)
    users = a[0]
    paths = a[1]
    antennas = a[2]
    nodes = a[3]
    streams = a[4]
    tones = a[5]
    all_weights = pointer(a[6], like)
    all_gains = pointer(a[8], like)
    excitation = pointer(a[9], like)
    channel = pointer(a[10], like)
    all_grads = pointer(a[11], like)
    by_responses = pointer(a[12], like)
    by_excitation = pointer(a[13], like)
    width = lanes(like)
    pair = 2 * lanes(like)
    feeds = streams * antennas
    blocks = (tones + width - 1) // width
    owner, fed = scratch(2 * (2 * feeds + streams + blocks * (nodes + 1 + users * antennas)), like)
    by_fed = advance(fed, pair * feeds)
    grad = advance(by_fed, pair * feeds)
    weights = advance(grad, pair * streams)  # [node, block]
    by_path = advance(weights, pair * nodes * blocks)  # [block]
    by_channel = advance(by_path, pair * blocks)  # [user, antenna, block]
    for node in range(nodes):
        for block in range(blocks):
            re, im = load_complex(all_weights, 2 * (node * tones + block * width), tones - block * width)
            _put(weights, node * blocks + block, re, im, like)
    while True:
        drop = claim(a)
        if drop < 0:
            break
        for block in range(blocks):
            first = block * width
            left = tones - first
            at = 2 * (drop * tones + first) * feeds
            _gather_turned(fed, advance(excitation, at), feeds, left, like)
            clear(by_fed, 2 * feeds, like)
            for user in range(users):
                row = drop * users + user
                _gather(grad, advance(all_grads, 2 * row * streams * tones), streams, tones, first, like)
                for antenna in range(antennas):
                    hr, hi = load_complex(channel, 2 * ((row * antennas + antenna) * tones + first), left)
                    re = im = zeros(like)
                    for stream in range(streams):
                        gr, gi = _row(grad, stream, like)
                        xr, xi = _row(fed, stream * antennas + antenna, like)
                        re = re + (gr * xr + gi * xi)
                        im = im + (gi * xr - gr * xi)
                        _add(by_fed, stream * antennas + antenna, gr * hr + gi * hi, gi * hr - gr * hi, like)
                    _put(by_channel, (user * antennas + antenna) * blocks + block, re, im, like)
            _scatter_turned(by_fed, advance(by_excitation, at), feeds, left, like)
        for user_path in range(users * paths):
            row = drop * users * paths + user_path
            user = user_path // paths
            for antenna in range(antennas):
                for block in range(blocks):
                    gr, gi = load_complex(all_gains, 2 * (row * tones + block * width), tones - block * width)
                    re, im = _row(by_channel, (user * antennas + antenna) * blocks + block, like)
                    _put(by_path, block, gr * re + gi * im, gr * im - gi * re, like)
                for node in range(nodes):
                    at = 2 * ((row * antennas + antenna) * nodes + node)
                    of_node = advance(weights, pair * node * blocks)
                    by_responses[at], by_responses[at + 1] = _inner_product(of_node, by_path, blocks, like)
    release(owner)
