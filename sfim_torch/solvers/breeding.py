"""The candidates of `search`: fresh starts, and the children of its leaders."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..drops.sampling import Stream, generator
from ..model.variables import Variables
from ..physics.rates import scaled
from ..transfers import sent
from .beams import with_mmse_beams
from .population import interleave
from .problem import Problem
from .starts import LENS_SCATTER
from .user_sets import change_users, serve

_REDRAWN_SHARE = 0.4  # of the antennas of a flexible array, in a child


class _Move(NamedTuple):
    """Whether a child serves one more user, and whether it gives one up. Both together are a swap."""

    add: bool
    drop: bool


class Breeder:
    """Its `random` numbers are common to all drops, so that no drop depends on its batch.

    Attributes:
        chooses_users: whether switching a user off may pay.
        tries_shapes: whether there is a flexible array whose antennas may move.
    """

    def __init__(self, problem: Problem, start: Variables) -> None:
        self.problem = problem
        self.space = problem.space
        self.start = start
        self.drops = len(start.phases)
        self.random = generator(problem.seed, Stream.SEARCH)
        self.chooses_users = "power" in problem.blocks and not problem.objective.serves_all
        self.tries_shapes = "offsets" in problem.blocks and self.space.has_flexible_array
        self.equal_split = sent(self.space.equal_split(), start.power).expand_as(start.power)

    def _noise(self, deviation: float, like: Tensor) -> Tensor:
        return sent(self.random.normal(0, deviation, like.shape[1:]), like).expand_as(like)

    def fresh(self, lens: float, users: Tensor | None = None, spread: float = LENS_SCATTER) -> Variables:
        """A start with all free blocks reset: flat, lens-shaped but for a random `spread`, serving `users`."""
        start = self.start
        blocks = self.problem.blocks
        if "offsets" in blocks:
            start = start._replace(offsets=torch.zeros_like(start.offsets))
        if "phases" in blocks:
            scatter = self._noise(spread, start.phases)
            start = start._replace(phases=sent(self.space.lens_phases(lens), scatter) + scatter)
        if "power" in blocks:
            start = start._replace(
                power=self.equal_split if users is None else serve(self.space, self.equal_split, users)
            )
        return start

    def reshaped(self, start: Variables, share: float) -> Variables:
        """`start` with about that `share` of each flexible array's antennas at new, random offsets."""
        if not self.tries_shapes:
            return start
        shapes = sent(self.space.random_shapes(self.random), start.offsets)
        redrawn = sent(self.random.random(shapes.shape) < share, shapes, torch.bool) & (shapes != 0)
        offsets = torch.where(redrawn, shapes, start.offsets)
        return self.problem.project(start._replace(offsets=offsets), snap=False)

    def children(self, parents: Variables, count: int, shake: float, rates: Tensor, promise: Tensor) -> Variables:
        """At least `count` for each parent. `rates` are those of the parents' streams, and `promise` ranks idle ones.

        Drawing the offsets in frees atoms that are stuck on the wrong bound, and shaking the phases
        does the same for them. A flexible array moves some of its antennas to new places.
        Some children also add, drop or swap a user.
        """
        blocks = self.problem.blocks
        copies = len(parents.phases) // self.drops
        promise, streams = (x.repeat_interleave(copies, 0) for x in (promise, self.equal_split))
        moves = [_Move(add=False, drop=False)] * count
        if self.chooses_users and self.space.streams > 1:
            moves[1:4] = [_Move(add=False, drop=True), _Move(add=True, drop=False), _Move(add=True, drop=True)]
        children = []
        for add, drop in moves:
            child = parents
            if "offsets" in blocks and "phases" in self.space.blocks:
                child = child._replace(offsets=child.offsets * self.random.uniform(0.4, 0.8))
            child = self.reshaped(child, _REDRAWN_SHARE)
            if "phases" in blocks:
                child = child._replace(phases=child.phases + self._noise(shake, child.phases))
            if add or drop:
                luck = sent(self.random.uniform(0.5, 1, rates.shape[1]), rates)
                power = change_users(
                    self.space, child.power, streams, promise * luck if add else None, rates * luck if drop else None
                )
                child = child._replace(power=power)
            children.append(child)
        return interleave(children, self.drops)

    @torch.no_grad()
    def with_dual_powers(self, population: Variables) -> Variables:
        """Dual powers to climb from, for candidates that have new shapes.

        If there are floors, they are about as low as those allow. On several tones they are uneven, because users
        whom the array cannot separate do better on different tones, and equal tones give no gradient toward that.
        """
        if self.space.power_parts > 1:
            power = population.power.unflatten(0, (self.drops, -1))
            factors = sent(self.random.random(power.shape[1:-1]) ** 2, power.real)
            uneven = scaled(power, factors[..., None]).flatten(0, 1)
            population = population._replace(power=self.space.at_full_power(uneven))
        if self.problem.goal.trades_power:
            population = self.problem.with_least_power(with_mmse_beams(self.problem, population))
        return population
