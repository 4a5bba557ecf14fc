"""What every solver works on, built in or a user's own."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from ..drops.drops import Drops
from ..drops.sampling import Stream, generator
from ..exceptions import require
from ..model.downlink import Downlink
from ..model.impairments import Impairments
from ..model.reception import Reception
from ..model.replay import Replay
from ..model.variables import BLOCKS, Block, Variables, by_row
from ..objectives import Objective
from ..physics.channel import UserChannel
from .candidates import Candidates
from .goal import Goal, lenient_share, mean_of, ranked

_SCORING_DRAWS = 16
_PROMISE_SHARPNESS = 0.3

Solver = Callable[["Problem", Variables], Variables]


@dataclass(frozen=True)
class Driver:
    """How a solver differentiates, steps and reports. Lightning's module puts its own hooks here.

    `watch` gets the share of the work that is done, the rates [D, K], and a function that gives the powers [D, K].
    """

    backward: Callable[[Tensor], Any] = Tensor.backward
    step: Callable[..., Any] = lambda block, optimizer, **arguments: optimizer.step(**arguments)
    watch: Callable[[float, Tensor, Callable[[], Tensor]], Any] = lambda progress, rates, power_w: None


class Problem:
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

    def __init__(
        self,
        model: Downlink,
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
    ) -> None:
        self.model, self.drops, self.objective, self.seed, self.warm = model, drops, objective, seed, warm
        self.errors, self.blocks = errors or Impairments(), tuple(block for block in model.blocks() if block in blocks)
        self._fixed = {block: getattr(start, block)[:1].clone() for block in BLOCKS if block not in self.blocks}
        self._goal, self._driver, self._own_rates = Goal(objective, model.sensing), driver or Driver(), own_rates
        self.fills_budget = self._goal.fills_budget
        self.history: list[Tensor] = []
        self.planned = 0
        self.converged: Tensor | None = None
        self.iterations: Tensor | None = None
        self._base = self._channel = model.prepare(drops)
        # All drops see the same errors in training, so that no drop's result depends on its batch.
        self._random = generator(seed, Stream.TRAINING_ERRORS, 1)

    def __repr__(self) -> str:
        return f"Problem(drops={len(self.drops)}, blocks={self.blocks}, objective={self.objective})"

    def value(self, variables: Variables | Candidates) -> Tensor:
        """[rows]: the objective, differentiable. Larger is better.

        A missed `min_rate` lowers it by 5 for each bit/s/Hz, and a missed `min_gain_db` by 5 for each dB. Under
        `errors` it is the mean over 16 fixed draws.
        """
        return mean_of([self._goal.value(draw) for draw in self._draws(variables)])

    def project(self, variables: Variables, *, snap: bool = True) -> Variables:
        """`variables` moved inside the constraints; without `snap`, not yet onto discrete phases and offsets."""
        projected = self.model.project(self._held(variables), snap=snap)
        return Variables(*(value.expand_as(like) for value, like in zip(self._held(projected), projected, strict=True)))

    def candidates(self, variables: Variables, *, projected: bool = False) -> Candidates:
        """A copy of `variables` for torch optimizers to work on.

        `projected` promises that the solver keeps it inside the limits, which saves clamping in every pass.
        """
        return Candidates(self.model, self._held(variables), self.blocks, projected)

    def observe(self, variables: Variables | Candidates, only: Tensor | None = None) -> Reception:
        """One pass through the link, under a fresh draw of the errors.

        Rows outside the mask `only` send nothing, and so cost little.
        """
        if only is not None and not isinstance(variables, Candidates):
            variables = variables._replace(power=variables.power * by_row(only, variables.power))
        return self._observe(variables, self._random if self.errors else None, only)

    def observer(self, candidates: Candidates) -> Callable[[], Reception]:
        """`observe` for each step of one ascent on `projected` candidates, with the limits of a `Replay`."""
        replay = None
        if self.fills_budget and not (self.errors or self._own_rates):
            with candidates.held():
                replay = Replay.of(self.model, self._repeated(len(candidates)))
        return lambda: replay() if replay and replay.is_current() else self.observe(candidates)

    def merit(
        self, reception: Reception, sharpness: float = 1.0, *, price_share: float | Tensor = 1.0, **easing: Any
    ) -> Tensor:
        """[rows]: a smooth stand-in for `value`, which nears it as `sharpness` goes from 0 to 1.

        `price_share`, a number or [rows, 1], scales the cost of a missed `min_gain_db`. `easing` goes to
        `Reception.rates`.
        """
        return self._goal.merit(reception, reception.rates(**easing), sharpness, price_share)

    @torch.no_grad()
    def score(self, variables: Variables | Candidates, easing_db: float | None = None) -> Tensor:
        """[rows], to rank by: the objective, below it the rows that miss the floor, and last those that are NaN.

        With `easing_db`, the merit under eased interference: the promise of an unfinished candidate.
        """
        draws = self._draws(variables)
        if easing_db is None:
            return self._goal.score(draws)
        eased: dict[str, Any] = {"price_share": lenient_share(_PROMISE_SHARPNESS, 1), "easing_db": easing_db}
        return ranked(mean_of([self.merit(draw, _PROMISE_SHARPNESS, **eased) for draw in draws]))

    def backward(self, value: Tensor) -> None:
        """`value.sum().backward()`, through Lightning's hooks if Lightning is in charge."""
        self._driver.backward(value.sum())

    def step(self, block: Block, optimizer: Optimizer, **arguments: Any) -> Any:
        """`optimizer.step(**arguments)` for the optimizer of `block`, likewise."""
        return self._driver.step(block, optimizer, **arguments)

    @torch.no_grad()
    def record(self, state: Variables | Candidates | Reception) -> None:
        """Note the sum rate before an iteration, for the history, TensorBoard and the progress bar.

        Of a drop's several rows, the highest counts.
        """
        reception = state if isinstance(state, Reception) else self._observe(state, None)
        rates = reception.rates().detach()
        rows: Tensor | slice = slice(None)
        total, copies = rates.sum(1), len(rates) // len(self._base)
        if copies > 1:
            total, best = total.view(-1, copies).max(1)
            rows = best + torch.arange(0, len(rates), copies, device=best.device)
            rates = rates[rows]
        self.history.append(total)
        progress = min(1.0, len(self.history) / self.planned) if self.planned else 0.0
        self._driver.watch(progress, rates, lambda: reception.power_w[rows])

    def _held(self, variables: Variables) -> Variables:
        require(isinstance(variables, Variables), f"expected Variables, not a {type(variables).__name__}")
        return variables._replace(**self._fixed)

    def _draws(self, variables: Variables | Candidates) -> list[Reception]:
        if not self.errors:
            return [self._observe(variables, None)]
        random = generator(self.seed, Stream.TRAINING_ERRORS)
        return [self._observe(variables, random) for _ in range(_SCORING_DRAWS)]

    def _repeated(self, rows: int) -> UserChannel:
        drops = len(self._base)
        if rows not in (1, len(self._channel)):
            require(rows % drops == 0, f"the variables have {rows} rows; each of {drops} drops needs the same number")
            index = torch.arange(drops, device=self._base.paths.device)
            self._channel = self._base.take(index.repeat_interleave(rows // drops))
        return self._base if rows == 1 else self._channel

    def _observe(
        self, variables: Variables | Candidates, random: np.random.Generator | None, only: Tensor | None = None
    ) -> Reception:
        model = self.model
        if isinstance(variables, Candidates):
            rows, held = len(variables), variables.held(only)
        else:
            blocks = model.split(self._held(variables), model.transmitter.weights.dtype)
            rows, held = len(blocks["power"][0]), model.holding(blocks)
        with held:
            error = None if random is None else model.draw_errors(self.errors, random, 1)
            return model.reception(self._repeated(rows), error, own=self._own_rates)


def check_steps(iterations: int, *sizes: float) -> None:
    """Refuse a solver's impossible number or sizes of steps."""
    require(iterations >= 0, f"solver.iterations must be 0 or more, not {iterations}")
    require(all(size > 0 for size in sizes), "the solver's steps must be positive")
