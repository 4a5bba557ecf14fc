"""Users who move, so that the channel which a design was made for has aged."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from ..arguments import checked, number_of
from ..drops.drops import Drops
from ..drops.sampling import Stream, generator
from ..exceptions import require, warn
from ..geometry import Geometry
from ..settings.declaring import check_attributes
from ..settings.parts import MobilitySettings


@dataclass(frozen=True, kw_only=True)
class Mobility(MobilitySettings):
    """Each path's gain turns at its own Doppler frequency, and its direction stays.

    Attributes:
        speed_mps: of every user.
        delay_ms: the age of the channel for which the phases and powers are chosen.
        shape_delay_ms: that for the offsets; by default the same.
    """

    def __post_init__(self) -> None:
        check_attributes(self, MobilitySettings, "mobility")

    @property
    def has_slow_shape(self) -> bool:
        """Whether the offsets are chosen for another channel than the phases."""
        return bool(self.speed_mps) and self.shape_delay_ms not in (None, self.delay_ms)

    def check_drops(self, drops: Drops) -> None:
        require(drops.channel is None, "mobility.* turns the gain of each path, and an explicit channel has no paths")
        if self.speed_mps and not (self.delay_ms or self.shape_delay_ms):
            warn("mobility.speed_mps has no effect without mobility.delay_ms or mobility.shape_delay_ms")
        if self.shape_delay_ms is not None and self.shape_delay_ms < self.delay_ms:
            warn("mobility.shape_delay_ms is below mobility.delay_ms, so the phases know a shape that is chosen later")

    @checked
    def earlier(self, drops: Drops, geometry: Geometry, delay_ms: float | None = None, *, seed: int = 0) -> Drops:
        """`drops` as they were `delay_ms` ago, by default its own. A drop's Doppler angles follow from its index.

        Args:
            geometry: for its wavelength.
            seed: for the Doppler angles.
        """
        require(drops.gain is not None, "mobility.* turns the gain of each path, and an explicit channel has no paths")
        assert drops.gain is not None
        delay_ms = self.delay_ms if delay_ms is None else number_of("delay_ms", delay_ms)
        moved = self.speed_mps * delay_ms / 1000 / geometry.wavelength_m
        shares = [generator(seed, Stream.DOPPLER, index).random(drops.gain.shape[1:]) for index in range(len(drops))]
        angle = -2 * math.pi * moved * np.cos(2 * math.pi * np.stack(shares))
        cosine, sine = (torch.from_numpy(part).to(drops.gain.device) for part in (np.cos(angle), np.sin(angle)))
        real, imaginary = torch.view_as_real(drops.gain.resolve_conj()).unbind(-1)
        # A complex product would round the last drops differently from the others.
        return replace(drops, gain=torch.complex(real * cosine - imaginary * sine, real * sine + imaginary * cosine))
