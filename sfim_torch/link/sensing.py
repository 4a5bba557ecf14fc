"""Targets that the link must light up while it serves its users."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..arguments import numbers_of
from ..exceptions import require, warn
from ..floors import MAX_PRICE, Floor, barrier
from ..geometry import direction
from ..limits import MAX_TARGETS, check_limit
from ..physics.rates import power_of
from ..settings.declaring import check_attributes
from ..settings.parts import SensingSettings

GAIN = "target_gain_db"  # the name by which objectives, floors and evaluations know the targets' gains
TARGETS = "targets, in sensing.azimuth_deg and sensing.zenith_deg"
_SIDEWAYS = math.cos(math.radians(80))  # from the boresight
_LEAST_GAIN = 1e-30
_DB_A_NEPER = 20 / math.log(10)


class GainFloor(Floor):
    """The least gain toward each target, in dB."""

    quantity = GAIN
    summary_key = "drops_below_min_gain"
    grows_with_power = True
    lenient = True

    def penalty(self, values: Tensor, sharpness: float, price_share: float | Tensor) -> Tensor:
        margin = _DB_A_NEPER * (self.margin(values) / _DB_A_NEPER).expm1()  # a null is infinitely deep in dB
        weight = 0.1 ** (1 + sharpness**2)
        return barrier(margin, weight, knee=weight / MAX_PRICE / price_share, bend=0.02).sum(-1)

    def share_reached(self, values: Tensor) -> Tensor:
        return (self.margin(values) / _DB_A_NEPER).exp()

    def spare_db(self, values: Tensor) -> Tensor:
        """A target's gain follows the power of all users together."""
        return self.margin(values).amin(1, keepdim=True)

    def describe_miss(self, shortfall: float) -> str:
        return f"sensing.min_gain_db, by up to {shortfall:.3g} dB"


@dataclass(frozen=True, kw_only=True)
class Sensing(SensingSettings):
    """Far targets, in true directions: an azimuth and a zenith of 90° are straight ahead.

    A target's gain is the power that it gets along a path of gain 1, of all streams and frequencies, over the budget.

    Attributes:
        azimuth_deg, zenith_deg: one for each target, from +x toward +y and from +z.
        min_gain_db: the least gain that the solvers must reach, for all targets or for each; None only reports them.
    """

    azimuth_deg: Sequence[float] = ()  # type: ignore[assignment]
    zenith_deg: Sequence[float] = ()  # type: ignore[assignment]

    def __post_init__(self) -> None:
        for name in ("azimuth_deg", "zenith_deg"):
            object.__setattr__(self, name, numbers_of(f"sensing.{name}", getattr(self, name)))
        check_attributes(self, SensingSettings, "sensing")
        require(
            len(self.zenith_deg) == len(self),
            f"sensing.azimuth_deg lists {len(self)} targets and sensing.zenith_deg {len(self.zenith_deg)}; each "
            "target needs both, and 90, 90 is straight ahead",
        )
        check_limit("the number of targets", len(self), MAX_TARGETS)
        if self.min_gain_db is not None:
            self.require_targets("sensing.min_gain_db")
            listed = len(numbers_of("sensing.min_gain_db", self.min_gain_db))
            require(listed in (1, len(self)), f"sensing.min_gain_db lists {listed} of {len(self)} targets")

    def __len__(self) -> int:
        return len(self.azimuth_deg)

    @property
    def floors_db(self) -> tuple[float, ...]:
        """One for each target; none if there is no floor."""
        floors = () if self.min_gain_db is None else numbers_of("sensing.min_gain_db", self.min_gain_db)
        return floors * len(self) if len(floors) == 1 else floors

    def floors(self) -> list[Floor]:
        return [GainFloor(self.floors_db)] if self.floors_db else []

    def quantities(self, arriving: Tensor) -> dict[str, Tensor]:
        """The gains [D, T], from the amplitudes [D, F, T, S] that arrive at the targets."""
        return {GAIN: 10 * (power_of(arriving).sum(-1).sum(1) + _LEAST_GAIN).log10()}

    def require_targets(self, subject: str) -> None:
        require(self, f"{subject} needs {TARGETS}")

    def remark(self) -> None:
        for azimuth, zenith in zip(self.azimuth_deg, self.zenith_deg, strict=True):
            if math.sin(math.radians(azimuth)) * math.sin(math.radians(zenith)) < _SIDEWAYS:
                warn(
                    f"the target at azimuth {azimuth:.4g}° and zenith {zenith:.4g}° is behind or alongside the "
                    "surface; the angles are in degrees, and 90, 90 is straight ahead"
                )

    def stored_angles(self) -> tuple[Tensor, Tensor]:
        """[T] azimuths and zeniths in radians as paths store them, which is reversed."""
        azimuth, zenith = torch.tensor([self.azimuth_deg, self.zenith_deg], dtype=torch.float64, device="cpu").deg2rad()
        return azimuth.remainder(2 * math.pi) - math.pi, math.pi - zenith

    def stored_directions(self) -> Tensor:
        """[T, 3], likewise."""
        return direction(*self.stored_angles())

    @classmethod
    def from_stored(cls, azimuth: Tensor, zenith: Tensor, min_gain_db: list[float] | None) -> Self:
        zenith = (zenith + math.pi).remainder(2 * math.pi) - math.pi  # the paper's zenith angles may be negative
        azimuth = (azimuth + math.pi * (zenith >= 0).double()).remainder(2 * math.pi)
        zenith = (180 - zenith.abs().rad2deg()).clamp(0, 180)
        return cls(azimuth_deg=azimuth.rad2deg().tolist(), zenith_deg=zenith.tolist(), min_gain_db=min_gain_db)
