"""Random errors in the phases, the actuators and the channel estimate."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..geometry import Geometry
from ..settings.declaring import check_attributes
from ..settings.parts import ErrorSettings
from ..transfers import sent


class Perturbation(NamedTuple):
    """Draws of the errors: `phase` and `offset` [D, L, N], `channel` [D, K, radiators] complex; None where absent."""

    phase: Tensor | None
    offset: Tensor | None
    channel: Tensor | None

    def of_layer(self, index: int) -> dict[str, Tensor]:
        errors = {"phase_error": self.phase, "offset_error": self.offset}
        return {name: error[:, index] for name, error in errors.items() if error is not None}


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
        self,
        random: np.random.Generator,
        count: int,
        geometry: Geometry,
        users: int,
        like: Tensor,
        radiators: int | None = None,
    ) -> Perturbation:
        """`count` draws, with the device and precision of `like`. Users see `radiators` points; by default a layer."""

        def normal(deviation: float, *shape: int) -> Tensor | None:
            return sent(random.normal(0, deviation, (count, *shape)), like) if deviation else None

        surface = (geometry.layers, geometry.atoms)
        phase, offset = normal(math.radians(self.phase_deg), *surface), normal(self.offset, *surface)
        channel = normal(math.sqrt(self.channel_nmse / 2), users, radiators or geometry.atoms, 2)
        return Perturbation(phase, offset, None if channel is None else torch.view_as_complex(channel))
