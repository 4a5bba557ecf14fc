"""Floors: the least values that a design must reach, such as a rate for every user."""

import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

from torch import Tensor

from .arguments import tensor_of
from .physics.rates import log_sinr_of, sinr_for
from .shortcuts import Constants

MAX_PRICE = 5  # objective for each unit that is missed; a stiffer barrier slows the whole ascent
DB_A_LOG = 10 / math.log(10)  # dB of power for each unit of its natural logarithm


def barrier(margin: Tensor, weight: float, knee: float | Tensor, bend: float) -> Tensor:
    """`weight`·ln(margin), continued below `knee` as a shallow parabola."""
    below = (1 - margin / knee).relu()
    return weight * (margin.clamp(min=knee).log() - below - bend * below.square())


def _rate_barrier_weight(sharpness: float) -> float:
    return 0.5 * 0.02 ** (sharpness**2)


class Miss(NamedTuple):
    """The `drops` in which a floor is missed, and the largest `shortfall`, in the floor's unit."""

    drops: list[int]
    shortfall: float


class Floor:
    """The `least` values of a quantity [D, n]: one for all n entries, or one for each.

    Attributes:
        quantity: `rates`, `power_w`, or one of the model's `quantity_names`.
        summary_key: under which the summary lists the drops that miss it.
        grows_with_power: whether more power for all streams can only help. Otherwise the solvers try less power too.
        lenient: whether its price starts low. At the full price an ascent would meet this floor first, and switch off
            users whom it could have kept.
    """

    quantity: str
    summary_key: str
    grows_with_power: ClassVar[bool] = False
    lenient: ClassVar[bool] = False

    def __init__(self, least: Sequence[float]) -> None:
        self.least = tuple(least)
        self._constants = Constants()

    def margin(self, values: Tensor) -> Tensor:
        """[D, n]: by how much `values` exceed the floor."""
        least = self._constants.get("least", values, lambda: tensor_of("a floor", self.least))
        return values - least

    def price(self, values: Tensor) -> Tensor:
        """[D]: what a miss takes from the true objective."""
        return MAX_PRICE * (-self.margin(values)).relu().sum(-1)

    def miss(self, values: Tensor) -> Miss:
        """A drop whose values are not finite misses it too."""
        margin = self.margin(values).amin(1)
        return Miss((~(margin >= 0)).nonzero().flatten().tolist(), -float(margin.nan_to_num(0).min()))

    def penalty(self, values: Tensor, sharpness: float, price_share: float | Tensor) -> Tensor:
        """[D]: a smooth term to add to the objective, which fades as `sharpness` goes from 0 to 1."""
        raise NotImplementedError

    def share_reached(self, values: Tensor) -> Tensor:
        """[D, n]: from 0, and at least 1 where the floor is met. It ranks the designs that miss."""
        raise NotImplementedError

    def spare_db(self, values: Tensor) -> Tensor | None:
        """[D, K] or [D, 1]: by how much each user's power could fall if all else stayed the same; None if unknown."""
        return None

    def at_any_power(self) -> "Floor":
        """The same floor, with a penalty that suits an ascent in which the total power changes too."""
        return self

    def describe_miss(self, shortfall: float) -> str:
        """The end of the sentence "3 of 8 drops miss …"."""
        raise NotImplementedError


class RateFloor(Floor):
    """One least rate for every user, in bit/s/Hz. Each user has that many `streams`."""

    quantity = "rates"
    summary_key = "drops_below_min_rate"
    grows_with_power = True

    def __init__(self, least: Sequence[float], streams: int = 1) -> None:
        super().__init__(least)
        self.streams = streams

    def penalty(self, values: Tensor, sharpness: float, price_share: float | Tensor) -> Tensor:
        weight = _rate_barrier_weight(sharpness)
        return barrier(self.margin(values), weight, knee=weight / MAX_PRICE, bend=0.05).sum(-1)

    def share_reached(self, values: Tensor) -> Tensor:
        return values / self.least[0]

    def spare_db(self, values: Tensor) -> Tensor:
        """In the SINR that would give the user's rate if it were the same on all streams and frequencies."""
        return DB_A_LOG * (log_sinr_of(values / self.streams) - math.log(sinr_for(self.least[0] / self.streams)))

    def at_any_power(self) -> Floor:
        return SinrFloor(self.least, self.streams)

    def describe_miss(self, shortfall: float) -> str:
        return f"the floor of {self.least[0]:g} bit/s/Hz"


class SinrFloor(RateFloor):
    """The same floor with its margin in dB of SINR. That follows the power in dB, at low rates as at high ones."""

    def price(self, values: Tensor) -> Tensor:
        return MAX_PRICE * (-self.spare_db(values)).relu().sum(-1)

    def penalty(self, values: Tensor, sharpness: float, price_share: float | Tensor) -> Tensor:
        weight = _rate_barrier_weight(sharpness)
        return barrier(self.spare_db(values) / DB_A_LOG, weight, knee=weight / MAX_PRICE, bend=0.0).sum(-1)


class QuantityFloor(Floor):
    """One `least` value for all entries of a system's `quantity`, which is scaled like a rate or is in dB."""

    def __init__(self, quantity: str, least: float) -> None:
        super().__init__([least])
        self.quantity = quantity
        self.summary_key = f"drops_below_floor_on_{quantity}"

    def margin(self, values: Tensor) -> Tensor:
        return super().margin(values.reshape(len(values), -1))

    def penalty(self, values: Tensor, sharpness: float, price_share: float | Tensor) -> Tensor:
        weight = _rate_barrier_weight(sharpness)
        return barrier(self.margin(values), weight, knee=weight / MAX_PRICE, bend=0.0).sum(-1)

    def share_reached(self, values: Tensor) -> Tensor:
        margin = self.margin(values)
        return 1 + margin / (1 + margin.abs())

    def describe_miss(self, shortfall: float) -> str:
        return f"the floor of {self.least[0]:g} on {self.quantity}, by up to {shortfall:.2g}"
