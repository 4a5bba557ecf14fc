"""What every solver works on, built in or a user's own."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from ..arguments import count_of, numbers_of
from ..drops.drops import Drops
from ..drops.prepared import PreparedDrops
from ..drops.sampling import Stream, generator
from ..exceptions import require, require_type
from ..fast.rules import can_replay, can_solve_power_exactly
from ..link.results import replayed_pass
from ..objectives import Objective, as_objective
from ..passes import Model, PassResult
from ..shortcuts import sources_fixed
from ..stack.impairments import Impairments
from ..variables.part import FixedSettings
from ..variables.places import Holding
from ..variables.space import Space, Values
from ..variables.view import Variables
from .candidates import Candidates
from .driver import Driver
from .goal import Goal, lenient_share, mean_of, ranked, refuse_reading_variables
from .history import History
from .least_power import ExactPower, controlled_power
from .scaled_goals import goal_for

_SCORING_DRAWS = 16
_PROMISE_SHARPNESS = 0.3
_CONTROL_ROUNDS = 8
_MOST_HOPE = 8

Solver = Callable[["Problem", Variables], Variables]


class Problem(FixedSettings):
    """A batch of drops, a model and an objective. A solver is a function `solve(problem, start) -> Variables`.

    The methods take `Variables` or `Candidates` with a row for each drop, or with the same number of rows in a
    row for each drop, and treat each row on its own. `value` and `project` are all that a solver needs.

    With `objective=min_power`, a missed rate costs 5 for each dB of SINR, and the result's powers are set afterwards.
    Where they are solved exactly, `blocks` lacks `power`, and `value` is minus the least power of the given phases and
    offsets. With a digital precoder, only its first derivatives are then exact.

    Attributes:
        model, drops, objective, errors, seed: the job.
        blocks: those that the solver may change. The others keep their values from `start`, whatever it passes.
        warm: whether the start is a finished design, not a random one.
        fills_budget: whether the objective is known to be highest at full power.
        planned: how many times the solver expects to `record`; it sets this for the progress bar.
        history: what it recorded, each drop's sum rate [D]; for a model without rates, its objective.
        converged, iterations: [D] each, for the solver to set: which drops converged, and after how many iterations.
            Otherwise a drop stops at `iteration_limit`, after as many iterations as were recorded.
    """

    _FIXED = ("model", "drops", "fills_budget")
    model: Any
    drops: Drops

    def __init__(
        self,
        model: Model,
        drops: Drops,
        objective: Objective,
        start: Variables,
        *,
        blocks: Collection[str] | None = None,
        errors: Impairments | None = None,
        seed: int = 0,
        warm: bool = False,
        driver: Driver | None = None,
        own_rates: bool = False,
        shared_power: bool = False,
    ) -> None:
        """`shared_power` says that all drops have the same block `power`, so that it cannot be solved for each.

        `own_rates` has no effect: a model's own formula for the rates is always followed.
        """
        require_type("model", model, Model)
        space = model.as_space()
        space.check_solvable()
        require_type("start", start, space.view)
        self._fix(model=model, drops=drops)
        self._model_blocks = tuple(space.blocks)
        self._start = start
        self.blocks = start._fields if blocks is None else blocks
        self._owns_power = "power" in self._blocks and not shared_power
        self.objective = objective
        self.errors = errors or Impairments()
        self.seed = seed
        self.warm = warm
        self._driver = driver or Driver()
        self.calls_user = self._driver.calls_user  # whether `backward` or `step` runs code that could change the model
        self.records = History(self.goal, len(drops))
        self.history = self.records.sum_rates
        self.planned = 0
        self.converged: Tensor | None = None
        self.iterations: Tensor | None = None
        self._error_streams: dict[int, np.random.Generator] = {}
        self._prepared = model.prepare(drops)
        self._population = self._prepared

    def __setattr__(self, name: str, value: Any) -> None:
        """A solver may work in stages, each with another objective."""
        if name == "objective" and (value := as_objective(value)) is not vars(self).get(name):
            refuse_reading_variables(value, self.model)
        super().__setattr__(name, value)

    @property
    def blocks(self) -> tuple[str, ...]:
        return tuple(name for name in self._blocks if name != "power" or not self.has_exact_power)

    @blocks.setter
    def blocks(self, blocks: Collection[str]) -> None:
        blocks = [blocks] if isinstance(blocks, str) else blocks
        views = self._start._asdict()
        for name in blocks:
            require(name in views, f"blocks takes {', '.join(views)}, not {name!r}")
        self._blocks = tuple(name for name in self._model_blocks if name in blocks)
        self._fixed_blocks = {name: view.clone() for name, view in views.items() if name not in self._blocks}

    @property
    def space(self) -> Space:
        """The variables' blocks, limits and starts."""
        space = self.model.as_space()
        is_same = tuple(space.blocks) == self._model_blocks
        require(is_same, "the model's layers now move in another way; build another Problem")
        return space

    @property
    def goal(self) -> Goal:
        """For the objective and the model's floors as they are now."""
        return goal_for(self.objective, self.model.all_floors(self.objective.min_rate), exact=self.has_exact_power)

    @property
    def has_exact_power(self) -> bool:
        """Whether `ExactPower` makes the passes, so that the powers are no variables."""
        return self._owns_power and can_solve_power_exactly(self)

    @property
    def fills_budget(self) -> bool:
        """Where each user has a budget of its own, turning one down may help the others."""
        return self.goal.fills_budget and "power" in self._model_blocks and self.model.transmitter.senders == 1

    @property
    def trades_power(self) -> bool:
        """Whether each drop has powers of its own, and the objective may want them lower than the floors allow."""
        return self._owns_power and self.goal.trades_power

    @property
    def seeks_least_power(self) -> bool:
        """Whether the objective is the least power, and each drop has powers of its own."""
        return self._owns_power and self.objective.DECLARED.seeks_least_power

    def __repr__(self) -> str:
        return f"Problem(drops={len(self.drops)}, blocks={self.blocks}, objective={self.objective})"

    def value(self, variables: Variables | Candidates) -> Tensor:
        """[rows]: the objective, differentiable. Larger is better.

        A missed floor lowers it by 5 for each bit/s/Hz or dB. Under `errors` it is the mean over 16 fixed draws.

        Args:
            variables: with a row for each drop, or the same number of consecutive rows for each.
        """
        goal = self.goal
        return mean_of([goal.value(draw) for draw in self._draws(variables)])

    def project(self, variables: Variables, *, snap: bool = True) -> Variables:
        """`variables` moved inside the constraints; without `snap`, not yet onto discrete phases and offsets."""
        projected = self.model.project(self._with_fixed(variables), snap=snap)
        pairs = zip(self._with_fixed(projected), projected, strict=True)
        return type(projected)(*(value.expand_as(like) for value, like in pairs))

    def candidates(self, variables: Variables, *, projected: bool = False) -> Candidates:
        """A copy of `variables` for torch optimizers to work on.

        `projected` promises that the solver keeps it inside the limits, which saves clamping in every pass.

        It has `blocks`, `parameters()`, `project_()` and `variables()`.
        """
        return Candidates(self.space, self._with_fixed(variables), self.blocks, projected)

    def observe(self, variables: Variables | Candidates, only: Tensor | None = None) -> PassResult:
        """One pass through the model, under a fresh draw of the errors.

        Rows outside the mask `only` send nothing, and so cost little.

        Args:
            variables: as for `value`.

        Returns:
            The pass, which has each quantity by name, as in `reception["rates"]`.
        """
        if self.errors and self.seed not in self._error_streams:
            # All drops see the same errors in training, so that no drop's result depends on its batch.
            self._error_streams[self.seed] = generator(self.seed, Stream.TRAINING_ERRORS, 1)
        return self._observe(variables, self._error_streams[self.seed] if self.errors else None, only)

    def observe_nominal(self, variables: Variables | Candidates) -> PassResult:
        """`observe`, without any errors."""
        return self._observe(variables, None)

    def observer(self, candidates: Candidates) -> Callable[[], PassResult]:
        """What makes the pass in each step of one ascent on `projected` candidates: `observe`, or a quicker way."""
        observe = partial(self.observe, candidates)
        drops, holding = self._drops_and_holding(candidates)
        if self.has_exact_power and not self.calls_user:
            exact = ExactPower(self.model, self.objective.min_rate, follows=True)
            exact.power(drops, holding)  # the first pass starts from this solution, so that none waits for a GPU
            return partial(exact.run_pass, drops, holding)
        if not can_replay(self):
            return observe
        return replayed_pass(self.model, drops, holding, otherwise=observe)

    def merit(
        self,
        reception: PassResult,
        sharpness: float = 1.0,
        *,
        price_share: float | Tensor = 1.0,
        unit: Tensor | None = None,
        **easing: Any,
    ) -> Tensor:
        """[rows]: a smooth stand-in for `value`, which nears it as `sharpness` goes from 0 to 1.

        `price_share`, a number or [rows, 1], scales the price of a lenient floor. `easing` goes to `PassResult.rates`.
        With a `unit`, the objective is divided by it.

        Args:
            reception: what `observe` gave.
        """
        return self.goal.merit(reception, sharpness, price_share, unit, **easing)

    def unit(self, reception: PassResult, sharpness: float = 1.0, **easing: Any) -> Tensor | None:
        """[rows]: how much of the objective is worth one bit/s/Hz at this point; None where `merit` needs no unit.

        It takes `reception`, `sharpness` and `easing` as `merit` does.
        """
        return self.goal.unit(reception, sharpness, **easing)

    @torch.no_grad()
    def score(self, variables: Variables | Candidates, easing_db: float | None = None) -> Tensor:
        """[rows], to rank by: the objective, below it the rows that miss the floor, and last those that are NaN.

        With `easing_db`, the merit under eased interference: the promise of an unfinished candidate.

        Args:
            variables: as for `value`.
        """
        goal = self.goal
        draws = self._draws(variables)
        if easing_db is None:
            return goal.score(draws)
        draws = list(map(_hoped_for, draws))
        unit = goal.unit(draws[0], _PROMISE_SHARPNESS, easing_db=easing_db)
        if unit is not None:  # a drop's rows are compared, so all take their median
            of_drops = unit.view(min(len(unit), len(self.drops)), -1).sort(1).values
            unit = of_drops[:, of_drops.shape[1] // 2].repeat_interleave(of_drops.shape[1])
        share = lenient_share(_PROMISE_SHARPNESS, 1)
        merits = [goal.merit(draw, _PROMISE_SHARPNESS, share, unit, easing_db=easing_db) for draw in draws]
        return ranked(mean_of(merits))

    @torch.no_grad()
    def with_least_power(self, variables: Variables, rounds: int = _CONTROL_ROUNDS) -> Variables:
        """`variables` with the powers that just meet the floors; unchanged, unless the objective may want less power.

        Where there is no exact solution, each user's power is corrected up to `rounds` times, and keeps its beam.
        """
        if not self.trades_power:
            return variables
        if self.has_exact_power:
            exact = ExactPower(self.model, self.objective.min_rate)
            return variables._replace(power=exact.power(*self._drops_and_holding(variables)))
        goal = self.goal

        def measure(power: Tensor) -> list[Tensor]:
            """A floor must hold in the mean over the errors, and also without them."""
            trial = variables._replace(power=power)
            means = goal.floored(self._draws(trial))
            if not self.errors:
                return means
            return list(map(torch.minimum, means, goal.floored([self.observe_nominal(trial)])))

        variables = self.candidates(variables).variables()
        power = controlled_power(self.model.transmitter, variables.power, goal.floors, measure, rounds)
        return variables._replace(power=power)

    def replace_drops(self, drops: Drops) -> None:
        """Go on with as many other drops. It is for a system whose variables are all shared."""
        self._fix(drops=drops)
        self._prepared = self.model.prepare(drops)
        self._population = self._prepared

    def backward(self, value: Tensor) -> None:
        """`value.sum().backward()`, through Lightning's hooks if Lightning is in charge."""
        self._driver.backward(value.sum())

    def differentiate(self, value: Tensor, candidates: Candidates) -> None:
        """Replace the gradients of `candidates` by those of `value`. One that it does not depend on gets 0."""
        candidates.zero_grad()
        if value.requires_grad:
            self.backward(value)
        candidates.complete_grads()

    def step(self, block: str, optimizer: Optimizer, **arguments: Any) -> Any:
        """`optimizer.step(**arguments)` for the optimizer of `block`, likewise."""
        return self._driver.step(block, optimizer, **arguments)

    @torch.no_grad()
    def record(self, state: Variables | Candidates | PassResult) -> None:
        """Note the objective and the sum rate before an iteration, for the history, TensorBoard and the progress bar.

        Of a drop's several rows, the best counts.

        Args:
            state: the variables or candidates of that moment.
        """
        snapshot = self.records.add(state if isinstance(state, PassResult) else self._observe(state, None))
        self._driver.watch(min(1.0, len(self.history) / self.planned) if self.planned else 0.0, snapshot)

    def _with_fixed(self, variables: Variables) -> Variables:
        """With the start's values in the blocks that may not change."""
        is_view = getattr(variables, "_fields", None) == self._start._fields
        require(is_view, f"expected Variables, not a {type(variables).__name__}")
        rows = max(len(view) if isinstance(view, Tensor) and view.ndim else 1 for view in variables)
        fixed = {}
        for name, view in self._fixed_blocks.items():
            copies = rows // len(view)
            fixed[name] = view.repeat_interleave(copies, 0) if len(view) > 1 and copies > 1 else view
        return variables._replace(**fixed)

    def _draws(self, variables: Variables | Candidates) -> list[PassResult]:
        if not self.errors:
            return [self._observe(variables, None)]
        random = generator(self.seed, Stream.TRAINING_ERRORS)
        return [self._observe(variables, random) for _ in range(_SCORING_DRAWS)]

    def _drops_for(self, rows: int) -> PreparedDrops:
        """Each drop once for each of its rows."""
        drops = len(self._prepared)
        if rows in (1, drops):
            return self._prepared
        if rows != len(self._population):
            require(rows % drops == 0, f"the variables have {rows} rows; each of {drops} drops needs the same number")
            self._population = self._prepared.repeated(rows // drops)
        return self._population

    def _drops_and_holding(
        self, variables: Variables | Candidates, only: Tensor | None = None
    ) -> tuple[PreparedDrops, Holding]:
        """A drop for each row of `variables`, and the context that puts them in the model."""
        if isinstance(variables, Candidates):
            return self._drops_for(len(variables)), variables.held(only)
        space = self.space
        variables = self._with_fixed(variables)
        values: Values = space.split(variables, space.like.dtype)
        if only is not None:
            values = space.silenced(values, only)
        return self._drops_for(max(map(len, variables))), space.holding(values)

    def _observe(
        self, variables: Variables | Candidates, random: np.random.Generator | None, only: Tensor | None = None
    ) -> PassResult:
        drops, holding = self._drops_and_holding(variables, only)
        if self.has_exact_power:
            return ExactPower(self.model, self.objective.min_rate).run_pass(drops, holding)
        error = None if random is None else self.model.draw_errors(self.errors, random, 1)
        return self.model.run_pass(drops, error, holding)


def _hoped_for(result: PassResult) -> PassResult:
    """`result` with eased rates that are at most a few times the true ones.

    Easing counts on nulls that are yet to come. Where too many users share a link they never come, and at a high SNR
    such a set would otherwise always promise more than a smaller one.
    """

    def eased_rates(noise: Any, easing: Any) -> Tensor:
        return torch.minimum(result.eased_rates(noise, easing), _MOST_HOPE * result.rates())

    return PassResult(result.quantities, eased_rates, result.lacking)


@contextmanager
def climbing() -> Iterator[None]:
    """The context of a built-in solver's steps: autograd is on, and the atoms' positions are constants."""
    with torch.inference_mode(False), torch.enable_grad(), sources_fixed():
        yield


def check_steps(solver: Any, *sizes: float) -> None:
    """Refuse a solver's impossible number or sizes of steps, and make its `iterations` a whole number."""
    if solver.iterations is not None:
        object.__setattr__(solver, "iterations", count_of("solver.iterations", solver.iterations, least=0))
    require(all(size > 0 for size in numbers_of("the solver's steps", sizes)), "the solver's steps must be positive")
