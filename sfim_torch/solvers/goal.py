"""An objective and its floors, applied to what the link yields."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..exceptions import SfimError, one_line
from ..model.floors import Floor
from ..model.reception import QUANTITIES, Reception
from ..objectives import Objective

_LENIENT_SHARE = 0.04  # of the full price of a missed floor
ORDINARY_MISS = 1e6  # far beyond any value in bit/s/Hz or dB
_CONVERGED_SHARE = 1e-3


def lenient_share(sharpness: float, until: float) -> float:
    """The share of its price that a lenient floor asks. It rises to 1 at the sharpness `until`."""
    return _LENIENT_SHARE ** (1 - (sharpness / until) ** 2) if sharpness < until else 1.0


def mean_of(values: Sequence[Tensor]) -> Tensor:
    """The mean, added up in order, so that it does not depend on the batch."""
    return values[0] if len(values) == 1 else sum(values[1:], values[0]) / len(values)


def ranked(scores: Tensor) -> Tensor:
    """`scores` with all that is not finite in last place."""
    return scores.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def _bounded_by(floor: Floor, reception: Reception, rates: Tensor) -> Tensor:
    return rates if floor.quantity == "rates" else getattr(reception, floor.quantity)


class Goal:
    """Three readings of one objective: its true value, a smooth merit to climb, and a score to rank by.

    This class takes the objective as it is, which suits one that has no floors or is scaled like a rate.
    """

    _MISS = ORDINARY_MISS  # a missed floor scores from −2 to −1 times this

    def __init__(self, objective: Objective, floors: Sequence[Floor]) -> None:
        self.objective = objective
        self.floors = floors
        self._asks = objective.asks_for
        self._climbed = [floor.at_any_power() for floor in floors] if self._asks else floors

    @property
    def fills_budget(self) -> bool:
        """Whether full power is best. It raises every SINR and gain, so it is for any objective of the rates alone."""
        return not self._asks and all(floor.grows_with_power for floor in self.floors)

    @property
    def trades_power(self) -> bool:
        """Whether the objective may want less power, which the floors then resist."""
        return bool(self._asks and self.floors)

    def _asked(self, reception: Reception) -> dict[str, Tensor]:
        asked = {name: getattr(reception, name) for name in self._asks}
        for name, value in asked.items():
            if value is None:
                raise SfimError(f"the objective asks for {name}, which needs {QUANTITIES[name]}")
        return asked

    def bare(self, reception: Reception) -> Tensor:
        """The objective alone, whether or not the floors are met."""
        return self.objective.value(reception.rates(), **self._asked(reception))

    def check(self, example: Reception) -> None:
        try:
            self.bare(example)
        except SfimError:
            raise
        except Exception as error:
            raise SfimError(f"the objective fails on rates [D, K]: {one_line(error)}") from error

    def value(self, reception: Reception) -> Tensor:
        """The objective, less the price of each floor that is missed."""
        value = self.bare(reception)
        rates = reception.rates()
        for floor in self.floors:
            value = value - floor.price(_bounded_by(floor, reception, rates))
        return value

    def unit(self, reception: Reception, sharpness: float, **easing: Any) -> Tensor | None:
        """[rows]: the objective's unit, as in `units.py`; None where it is 1."""
        return None

    def _smoothed(self, reception: Reception, rates: Tensor, sharpness: float, unit: Tensor | None) -> Tensor:
        return self.objective.smoothed(rates, sharpness, **self._asked(reception))

    def merit(
        self, reception: Reception, rates: Tensor, sharpness: float, price_share: float | Tensor, unit: Tensor | None
    ) -> Tensor:
        """The smoothed objective with a fading barrier at each floor. The arguments are as in `Problem.merit`."""
        merit = self._smoothed(reception, rates, sharpness, unit)
        for floor in self._climbed:
            merit = merit + floor.penalty(_bounded_by(floor, reception, rates), sharpness, price_share)
        return merit

    def _ranked_by(self, reception: Reception) -> Tensor:
        return self.bare(reception)

    def floored(self, draws: Sequence[Reception]) -> list[Tensor]:
        """For each floor, the mean over `draws` of the quantity that it bounds."""
        return [mean_of([_bounded_by(floor, draw, draw.rates()) for draw in draws]) for floor in self.floors]

    def score(self, draws: Sequence[Reception]) -> Tensor:
        """The mean objective over `draws`; below it those whose means miss a floor."""
        score = mean_of([self._ranked_by(draw) for draw in draws])
        if shares := [floor.share_reached(mean) for floor, mean in zip(self.floors, self.floored(draws), strict=True)]:
            reached = torch.cat(shares, 1).amin(-1)
            score = torch.where(reached < 1, self._MISS * (reached - 2), score)
        return ranked(score)

    def misses_floor(self, scores: Tensor) -> Tensor:
        return scores <= -self._MISS

    def has_converged(self, before: Tensor, after: Tensor) -> Tensor:
        """Whether a stage that raised the scores from `before` to `after` gained next to nothing."""
        return after - before <= _CONVERGED_SHARE * after.abs()
