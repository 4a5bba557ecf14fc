"""The default solver: race many starts, then repeatedly disturb the leaders and let them regrow."""

import itertools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...arguments import number_of
from ...exceptions import require
from ...passes import SolverHints
from ...stack.blocks import LENS_STRENGTH
from ...transfers import sent
from ...variables.space import Space
from ...variables.view import Variables
from ..ascent import Schedule, ascend, discrete_blocks
from ..beams import with_mmse_beams
from ..population import Scored, best_of, fittest, interleave, scored, without_last
from ..problem import Problem, check_steps
from .breeding import Breeder
from .plans import SETS, plan_for
from .switching import with_best_set, with_textbook_power
from .users import SystemUsers, every_set, ranked_sets

_SHAKES = (1.4, 0.6, 1.9, 1.0, 0.3)  # radians, round by round
_NO_EASING_DB = 300
_DISCRETE_SHAKES = (0.3, 0.1)
_NARROW_LENGTH = 2  # of the stages, where the way leads along a lenient floor, or along any floor toward less power
_USUAL_LAYERS = 4  # two stacks must fit each other, so their stages grow with the layers beyond these


@dataclass(frozen=True, kw_only=True)
class Search:
    """The default solver. It runs Adam from many starts, and improves the best results.

    1. It tries sets of served users, because that choice mostly decides which local optimum is reached. With up to four
       users, every set is tried. With more, one run with all users ranks them, and 15 sets are drawn from that ranking.
       The worse candidates are discarded in two stages. One that serves all users is always kept, because it may
       overtake the others late.
    2. Each layer starts as a lens. With random phases, most of the power would miss the next layer.
    3. Interference is weighted down at first, and counts in full at the end. At a high SNR the nulls must be deep, and
       the gradient would otherwise make little progress. Candidates are ranked in the same way, but no user counts for
       more than eight times its true rate, since the nulls among too many users never come.
    4. It perturbs the best candidate, in several rounds. The offsets are scaled down, noise is added to the phases, and
       a user is added, removed or exchanged. A copy that ends better takes its place.
    5. It ends with small steps. A drop has `converged` if this last stage gained less than 0.1%.

    Before steps 4 and 5 and at the end, it tries the textbook's powers and beams on the best candidate, and with a
    digital precoder on every finished one. They are each set of streams at equal power or with water-filling; in a
    digital downlink, zero forcing or block diagonalization for each set; and WMMSE, from the best three of those, from
    the candidate's own beams and from equal powers. With more than eight streams it tries each set of up to eight
    users, and then adds or removes one stream at a time. The proposals aim at the sum rate or the weighted one, and one
    is kept only if the model rates it higher. A `System` with at most four users gets only its sets.

    The stages adapt to the link:

    - With several streams for each user, step 1 chooses streams.
    - With a stack at both ends, every stage is longer by the factor (layers at both ends)/4, if that is above 1. This
      rule was chosen on `scenario=jsac2023`.
    - In the coupled and wire models a pass is costly, and step 4 gains nothing. The layers start nearly transparent,
      the offsets move only after the phases have settled, and two candidates get one long run.
    - A `System` gets at least 16 starts, and one more that climbs in small steps from transparent layers. Step 4 has
      more copies, and the best candidate ends with a long climb. Step 1 needs a way to switch users off.
    - A flexible array without layers has few variables and many local optima. It gets 64 random shapes as starts, and
      step 4 moves some antennas to random offsets.
    - A bare digital array with at most four antennas for each stream, and users with one antenna, often has a nearly
      singular channel. Until step 5 its beams are the MMSE beams of the dual uplink.
    - With `sensing.min_gain_db` it runs twice as long. A missed gain is a penalty whose weight starts low, because a
      high one switches users off early. One candidate has the full weight throughout, and all get it if the best one
      misses the floor.
    - With a floor and an objective that uses more than the rates, it also runs twice as long, and tries each finished
      candidate at the least powers that meet its floors.

    Attributes:
        effort: scales the number of candidates, their steps and the rounds. The work grows about in proportion to it,
            and polynomially with the number of users.
        iterations: stretches or shrinks all stages, so that they add up to about this many steps.
    """

    effort: float = 1.0
    iterations: int | None = None

    def __post_init__(self) -> None:
        require(number_of("solver.effort", self.effort) > 0, f"solver.effort must be positive, not {self.effort}")
        check_steps(self)

    def rows_per_drop(self, space: Space) -> int:
        return plan_for(space, SolverHints()).starts * _width(self.effort) + 3

    def __call__(self, problem: Problem, start: Variables) -> Variables:
        return _Run(problem, start, self.effort).solve(self.iterations)


def _width(effort: float) -> int:
    return max(1, round(effort**0.4))


class _Run:
    """One search."""

    def __init__(self, problem: Problem, start: Variables, effort: float) -> None:
        hints = problem.model.solver_hints()
        self.problem = problem
        self.start = start
        self.num_drops = len(start[0])
        self.breeder = Breeder(problem, start)
        self.plan = plan_for(problem.space, hints)
        self.lenient = any(floor.lenient for floor in problem.goal.floors)
        self.discrete = bool(discrete_blocks(problem))
        self.trial = replace(self.plan.semifinal, delays={"power": 0.5})

        self.width = _width(effort)  # a factor on the number of candidates
        self.length = effort ** (0.5 if effort < 1 else self.plan.lengthening)  # and one on the steps of each stage
        rounds = self.plan.discrete_rounds if self.discrete else self.plan.rounds
        self.rounds = round(rounds * effort**1.2 / self.width / self.length)
        only_a_shape = problem.blocks == ("offsets",)  # as for a bare array whose powers are solved exactly
        if self.lenient or (problem.goal.trades_power and not only_a_shape):
            self.length *= _NARROW_LENGTH
        self.length *= max(1, hints.facing_layers / _USUAL_LAYERS)

        self.streams = self.breeder.users.streams if self.breeder.users else 0
        self.scouts = self.breeder.chooses_users and 2**self.streams - 1 > SETS
        self.promise = problem.space.like.new_ones(self.num_drops, self.streams)
        # Until the polish, all candidates but the stayer may hold dual powers in place of a precoder; see beams.py.
        self.holds_dual = "power" in problem.blocks and hints.has_small_precoder
        self.has_precoder = "power" in problem.blocks and problem.model.transmitter.is_digital
        # Serving more users can pay only after a long climb, so one start with all users is never pruned.
        self.stayer = self.breeder.fresh(LENS_STRENGTH)
        self.stayer_runs = True
        # A lenient floor asks a low price at first, except for the stayer and for drops whose leader misses one.
        self.strict = self.promise.new_zeros(self.num_drops, dtype=torch.bool)

    def _steps(self, schedule: Schedule) -> int:
        return math.ceil(schedule.steps * self.length)

    def solve(self, iterations: int | None) -> Variables:
        plan = self.plan
        growth = [plan.grow, plan.refreeze] if self.discrete else [plan.grow]
        each_round = [plan.refreeze] if self.discrete else [self.trial, plan.grow]
        scouting = [plan.heat, plan.scout] if self.scouts else []
        stages = [*scouting, plan.heat, plan.semifinal, *growth, *each_round * self.rounds, plan.polish, plan.settle]
        stages += [plan.gentle] if plan.gentle else []
        if iterations is not None:
            self.length = iterations / sum(schedule.steps for schedule in stages)
        self.problem.planned = sum(map(self._steps, stages))

        population = self._race(self._ready(self._starts()), plan.heat, plan.semifinalists)
        population = self._race(population, plan.semifinal, plan.finalists)
        for schedule in growth:
            population = self._ascend(population, schedule)
        pool = [self._scored(population)]
        if plan.gentle:
            gentle = replace(plan.gentle, steps=self._steps(plan.gentle))
            pool.append(scored(self.problem, ascend(self.problem, self.breeder.fresh(0.0, spread=0.01), gentle)))
        if self.problem.warm:
            pool.append(scored(self.problem, self.start))
        elite = best_of(pool, self.num_drops, self.width)
        elite = self._switched(elite, iterates=False)
        self.strict = self.problem.goal.misses_floor(best_of([elite], self.num_drops).scores)
        for shake in itertools.islice(itertools.cycle(_DISCRETE_SHAKES if self.discrete else _SHAKES), self.rounds):
            elite = best_of([elite, self._regrow(elite.population, shake)], self.num_drops, self.width)

        self.holds_dual = False  # the last stages refine the beams too
        leader = best_of([elite], self.num_drops)
        if plan.polishes_alone:
            leader = best_of([leader, self._scored(self.stayer)], self.num_drops)
            self.stayer_runs = False
        leader = self._switched(leader)
        polished = best_of([leader, self._finish(leader.population, plan.polish)], self.num_drops)
        settled = self._finish(polished.population, plan.settle)
        best = best_of([polished, settled, self._scored(self.stayer)], self.num_drops)
        self.problem.converged = self.problem.goal.has_converged(polished.scores, best.scores)
        return self._switched(best).population

    def _switched(self, elite: Scored, *, iterates: bool = True) -> Scored:
        """`elite`, whose best candidate takes other powers and beams if those are better; see switching.py."""
        users = self.breeder.users
        if users is None or users.block not in self.problem.blocks:
            return elite
        leader = best_of([elite], self.num_drops)
        if isinstance(users, SystemUsers):
            switched = with_best_set(self.problem, leader, users)
        else:
            switched = with_textbook_power(self.problem, leader, iterates=iterates)
        return best_of([switched, elite], self.num_drops, len(elite.scores) // self.num_drops)

    def _ascend(self, population: Variables, schedule: Schedule) -> Variables:
        """`population` after `schedule`. The stayer runs along."""
        schedule = replace(schedule, steps=self._steps(schedule), lenient_until=1.0)
        if not self.stayer_runs:
            return ascend(self.problem, population, schedule)
        everyone = interleave([population, self.stayer], self.num_drops)
        copies = len(population[0]) // self.num_drops
        every_drop = torch.ones_like(self.strict)
        strict = torch.stack([self.strict] * copies + [every_drop], 1).flatten() if self.lenient else None
        dual = torch.stack([every_drop] * copies + [~every_drop], 1).flatten() if self.holds_dual else None
        if self.holds_dual:  # the beams bring their own nulls
            schedule = replace(schedule, easing_db=None)
        everyone = ascend(self.problem, everyone, schedule, strict=strict, dual=dual)
        population, self.stayer = without_last(everyone, self.num_drops)
        return population

    def _race(self, population: Variables, schedule: Schedule, keep: int) -> Variables:
        """The `keep` × width most promising candidates of each drop after `schedule`."""
        population = self._ascend(population, schedule)
        easing_db = _NO_EASING_DB if self.holds_dual or not schedule.easing_db else schedule.easing_db[1]
        scores = self.problem.score(self._as_sent(population), easing_db)
        return fittest(population, scores, self.num_drops, keep * self.width).population

    def _finish(self, population: Variables, schedule: Schedule) -> Scored:
        return self._scored(self._ascend(population, schedule))

    def _scored(self, population: Variables) -> Scored:
        """Gradients leave a precoder's nulls too shallow for a high SNR, so candidates are compared with exact ones."""
        found = scored(self.problem, self._as_sent(population))
        if self.has_precoder and not self.holds_dual:
            return with_textbook_power(self.problem, found, iterates=False)
        return found

    @torch.no_grad()
    def _as_sent(self, population: Variables) -> Variables:
        return with_mmse_beams(self.problem, population) if self.holds_dual else population

    def _ready(self, new: Variables) -> Variables:
        return self.breeder.with_dual_powers(new) if self.holds_dual else new

    @torch.no_grad()
    def _rates(self, population: Variables) -> Tensor:
        """Of each stream, if the model has any."""
        if not self.streams:
            return self.promise
        users = self.breeder.users
        return users.worth(self.problem.observe(population).rates(), getattr(population, users.block))

    def _starts(self) -> Variables:
        sets: list[Tensor | None] = [None]
        extras = [self.breeder.fresh(0.0, spread=3.0)]
        if self.scouts:  # too many sets to try: let one run with all users rank them
            early = self._ascend(self.breeder.fresh(self.plan.lens), self.plan.heat)
            self.promise = self._rates(self._as_sent(early))
            extras.append(self._ascend(early, self.plan.scout))
            worth = self.promise + self._rates(self._as_sent(extras[-1]))
            sets = list(ranked_sets(worth, SETS * self.width, self.breeder.random))
        elif self.breeder.chooses_users:
            table = sent(every_set(self.streams), self.promise, torch.bool)
            sets = list(table[:, None].expand(-1, self.num_drops, -1))
        count = (self.plan.starts if self.breeder.tries_shapes else min(max(len(sets), 5), SETS)) * self.width
        lenses = [self.plan.lens if i < len(sets) else self.breeder.random.uniform(0.6, 1.6) for i in range(count)]
        starts = [self.breeder.fresh(lens, sets[i % len(sets)]) for i, lens in enumerate(lenses)]
        if self.plan.gentle:  # transparent layers join the race too
            extras.append(self.breeder.fresh(0.0))
        extras += [self.breeder.fresh(0.0, spread=3.0) for _ in range(self.plan.least_starts - count - len(extras))]
        return interleave([self.breeder.reshaped(start, 1.0) for start in starts] + extras, self.num_drops)

    def _regrow(self, parents: Variables, shake: float) -> Scored:
        """The parents' children, raced and finished."""
        children = self.breeder.children(parents, self.plan.variants, shake, self._rates(parents), self.promise)
        population = self._ready(children)
        if self.discrete:
            return self._finish(population, self.plan.refreeze)
        return self._finish(self._race(population, self.trial, 1), self.plan.grow)
