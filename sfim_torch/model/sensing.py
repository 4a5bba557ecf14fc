"""Targets that the link must light up while it serves its users."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..exceptions import SfimError, require, warn
from ..limits import MAX_TARGETS, check_limit

_SIDEWAYS = math.cos(math.radians(80))  # from the boresight


def _numbers(name: str, given: object) -> tuple[float, ...]:
    try:
        values = tuple(torch.as_tensor(given, dtype=torch.float64, device="cpu").flatten().tolist())
    except (TypeError, ValueError, RuntimeError):
        raise SfimError(f"sensing.{name} must be a number or a list of numbers, not {given!r}") from None
    require(all(map(math.isfinite, values)), f"sensing.{name} must be finite")
    return values


@dataclass(frozen=True, kw_only=True)
class Sensing:
    """Far targets, in true directions: an azimuth and a zenith of 90° are straight ahead.

    A target's gain is the power that it gets of all streams and tones along a path of gain 1, over the power budget.

    Attributes:
        azimuth_deg, zenith_deg: one for each target, from +x toward +y and from +z.
        min_gain_db: the least gain that the solvers must reach, for all targets or for each; None only reports them.
    """

    azimuth_deg: Sequence[float] = ()
    zenith_deg: Sequence[float] = ()
    min_gain_db: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        for name in ("azimuth_deg", "zenith_deg"):
            object.__setattr__(self, name, _numbers(name, getattr(self, name)))
        require(
            len(self.zenith_deg) == len(self),
            f"sensing.azimuth_deg lists {len(self)} targets and sensing.zenith_deg {len(self.zenith_deg)}; each "
            "target needs both, and 90, 90 is straight ahead",
        )
        check_limit("the number of targets", len(self), MAX_TARGETS)
        require(
            all(0 <= zenith <= 180 for zenith in self.zenith_deg),
            "sensing.zenith_deg must be from 0 to 180: it is measured from straight up, so 90 is the horizon",
        )
        if self.min_gain_db is not None:
            require(len(self), "sensing.min_gain_db needs targets, in sensing.azimuth_deg and sensing.zenith_deg")
            floors = _numbers("min_gain_db", self.min_gain_db)
            require(len(floors) in (1, len(self)), f"sensing.min_gain_db lists {len(floors)} of {len(self)} targets")
            require(max(map(abs, floors)) <= 300, "sensing.min_gain_db must be from −300 to 300")

    def __len__(self) -> int:
        return len(self.azimuth_deg)

    @property
    def floors_db(self) -> tuple[float, ...]:
        """One for each target; none if there is no floor."""
        floors = () if self.min_gain_db is None else _numbers("min_gain_db", self.min_gain_db)
        return (floors * len(self))[: len(self)]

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

    @classmethod
    def from_stored(cls, azimuth: Tensor, zenith: Tensor, min_gain_db: Sequence[float] | None) -> Self:
        zenith = (zenith + math.pi).remainder(2 * math.pi) - math.pi  # the paper's zenith angles may be negative
        azimuth = (azimuth + math.pi * (zenith >= 0).double()).remainder(2 * math.pi)
        zenith = (180 - zenith.abs().rad2deg()).clamp(0, 180)
        return cls(azimuth_deg=azimuth.rad2deg().tolist(), zenith_deg=zenith.tolist(), min_gain_db=min_gain_db)
