"""An objective and its floors, applied to what the link yields."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..exceptions import SfimError, one_line
from ..model.floors import Floor
from ..model.reception import QUANTITIES, Reception
from ..objectives import Objective

_LENIENT_SHARE = 0.04  # of the full price of a missed floor
_MISS = 1e6  # a missed floor scores from −2 to −1 times this


def lenient_share(sharpness: float, until: float) -> float:
    """The share of its price that a lenient floor asks. It rises to 1 at the sharpness `until`."""
    return _LENIENT_SHARE ** (1 - (sharpness / until) ** 2) if sharpness < until else 1.0


def mean_of(values: Sequence[Tensor]) -> Tensor:
    """The mean, added up in order, so that it does not depend on the batch."""
    return values[0] if len(values) == 1 else sum(values[1:], values[0]) / len(values)


def misses_floor(scores: Tensor) -> Tensor:
    return scores <= -_MISS


def ranked(scores: Tensor) -> Tensor:
    """`scores` with all that is not finite in last place."""
    return scores.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def _bounded_by(floor: Floor, reception: Reception, rates: Tensor) -> Tensor:
    return rates if floor.quantity == "rates" else getattr(reception, floor.quantity)


class Goal:
    """Three readings of one objective: its true value, a smooth merit to climb, and a score to rank by."""

    def __init__(self, objective: Objective, floors: Sequence[Floor]) -> None:
        self.objective, self.floors, self._asks = objective, floors, objective.asks_for

    @property
    def fills_budget(self) -> bool:
        """Whether full power is best. It raises every SINR and gain, so it is for any objective of the rates alone."""
        return not self._asks and all(floor.grows_with_power for floor in self.floors)

    def _asked(self, reception: Reception) -> dict[str, Tensor]:
        asked = {name: getattr(reception, name) for name in self._asks}
        for name, value in asked.items():
            if value is None:
                raise SfimError(f"the objective asks for {name}, which needs {QUANTITIES[name]}")
        return asked

    def _bare(self, reception: Reception, rates: Tensor) -> Tensor:
        return self.objective.value(rates, **self._asked(reception))

    def check(self, example: Reception) -> None:
        try:
            self._bare(example, example.rates())
        except SfimError:
            raise
        except Exception as error:
            raise SfimError(f"the objective fails on rates [D, K]: {one_line(error)}") from error

    def value(self, reception: Reception) -> Tensor:
        """The objective, less the price of each floor that is missed."""
        rates = reception.rates()
        value = self._bare(reception, rates)
        for floor in self.floors:
            value = value - floor.price(_bounded_by(floor, reception, rates))
        return value

    def merit(self, reception: Reception, rates: Tensor, sharpness: float, price_share: float | Tensor = 1.0) -> Tensor:
        """The smoothed objective with a fading barrier at each floor; `price_share` is as in `Problem.merit`."""
        merit = self.objective.smoothed(rates, sharpness, **self._asked(reception))
        for floor in self.floors:
            merit = merit + floor.penalty(_bounded_by(floor, reception, rates), sharpness, price_share)
        return merit

    def score(self, draws: Sequence[Reception]) -> Tensor:
        """The mean objective over `draws`; below it those whose means miss a floor."""
        score = mean_of([self._bare(draw, draw.rates()) for draw in draws])
        shares = []
        for floor in self.floors:
            shares.append(floor.share_reached(mean_of([_bounded_by(floor, draw, draw.rates()) for draw in draws])))
        if shares:
            reached = torch.cat(shares, 1).amin(-1)
            score = torch.where(reached < 1, _MISS * (reached - 2), score)
        return ranked(score)
