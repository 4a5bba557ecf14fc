"""Everything that decides how a drop is optimized, apart from the drop."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..arguments import in_double_precision
from ..batches import slices
from ..devices import require_double_precision
from ..drops.drops import Drops
from ..drops.sampling import Stream, generator
from ..exceptions import about, require, require_type, warn
from ..objectives import Objective
from ..passes import Model
from ..stack.impairments import Impairments
from ..variables.view import Variables
from .driver import Driver
from .goal import check_objective
from .history import Outcome, Stop
from .problem import Problem, Solver

_ROUNDING = 1e-4  # a solver's result counts as feasible if projecting moves no variable further
_NOTICEABLE_LOSS = 0.01
_LAST_ROUNDS = 100


def random_start(model: Model, seed: int, indices: Sequence[int]) -> Variables:
    """Uniform random phases, flat layers and equal power; a drop's depend only on `seed` and its index."""
    return model.random_start((generator(seed, Stream.START, index) for index in indices), indices)


def warm_start(model: Model, warm: Variables, indices: Sequence[int]) -> Variables:
    """The rows `indices` of `warm`, or its only row, in the model's precision and inside its limits."""
    space = model.as_space()
    rows = torch.tensor(list(indices), device="cpu") % len(warm[0])
    return model.project(space.join(space.split(warm.take(rows), space.like.dtype)), snap=True)


def with_blocks(start: Variables, common: Variables | None, blocks: Collection[str]) -> Variables:
    """`start` with the `blocks` of the one row `common` in every row."""
    if common is None:
        return start
    pairs = zip(start._fields, common, start, strict=True)
    return start._replace(**{block: value.to(own).expand_as(own) for block, value, own in pairs if block in blocks})


@dataclass(frozen=True, eq=False)
class Job:
    """A model, a solver and their settings.

    Attributes:
        model: any `Model`.
        solver: if it has a method `check(model, errors)`, that may refuse the job before any work.
        shared: blocks that are common to all drops, and so are never optimized for one.
        common: one row with the values of those blocks, once they are trained.
        warm: a start in place of the random one: one row for all drops, or a row for each.
    """

    model: Any
    solver: Solver
    objective: Objective
    impairments: Impairments = field(default_factory=Impairments)
    seed: int = 0
    shared: tuple[str, ...] = ()
    common: Variables | None = None
    warm: Variables | None = None

    def __post_init__(self) -> None:
        require_type("errors", self.impairments, Impairments)
        require(
            callable(self.solver) and not isinstance(self.solver, type),
            f"solver must be Search(), Adam(), Paper() or a function solve(problem, start), not {self.solver!r}",
        )
        if check := getattr(self.solver, "check", None):
            check(self.model, self.impairments)
        space = self.model.as_space()
        space.check_solvable()
        for device in {space.like.device, *(parameter.device for parameter in self.model.parameters())}:
            require_double_precision(device)
        for block in self.shared:
            require(block in self.blocks, f"shared takes {', '.join(self.blocks)}, not {block!r}")
        if "offsets" not in space.blocks:
            require("offsets" not in self.shared, "shared=[offsets] needs layers that move, and these are all rigid")
        if "phases" not in space.blocks:
            require("phases" not in self.shared, "shared=[phases] needs layers, and this has none")
        space.check_limits()
        self.model.check_errors(self.impairments)
        check_objective(self.objective, self.model)

    @property
    def blocks(self) -> tuple[str, ...]:
        return self.model.as_space().view._fields

    @property
    def per_drop(self) -> tuple[str, ...]:
        return tuple(block for block in self.blocks if block not in self.shared)

    def problem(self, drops: Drops, start: Variables, blocks: Collection[str], driver: Driver | None) -> Problem:
        return Problem(
            self.model,
            drops,
            self.objective,
            start,
            blocks=blocks,
            errors=self.impairments,
            seed=self.seed,
            warm=self.warm is not None,
            driver=driver,
            shared_power="power" in self.shared,
        )

    def _as_they_are(self, drops: Drops, variables: Variables) -> Problem:
        """A problem that rates `variables` with their own powers."""
        return self.problem(drops, variables, (), None)

    def start(self, indices: Sequence[int]) -> Variables:
        if self.warm is None:
            start = random_start(self.model, self.seed, indices)
        else:
            start = warm_start(self.model, self.warm, indices)
        return with_blocks(start, self.common, self.shared)

    @torch.no_grad()
    def values(self, drops: Drops, variables: Variables) -> Tensor:
        """[D]: `Problem.value` of a result."""
        values = []
        for rows in slices(len(drops), self.model.cost(drops).solved_at_once()):
            values.append(self._as_they_are(drops[rows], variables.take(rows)).value(variables.take(rows)))
        return torch.cat(values).cpu().double()

    @torch.no_grad()
    def _with_least_power(self, drops: Drops, variables: Variables) -> Variables:
        """In the double precision in which a design is rated, and for the phases and offsets that it will hold.

        A drop that misses a floor counts at the cap, even if a user whom nothing reaches was given no power.
        For an objective other than `MinPower`, only a drop that misses a floor gets other powers, if those meet it.
        """
        space = self.model.as_space()
        variables = space.buildable(variables)

        def solved(dtype: torch.dtype) -> Variables:
            with space.holding(space.split(variables, dtype)):  # the model takes on their precision
                problem = self.problem(drops, variables, self.blocks, None)
                least = variables._replace(power=problem.with_least_power(variables, _LAST_ROUNDS).power)
                misses = problem.goal.misses_floor
                if problem.seeks_least_power:
                    sender = self.model.transmitter
                    capped = least._replace(power=sender.at_full_power(least.power)) if sender.senders == 1 else least
                    return least.replaced(misses(problem.score(least)), capped)
                return variables.replaced(misses(problem.score(variables)) & ~misses(problem.score(least)), least)

        return in_double_precision(solved, space.like.dtype)

    def solve(self, drops: Drops, indices: Sequence[int], driver: Driver | None = None) -> Outcome:
        """Optimize `drops`, whose places in the whole run are `indices`.

        A drop that goes non-finite is put back to its start and marked; the others are not affected.
        """
        start = self.start(indices)
        result = start
        problem = self.problem(drops, start, self.per_drop, driver)
        stop = torch.full((len(drops),), Stop.FIXED, device="cpu")
        iterations = torch.zeros_like(stop)
        if problem.blocks:
            with torch.enable_grad():  # the solver's whole work is this one call
                found = self.solver(problem, type(start)(*(value.clone() for value in start)))
            problem.blocks = self.per_drop  # a solver may have worked in stages
            problem.objective = self.objective
            result = _feasible(problem, found)
            stop[:] = Stop.ITERATION_LIMIT if problem.converged is None else _on_host(problem.converged)
            iterations[:] = len(problem.history) if problem.iterations is None else _on_host(problem.iterations)
            if not problem.history:
                problem.record(start)
        elif problem.seeks_least_power:  # there is nothing but the powers, and those are solved exactly
            stop[:] = Stop.CONVERGED
        if problem.trades_power:
            result = self._with_least_power(drops, result)
            problem.record(self._as_they_are(drops, result).observe_nominal(result))
        else:
            problem.record(result)
        failed = ~(problem.history[-1].isfinite() & problem.score(result).isfinite())
        variables = result.replaced(failed, start)
        stop = stop.masked_fill(failed.cpu(), Stop.NON_FINITE)
        histories = (torch.stack(each, 1).cpu() for each in (problem.history, problem.records.objectives))
        return Outcome(variables.cpu(), stop, iterations, *histories)


def _on_host(values: Tensor) -> Tensor:
    """A solver may have given a number or a list."""
    return torch.as_tensor(values, device="cpu")


@torch.no_grad()
def _feasible(problem: Problem, found: Variables) -> Variables:
    """What a solver returned, checked and inside the constraints."""
    with about("the solver's result"):
        result = problem.candidates(found).variables()
    rows = len(result[0])
    require(rows == len(problem.drops), f"the solver's result has {rows} rows for {len(problem.drops)} drops")
    projected = problem.project(result)
    distances = [(new - old).abs().flatten(1).amax(1) for new, old in zip(projected, result, strict=True)]
    moved = torch.stack(distances).amax(0) > _ROUNDING
    if not moved.any():
        return result
    before = problem.value(result)[moved].nanmean()
    after = problem.value(projected)[moved].nanmean()
    if before - after > _NOTICEABLE_LOSS * before.abs():
        warn(
            "the solver's result broke the hardware's limits, and lost more than 1% of its objective when it was "
            "moved inside them; problem.project shows a solver what will be kept"
        )
    return result.replaced(moved, projected)
