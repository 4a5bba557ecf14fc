"""Which users a candidate serves, and how a model's users are switched on and off.

A user with several streams counts once for each.
"""

import itertools

import numpy as np
import torch
from torch import Tensor

from ...adapter.parameters import OwnParameters, Switches
from ...link.transmitter import Power, Transmitter, by_stream, stream_shares
from ...physics.rates import SERVED_RATE, scaled
from ...transfers import sent
from ...variables.space import Space
from ...variables.view import Variables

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


def changed_set(served: Tensor, add: Tensor | None, drop: Tensor | None) -> Tensor:
    """The mask `served` [D, K], with the idle user who ranks highest in `add`, and without the lowest in `drop`."""
    index = torch.arange(served.shape[1], device=served.device)
    wanted = served
    if add is not None:
        best = add.masked_fill(served, -torch.inf).argmax(1, keepdim=True)
        wanted = wanted | (index == best)
    if drop is not None:
        worst = drop.masked_fill(~served, torch.inf).argmin(1, keepdim=True)
        wanted = wanted & ((index != worst) | (wanted.sum(1, keepdim=True) < 2))
    return wanted


class LinkUsers:
    """A link's, who are switched by its block `power`. `everyone` [D, ...] is that block with all of them served."""

    block = Power.NAME

    def __init__(self, sender: Transmitter, start: Variables) -> None:
        self._sender = sender
        self.streams = sender.streams
        self.everyone = sent(sender.equal_split(), start.power).expand_as(start.power)

    def serving(self, values: Tensor, users: Tensor) -> Tensor:
        return serve(self._sender, values, users)

    def worth(self, rates: Tensor, values: Tensor) -> Tensor:
        return stream_worth(rates, values)

    def served(self, rates: Tensor, values: Tensor) -> Tensor:
        return stream_shares(values) > _SERVED_SHARE

    def with_idle(self, values: Tensor, served: Tensor, fresh: Tensor) -> Tensor:
        """The idle users take their streams from `fresh`, at about the mean power of those who are `served`."""
        boost = (served.shape[1] / served.sum(1, keepdim=True).clamp(min=1).to(values.real)).sqrt()
        return torch.where(by_stream(served, fresh), values, fresh * by_stream(boost, fresh))


class SystemUsers:
    """A system's, who are switched by its own parameters. The methods are as in `LinkUsers`."""

    block = OwnParameters.NAME

    def __init__(self, switches: Switches, start: Variables) -> None:
        self.everyone = getattr(start, self.block)
        self.streams = len(switches.entries)
        self._entries = sent(switches.entries, self.everyone, torch.bool)
        self._off = sent(switches.off, self.everyone)

    def entries_of(self, users: Tensor) -> Tensor:
        """[D, n]: the numbers that belong to the `users` in the mask [D, K]."""
        return (users[..., None] & self._entries).any(1)

    def serving(self, values: Tensor, users: Tensor) -> Tensor:
        return torch.where(self.entries_of(~users), self._off, values)

    def worth(self, rates: Tensor, values: Tensor) -> Tensor:
        return rates

    def served(self, rates: Tensor, values: Tensor) -> Tensor:
        return rates > SERVED_RATE

    def with_idle(self, values: Tensor, served: Tensor, fresh: Tensor) -> Tensor:
        return torch.where(self.entries_of(~served), fresh, values)


def users_of(space: Space, start: Variables) -> LinkUsers | SystemUsers | None:
    """None if the model has no known way to switch its users."""
    if power := space.find(Power):
        return LinkUsers(power.sender, start)
    own = space.find(OwnParameters)
    return SystemUsers(own.part.switches, start) if own and own.part.switches else None
