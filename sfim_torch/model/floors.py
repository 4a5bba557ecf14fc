"""Floors: the least values that a design must reach, such as a rate for every user."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..shortcuts import Constants

MAX_PRICE = 5  # objective for each unit that is missed; a stiffer barrier slows the whole ascent


def barrier(margin: Tensor, weight: float, knee: float | Tensor, bend: float) -> Tensor:
    """`weight`·ln(margin), continued below `knee` as a shallow parabola."""
    below = (1 - margin / knee).relu()
    return weight * (margin.clamp(min=knee).log() - below - bend * below.square())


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

    quantity: ClassVar[str]
    summary_key: ClassVar[str]
    grows_with_power: ClassVar[bool] = False
    lenient: ClassVar[bool] = False

    def __init__(self, least: Sequence[float]) -> None:
        self.least, self._constants = tuple(least), Constants()

    def margin(self, values: Tensor) -> Tensor:
        """[D, n]: by how much `values` exceed the floor."""
        return values - self._constants.get("least", values, lambda: torch.tensor(self.least, dtype=torch.float64))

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

    def describe_miss(self, shortfall: float) -> str:
        """The end of the sentence "3 of 8 drops miss …"."""
        raise NotImplementedError


class RateFloor(Floor):
    """One least rate for every user, in bit/s/Hz."""

    quantity = "rates"
    summary_key = "drops_below_min_rate"
    grows_with_power = True

    def penalty(self, values: Tensor, sharpness: float, price_share: float | Tensor) -> Tensor:
        weight = 0.5 * 0.02 ** (sharpness**2)
        return barrier(self.margin(values), weight, knee=weight / MAX_PRICE, bend=0.05).sum(-1)

    def share_reached(self, values: Tensor) -> Tensor:
        return values / self.least[0]

    def describe_miss(self, shortfall: float) -> str:
        return f"the floor of {self.least[0]:g} bit/s/Hz"
