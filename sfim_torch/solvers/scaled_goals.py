"""The goals for objectives that are not scaled like a rate: a user's own, and the least power.

A solver climbs such an objective over its *unit*, which is how much of it is worth one bit/s/Hz. So a design does not
depend on whether the objective is in watts or milliwatts, in bits or in nats.

For 1000 times the sum rate, the unit is 1000. For minus the power P of one user, it is about P, because one more
bit/s/Hz takes about as much power again.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..exceptions import is_out_of_memory
from ..floors import DB_A_LOG, Floor, RateFloor
from ..link.sensing import GAIN
from ..objectives import Objective
from ..passes import ASKABLE_BLOCKS, COUNTS, PassResult
from ..physics.rates import amplitude_of, log_sinr_of, power_of
from .goal import ORDINARY_MISS, Arguments, Goal, rates_in

_CONVERGED_DB = 0.01
_PROBE_DB = 0.5  # of added noise, to see what power yields
_LEAST_YIELD = 0.03  # for each user; where interference drowns the noise, more power yields nothing
_YIELD_FOR_GAINS = 0.5  # without a floor on the rates; it keeps the weight of a gain floor within its lenient range


def _slopes(function: Callable[[Arguments], Tensor], arguments: Arguments) -> Arguments:
    """The gradient of `function` by each of its `arguments`."""
    with torch.inference_mode(False), torch.enable_grad():
        leaves = {name: value.detach().clone().requires_grad_() for name, value in arguments.items()}
        total = function(leaves).sum()
        if not total.requires_grad:
            return {name: torch.zeros_like(value) for name, value in leaves.items()}
        return dict(zip(leaves, torch.autograd.grad(total, list(leaves.values()), materialize_grads=True), strict=True))


def _by_logarithm(name: str, values: Tensor, slope: Tensor) -> Tensor:
    """[D]: how much the objective changes through one quantity, if the logarithm of that rate or power changes by 1."""
    if name == GAIN:
        change = DB_A_LOG * slope.abs()
    elif values.is_complex():  # an amplitude
        change = amplitude_of(power_of(values)) * amplitude_of(power_of(slope)) / 2
    else:
        change = (values * slope).abs()
    return change.reshape(len(change), -1).sum(1)


def _steepest(slope: Tensor) -> Tensor:
    sizes = amplitude_of(power_of(slope)) if slope.is_complex() else slope.abs()
    return sizes.reshape(len(slope), -1).amax(1)


def _or_else(unit: Tensor, other: Tensor | float) -> Tensor:
    return torch.where((unit > 0) & unit.isfinite(), unit, other)


class ScaledGoal(Goal):
    """An objective in any unit. The merit has the objective over its `unit`.

    That quotient is formed in double precision. Rounded to single precision, it is then the same to the bit for
    any multiple of the objective. Otherwise an ascent would amplify a difference in the last bit into another design.
    """

    _MISS = 1e30  # below the objective in any unit
    _takes_double = True

    def _precisely(self, work: Callable[[Arguments], Tensor], arguments: Arguments) -> Tensor:
        """`work` on the objective's arguments: in double precision, unless the user's code is tied to the model's."""
        if self._takes_double:
            try:
                return work({name: x.to(torch.promote_types(x.dtype, torch.float64)) for name, x in arguments.items()})
            except (RuntimeError, TypeError) as error:
                if is_out_of_memory(error):
                    raise
                self._takes_double = False
        return work(arguments)

    @torch.no_grad()
    def unit(self, result: PassResult, sharpness: float, **easing: Any) -> Tensor | None:
        """With floors: the most that the objective gains from one user's bit/s/Hz, and what the power for that costs.

        Without them it is the mean gain, to which a user who is switched off adds nothing. For a model without rates,
        it is the gain from a relative change of the quantities. Where all that is 0, it is the steepest slope.
        """
        rates = rates_in(result, **easing)
        yield_of_power = self._yield_of_power(result, rates, easing)

        def unit_at(arguments: Arguments) -> Tensor:
            slopes = _slopes(lambda leaves: self._applied(self.objective.smoothed, leaves, sharpness), arguments)
            slopes = {name: slope for name, slope in slopes.items() if name not in COUNTS}
            steepest = torch.stack([_steepest(slope) for slope in slopes.values()]).amax(0)
            unit = torch.zeros_like(steepest)
            for name in [name for name in slopes if name not in ASKABLE_BLOCKS]:
                if name == "rates" and self.floors:
                    unit = unit + _steepest(slopes[name])
                else:
                    unit = unit + _by_logarithm(name, arguments[name], slopes[name]) / yield_of_power
            return _or_else(unit, _or_else(steepest, 1))

        return self._precisely(unit_at, self._arguments(result, rates))

    def _yield_of_power(self, result: PassResult, rates: Tensor | None, easing: dict[str, Any]) -> Tensor | float:
        """[D]: by how much the floors' margins grow together if the logarithm of the power grows by 1.

        A user's SINR follows the power only by the noise's share of what disturbs it. Without floors, the sum rate
        takes the margins' place.
        """
        if not self.floors and rates is not None:
            return rates.double().sum(1)
        streams = next((floor.streams for floor in self.floors if isinstance(floor, RateFloor)), None)
        if not self._weighs_power or streams is None or rates is None:
            return _YIELD_FOR_GAINS
        weaker = result.rates(**easing | {"backoff_db": easing.get("backoff_db", 0) + _PROBE_DB})
        change = log_sinr_of(rates / streams) - log_sinr_of(weaker / streams)
        return (change * (DB_A_LOG / _PROBE_DB)).clamp(min=_LEAST_YIELD).sum(1)

    def _smoothed(self, arguments: Arguments, sharpness: float, unit: Tensor | None) -> Tensor:
        if unit is None:
            return super()._smoothed(arguments, sharpness, unit)
        own_precision = next(iter(arguments.values())).dtype.to_real()
        smoothed = self.objective.smoothed
        merit = self._precisely(lambda exact: self._applied(smoothed, exact, sharpness) / unit, arguments)
        return merit.to(own_precision)

    def _ranked_by(self, result: PassResult) -> Tensor:
        return self._precisely(lambda exact: self._applied(self.objective.value, exact), self._arguments(result))


class PowerGoal(ScaledGoal):
    """The least power. A missed rate is priced in dB too: at a price for each bit, silence would be best."""

    _MISS = ORDINARY_MISS

    def __init__(self, objective: Objective, floors: Sequence[Floor]) -> None:
        super().__init__(objective, [floor.at_any_power() for floor in floors])

    def has_converged(self, before: Tensor, after: Tensor) -> Tensor:
        return after - before <= _CONVERGED_DB


class ExactPowerGoal(PowerGoal):
    """For the passes of `ExactPower`, which meet the floors or else give all users the same, lower rate."""

    def unit(self, result: PassResult, sharpness: float, **easing: Any) -> None:
        return None

    def merit(self, result: PassResult, *settings: Any, **easing: Any) -> Tensor:
        """The SINR over the power, in dB. Until the floors are met it climbs on fair rates, and then on the power."""
        return self.bare(result) + DB_A_LOG * log_sinr_of(result.rates()).mean(1)


def goal_for(objective: Objective, floors: Sequence[Floor], *, exact: bool) -> Goal:
    """`exact` says that `ExactPower` makes the passes."""
    if objective.DECLARED.seeks_least_power:
        return ExactPowerGoal(objective, floors) if exact else PowerGoal(objective, floors)
    return Goal(objective, floors) if objective.DECLARED.is_like_rate else ScaledGoal(objective, floors)
