"""An objective and its floors, applied to what the link yields."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..exceptions import SfimError, is_out_of_memory, one_line
from ..model.floors import DB_A_LOG, Floor, RateFloor
from ..model.reception import QUANTITIES, Reception
from ..objectives import MaxMin, MinPower, Objective, ProportionalFair, SumRate
from ..physics.rates import log_sinr_of
from .units import unit_of

_LENIENT_SHARE = 0.04  # of the full price of a missed floor
_ORDINARY_MISS = 1e6  # far beyond any value in bit/s/Hz or dB
_CONVERGED_SHARE, _CONVERGED_DB = 1e-3, 0.01
_PROBE_DB = 0.5  # of added noise, to see what power yields
_LEAST_YIELD = 0.03  # for each user; where interference drowns the noise, more power yields nothing
_YIELD_FOR_GAINS = 0.5


def lenient_share(sharpness: float, until: float) -> float:
    """The share of its price that a lenient floor asks. It rises to 1 at the sharpness `until`."""
    return _LENIENT_SHARE ** (1 - (sharpness / until) ** 2) if sharpness < until else 1.0


def mean_of(values: Sequence[Tensor]) -> Tensor:
    """The mean, added up in order, so that it does not depend on the batch."""
    return values[0] if len(values) == 1 else sum(values[1:], values[0]) / len(values)


def ranked(scores: Tensor) -> Tensor:
    """`scores` with all that is not finite in last place."""
    return scores.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def bounded_by(floor: Floor, reception: Reception, rates: Tensor) -> Tensor:
    return rates if floor.quantity == "rates" else getattr(reception, floor.quantity)


class Goal:
    """Three readings of one objective: its true value, a smooth merit to climb, and a score to rank by.

    This class takes the objective as it is, which suits one that has no floors or is scaled like a rate.
    """

    _MISS = _ORDINARY_MISS  # a missed floor scores from −2 to −1 times this

    def __init__(self, objective: Objective, floors: Sequence[Floor]) -> None:
        self.objective, self.floors, self._asks = objective, floors, objective.asks_for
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
        value, rates = self.bare(reception), reception.rates()
        for floor in self.floors:
            value = value - floor.price(bounded_by(floor, reception, rates))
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
            merit = merit + floor.penalty(bounded_by(floor, reception, rates), sharpness, price_share)
        return merit

    def _ranked_by(self, reception: Reception) -> Tensor:
        return self.bare(reception)

    def score(self, draws: Sequence[Reception]) -> Tensor:
        """The mean objective over `draws`; below it those whose means miss a floor."""
        score = mean_of([self._ranked_by(draw) for draw in draws])
        shares = []
        for floor in self.floors:
            shares.append(floor.share_reached(mean_of([bounded_by(floor, draw, draw.rates()) for draw in draws])))
        if shares:
            reached = torch.cat(shares, 1).amin(-1)
            score = torch.where(reached < 1, self._MISS * (reached - 2), score)
        return ranked(score)

    def misses_floor(self, scores: Tensor) -> Tensor:
        return scores <= -self._MISS

    def has_converged(self, before: Tensor, after: Tensor) -> Tensor:
        """Whether a stage that raised the scores from `before` to `after` gained next to nothing."""
        return after - before <= _CONVERGED_SHARE * after.abs()


class ScaledGoal(Goal):
    """An objective in any unit, with floors. The merit has the objective over its `unit`.

    That quotient is formed in double precision. Rounded to single precision, it is then the same to the bit for
    any multiple of the objective. Otherwise an ascent would amplify a difference in the last bit into another design.
    """

    _MISS = 1e30  # below the objective in any unit
    _takes_double = True

    def _precisely(self, work: Callable[[dict[str, Tensor]], Tensor], reception: Reception, rates: Tensor) -> Tensor:
        """`work` on the objective's arguments: in double precision, unless the user's code is tied to the model's."""
        arguments = {"rates": rates, **self._asked(reception)}
        if self._takes_double:
            try:
                return work({name: x.to(torch.promote_types(x.dtype, torch.float64)) for name, x in arguments.items()})
            except (RuntimeError, TypeError) as error:
                if is_out_of_memory(error):
                    raise
                self._takes_double = False
        return work(arguments)

    def _smoothing(self, sharpness: float) -> Callable[..., Tensor]:
        return lambda rates, **asked: self.objective.smoothed(rates, sharpness, **asked)

    @torch.no_grad()
    def _yield_of_power(self, reception: Reception, rates: Tensor, easing: dict[str, Any]) -> Tensor | float:
        """As in `unit_of`. A user's SINR follows the power only by the noise's share of what disturbs it."""
        if not (self._asks and any(floor.quantity == "rates" for floor in self.floors)):
            return _YIELD_FOR_GAINS
        weaker = reception.rates(**easing | {"backoff_db": easing.get("backoff_db", 0) + _PROBE_DB})
        streams = next(floor.streams for floor in self.floors if isinstance(floor, RateFloor))
        change = log_sinr_of(rates / streams) - log_sinr_of(weaker / streams)
        return (change * (DB_A_LOG / _PROBE_DB)).clamp(min=_LEAST_YIELD).sum(1)

    def unit(self, reception: Reception, sharpness: float, **easing: Any) -> Tensor | None:
        with torch.no_grad():
            rates = reception.rates(**easing)
        function, yields = self._smoothing(sharpness), self._yield_of_power(reception, rates, easing)
        return self._precisely(lambda arguments: unit_of(function, arguments, yields), reception, rates)

    def _smoothed(self, reception: Reception, rates: Tensor, sharpness: float, unit: Tensor | None) -> Tensor:
        if unit is None:
            return super()._smoothed(reception, rates, sharpness, unit)
        function = self._smoothing(sharpness)
        return self._precisely(lambda arguments: function(**arguments) / unit, reception, rates).to(rates.dtype)

    def _ranked_by(self, reception: Reception) -> Tensor:
        def value(rates: Tensor, **asked: Tensor) -> Tensor:
            return self.objective.value(rates, **asked)

        return self._precisely(lambda arguments: value(**arguments), reception, reception.rates())


class PowerGoal(ScaledGoal):
    """`MinPower`. A missed rate is priced in dB, as the power is: at a price for each bit, silence would be best."""

    _MISS = _ORDINARY_MISS

    def __init__(self, objective: Objective, floors: Sequence[Floor]) -> None:
        super().__init__(objective, [floor.at_any_power() for floor in floors])

    def has_converged(self, before: Tensor, after: Tensor) -> Tensor:
        return after - before <= _CONVERGED_DB


class ExactPowerGoal(PowerGoal):
    """`MinPower` on the passes of `ExactPower`, which meet the floors or else give all users the same, lower rate."""

    def unit(self, reception: Reception, sharpness: float, **easing: Any) -> None:
        return None

    def merit(
        self, reception: Reception, rates: Tensor, sharpness: float, price_share: float | Tensor, unit: Tensor | None
    ) -> Tensor:
        """The SINR over the power, in dB. Until the floors are met it climbs on fair rates, and then on the power."""
        return self.bare(reception) + DB_A_LOG * log_sinr_of(reception.rates()).mean(1)


def goal_for(objective: Objective, floors: Sequence[Floor], *, exact: bool = False) -> Goal:
    """`exact` says that `ExactPower` makes the passes."""
    if type(objective) is MinPower:
        return (ExactPowerGoal if exact else PowerGoal)(objective, floors)
    like_a_rate = type(objective) in (SumRate, ProportionalFair, MaxMin)
    return (Goal if like_a_rate or not floors else ScaledGoal)(objective, floors)
