"""The WMMSE iteration for the weighted sum rate (Shi, Razaviyayn, Luo and He, IEEE Trans. Signal Process., 2011)."""

import numpy as np

from .channel import TINY, Array, Channel, eigen, hermitian, power_of, solved, trace

_MOST_ROUNDS = 150
_SETTLED = 2e-5  # a drop stops once a round adds less than this share of its rate
_NEWTON_STEPS = 6
_LEAST_PRICE = 1e-13  # of the largest eigenvalue


def _price_of_power(channel: Channel, costs: Array, pulls: Array) -> Array:
    """[D, 1, T, 1]: the least μ at which each sender's Σ pull/(cost + μ)² is within its budget, by Newton's method."""

    def largest(values: Array) -> Array:
        of_senders = values.max((1, 3)).reshape(len(values), channel.senders, -1).max(2)
        return of_senders.repeat(channel.streams // channel.senders, 1)[:, None, :, None]

    price = largest(np.maximum(np.sqrt(pulls) - costs, _LEAST_PRICE * costs + TINY**0.5))
    for _ in range(_NEWTON_STEPS):
        powers = pulls / (costs + price) ** 2
        spent = channel.spent(powers.sum(3))
        slope = channel.spent((powers / (costs + price)).sum(3))
        price = price + (spent * np.maximum(np.sqrt(spent) - 1, 0) / (slope + TINY))[..., None]
    return price


def _next_beams(channel: Channel, combiners: Array, errors: Array) -> Array:
    """The beams with the least weighted mean squared error behind these `combiners`."""
    drops, tones, groups, arrays, antennas, listening = channel.gains.shape
    weighted = channel.weights[:, None, None] * solved(errors, combiners)
    of_groups = (hermitian(combiners) @ weighted).reshape(drops, tones, groups, -1, listening, listening).sum(3)
    harm = (channel.gains @ of_groups[:, :, :, None] @ hermitian(channel.gains)).sum(2)  # [D, F, B, M, M]
    wanted = weighted.reshape(drops, tones, channel.streams, 1, -1) @ hermitian(channel.of_each(channel.streams))
    costs, modes = eigen(harm)
    costs = np.maximum(costs, 0).repeat(channel.streams // arrays, 2)
    pulls = (wanted.reshape(drops, tones, arrays, -1, antennas) @ modes).reshape(costs.shape)
    if channel.senders == 1:  # it spends its whole budget, and then the price has a closed form
        price = trace(of_groups).reshape(drops, -1).sum(1)[:, None, None, None] + TINY
    else:
        price = _price_of_power(channel, costs, power_of(pulls))
    beams = (pulls / (costs + price)).reshape(drops, tones, arrays, -1, antennas) @ hermitian(modes)
    beams = beams.reshape(costs.shape)
    spent = channel.spent(power_of(beams).sum(3))
    return beams / np.sqrt(np.maximum(spent, TINY if channel.senders == 1 else 1))[..., None]


def wmmse(channel: Channel, start: Array) -> Array:
    """The best beams on the way from those of `start`."""
    best = start.copy()
    worth = np.full(len(start), -np.inf)
    running = np.arange(len(start))
    beams = start
    for _ in range(_MOST_ROUNDS):
        combiners, errors = channel.mmse(beams)
        reached = channel.worth(errors).sum(1)
        gain = reached - worth[running]
        best[running[gain > 0]] = beams[gain > 0]
        worth[running] = reached
        goes_on = gain > _SETTLED * abs(reached)
        if not goes_on.any():
            break
        running = running[goes_on]
        channel = channel.take(goes_on)
        beams = _next_beams(channel, combiners[goes_on], errors[goes_on])
    return best
