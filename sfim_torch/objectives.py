"""What the solvers maximize: a function of the quantities of a pass, which it asks for by name."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .arguments import number_of, numbers_of
from .exceptions import require, warn
from .link.sensing import GAIN
from .passes import ASKABLE_BLOCKS
from .physics.rates import total_dbm
from .shortcuts import stock
from .transfers import sent

POWER_QUANTITIES = ("received", "power_w", GAIN)  # an objective of these may be highest at less than full power
_TINY_RATE = 1e-12


class Headline(NamedTuple):
    """How a run shows its objective: as `sign` times its value, under the `name`, and by the `layout` in a text."""

    name: str
    sign: int
    layout: str


SUM_RATE = Headline("sum_rate", 1, "{:.2f} bit/s/Hz")


class Declaration(NamedTuple):
    """What is shown of an objective, and what a solver may assume of it. The defaults assume nothing.

    Attributes:
        is_like_rate: whether one bit/s/Hz is worth about 1 in it. Otherwise the solvers find its unit.
        is_one_formula: whether it takes only the rates, is not smoothed, and has no constant on the host.
        seeks_least_power: whether it is minus the total power in dBm.
    """

    headline: Headline = Headline("objective", 1, "objective {:.4g}")
    is_like_rate: bool = False
    is_one_formula: bool = False
    seeks_least_power: bool = False


def _arguments_of(function: Callable[..., Tensor]) -> tuple[str, ...]:
    """The name of its first argument, and then those that must be given a quantity."""
    try:
        first, *others = inspect.signature(getattr(function, "forward", function)).parameters.values()
    except (TypeError, ValueError):  # torch's built-in functions have no signature
        return ("rates",)
    asked = []
    for argument in others:
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            continue
        if argument.default is argument.empty or (argument.default is None and argument.name in POWER_QUANTITIES):
            asked.append(argument.name)
        elif argument.default is None and argument.name in ASKABLE_BLOCKS:
            warn(f"the objective's argument {argument.name} keeps its default of None; without one, it gets the values")
    return first.name, *asked


@dataclass(frozen=True, kw_only=True)
class Objective:
    """A value for each drop, from the rates [D, K] in bit/s/Hz. Subclasses define `value`.

    After the rates, or in their place, `value` may take further quantities, which it is given by name. An argument
    with a default other than None is not given one, and the last five must have no default at all. A subclass's own
    `__init__` passes `min_rate` on.

    Quantities:
        received: [D, K, K] complex, the amplitude at user k of user i's stream, over that of the noise;
            [D, F, K, K] with subcarriers.
        power_w: [D, K], the transmit power of each user's stream.
        target_gain_db: [D, T], the gain toward each target.
        offsets, phases: [D, L, N], the values that are being tried, as in `Variables`. A phase may lie in any turn.
        rf_chains, atoms, actuators: one number each, which counts those parts of the link.

    Attributes:
        min_rate: a floor for every user. A design that meets it ranks above every design that does not.
    """

    DECLARED: ClassVar[Declaration] = Declaration()
    min_rate: float = 0.0

    def __init_subclass__(cls, **options: Any) -> None:
        """A subclass may change the value, so it does not inherit what its base class declares."""
        super().__init_subclass__(**options)
        cls.DECLARED = vars(cls).get("DECLARED", Declaration())

    def __post_init__(self) -> None:
        object.__setattr__(self, "min_rate", number_of("objective.min_rate", self.min_rate))
        require(self.min_rate >= 0, f"objective.min_rate must be 0 or more, not {self.min_rate}")

    def value(self, rates: Tensor) -> Tensor:
        """[D], for `rates` [D, K]. Larger is better."""
        raise NotImplementedError

    def smoothed(self, rates: Tensor, sharpness: float, **asked: Tensor) -> Tensor:
        """What gradients follow: a stand-in that nears `value` as `sharpness` goes from 0 to 1."""
        return self.value(rates, **asked)

    @property
    def first_argument(self) -> str:
        """Its name. Unless a quantity has that name, it is given the rates."""
        return _arguments_of(self._formula())[0]

    @property
    def asks_for(self) -> tuple[str, ...]:
        """The names of the quantities that follow the first."""
        return _arguments_of(self._formula())[1:]

    def _formula(self) -> Callable[..., Tensor]:
        return self.value

    @property
    def serves_all(self) -> bool:
        """Whether switching a user off can never pay."""
        return self.min_rate > 0


@stock
@dataclass(frozen=True, kw_only=True)
class SumRate(Objective):
    """Σ_k R_k.

    Args:
        min_rate: a floor for every user, in bit/s/Hz.
    """

    DECLARED = Declaration(SUM_RATE, is_like_rate=True, is_one_formula=True)

    def value(self, rates: Tensor) -> Tensor:
        return rates.sum(-1)


@dataclass(frozen=True)
class WeightedSumRate(Objective):
    """Σ_k w_k R_k.

    Args:
        weights: [K].
        min_rate: a floor for every user, in bit/s/Hz.
    """

    weights: Sequence[float]

    def __post_init__(self) -> None:
        super().__post_init__()
        weights = list(numbers_of("objective.weights", self.weights))
        usable = min(weights, default=0) >= 0 and max(weights, default=0) > 0
        require(usable, f"objective.weights must be 0 or more and not all 0, not {weights}")
        object.__setattr__(self, "weights", weights)

    def value(self, rates: Tensor) -> Tensor:
        users = rates.shape[-1]
        require(len(self.weights) == users, f"objective.weights has {len(self.weights)} entries for {users} users")
        return (rates * sent(self.weights, rates)).sum(-1)


@stock
@dataclass(frozen=True, kw_only=True)
class ProportionalFair(Objective):
    """Σ_k ln R_k.

    Args:
        min_rate: a floor for every user, in bit/s/Hz.
    """

    DECLARED = Declaration(is_like_rate=True, is_one_formula=True)
    serves_all = True

    def value(self, rates: Tensor) -> Tensor:
        return (rates + _TINY_RATE).log().sum(-1)


@dataclass(frozen=True, kw_only=True)
class MaxMin(Objective):
    """min_k R_k. Gradients follow the logarithm of a power mean whose order falls from −2 to −200.

    Args:
        min_rate: a floor for every user, in bit/s/Hz.
    """

    DECLARED = Declaration(is_like_rate=True)
    serves_all = True

    def value(self, rates: Tensor) -> Tensor:
        return rates.amin(-1)

    def smoothed(self, rates: Tensor, sharpness: float, **asked: Tensor) -> Tensor:
        order = 2 * 100**sharpness
        return -(-order * (rates + _TINY_RATE).log()).logsumexp(-1) / order


@dataclass(frozen=True, kw_only=True)
class MinPower(Objective):
    """The least transmit power at which every user has `min_rate`. Its value is minus the total power in dBm.

    Where the powers are solved exactly, a digital precoder's beams are the MMSE combiners of the dual uplink, found by
    alternating between the combiners and the dual powers. The gradient treats the beams as constants. As long as the
    floor cannot be met, the solvers maximize the highest SINR that all users can have at once.
    """

    DECLARED = Declaration(Headline("power_dbm", -1, "{:.2f} dBm"), seeks_least_power=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.min_rate > 0, "objective=min_power needs objective.min_rate, each user's rate in bit/s/Hz")

    def value(self, rates: Tensor, power_w: Tensor) -> Tensor:  # type: ignore[override]
        return -total_dbm(power_w)


@dataclass(frozen=True, kw_only=True)
class EnergyEfficiency(Objective):
    """The sum rate over all the power that the link takes, in bit/s/Hz/W. The defaults are assumptions.

    Attributes:
        amplifier_efficiency: the transmit power counts divided by this.
        fixed_w: what the link takes in any case.
        chain_w, atom_w, actuator_w: what each RF chain, atom and actuator takes.
        min_rate: a floor for every user, in bit/s/Hz.
    """

    DECLARED = Declaration(Headline("objective", 1, "{:.4g} bit/s/Hz/W"))
    amplifier_efficiency: float = 0.5
    fixed_w: float = 1.0
    chain_w: float = 0.25
    atom_w: float = 0.001
    actuator_w: float = 0.001

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("amplifier_efficiency", "fixed_w", "chain_w", "atom_w", "actuator_w"):
            object.__setattr__(self, name, number_of(f"objective.{name}", getattr(self, name)))
            require(getattr(self, name) >= 0, f"objective.{name} must be 0 or more, not {getattr(self, name):g}")
        share = self.amplifier_efficiency
        require(0 < share <= 1, f"objective.amplifier_efficiency must be above 0 and at most 1, not {share:g}")
        require(
            self.fixed_w or self.chain_w or self.min_rate,
            "objective.fixed_w, chain_w or min_rate must be above 0, or sending nothing may be the most efficient",
        )

    def value(  # type: ignore[override]
        self, rates: Tensor, power_w: Tensor, rf_chains: Tensor, atoms: Tensor, actuators: Tensor
    ) -> Tensor:
        parts_w = self.fixed_w + rf_chains * self.chain_w + atoms * self.atom_w + actuators * self.actuator_w
        return rates.sum(-1) / (power_w.sum(-1) / self.amplifier_efficiency + parts_w)


@dataclass(frozen=True, kw_only=True)
class SystemValue(Objective):
    """A system's quantity `value`."""

    DECLARED = Declaration(Headline("value", 1, "value {:.4g}"))

    def value(self, value: Tensor) -> Tensor:
        return value


@dataclass(frozen=True)
class CustomObjective(Objective):
    """Any differentiable function from rates [D, K] to values [D] that treats each row on its own.

    It may take the further arguments that `Objective` lists.

    Args:
        min_rate: a floor for every user, in bit/s/Hz.
    """

    function: Callable[..., Tensor]

    def _formula(self) -> Callable[..., Tensor]:
        return self.function

    def value(self, rates: Tensor, **asked: Tensor) -> Tensor:
        value = self.function(rates, **asked)
        got = f"shape {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        require(
            isinstance(value, Tensor) and value.shape in (rates.shape[:1], rates.shape[:-1]),
            f"the objective must map rates {list(rates.shape)} to a tensor with a value for each drop, not {got}",
        )
        tracked = torch.is_grad_enabled() and all(each.requires_grad for each in (rates, *asked.values()))
        require(value.requires_grad or not tracked, "the objective must be differentiable in torch")
        return value


def as_objective(objective: Objective | Callable[..., Tensor]) -> Objective:
    usable = isinstance(objective, Objective) or (callable(objective) and not isinstance(objective, type))
    require(usable, f"objective must be a function or an instance such as MaxMin(), not {objective!r}")
    return objective if isinstance(objective, Objective) else CustomObjective(objective)


NAMED_OBJECTIVES: dict[str, type[Objective]] = {
    "sum_rate": SumRate,
    "weighted": WeightedSumRate,
    "proportional_fair": ProportionalFair,
    "max_min": MaxMin,
    "min_power": MinPower,
    "energy_efficiency": EnergyEfficiency,
}
