"""The default solver: race many starts, then repeatedly disturb the leaders and let them regrow."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..arguments import number_of
from ..drops.sampling import Stream, generator
from ..exceptions import require
from ..model.space import Space
from ..model.variables import Variables
from ..physics.rates import scaled
from ..transfers import sent
from .ascent import Schedule, ascend, discrete_blocks
from .beams import with_mmse_beams
from .population import Scored, best_of, fittest, interleave, scored, without_last
from .problem import Problem, check_steps
from .search_plans import SETS, plan_for
from .starts import LENS_SCATTER, LENS_STRENGTH
from .user_sets import change_users, every_set, ranked_sets, serve, stream_worth

_SHAKES = (1.4, 0.6, 1.9, 1.0, 0.3)  # radians, round by round
_REDRAWN_SHARE = 0.4  # of the antennas of a flexible array, in a child
_NO_EASING_DB = 300
_DISCRETE_SHAKES = (0.3, 0.1)
_NARROW_LENGTH = 2  # of the stages, where the way leads along a lenient floor, or along any floor toward less power
_USUAL_LAYERS = 4  # two stacks must fit each other, so their stages grow with the layers beyond these


class _Move(NamedTuple):
    """Whether a child serves one more user, and whether it gives one up. Both together are a swap."""

    add: bool
    drop: bool


@dataclass(frozen=True, kw_only=True)
class Search:
    """A race of user sets, rounds of disturbing the leaders, then a polish. The stages suit the cost of a pass.

    The work grows about in proportion to `effort`, and polynomially with the number of users.
    `iterations`, if given, stretches or shrinks all stages so that they add up to about that many.
    """

    effort: float = 1.0
    iterations: int | None = None

    def __post_init__(self) -> None:
        require(number_of("solver.effort", self.effort) > 0, f"solver.effort must be positive, not {self.effort}")
        check_steps(self)

    def rows_per_drop(self, space: Space) -> int:
        return plan_for(space, costly=False).starts * _width(self.effort) + 3

    def __call__(self, problem: Problem, start: Variables) -> Variables:
        return _Run(problem, start, self.effort).solve(self.iterations)


def _width(effort: float) -> int:
    return max(1, round(effort**0.4))


class _Run:
    """One search. Its random numbers are common to all drops, so that no drop depends on its batch."""

    def __init__(self, problem: Problem, start: Variables, effort: float) -> None:
        self.problem, self.start, self.drops = problem, start, len(start.phases)
        self.random = generator(problem.seed, Stream.SEARCH)
        self.space, self.lenient = problem.space, any(floor.lenient for floor in problem.goal.floors)
        self.plan = plan = plan_for(self.space, costly=problem.passes_are_costly)
        self.trial = replace(plan.semifinal, delays={"power": 0.5})
        self.width, self.length = _width(effort), effort ** (0.5 if effort < 1 else plan.lengthening)
        self.discrete = bool(discrete_blocks(problem))
        rounds = plan.discrete_rounds if self.discrete else plan.rounds
        self.rounds = round(rounds * effort**1.2 / self.width / self.length)
        only_a_shape = problem.blocks == ("offsets",)  # as for a bare array whose powers are solved exactly
        self.length *= _NARROW_LENGTH if self.lenient or (problem.goal.trades_power and not only_a_shape) else 1
        self.length *= max(1, self.space.facing_layers / _USUAL_LAYERS)
        self.chooses_users = "power" in problem.blocks and not problem.objective.serves_all
        self.scouts = self.chooses_users and 2**self.space.streams - 1 > SETS
        self.tries_shapes = "offsets" in problem.blocks and self.space.has_flexible_array
        # Until the polish, all candidates but the stayer may hold dual powers in place of a precoder; see beams.py.
        self.holds_dual = "power" in problem.blocks and self.space.has_small_precoder
        self.equal_split = sent(self.space.equal_split(), start.power).expand_as(start.power)
        self.promise = start.phases.new_ones(self.drops, self.space.streams)
        # Serving more users can pay only after a long climb, so one start with all users is never pruned.
        self.stayer = self._fresh(LENS_STRENGTH)
        # A lenient floor asks a low price at first, except for the stayer and for drops whose leader misses one.
        self.strict = start.phases.new_zeros(self.drops, dtype=torch.bool)

    def _steps(self, schedule: Schedule) -> int:
        return math.ceil(schedule.steps * self.length)

    def solve(self, iterations: int | None) -> Variables:
        plan = self.plan
        growth = [plan.grow, plan.refreeze] if self.discrete else [plan.grow]
        each_round = [plan.refreeze] if self.discrete else [self.trial, plan.grow]
        scouting = [plan.heat, plan.scout] if self.scouts else []
        stages = [*scouting, plan.heat, plan.semifinal, *growth, *each_round * self.rounds, plan.polish, plan.settle]
        if iterations is not None:
            self.length = iterations / sum(schedule.steps for schedule in stages)
        self.problem.planned = sum(map(self._steps, stages))

        population = self._race(self._with_new_powers(self._starts()), plan.heat, plan.semifinalists)
        population = self._race(population, plan.semifinal, plan.finalists)
        for schedule in growth:
            population = self._ascend(population, schedule)
        pool = [self._scored(population)]
        if self.problem.warm:
            pool.append(scored(self.problem, self.start))
        elite = best_of(pool, self.drops, self.width)
        self.strict = self.problem.goal.misses_floor(best_of([elite], self.drops).scores)
        for shake in itertools.islice(itertools.cycle(_DISCRETE_SHAKES if self.discrete else _SHAKES), self.rounds):
            elite = best_of([elite, self._regrow(elite.population, shake)], self.drops, self.width)

        self.holds_dual = False  # the last stages refine the beams too
        leader = best_of([elite], self.drops)
        polished = best_of([leader, self._finish(leader.population, plan.polish)], self.drops)
        settled = self._finish(polished.population, plan.settle)
        best = best_of([polished, settled, self._scored(self.stayer)], self.drops)
        self.problem.converged = self.problem.goal.has_converged(polished.scores, best.scores)
        return best.population

    def _ascend(self, population: Variables, schedule: Schedule) -> Variables:
        """`population` after `schedule`. The stayer runs along."""
        everyone = interleave([population, self.stayer], self.drops)
        copies, every_drop = len(population.phases) // self.drops, torch.ones_like(self.strict)
        strict = torch.stack([self.strict] * copies + [every_drop], 1).flatten() if self.lenient else None
        dual = torch.stack([every_drop] * copies + [~every_drop], 1).flatten() if self.holds_dual else None
        schedule = replace(schedule, steps=self._steps(schedule), lenient_until=1.0)
        if self.holds_dual:  # the beams bring their own nulls
            schedule = replace(schedule, easing_db=None)
        everyone = ascend(self.problem, everyone, schedule, strict=strict, dual=dual)
        population, self.stayer = without_last(everyone, self.drops)
        return population

    def _race(self, population: Variables, schedule: Schedule, keep: int) -> Variables:
        """The `keep` × width most promising candidates of each drop after `schedule`."""
        population = self._ascend(population, schedule)
        easing_db = _NO_EASING_DB if self.holds_dual else schedule.easing_db and schedule.easing_db[1]
        scores = self.problem.score(self._as_sent(population), easing_db)
        return fittest(population, scores, self.drops, keep * self.width).population

    def _finish(self, population: Variables, schedule: Schedule) -> Scored:
        return self._scored(self._ascend(population, schedule))

    def _scored(self, population: Variables) -> Scored:
        return scored(self.problem, self._as_sent(population))

    @torch.no_grad()
    def _as_sent(self, population: Variables) -> Variables:
        return with_mmse_beams(self.problem, population) if self.holds_dual else population

    def _with_new_powers(self, population: Variables) -> Variables:
        """Dual powers to climb from, for candidates that have new shapes.

        If there are floors, they are about as low as those allow. On several tones they are uneven, because users
        whom the array cannot separate do better on different tones, and equal tones give no gradient toward that.
        """
        if not self.holds_dual:
            return population
        if self.space.power_parts > 1:
            power = population.power.unflatten(0, (self.drops, -1))
            factors = sent(self.random.random(power.shape[1:-1]) ** 2, power.real)
            uneven = scaled(power, factors[..., None]).flatten(0, 1)
            population = population._replace(power=self.space.at_full_power(uneven))
        if self.problem.goal.trades_power:
            population = self.problem.with_least_power(self._as_sent(population))
        return population

    @torch.no_grad()
    def _rates(self, population: Variables) -> Tensor:
        """Of each stream."""
        return stream_worth(self.problem.observe(population).rates(), population.power)

    def _noise(self, deviation: float, like: Tensor) -> Tensor:
        return sent(self.random.normal(0, deviation, like.shape[1:]), like).expand_as(like)

    def _fresh(self, lens: float, users: Tensor | None = None, spread: float = LENS_SCATTER) -> Variables:
        """A start with all free blocks reset: flat, lens-shaped but for a random `spread`, serving `users`."""
        start, blocks = self.start, self.problem.blocks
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

    def _reshaped(self, start: Variables, share: float) -> Variables:
        """`start` with about that `share` of each flexible array's antennas at new, random offsets."""
        if not self.tries_shapes:
            return start
        shapes = sent(self.space.random_shapes(self.random), start.offsets)
        redrawn = sent(self.random.random(shapes.shape) < share, shapes, torch.bool) & (shapes != 0)
        offsets = torch.where(redrawn, shapes, start.offsets)
        return self.problem.project(start._replace(offsets=offsets), snap=False)

    def _starts(self) -> Variables:
        sets: list[Tensor | None] = [None]
        extras = [self._fresh(0.0, spread=3.0)]
        if self.scouts:  # too many sets to try: let one run with all users rank them
            early = self._ascend(self._fresh(self.plan.lens), self.plan.heat)
            self.promise = self._rates(self._as_sent(early))
            extras.append(self._ascend(early, self.plan.scout))
            sets = list(
                ranked_sets(self.promise + self._rates(self._as_sent(extras[-1])), SETS * self.width, self.random)
            )
        elif self.chooses_users:
            table = sent(every_set(self.space.streams), self.start.phases, torch.bool)
            sets = list(table[:, None].expand(-1, self.drops, -1))
        count = (self.plan.starts if self.tries_shapes else min(max(len(sets), 5), SETS)) * self.width
        lenses = [self.plan.lens if i < len(sets) else self.random.uniform(0.6, 1.6) for i in range(count)]
        starts = [self._fresh(lens, sets[i % len(sets)]) for i, lens in enumerate(lenses)]
        return interleave([self._reshaped(start, 1.0) for start in starts] + extras, self.drops)

    def _regrow(self, parents: Variables, shake: float) -> Scored:
        """The parents' children, raced and finished.

        Drawing the offsets in frees atoms that are stuck on the wrong bound, and shaking the phases
        does the same for them. A flexible array moves some of its antennas to new places.
        Some children also add, drop or swap a user.
        """
        blocks, copies = self.problem.blocks, len(parents.phases) // self.drops
        rates = self._rates(parents)
        promise, streams = (x.repeat_interleave(copies, 0) for x in (self.promise, self.equal_split))
        keep = _Move(add=False, drop=False)
        moves = [keep] * self.plan.variants
        if self.chooses_users and self.space.streams > 1:
            moves[1:4] = [_Move(add=False, drop=True), _Move(add=True, drop=False), _Move(add=True, drop=True)]
        children = []
        for add, drop in moves:
            child = parents
            if "offsets" in blocks and "phases" in self.space.blocks:
                child = child._replace(offsets=child.offsets * self.random.uniform(0.4, 0.8))
            child = self._reshaped(child, _REDRAWN_SHARE)
            if "phases" in blocks:
                child = child._replace(phases=child.phases + self._noise(shake, child.phases))
            if add or drop:
                luck = sent(self.random.uniform(0.5, 1, rates.shape[1]), rates)
                power = change_users(
                    self.space, child.power, streams, promise * luck if add else None, rates * luck if drop else None
                )
                child = child._replace(power=power)
            children.append(child)
        population = self._with_new_powers(interleave(children, self.drops))
        if self.discrete:
            return self._finish(population, self.plan.refreeze)
        return self._finish(self._race(population, self.trial, 1), self.plan.grow)
