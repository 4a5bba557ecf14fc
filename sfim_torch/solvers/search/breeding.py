"""The candidates of `search`: fresh starts, and the children of its leaders.

They differ above all in which users they serve. A user with several streams counts once for each.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...drops.sampling import Stream, generator
from ...link.transmitter import Power, Transmitter, by_stream, stream_shares
from ...physics.rates import scaled
from ...stack.blocks import LENS_SCATTER, Offsets, Phases
from ...transfers import sent
from ...variables.view import Variables
from ..beams import with_mmse_beams
from ..population import interleave
from ..problem import Problem

_SERVED_SHARE = 1e-3
_REDRAWN_SHARE = 0.4  # of the antennas of a flexible array, in a child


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


class _Move(NamedTuple):
    """Whether a child serves one more user, and whether it gives one up. Both together are a swap."""

    add: bool
    drop: bool


class Breeder:
    """Its `random` numbers are common to all drops, so that no drop depends on its batch.

    Attributes:
        sender: the model's transmitter, if it has one.
        chooses_users: whether switching a user off may pay.
        tries_shapes: whether there is a flexible array whose antennas may move.
    """

    def __init__(self, problem: Problem, start: Variables) -> None:
        space = problem.space
        self._problem = problem
        self._start = start
        self._num_drops = len(start[0])
        self._offsets = space.find(Offsets)
        self._phases = space.find(Phases)
        self.random = generator(problem.seed, Stream.SEARCH)
        self.chooses_users = "power" in problem.blocks and not problem.objective.serves_all
        self.tries_shapes = bool("offsets" in problem.blocks and self._offsets and self._offsets.flexible_arrays)
        self.sender: Any = None
        if power := space.find(Power):
            self.sender = power.sender
            self._equal_split = sent(power.sender.equal_split(), start.power).expand_as(start.power)

    def _noise(self, deviation: float, like: Tensor) -> Tensor:
        return sent(self.random.normal(0, deviation, like.shape[1:]), like).expand_as(like)

    def fresh(self, lens: float, users: Tensor | None = None, spread: float = LENS_SCATTER) -> Variables:
        """A start with all free blocks reset: flat, lens-shaped but for a random `spread`, serving `users`."""
        start = self._start
        blocks = self._problem.blocks
        if "offsets" in blocks:
            start = start._replace(offsets=torch.zeros_like(start.offsets))
        if self._phases and "phases" in blocks:
            scatter = self._noise(spread, start.phases)
            start = start._replace(phases=sent(self._phases.lenses(lens), scatter) + scatter)
        if "power" in blocks:
            power = self._equal_split if users is None else serve(self.sender, self._equal_split, users)
            start = start._replace(power=power)
        return start

    def reshaped(self, start: Variables, share: float) -> Variables:
        """`start` with about that `share` of each flexible array's antennas at new, random offsets."""
        if not (self._offsets and self.tries_shapes):
            return start
        shapes = sent(self._offsets.random_shapes(self.random), start.offsets)
        redrawn = sent(self.random.random(shapes.shape) < share, shapes, torch.bool) & (shapes != 0)
        offsets = torch.where(redrawn, shapes, start.offsets)
        return self._problem.project(start._replace(offsets=offsets), snap=False)

    def children(self, parents: Variables, count: int, shake: float, rates: Tensor, promise: Tensor) -> Variables:
        """At least `count` for each parent. `rates` are those of the parents' streams, and `promise` ranks idle ones.

        Drawing the offsets in frees atoms that are stuck on the wrong bound, and shaking the phases
        does the same for them. A flexible array moves some of its antennas to new places.
        Some children also add, drop or swap a user.
        """
        moves = [_Move(add=False, drop=False)] * count
        if self.chooses_users and self.sender.streams > 1:
            moves[1:4] = [_Move(add=False, drop=True), _Move(add=True, drop=False), _Move(add=True, drop=True)]
        children = []
        for move in moves:
            child = parents
            if "offsets" in self._problem.blocks and self._phases:
                child = child._replace(offsets=child.offsets * self.random.uniform(0.4, 0.8))
            child = self.reshaped(child, _REDRAWN_SHARE)
            if "phases" in self._problem.blocks:
                child = child._replace(phases=child.phases + self._noise(shake, child.phases))
            if move.add or move.drop:
                child = child._replace(power=self._with_other_users(child.power, move, rates, promise))
            children.append(child)
        return interleave(children, self._num_drops)

    def _with_other_users(self, power: Tensor, move: _Move, rates: Tensor, promise: Tensor) -> Tensor:
        copies = len(power) // self._num_drops
        luck = sent(self.random.uniform(0.5, 1, rates.shape[1]), rates)
        add = promise.repeat_interleave(copies, 0) * luck if move.add else None
        drop = rates * luck if move.drop else None
        return change_users(self.sender, power, self._equal_split.repeat_interleave(copies, 0), add, drop)

    @torch.no_grad()
    def with_dual_powers(self, population: Variables) -> Variables:
        """Dual powers to climb from, for candidates that have new shapes.

        If there are floors, they are about as low as those allow. On several tones they are uneven, because users
        whom the array cannot separate do better on different tones, and equal tones give no gradient toward that.
        """
        if self.sender.frequencies > 1:
            power = population.power.unflatten(0, (self._num_drops, -1))
            factors = sent(self.random.random(power.shape[1:-1]) ** 2, power.real)
            uneven = scaled(power, factors[..., None]).flatten(0, 1)
            population = population._replace(power=self.sender.at_full_power(uneven))
        if self._problem.goal.trades_power:
            population = self._problem.with_least_power(with_mmse_beams(self._problem, population))
        return population
