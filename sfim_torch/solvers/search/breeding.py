"""The candidates of `search`: fresh starts, and the children of its leaders."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...adapter.parameters import OwnParameters
from ...drops.sampling import Stream, generator
from ...physics.rates import scaled
from ...stack.blocks import LENS_SCATTER, Offsets, Phases
from ...transfers import sent
from ...variables.view import Variables
from ..beams import with_mmse_beams
from ..population import interleave
from ..problem import Problem
from .users import changed_set, users_of

_REDRAWN_SHARE = 0.4  # of the antennas of a flexible array, in a child
_OWN_SHAKE = 0.5  # of a system's own parameter, over its size, for each radian by which the phases are shaken
_POWER_SHAKE = 0.1  # likewise, for one that switches the users


class _Move(NamedTuple):
    """Whether a child serves one more user, and whether it gives one up. Both together are a swap."""

    add: bool
    drop: bool


class Breeder:
    """Its `random` numbers are common to all drops, so that no drop depends on its batch.

    Attributes:
        users: how the model's users are switched, if they can be.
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
        self._own = space.find(OwnParameters) if OwnParameters.NAME in problem.blocks else None
        self.users: Any = users_of(space, start)
        self._sets_powers = self.users is not None and self.users.block in problem.blocks
        self.chooses_users = self._sets_powers and not problem.objective.serves_all
        self.tries_shapes = bool("offsets" in problem.blocks and self._offsets and self._offsets.flexible_arrays)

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
        if self._sets_powers:
            start = start._replace(**{self.users.block: self.users.everyone})
        start = self._with_own_shaken(start, spread)
        if users is not None:
            start = start._replace(**{self.users.block: self.users.serving(getattr(start, self.users.block), users)})
        return self._with_own_limits(start)

    def _with_own_shaken(self, variables: Variables, shake: float, served: Tensor | None = None) -> Variables:
        """With noise on a system's own parameters, if there are any. Users who are not `served` stay off."""
        if self._own is None:
            return variables
        values = getattr(variables, self._own.NAME)
        noise = self._noise(shake, values) * self._own.sizes(values)
        shaken = values + _OWN_SHAKE * noise
        if self.users:
            everyone = values.new_ones(1, self.users.streams, dtype=torch.bool)
            shaken = torch.where(self.users.entries_of(everyone), values + _POWER_SHAKE * noise, shaken)
            shaken = shaken if served is None else torch.where(self.users.entries_of(~served), values, shaken)
        return variables._replace(**{self._own.NAME: shaken})

    def _with_own_limits(self, variables: Variables) -> Variables:
        if self._own is None:
            return variables
        (values,) = self._own.projected([getattr(variables, self._own.NAME)], snap=False)
        return variables._replace(**{self._own.NAME: values})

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
        if self.chooses_users and self.users.streams > 1:
            moves[1:4] = [_Move(add=False, drop=True), _Move(add=True, drop=False), _Move(add=True, drop=True)]
        served = self.users.served(rates, getattr(parents, self.users.block)) if self.users else None
        children = []
        for move in moves:
            child = parents
            if "offsets" in self._problem.blocks and self._phases:
                child = child._replace(offsets=child.offsets * self.random.uniform(0.4, 0.8))
            child = self.reshaped(child, _REDRAWN_SHARE)
            if "phases" in self._problem.blocks:
                child = child._replace(phases=child.phases + self._noise(shake, child.phases))
            child = self._with_own_shaken(child, shake, served)
            if served is not None and (move.add or move.drop):
                child = self._with_other_users(child, served, move, rates, promise)
            children.append(self._with_own_limits(child))
        return interleave(children, self._num_drops)

    def _with_other_users(
        self, child: Variables, served: Tensor, move: _Move, rates: Tensor, promise: Tensor
    ) -> Variables:
        users = self.users
        copies = len(served) // self._num_drops
        luck = sent(self.random.uniform(0.5, 1, rates.shape[1]), rates)
        add = promise.repeat_interleave(copies, 0) * luck if move.add else None
        drop = rates * luck if move.drop else None
        with_all = users.with_idle(getattr(child, users.block), served, users.everyone.repeat_interleave(copies, 0))
        return child._replace(**{users.block: users.serving(with_all, changed_set(served, add, drop))})

    @torch.no_grad()
    def with_dual_powers(self, population: Variables) -> Variables:
        """Dual powers to climb from, for candidates that have new shapes.

        If there are floors, they are about as low as those allow. On several tones they are uneven, because users
        whom the array cannot separate do better on different tones, and equal tones give no gradient toward that.
        """
        sender = self._problem.model.transmitter
        if sender.frequencies > 1:
            power = population.power.unflatten(0, (self._num_drops, -1))
            factors = sent(self.random.random(power.shape[1:-1]) ** 2, power.real)
            uneven = scaled(power, factors[..., None]).flatten(0, 1)
            population = population._replace(power=sender.at_full_power(uneven))
        if self._problem.goal.trades_power:
            population = self._problem.with_least_power(with_mmse_beams(self._problem, population))
        return population
