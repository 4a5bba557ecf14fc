"""Beams and powers in closed form, for the streams in a mask `served` [D, T]."""

import numpy as np

from .channel import TINY, Array, Channel, eigen, hermitian, power_of, solved, trace, unit_rows

_LOADING = 1e-11  # of the channel's power. With it, an inverse exists even if the users cannot all be separated
NEVER_SERVED = 1e30  # the cost of a stream that gets no power


def water_filling(costs: Array, weights: Array) -> Array:
    """The powers p that sum to 1 along the last axis, and maximize Σ weight·log(1 + p/cost)."""
    weights = np.broadcast_to(weights, costs.shape) + TINY
    order = np.argsort(costs / weights, axis=-1, kind="stable")
    sorted_costs, sorted_weights = (np.take_along_axis(values, order, -1) for values in (costs, weights))
    level = ((1 + sorted_costs.cumsum(-1)) / sorted_weights.cumsum(-1)).min(-1, keepdims=True)
    return np.where(costs < NEVER_SERVED, np.maximum(weights * level - costs, 0), 0)


def water_filled(channel: Channel, served: Array, beams: Array) -> Array:
    """The directions of `beams`, with each sender's budget shared among tones and streams as if nothing interfered."""
    drops, tones, streams, _ = beams.shape
    beams = unit_rows(beams)
    gains = power_of(beams[..., None, :] @ channel.of_each(streams)).sum((3, 4))
    costs = np.where(served[:, None], 1 / (gains + 1 / NEVER_SERVED), NEVER_SERVED)
    by_sender = costs.reshape(drops, tones, channel.senders, -1).swapaxes(1, 2)
    weights = np.tile(channel.stream_weights.reshape(channel.senders, -1), tones)
    powers = water_filling(by_sender.reshape(drops, channel.senders, -1), weights)
    powers = powers.reshape(by_sender.shape).swapaxes(1, 2).reshape(drops, tones, streams, 1)
    return channel.at_full_power(beams * np.sqrt(powers))


def equal_power(channel: Channel, served: Array, beams: Array) -> Array:
    """The directions of `beams`, with the same power for each of a sender's streams and tones."""
    return channel.at_full_power(unit_rows(beams) * served[:, None, :, None])


def strongest_modes(channel: Channel) -> Array:
    """Each receiver's streams on the strongest singular vectors of its channel. For one antenna, the matched filter."""
    shares = max(channel.receivers, channel.gains.shape[3])
    gains = channel.of_each(shares)
    _, vectors = eigen(gains @ hermitian(gains))
    beams = hermitian(vectors)[..., ::-1, :][..., : channel.streams // shares, :]
    return beams.reshape(*gains.shape[:2], channel.streams, -1)


def block_diagonalized(channel: Channel, served: Array, *, at_all_antennas: bool) -> Array:
    """One digital sender's beams that no other served receiver hears, with water-filling.

    For receivers with one antenna this is zero forcing. Without `at_all_antennas`, the nulls are only in as many of a
    receiver's strongest directions as it has streams, which leaves room for more receivers.
    """
    drops, tones, receivers, _, antennas, listening = channel.gains.shape
    gains = channel.gains[:, :, :, 0]
    gains = gains @ eigen(hermitian(gains) @ gains)[1][..., ::-1]  # the strongest direction first
    counts = served.reshape(drops, 1, receivers, 1, -1).sum(4, keepdims=True)
    nulled = counts > (0 if at_all_antennas else np.arange(listening))
    columns = (gains * nulled).swapaxes(2, 3).reshape(drops, tones, antennas, -1)
    gram = hermitian(columns) @ columns
    identity = np.eye(gram.shape[-1], dtype=complex)
    gram += (_LOADING * trace(gram) + TINY)[..., None, None] * identity
    inverse = solved(gram, np.broadcast_to(identity, gram.shape))
    # Each of these reaches one antenna alone. A receiver's block of the inverse gives the power that a mix of its own
    # takes, so the eigenvectors with the least eigenvalues are its best mixes.
    single = (inverse @ hermitian(columns)).reshape(drops, tones, receivers, listening, antennas)
    blocks = np.einsum("dfuaub->dfuab", inverse.reshape(drops, tones, receivers, listening, receivers, listening))
    own_streams = channel.streams // receivers
    mixes = hermitian(eigen((blocks + hermitian(blocks)) / 2)[1])[..., :own_streams, :]
    beams = (mixes @ single).reshape(drops, tones, channel.streams, antennas)
    return water_filled(channel, (np.arange(own_streams) < counts).reshape(drops, -1), beams)
