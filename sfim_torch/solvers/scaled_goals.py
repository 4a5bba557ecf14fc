"""The goals for objectives with floors that are not scaled like a rate: a user's own, and the least power."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..exceptions import is_out_of_memory
from ..model.floors import DB_A_LOG, Floor, RateFloor
from ..model.reception import Reception
from ..objectives import MaxMin, MinPower, Objective, ProportionalFair, SumRate
from ..physics.rates import log_sinr_of
from .goal import ORDINARY_MISS, Goal
from .units import unit_of

_CONVERGED_DB = 0.01
_PROBE_DB = 0.5  # of added noise, to see what power yields
_LEAST_YIELD = 0.03  # for each user; where interference drowns the noise, more power yields nothing
_YIELD_FOR_GAINS = 0.5  # without a floor on the rates; it keeps the weight of a gain floor within its lenient range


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
        streams = next((floor.streams for floor in self.floors if isinstance(floor, RateFloor)), None)
        if not self._asks or streams is None:
            return _YIELD_FOR_GAINS
        weaker = reception.rates(**easing | {"backoff_db": easing.get("backoff_db", 0) + _PROBE_DB})
        change = log_sinr_of(rates / streams) - log_sinr_of(weaker / streams)
        return (change * (DB_A_LOG / _PROBE_DB)).clamp(min=_LEAST_YIELD).sum(1)

    def unit(self, reception: Reception, sharpness: float, **easing: Any) -> Tensor | None:
        with torch.no_grad():
            rates = reception.rates(**easing)
        function = self._smoothing(sharpness)
        yields = self._yield_of_power(reception, rates, easing)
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

    _MISS = ORDINARY_MISS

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
