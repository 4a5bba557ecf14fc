"""What every solver works on, built in or a user's own."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from ..arguments import count_of, numbers_of
from ..drops.drops import Drops
from ..drops.sampling import Stream, generator
from ..exceptions import require, require_type
from ..model.cost import Cost
from ..model.impairments import Impairments
from ..model.module import LinkModule, require_model
from ..model.part import FixedSettings
from ..model.places import Holding
from ..model.prepared import PreparedDrops
from ..model.reception import Reception, observe
from ..model.replay import Replay
from ..model.space import Space
from ..model.variables import BLOCKS, Block, Variables, by_row
from ..objectives import MinPower, Objective, as_objective
from ..shortcuts import Derived, sources_fixed
from .candidates import Candidates
from .driver import Driver
from .goal import Goal, lenient_share, mean_of, ranked
from .history import History
from .least_power import ExactPower, controlled_power
from .scaled_goals import ExactPowerGoal, PowerGoal, goal_for

_SCORING_DRAWS = 16
_PROMISE_SHARPNESS = 0.3
_CONTROL_ROUNDS = 8

Solver = Callable[["Problem", Variables], Variables]


class Problem(FixedSettings):
    """A batch of drops, a model and an objective. A solver is a function `solve(problem, start) -> Variables`.

    The methods take `Variables` or `Candidates` with a row for each drop, or with the same number of rows in a
    row for each drop, and treat each row on its own. `value` and `project` are all that a solver needs.

    Attributes:
        blocks: those that the solver may change. The others keep their values from `start`, whatever it passes.
        warm: whether the start is a finished design, not a random one.
        fills_budget: whether the objective is known to be highest at full power.
        planned: how many times the solver expects to `record`; it sets this for the progress bar.
        history: what it recorded, each drop's sum rate [D].
        converged, iterations: [D] each, for the solver to set: which drops converged, and after how many iterations.
    """

    _FIXED = ("model", "drops", "fills_budget")
    model: LinkModule
    drops: Drops

    def __init__(
        self,
        model: LinkModule,
        drops: Drops,
        objective: Objective,
        start: Variables,
        *,
        blocks: Collection[Block] = BLOCKS,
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
        require_model(model)
        require_type("start", start, Variables)
        self._fix(model=model, drops=drops)
        space = model.as_space()
        space.check_solvable()
        self._model_blocks = space.blocks
        self._start = start
        self.objective = as_objective(objective)
        self.errors = errors or Impairments()
        self.seed = seed
        self._goals: Derived[Goal] = Derived()
        self.blocks = blocks
        self._owns_power = "power" in self._blocks and not shared_power
        self._goal = self.goal
        self._driver = driver or Driver()
        self.warm = warm
        self.records = History(self._goal, len(drops))
        self.history = self.records.sum_rates
        self.planned = 0
        self.converged: Tensor | None = None
        self.iterations: Tensor | None = None
        self._prepared = self._population = model.prepare(drops)

    @property
    def blocks(self) -> tuple[Block, ...]:
        if isinstance(self.goal, ExactPowerGoal):
            return tuple(block for block in self._blocks if block != "power")
        return self._blocks

    @blocks.setter
    def blocks(self, blocks: Collection[Block]) -> None:
        blocks = [blocks] if isinstance(blocks, str) else blocks  # type: ignore[list-item]
        for block in blocks:
            require(block in BLOCKS, f"blocks takes {', '.join(BLOCKS)}, not {block!r}")
        self._blocks = tuple(block for block in self._model_blocks if block in blocks)
        self._held_blocks = {name: getattr(self._start, name).clone() for name in BLOCKS if name not in self._blocks}

    @property
    def seed(self) -> int:
        return self._seed

    @seed.setter
    def seed(self, seed: int) -> None:
        # All drops see the same errors in training, so that no drop's result depends on its batch.
        self._seed = seed
        self._random = generator(seed, Stream.TRAINING_ERRORS, 1)

    @property
    def fills_budget(self) -> bool:
        """Where each user has a budget of its own, turning one down may help the others."""
        return self.goal.fills_budget and self.model.transmitter.senders == 1

    @property
    def space(self) -> Space:
        """The variables' blocks, limits and starts. The built-in solvers know nothing else of the model."""
        space = self.model.as_space()
        require(space.blocks == self._model_blocks, "the model's layers now move in another way; build another Problem")
        return space

    @property
    def goal(self) -> Goal:
        """A solver may have changed the objective, or the model's settings and with them its floors."""
        link = self.model.as_link()
        objective = as_objective(self.objective)
        exact = type(objective) is MinPower and self._owns_power and not self.errors
        exact = exact and ExactPower.applies_to(self.model)
        return self._goals.get(
            lambda: goal_for(objective, link.floors(objective.min_rate), exact=exact), (), (link, self.objective, exact)
        )

    @property
    def calls_user(self) -> bool:
        """Whether `backward` or `step` runs a user's callback, which could change the model."""
        return self._driver.calls_user

    @property
    def passes_are_costly(self) -> bool:
        return Cost(self.model.as_link()).is_dense

    def __repr__(self) -> str:
        return f"Problem(drops={len(self.drops)}, blocks={self.blocks}, objective={self.objective})"

    def value(self, variables: Variables | Candidates) -> Tensor:
        """[rows]: the objective, differentiable. Larger is better.

        A missed floor lowers it by 5 for each bit/s/Hz or dB. Under `errors` it is the mean over 16 fixed draws.
        """
        draws = self._draws(variables)
        return mean_of([self._goal.value(draw) for draw in draws])

    def project(self, variables: Variables, *, snap: bool = True) -> Variables:
        """`variables` moved inside the constraints; without `snap`, not yet onto discrete phases and offsets."""
        projected = self.model.project(self._held(variables), snap=snap)
        return Variables(*(value.expand_as(like) for value, like in zip(self._held(projected), projected, strict=True)))

    def candidates(self, variables: Variables, *, projected: bool = False) -> Candidates:
        """A copy of `variables` for torch optimizers to work on.

        `projected` promises that the solver keeps it inside the limits, which saves clamping in every pass.
        """
        return Candidates(self.space, self._held(variables), self.blocks, projected)

    def observe(self, variables: Variables | Candidates, only: Tensor | None = None) -> Reception:
        """One pass through the link, under a fresh draw of the errors.

        Rows outside the mask `only` send nothing, and so cost little.
        """
        if only is not None and not isinstance(variables, Candidates):
            variables = variables._replace(power=variables.power * by_row(only, variables.power))
        return self._observe(variables, self._random if self.errors else None, only)

    def observe_nominal(self, variables: Variables | Candidates) -> Reception:
        """`observe`, without any errors."""
        return self._observe(variables, None)

    def observer(self, candidates: Candidates) -> Callable[[], Reception]:
        """`observe` for each step of one ascent on `projected` candidates, with the limits of a `Replay`."""
        if isinstance(self.goal, ExactPowerGoal) and not self.calls_user:
            exact = ExactPower(self.model, self.objective.min_rate, follows=True)
            exact.settle(self._drops_for(len(candidates)), candidates.held())
            return lambda: exact.observe(self._drops_for(len(candidates)), candidates.held())
        replay = None
        if self.fills_budget and not self.errors and not self.calls_user:
            self._goal = self.goal
            with candidates.held():
                replay = Replay.of(self.model, self._drops_for(len(candidates)))
        return lambda: replay() if replay and replay.is_current() else self.observe(candidates)

    def merit(
        self,
        reception: Reception,
        sharpness: float = 1.0,
        *,
        price_share: float | Tensor = 1.0,
        unit: Tensor | None = None,
        **easing: Any,
    ) -> Tensor:
        """[rows]: a smooth stand-in for `value`, which nears it as `sharpness` goes from 0 to 1.

        `price_share`, a number or [rows, 1], scales the price of a lenient floor. `easing` goes to `Reception.rates`.
        With a `unit`, the objective is divided by it.
        """
        return self._goal.merit(reception, reception.rates(**easing), sharpness, price_share, unit)

    def unit(self, reception: Reception, sharpness: float = 1.0, **easing: Any) -> Tensor | None:
        """[rows]: how much of the objective is worth one bit/s/Hz at this point; None where `merit` needs no unit."""
        return self._goal.unit(reception, sharpness, **easing)

    @torch.no_grad()
    def score(self, variables: Variables | Candidates, easing_db: float | None = None) -> Tensor:
        """[rows], to rank by: the objective, below it the rows that miss the floor, and last those that are NaN.

        With `easing_db`, the merit under eased interference: the promise of an unfinished candidate.
        """
        draws = self._draws(variables)
        if easing_db is None:
            return self._goal.score(draws)
        if (unit := self.unit(draws[0], _PROMISE_SHARPNESS, easing_db=easing_db)) is not None:
            of_drops = unit.view(min(len(unit), len(self.drops)), -1).sort(1).values  # a drop's rows need the same
            unit = of_drops[:, of_drops.shape[1] // 2].repeat_interleave(of_drops.shape[1])
        share = lenient_share(_PROMISE_SHARPNESS, 1)
        merits = [
            self.merit(draw, _PROMISE_SHARPNESS, price_share=share, unit=unit, easing_db=easing_db) for draw in draws
        ]
        return ranked(mean_of(merits))

    @property
    def trades_power(self) -> bool:
        """Whether each drop has powers of its own, and the objective may want them lower than the floors allow."""
        return self._owns_power and self.goal.trades_power

    @property
    def seeks_least_power(self) -> bool:
        """Whether the objective is `MinPower`, and each drop has powers of its own."""
        return self._owns_power and isinstance(self.goal, PowerGoal)

    @torch.no_grad()
    def with_least_power(self, variables: Variables, rounds: int = _CONTROL_ROUNDS) -> Variables:
        """`variables` with the powers that just meet the floors; unchanged, unless the objective may want less power.

        Where there is no exact solution, each user's power is corrected up to `rounds` times, and keeps its beam.
        """
        if not self.trades_power:
            return variables
        if isinstance(goal := self.goal, ExactPowerGoal):
            rows, holding = self._holding(variables)
            exact = ExactPower(self.model, self.objective.min_rate)
            return variables._replace(power=exact.power(self._drops_for(rows), holding))

        def measure(power: Tensor) -> list[Tensor]:
            """A floor must hold in the mean over the errors, and also without them."""
            trial = variables._replace(power=power)
            means = goal.floored(self._draws(trial))
            return (
                list(map(torch.minimum, means, goal.floored([self.observe_nominal(trial)]))) if self.errors else means
            )

        variables = self.candidates(variables).variables()
        return variables._replace(power=controlled_power(self.space, variables.power, goal.floors, measure, rounds))

    def backward(self, value: Tensor) -> None:
        """`value.sum().backward()`, through Lightning's hooks if Lightning is in charge."""
        self._driver.backward(value.sum())

    def differentiate(self, value: Tensor, candidates: Candidates) -> None:
        """Replace the gradients of `candidates` by those of `value`. One that it does not depend on gets 0."""
        candidates.zero_grad()
        if value.requires_grad:
            self.backward(value)
        candidates.complete_grads()

    def step(self, block: Block, optimizer: Optimizer, **arguments: Any) -> Any:
        """`optimizer.step(**arguments)` for the optimizer of `block`, likewise."""
        return self._driver.step(block, optimizer, **arguments)

    @torch.no_grad()
    def record(self, state: Variables | Candidates | Reception) -> None:
        """Note the objective and the sum rate before an iteration, for the history, TensorBoard and the progress bar.

        Of a drop's several rows, the best counts.
        """
        snapshot = self.records.add(state if isinstance(state, Reception) else self._observe(state, None))
        self._driver.watch(min(1.0, len(self.history) / self.planned) if self.planned else 0.0, snapshot)

    def _held(self, variables: Variables) -> Variables:
        """With the start's values in the blocks that may not change."""
        require(isinstance(variables, Variables), f"expected Variables, not a {type(variables).__name__}")
        rows = max(len(value) if isinstance(value, Tensor) and value.ndim else 1 for value in variables)
        held = {}
        for block, values in self._held_blocks.items():
            copies = rows // len(values)
            held[block] = values.repeat_interleave(copies, 0) if len(values) > 1 and copies > 1 else values
        return variables._replace(**held)

    def _draws(self, variables: Variables | Candidates) -> list[Reception]:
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

    def _holding(self, variables: Variables | Candidates, only: Tensor | None = None) -> tuple[int, Holding]:
        """Their number of rows, and the context that puts them in the model."""
        if isinstance(variables, Candidates):
            return len(variables), variables.held(only)
        space = self.space
        blocks = space.split(self._held(variables), space.like.dtype)
        return len(blocks["power"][0]), space.holding(blocks)

    def _observe(
        self, variables: Variables | Candidates, random: np.random.Generator | None, only: Tensor | None = None
    ) -> Reception:
        self._goal = self.goal
        rows, holding = self._holding(variables, only)
        if isinstance(self._goal, ExactPowerGoal):
            return ExactPower(self.model, self.objective.min_rate).observe(self._drops_for(rows), holding)
        error = None if random is None else self.model.draw_errors(self.errors, random, 1)
        return observe(self.model, self._drops_for(rows), error, holding)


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
