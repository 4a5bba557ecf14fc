"""What the solvers maximize: a function of each drop's user rates, and of whatever else it asks for."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .arguments import number_of, numbers_of
from .exceptions import require
from .model.reception import QUANTITIES
from .physics.rates import total_dbm
from .shortcuts import stock
from .transfers import sent

_TINY_RATE = 1e-12


def _asked_by(function: Callable[..., Tensor]) -> tuple[str, ...]:
    """What `function` takes after the rates: its arguments without a default, and quantities whose default is None."""
    try:
        first, *rest = inspect.signature(getattr(function, "forward", function)).parameters.values()
    except (TypeError, ValueError):  # torch's built-in functions have no signature
        return ()
    require(first.name not in QUANTITIES, f"an objective takes the rates first, as in f(rates, {first.name})")
    rest = [p for p in rest if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    names = [p.name for p in rest if p.default is p.empty or (p.default is None and p.name in QUANTITIES)]
    for name in names:
        known = ", ".join(QUANTITIES)
        require(name in QUANTITIES, f"the objective's argument {name} has no value; it may ask for {known}")
    return tuple(names)


@dataclass(frozen=True, kw_only=True)
class Objective:
    """A value for each drop, from the rates [D, K] in bit/s/Hz. Subclasses define `value`.

    After the rates, `value` may take further arguments, which it is given by name:
        received: [D, K, K] complex, the amplitude at user k of user i's stream, over that of the noise;
            [D, F, K, K] with subcarriers.
        power_w: [D, K], the transmit power of each user's stream.
        target_gain_db: [D, T], the gain toward each target.

    Attributes:
        min_rate: a floor for every user. A design that meets it ranks above every design that does not.
    """

    min_rate: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "min_rate", number_of("objective.min_rate", self.min_rate))
        require(self.min_rate >= 0, f"objective.min_rate must be 0 or more, not {self.min_rate}")

    def value(self, rates: Tensor) -> Tensor:
        """[D], larger is better."""
        raise NotImplementedError

    def smoothed(self, rates: Tensor, sharpness: float, **asked: Tensor) -> Tensor:
        """What gradients follow: a stand-in that nears `value` as `sharpness` goes from 0 to 1."""
        return self.value(rates, **asked)

    @property
    def asks_for(self) -> tuple[str, ...]:
        """The names of what `value` takes beside the rates."""
        return _asked_by(self.value)

    @property
    def serves_all(self) -> bool:
        """Whether switching a user off can never pay."""
        return self.min_rate > 0


@stock
@dataclass(frozen=True, kw_only=True)
class SumRate(Objective):
    """Σ_k R_k."""

    def value(self, rates: Tensor) -> Tensor:
        return rates.sum(-1)


@dataclass(frozen=True)
class WeightedSumRate(Objective):
    """Σ_k w_k R_k."""

    weights: Sequence[float]

    def __post_init__(self) -> None:
        super().__post_init__()
        weights = list(numbers_of("objective.weights", self.weights))
        usable = weights and min(weights) >= 0 and max(weights) > 0
        require(usable, f"objective.weights must be 0 or more and not all 0, not {weights}")
        object.__setattr__(self, "weights", weights)

    def value(self, rates: Tensor) -> Tensor:
        users = rates.shape[-1]
        require(len(self.weights) == users, f"objective.weights has {len(self.weights)} entries for {users} users")
        return (rates * sent(self.weights, rates)).sum(-1)


@stock
@dataclass(frozen=True, kw_only=True)
class ProportionalFair(Objective):
    """Σ_k ln R_k."""

    serves_all = True

    def value(self, rates: Tensor) -> Tensor:
        return (rates + _TINY_RATE).log().sum(-1)


@dataclass(frozen=True, kw_only=True)
class MaxMin(Objective):
    """min_k R_k. Gradients follow the logarithm of a power mean whose order falls from −2 to −200."""

    serves_all = True

    def value(self, rates: Tensor) -> Tensor:
        return rates.amin(-1)

    def smoothed(self, rates: Tensor, sharpness: float, **asked: Tensor) -> Tensor:
        order = 2 * 100**sharpness
        return -(-order * (rates + _TINY_RATE).log()).logsumexp(-1) / order


@dataclass(frozen=True, kw_only=True)
class MinPower(Objective):
    """The least transmit power at which every user has `min_rate`. Its value is minus the total power in dBm."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.min_rate > 0, "objective=min_power needs objective.min_rate, each user's rate in bit/s/Hz")

    def value(self, rates: Tensor, power_w: Tensor) -> Tensor:  # type: ignore[override]
        return -total_dbm(power_w)


@dataclass(frozen=True)
class CustomObjective(Objective):
    """Any differentiable function from rates [D, K] to values [D] that treats each row on its own.

    It may take the further arguments that `Objective` lists.
    """

    function: Callable[..., Tensor]

    @property
    def asks_for(self) -> tuple[str, ...]:
        return _asked_by(self.function)

    def value(self, rates: Tensor, **asked: Tensor) -> Tensor:
        value = self.function(rates, **asked)
        got = f"shape {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        require(
            isinstance(value, Tensor) and value.shape == rates.shape[:-1],
            f"the objective must map rates {list(rates.shape)} to a tensor with a value for each drop, not {got}",
        )
        tracked = torch.is_grad_enabled() and all(each.requires_grad for each in (rates, *asked.values()))
        require(value.requires_grad or not tracked, "the objective must be differentiable in torch")
        return value


def as_objective(objective: Objective | Callable[..., Tensor]) -> Objective:
    usable = isinstance(objective, Objective) or (callable(objective) and not isinstance(objective, type))
    require(usable, f"objective must be a function or an instance such as MaxMin(), not {objective!r}")
    return objective if isinstance(objective, Objective) else CustomObjective(objective)


class Headline(NamedTuple):
    """How a run shows its objective: as `sign` times its value, under the `name`, and by the `layout` in a text."""

    name: str
    sign: int
    layout: str


SUM_RATE = Headline("sum_rate", 1, "{:.2f} bit/s/Hz")
_HEADLINES = {SumRate: SUM_RATE, MinPower: Headline("power_dbm", -1, "{:.2f} dBm")}


def headline_of(objective: Objective) -> Headline:
    return _HEADLINES.get(type(objective), Headline("objective", 1, "objective {:.4g}"))


NAMED_OBJECTIVES: dict[str, type[Objective]] = {
    "sum_rate": SumRate,
    "weighted": WeightedSumRate,
    "proportional_fair": ProportionalFair,
    "max_min": MaxMin,
    "min_power": MinPower,
}
