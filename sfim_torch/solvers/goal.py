"""An objective and its floors, applied to the quantities of a pass, or first to made-up ones as a trial."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..exceptions import SfimError, one_line, require
from ..floors import Floor
from ..objectives import POWER_QUANTITIES, Objective
from ..passes import Model, PassResult

_LENIENT_SHARE = 0.04  # of the full price of a missed floor
ORDINARY_MISS = 1e6  # far beyond any value in bit/s/Hz or dB
_CONVERGED_SHARE = 1e-3

Arguments = dict[str, Tensor]  # an objective's quantities by name, in the order in which it takes them


def lenient_share(sharpness: float, until: float) -> float:
    """The share of its price that a lenient floor asks. It rises to 1 at the sharpness `until`."""
    return _LENIENT_SHARE ** (1 - (sharpness / until) ** 2) if sharpness < until else 1.0


def mean_of(values: Sequence[Tensor]) -> Tensor:
    """The mean, added up in order, so that it does not depend on the batch."""
    return values[0] if len(values) == 1 else sum(values[1:], values[0]) / len(values)


def ranked(scores: Tensor) -> Tensor:
    """`scores` with all that is not finite in last place."""
    return scores.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def rates_in(result: PassResult, **easing: Any) -> Tensor | None:
    """None for a model that has no rates."""
    return result.rates(**easing) if "rates" in result.quantities else None


def _quantity(name: str, result: PassResult, rates: Tensor | None) -> Tensor:
    """With eased `rates`, if they are given, in place of the true ones."""
    return rates if name == "rates" and rates is not None else result[name]


class Goal:
    """Three readings of one objective: its true value, a smooth merit to climb, and a score to rank by.

    This class takes the objective as it is, which suits one that is scaled like a rate.

    Attributes:
        fills_budget: whether full power is best. It raises every SINR and gain, and so any objective of the rates.
        trades_power: whether the objective may want less power, which the floors then resist.
    """

    _MISS = ORDINARY_MISS  # a missed floor scores from −2 to −1 times this

    def __init__(self, objective: Objective, floors: Sequence[Floor]) -> None:
        self.objective = objective
        self.floors = floors
        self._first = objective.first_argument
        self._asks = objective.asks_for
        self._weighs_power = any(name in POWER_QUANTITIES for name in (self._first, *self._asks))
        self.fills_budget = not self._weighs_power and all(floor.grows_with_power for floor in floors)
        self.trades_power = self._weighs_power and bool(floors)
        self._climbed = [floor.at_any_power() for floor in floors] if self._weighs_power else floors

    def _arguments(self, result: PassResult, rates: Tensor | None = None) -> Arguments:
        is_named = self._first in result.quantities or self._first in result.lacking or "rates" not in result.quantities
        names = (self._first if is_named else "rates", *self._asks)
        return {name: _quantity(name, result, rates) for name in names}

    def _applied(self, method: Callable[..., Tensor], arguments: Arguments, *settings: float) -> Tensor:
        """One of the objective's methods, which takes its `settings` after the first quantity."""
        first = next(iter(arguments.values()))
        return method(first, *settings, **{name: arguments[name] for name in self._asks})

    def bare(self, result: PassResult) -> Tensor:
        """The objective alone, whether or not the floors are met."""
        return self._applied(self.objective.value, self._arguments(result))

    def value(self, result: PassResult) -> Tensor:
        """The objective, less the price of each floor that is missed."""
        value = self.bare(result)
        for floor in self.floors:
            value = value - floor.price(result[floor.quantity])
        return value

    def unit(self, result: PassResult, sharpness: float, **easing: Any) -> Tensor | None:
        """[rows]: how much of the objective is worth one bit/s/Hz, as in `scaled_goals.py`; None where that is 1."""
        return None

    def merit(
        self,
        result: PassResult,
        sharpness: float,
        price_share: float | Tensor = 1.0,
        unit: Tensor | None = None,
        **easing: Any,
    ) -> Tensor:
        """The smoothed objective with a fading barrier at each floor. The arguments are as in `Problem.merit`."""
        rates = rates_in(result, **easing)
        merit = self._smoothed(self._arguments(result, rates), sharpness, unit)
        for floor in self._climbed:
            merit = merit + floor.penalty(_quantity(floor.quantity, result, rates), sharpness, price_share)
        return merit

    def _smoothed(self, arguments: Arguments, sharpness: float, unit: Tensor | None) -> Tensor:
        return self._applied(self.objective.smoothed, arguments, sharpness)

    def _ranked_by(self, result: PassResult) -> Tensor:
        return self.bare(result)

    def floored(self, draws: Sequence[PassResult]) -> list[Tensor]:
        """For each floor, the mean over `draws` of the quantity that it bounds."""
        return [mean_of([draw[floor.quantity] for draw in draws]) for floor in self.floors]

    def score(self, draws: Sequence[PassResult]) -> Tensor:
        """The mean objective over `draws`; below it those whose means miss a floor."""
        score = mean_of([self._ranked_by(draw) for draw in draws])
        if self.floors:
            shares = [floor.share_reached(mean) for floor, mean in zip(self.floors, self.floored(draws), strict=True)]
            reached = torch.cat(shares, 1).amin(-1)
            score = torch.where(reached < 1, self._MISS * (reached - 2), score)
        return ranked(score)

    def misses_floor(self, scores: Tensor) -> Tensor:
        return scores <= -self._MISS

    def has_converged(self, before: Tensor, after: Tensor) -> Tensor:
        """Whether a stage that raised the scores from `before` to `after` gained next to nothing."""
        return after - before <= _CONVERGED_SHARE * after.abs()


def check_objective(objective: Objective, model: Model) -> None:
    """Refuse an objective that fails on the model's quantities, or does not give a value for each drop."""
    model.check_arguments(objective.first_argument, objective.asks_for)
    refuse_reading_variables(objective, model)
    if (example := model.made_up_pass()) is None:
        return
    first = objective.first_argument
    described = first if first != "rates" and first in example.quantities else "rates [D, K]"
    try:
        shape = Goal(objective, floors=()).bare(example).shape
    except SfimError:
        raise
    except Exception as error:
        raise SfimError(f"the objective fails on {described}: {one_line(error)}") from error
    rows = len(example[next(iter(example.quantities))])
    require(shape == (rows,), f"the objective must give a value for each of {rows} drops, not the shape {list(shape)}")


@torch.inference_mode(False)
@torch.enable_grad()
def refuse_reading_variables(objective: Objective, model: Model) -> None:
    """An objective runs when the model holds its own values again, so what it reads there would have no effect."""
    if objective.DECLARED.is_like_rate or objective.DECLARED.seeks_least_power:
        return
    space = model.as_space()
    own = space.parameters()

    def value_with_all_variables_at(number: float) -> Tensor:
        values = {name: [torch.full_like(tensor[:1], number) for tensor in own[name]] for name in own}
        example = model.made_up_pass()
        assert example is not None
        with space.holding(values, clamp=False):
            return Goal(objective, floors=()).bare(example).sum()

    try:
        value = value_with_all_variables_at(0.1)
        reads_them = bool(value.isfinite() & value_with_all_variables_at(torch.nan).isnan())
        kept = [tensor for tensor in model.parameters() if tensor.requires_grad]  # as a closure may keep one
        if kept and value.requires_grad:
            reads_them |= any(grad is not None for grad in torch.autograd.grad(value, kept, allow_unused=True))
    except Exception:  # it needs real values, which tell its fault if it has one
        return
    require(
        not reads_them,
        "the objective reads the model's own parameters, which stay as they are while a solver works on copies; ask "
        "for the values that are being tried, as in f(rates, offsets), f(rates, phases) or f(rates, power_w)",
    )
