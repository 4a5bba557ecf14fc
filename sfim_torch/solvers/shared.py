"""Learning the blocks that all drops share, from a stream of training drops."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from ..drops.drops import Drops
from ..drops.sampling import Stream, generator
from ..exceptions import require
from ..stack.blocks import LENS_SCATTER, LENS_STRENGTH, Phases
from ..variables.view import Variables
from .ascent import LATE_FREEZE, Schedule, ascend, cosine_decay
from .candidates import Candidates
from .driver import Driver
from .job import Job, random_start, warm_start, with_blocks
from .population import scored

_WARM_UP = 0.35  # share of a round in which only the per-drop blocks move
_BATCHES = 16  # in a round, where they can change from step to step
_FREEZE_SPAN = (-1.0, 1.2)  # share of a shared block's discrete variables that is frozen, over all rounds


def _cycled(pool: Drops, indices: range) -> Drops:
    return pool[[index % len(pool) for index in indices]]


@dataclass(eq=False)
class SharedTraining:
    """Rounds of joint Adam steps, each on fresh drops whose own blocks are optimized alongside.

    Every drop of a round holds a copy of the shared blocks, and all copies follow the mean gradient.

    Attributes:
        draw: the training drops with the given indices in the stream.
        latest: the shared blocks after the rounds so far.
        best: those that validated best.
        scores: the mean objective on the `validation` drops after each of those rounds.
    """

    job: Job
    draw: Callable[[range], Drops]
    validation: Drops
    rounds: int = 16
    steps: int = 120
    batch_size: int = 128
    latest: Variables | None = None
    best: Variables | None = None
    scores: list[float] = field(default_factory=list)

    @classmethod
    def on_pool(cls, job: Job, pool: Drops, reported: Drops, validation: int = 64, **sizes: int) -> Self:
        """Train on the drops in `pool`, over and over; up to a fifth of them are held back for validation."""
        require(len(pool) >= 2, "training needs at least 2 drops, one of them for validation")
        reason = "rates are reported only on unseen ones"
        require(not pool.overlaps(reported), f"the training drops include some of the reported drops; {reason}")
        held = max(1, min(validation, len(pool) // 5))
        order = generator(job.seed, Stream.TRAINING_DROPS).permutation(len(pool)).tolist()
        return cls(job, partial(_cycled, pool[order[held:]]), pool[order[:held]], **sizes)  # type: ignore[arg-type]

    def trained_job(self) -> Job:
        """The job that solves single drops, with the best shared blocks so far."""
        return replace(self.job, common=self.best)

    def _start(self, count: int, common: Variables | None) -> Variables:
        job = self.job
        start = random_start(job.model, job.seed, [0])
        if phases := job.model.as_space().find(Phases):
            scatter = generator(job.seed, Stream.SEARCH, 1).normal(0, LENS_SCATTER, start.phases.shape)
            lenses = phases.lenses(LENS_STRENGTH).to(start.phases)
            start = start._replace(phases=lenses + torch.from_numpy(scatter).to(lenses))
        if common is None and job.warm is not None:
            common = job.warm.take(slice(1))
        start = with_blocks(start, common, job.shared)
        return start.expand(count)

    def _batches_in_round(self) -> int:
        """A system in which a drop has nothing of its own can take other drops in each step, and learns more so."""
        model = self.job.model
        is_all_shared = set(model.blocks()) <= set(self.job.shared)
        return min(_BATCHES, self.steps) if is_all_shared and model.solver_hints().is_unknown else 1

    def _schedule(self) -> Schedule:
        return Schedule(self.steps, easing_db=(8, 28), delays={"power": 0.15}, sharpness=(0.2, 0.8))

    def train_round(
        self, driver: Driver, rank: int = 0, world: int = 1, total: Callable[[Tensor], Tensor] = lambda x: x
    ) -> None:
        """Run the next round on this process's share of its drops. `total` sums a tensor over the processes."""
        job = self.job
        done = len(self.scores)
        count = self._batches_in_round()
        firsts = [batch * self.batch_size for batch in range(done * count, (done + 1) * count)]
        batches = [self.draw(range(first + rank, first + self.batch_size, world)) for first in firsts]
        start = self._start(len(batches[0]), self.latest)
        problem = job.problem(batches[0], start, job.blocks, driver)
        problem.planned = self.steps

        def average(candidates: Candidates, unit: Tensor | None) -> None:
            parameters = [parameter for block in job.shared for parameter in candidates.blocks[block]]
            # In double precision, the order of the sum, and so the number of processes, leaves no trace.
            grads = [parameter.grad.flatten(1) for parameter in parameters if parameter.grad is not None]
            finite = torch.cat(grads, 1).double().nan_to_num(0, 0, 0)
            # Each drop's gradient is in that drop's unit, but it is the objective's own mean that counts.
            weights = finite.new_ones(len(finite), 1) if unit is None else unit.double()[:, None]
            sums = total(torch.cat([finite * weights, weights], 1).sum(0))
            means = (sums[:-1] / sums[-1]).split([grad.shape[1] for grad in grads])
            for grad, mean in zip(grads, means, strict=True):
                grad.copy_(mean)
            if count > 1:
                problem.replace_drops(batches[len(problem.history) % count])

        schedule = self._schedule()
        delays = dict(schedule.delays)
        if len(job.shared) < len(problem.blocks):
            delays |= dict.fromkeys(job.shared, _WARM_UP)
        low, high = _FREEZE_SPAN
        frozen = (low + (high - low) * done / self.rounds, low + (high - low) * (done + 1) / self.rounds)
        pace = dict.fromkeys(job.shared, 0.03 + 0.5 * cosine_decay(done / self.rounds, 0.0) ** 2)
        schedule = replace(schedule, delays=delays, block_pace=pace, frozen=frozen, freezes=job.shared)
        self.latest = ascend(problem, start, schedule, average).take(slice(1)).cpu()
        self._validate(replace(driver, watch=Driver.watch))

    def _validate(self, driver: Driver) -> None:
        job = self.job
        buildable = warm_start(job.model, self._start(1, self.latest), [0]).cpu()
        result = self._start(len(self.validation), buildable)
        problem = job.problem(self.validation, result, job.per_drop, driver)
        if problem.blocks:
            result = ascend(problem, result, replace(self._schedule(), frozen=LATE_FREEZE))
        scores = scored(problem, result).scores
        score = float(scores[scores.isfinite()].double().mean().nan_to_num(-1e300))
        if score > max(self.scores, default=-math.inf):
            self.best = buildable
        self.scores.append(score)
