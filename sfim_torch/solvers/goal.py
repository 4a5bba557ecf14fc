"""An objective and the floors on rates and gains, applied to what the link yields."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..exceptions import SfimError, one_line, require
from ..model.reception import Reception
from ..model.sensing import Sensing
from ..objectives import Objective
from ..physics.kernels import Constants

_MAX_PRICE = 5  # objective per bit/s/Hz; a stiffer barrier slows the whole ascent
_LENIENT_SHARE = 0.04  # of that price, on a dB of gain
_MISS = 1e6  # a missed floor scores from −2 to −1 times this
_DB_A_NEPER = 20 / math.log(10)


def _barrier(margin: Tensor, weight: float, knee: float | Tensor, bend: float) -> Tensor:
    """`weight`·ln(margin), continued below `knee` as a shallow parabola."""
    below = (1 - margin / knee).relu()
    return weight * (margin.clamp(min=knee).log() - below - bend * below.square())


def lenient_share(sharpness: float, until: float) -> float:
    """The share of the price on a missed gain, which rises to 1 at the sharpness `until`.

    At the full price an ascent serves the targets first, and gives up users whom it could have kept.
    """
    return _LENIENT_SHARE ** (1 - (sharpness / until) ** 2) if sharpness < until else 1.0


def mean_of(values: Sequence[Tensor]) -> Tensor:
    """The mean, added up in order, so that it does not depend on the batch."""
    return values[0] if len(values) == 1 else sum(values[1:], values[0]) / len(values)


def misses_floor(scores: Tensor) -> Tensor:
    return scores <= -_MISS


def ranked(scores: Tensor) -> Tensor:
    """`scores` with all that is not finite in last place."""
    return scores.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


class Goal:
    """Three readings of one objective: its true value, a smooth merit to climb, and a score to rank by."""

    def __init__(self, objective: Objective, sensing: Sensing) -> None:
        self.objective, self._asks, self._floors_db = objective, objective.asks_for, sensing.floors_db
        self._constants = Constants()
        require(
            sensing or "target_gain_db" not in self._asks,
            "the objective asks for target_gain_db, which needs sensing.azimuth_deg and sensing.zenith_deg",
        )

    @property
    def fills_budget(self) -> bool:
        """Whether full power is best. It raises every SINR and gain, so it is for any objective of the rates alone."""
        return not self._asks

    def _asked(self, reception: Reception) -> dict[str, Tensor]:
        return {name: getattr(reception, name) for name in self._asks}

    def _bare(self, reception: Reception, rates: Tensor) -> Tensor:
        return self.objective.value(rates, **self._asked(reception))

    def _spare_db(self, reception: Reception) -> Tensor:
        """[D, T]: by how much each target's gain exceeds its floor."""
        gains = reception.target_gain_db
        assert gains is not None
        return gains - self._constants.get("floors", gains, lambda: torch.tensor(self._floors_db, dtype=torch.float64))

    def check(self, example: Reception) -> None:
        try:
            self._bare(example, example.rates())
        except SfimError:
            raise
        except Exception as error:
            raise SfimError(f"the objective fails on rates [D, K]: {one_line(error)}") from error

    def value(self, reception: Reception) -> Tensor:
        """The objective, less a price on each bit/s/Hz that a user, and each dB that a target, falls short."""
        rates, floor = reception.rates(), self.objective.min_rate
        value = self._bare(reception, rates)
        if self._floors_db:
            value = value - _MAX_PRICE * (-self._spare_db(reception)).relu().sum(-1)
        return value - _MAX_PRICE * (floor - rates).relu().sum(-1) if floor else value

    def merit(self, reception: Reception, rates: Tensor, sharpness: float, price_share: float | Tensor = 1.0) -> Tensor:
        """The smoothed objective with a fading barrier at each floor; `price_share` is as in `Problem.merit`."""
        merit = self.objective.smoothed(rates, sharpness, **self._asked(reception))
        if floor := self.objective.min_rate:
            weight = 0.5 * 0.02 ** (sharpness**2)
            merit = merit + _barrier(rates - floor, weight, weight / _MAX_PRICE, 0.05).sum(-1)
        if self._floors_db:  # in amplitude, since a null is infinitely deep in dB
            margin, weight = _DB_A_NEPER * (self._spare_db(reception) / _DB_A_NEPER).expm1(), 0.1 ** (1 + sharpness**2)
            merit = merit + _barrier(margin, weight, weight / _MAX_PRICE / price_share, 0.02).sum(-1)
        return merit

    def score(self, draws: Sequence[Reception]) -> Tensor:
        """The mean objective over `draws`; below it those whose mean rates or gains miss a floor."""
        rates = [draw.rates() for draw in draws]
        score = mean_of([self._bare(*pair) for pair in zip(draws, rates, strict=True)])
        shares = [mean_of(rates) / floor] if (floor := self.objective.min_rate) else []
        if self._floors_db:
            shares.append((mean_of([self._spare_db(draw) for draw in draws]) / _DB_A_NEPER).exp())
        if shares:
            reached = torch.cat(shares, 1).amin(-1)
            score = torch.where(reached < 1, _MISS * (reached - 2), score)
        return ranked(score)
