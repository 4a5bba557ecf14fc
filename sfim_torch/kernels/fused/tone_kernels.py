"""From the responses at a few nodes to what is received on every tone, forward and backward.

The tensors are those of `interpolation.on_tones`. A vector holds neighbouring tones.
"""

from typing import Any

from .common import clear, complex_zeros, conj_times, inline, load_pair, plus, release, scratch, store_pair, times
from .simd import (
    advance,
    as_complex,
    claimed_items,
    lanes,
    load_complex,
    sizes_of,
    store_complex,
    tensors_of,
    total,
    zeros,
)


@inline
def _gather(rows: Any, source: Any, count: int, tones: int, first: int) -> None:
    """The vector of tones from `first` of each of `count` complex rows."""
    for row in range(count):
        store_pair(rows, row, load_complex(source, 2 * (row * tones + first), tones - first))


@inline
def _gather_turned(rows: Any, source: Any, count: int, left: int) -> None:
    """The same from a `source` that has the `count` numbers of each tone together, and `left` tones to go."""
    width = lanes(rows[0])
    for lane in range(width):
        for part in range(2 * count):
            rows[part * width + lane] = source[2 * count * lane + part] if lane < left else 0


@inline
def _scatter_turned(rows: Any, target: Any, count: int, left: int) -> None:
    """The inverse of `_gather_turned`."""
    width = lanes(rows[0])
    for lane in range(min(width, left)):
        for part in range(2 * count):
            target[2 * count * lane + part] = rows[part * width + lane]


@inline
def _add(rows: Any, row: int, z: Any) -> None:
    store_pair(rows, row, plus(load_pair(rows, row), z))


@inline
def _channel(responses: Any, weights: Any, gains: Any, antenna: int, job: Any) -> Any:
    """From one antenna to the receiver whose `responses` and gathered `gains` these are."""
    _, paths, antennas, nodes = sizes_of(job, 4)
    channel = complex_zeros(job[0])
    for path in range(paths):
        at = advance(responses, 2 * nodes * (path * antennas + antenna))
        rr = ri = ir = ii = zeros(job[0])
        for node in range(nodes):
            wr, wi = load_pair(weights, node)
            rr = rr + wr * at[2 * node]
            ri = ri + wr * at[2 * node + 1]
            ir = ir + wi * at[2 * node]
            ii = ii + wi * at[2 * node + 1]
        channel = plus(channel, times(load_pair(gains, path), (rr - ii, ri + ir)))
    return channel


def forward(job: Any) -> None:
    """out[d, k, s, f] = Σ_m excitation[d, f, s, m] · channel[d, k, m, f], and that channel, which is

    Σ_i gains[d, k, i, f] Σ_q weights[q, f] · responses[d, k, i, m, q].
    """
    like = job[0]
    users, paths, antennas, nodes, streams, tones = sizes_of(job, 6)
    all_weights, all_responses, all_gains, excitation, channel, out = tensors_of(job, first=6, count=6)
    pair = 2 * lanes(like)
    feeds = streams * antennas
    owner, weights = scratch(2 * (nodes + paths + feeds + streams), like)
    gains = advance(weights, pair * nodes)
    fed = advance(gains, pair * paths)
    sums = advance(fed, pair * feeds)
    for drop in claimed_items(job):
        for first in range(0, tones, lanes(like)):
            left = tones - first
            _gather(weights, all_weights, nodes, tones, first)
            _gather_turned(fed, advance(excitation, 2 * (drop * tones + first) * feeds), feeds, left)
            for row in range(drop * users, (drop + 1) * users):
                _gather(gains, advance(all_gains, 2 * row * paths * tones), paths, tones, first)
                responses = advance(all_responses, 2 * row * paths * antennas * nodes)
                clear(sums, 2 * streams)
                for antenna in range(antennas):
                    link = _channel(responses, weights, gains, antenna, job)
                    store_complex(channel, 2 * ((row * antennas + antenna) * tones + first), left, link)
                    for stream in range(streams):
                        _add(sums, stream, times(link, load_pair(fed, stream * antennas + antenna)))
                for stream in range(streams):
                    store_complex(out, 2 * ((row * streams + stream) * tones + first), left, load_pair(sums, stream))
    release(owner)


@inline
def _inner_product(first: Any, second: Any, blocks: int) -> Any:
    """Σ conj(first) · second over `blocks` vectors."""
    rr = ri = ir = ii = zeros(first[0])
    for block in range(blocks):
        ar, ai = load_pair(first, block)
        br, bi = load_pair(second, block)
        rr = rr + ar * br
        ri = ri + ar * bi
        ir = ir + ai * br
        ii = ii + ai * bi
    return complex(total(rr + ii), total(ri - ir))


def backward(job: Any) -> None:
    """The gradients of `forward` by the responses and by the excitation."""
    like = job[0]
    users, paths, antennas, nodes, streams, tones = sizes_of(job, 6)
    all_weights, _, all_gains, excitation, channel = tensors_of(job, first=6, count=5)
    all_grads, by_responses, by_excitation = tensors_of(job, first=11, count=3)
    width = lanes(like)
    pair = 2 * width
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
            weight = load_complex(all_weights, 2 * (node * tones + block * width), tones - block * width)
            store_pair(weights, node * blocks + block, weight)
    for drop in claimed_items(job):
        for block in range(blocks):
            first = block * width
            left = tones - first
            at = 2 * (drop * tones + first) * feeds
            _gather_turned(fed, advance(excitation, at), feeds, left)
            clear(by_fed, 2 * feeds)
            for user in range(users):
                row = drop * users + user
                _gather(grad, advance(all_grads, 2 * row * streams * tones), streams, tones, first)
                for antenna in range(antennas):
                    link = load_complex(channel, 2 * ((row * antennas + antenna) * tones + first), left)
                    by_link = complex_zeros(like)
                    for stream in range(streams):
                        feed = stream * antennas + antenna
                        by_link = plus(by_link, conj_times(load_pair(fed, feed), load_pair(grad, stream)))
                        _add(by_fed, feed, conj_times(link, load_pair(grad, stream)))
                    store_pair(by_channel, (user * antennas + antenna) * blocks + block, by_link)
            _scatter_turned(by_fed, advance(by_excitation, at), feeds, left)
        for user_path in range(users * paths):
            row = drop * users * paths + user_path
            user = user_path // paths
            for antenna in range(antennas):
                for block in range(blocks):
                    gain = load_complex(all_gains, 2 * (row * tones + block * width), tones - block * width)
                    by_link = load_pair(by_channel, (user * antennas + antenna) * blocks + block)
                    store_pair(by_path, block, conj_times(gain, by_link))
                for node in range(nodes):
                    by_response = _inner_product(advance(weights, pair * node * blocks), by_path, blocks)
                    as_complex(by_responses)[(row * antennas + antenna) * nodes + node] = by_response
    release(owner)
