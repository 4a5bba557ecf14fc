"""The sum capacity of a link between digital arrays, by iterative water-filling.

A downlink has the sum capacity of the uplink with the same channel and one budget for all users (Jindal, Rhee,
Vishwanath, Jafar and Goldsmith, IEEE Trans. Inf. Theory, 2005).
"""

import numpy as np

from .channel import Array, Channel, eigen, hermitian, solved, trace
from .closed_forms import NEVER_SERVED, water_filling

_GAP = 1e-6  # of the capacity: how far below it the iteration may end
_ROUNDS_A_USER = 300


def sum_capacity(channel: Channel) -> Array:
    """[D] bit/s/Hz, the mean over the tones."""
    is_uplink = channel.senders > 1
    gains = channel.gains[:, :, 0] if is_uplink else hermitian(channel.gains[:, :, :, 0])
    drops, tones, users, antennas, listening = gains.shape  # each user sends from its antennas to the base station's
    budgets = channel.senders

    def by_budget(values: Array) -> Array:
        return values.swapaxes(1, 2).reshape(drops, budgets, -1)

    identity = np.eye(antennas, dtype=complex)
    covariances = np.tile(identity * budgets / (tones * users * antennas), (drops, tones, users, 1, 1))
    for _ in range(_ROUNDS_A_USER * users):
        heard = np.eye(listening) + (hermitian(gains) @ covariances @ gains).sum(2)
        capacity = np.linalg.slogdet(heard)[1].sum(1)
        slopes = gains @ solved(heard[:, :, None], hermitian(gains))
        # The rate is concave, so it cannot gain more than its slope promises.
        gap = by_budget(eigen(slopes)[0]).max(2).sum(1) - trace(slopes @ covariances).sum((1, 2))
        if (gap <= _GAP * capacity).all():
            break
        against_others = solved(identity - slopes @ covariances, slopes)
        strengths, modes = eigen((against_others + hermitian(against_others)) / 2)
        costs = 1 / (np.maximum(strengths, 0) + 1 / NEVER_SERVED)
        powers = water_filling(by_budget(costs), np.ones(1)).reshape(drops, users, tones, 1, antennas).swapaxes(1, 2)
        covariances += ((modes * powers) @ hermitian(modes) - covariances) / users
    return capacity / (tones * np.log(2))
