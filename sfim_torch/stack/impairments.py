"""Random errors in the phases, the actuators and the channel estimate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..settings.declaring import check_attributes
from ..settings.parts import ErrorSettings
from ..transfers import sent


class Perturbation(NamedTuple):
    """Draws of the errors; None where there is none.

    Attributes:
        phase, offset: [D, L, N], in the shape of the variables.
        channel: [D, K, radiators] complex; if the users have ends of their own, [D, K, theirs, the base station's].
    """

    phase: Tensor | None
    offset: Tensor | None
    channel: Tensor | None

    def of_surface(self, index: int, size: int) -> dict[str, Tensor]:
        errors = {"phase_error": self.phase, "offset_error": self.offset}
        return {name: error[:, index, :size] for name, error in errors.items() if error is not None}

    def from_surface(self, first: int) -> "Perturbation":
        """For an end whose surfaces begin at `first`, and without the channel's error."""
        phase = None if self.phase is None else self.phase[:, first:]
        offset = None if self.offset is None else self.offset[:, first:]
        return Perturbation(phase, offset, None)


@dataclass(frozen=True, kw_only=True)
class Impairments(ErrorSettings):
    """Independent zero-mean Gaussian errors.

    Attributes:
        phase_deg: standard deviation of each atom's phase.
        offset: standard deviation of each actuator's position, in wavelengths. A morphing layer has
            an actuator for each atom, a shifting layer has one, and a rigid layer has none.
        channel_nmse: variance of the error on each entry of a user's channel, over that user's total
            path power (for an explicit channel, its mean power per atom).
    """

    def __post_init__(self) -> None:
        check_attributes(self, ErrorSettings, "errors")

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def draw(
        self, random: np.random.Generator, count: int, surfaces: Sequence[int], channel: Sequence[int], like: Tensor
    ) -> Perturbation:
        """`count` draws in the shapes `surfaces` and `channel`, with the device and precision of `like`."""

        def normal(deviation: float, *shape: int) -> Tensor | None:
            return sent(random.normal(0, deviation, (count, *shape)), like) if deviation else None

        phase = normal(math.radians(self.phase_deg), *surfaces)
        offset = normal(self.offset, *surfaces)
        parts = normal(math.sqrt(self.channel_nmse / 2), *channel, 2)
        return Perturbation(phase, offset, None if parts is None else torch.view_as_complex(parts))
