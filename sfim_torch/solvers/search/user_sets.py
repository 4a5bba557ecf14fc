"""Which users to serve: the choice that decides a drop's basin. A user with several streams counts once for each."""

import itertools

import numpy as np
import torch
from torch import Tensor

from ...link.transmitter import Transmitter, by_stream, stream_shares
from ...physics.rates import scaled
from ...transfers import sent

_SERVED_SHARE = 1e-3


def serve(sender: Transmitter, excitation: Tensor, streams: Tensor) -> Tensor:
    """The block `power` with only the `streams` [D, K·S] in the mask, at each sender's full power."""
    return sender.at_full_power(scaled(excitation, by_stream(streams, excitation)))


def stream_worth(rates: Tensor, excitation: Tensor) -> Tensor:
    """[D, K·S]: each user's rate [D, K], shared among its streams as its power is."""
    if rates.shape[1] == excitation.shape[-2]:
        return rates
    shares = stream_shares(excitation).unflatten(1, (rates.shape[1], -1))
    return (rates[..., None] * shares / shares.sum(2, keepdim=True).clamp(min=1e-12)).flatten(1)


def every_set(users: int) -> Tensor:
    """[2^K − 1, K]: all sets that are not empty, the largest first."""
    return torch.tensor(list(itertools.product((True, False), repeat=users))[:-1], device="cpu")


def ranked_sets(merit: Tensor, count: int, random: np.random.Generator) -> Tensor:
    """[count, D, K]: sets of the users of highest `merit` [D, K].

    The first are the best 1, 2, 3, … K users, thinned out if K is large; the rest perturb the ranking
    and take between two users and all.
    """
    users = merit.shape[1]
    rank = merit.argsort(dim=1, descending=True, stable=True).argsort(1)
    ladder = np.unique(np.geomspace(1, users, 2 * count // 3).round().astype(int))[::-1]
    sets = [rank < int(size) for size in ladder]
    while len(sets) < count:
        size = round(2 * (users / 2) ** random.random() ** 1.5)
        noisy = rank + sent(random.normal(0, size / 2, users), merit)
        sets.append(noisy.argsort(dim=1, stable=True).argsort(1) < size)
    return torch.stack(sets)


def change_users(
    sender: Transmitter, excitation: Tensor, fresh: Tensor, add: Tensor | None, drop: Tensor | None
) -> Tensor:
    """Add the idle user who ranks highest in `add` [D, K], drop the served one lowest in `drop`, or both.

    An added user takes its stream from `fresh`, at about the mean power of those who are served.
    """
    served = stream_shares(excitation) > _SERVED_SHARE
    index = torch.arange(served.shape[1], device=served.device)
    count = served.sum(1, keepdim=True)
    wanted = served
    if add is not None:
        best = add.masked_fill(served, -torch.inf).argmax(1, keepdim=True)
        wanted = wanted | (index == best)
    if drop is not None:
        worst = drop.masked_fill(~served, torch.inf).argmin(1, keepdim=True)
        wanted = wanted & ((index != worst) | (wanted.sum(1, keepdim=True) < 2))
    boost = (served.shape[1] / count.clamp(min=1).to(excitation.real)).sqrt()
    return serve(sender, torch.where(by_stream(served, fresh), excitation, fresh * by_stream(boost, fresh)), wanted)
