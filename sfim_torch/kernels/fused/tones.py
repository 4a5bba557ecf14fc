"""The compiled loops over the tones, as kernels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from . import rate_kernels, tone_kernels
from .functions import launch_on


@dataclass(slots=True)
class FusedTones:
    """(responses, gains, excitation) → ([D, K, S, F], the channel); see `tone_kernels`. The gains get no gradient."""

    weights: Tensor

    def _run(self, loop: Any, responses: Tensor, gains: Tensor, excitation: Tensor, *tensors: Tensor) -> None:
        drops, *sizes = responses.shape
        _, tones, streams, _ = excitation.shape
        arrays = (torch.view_as_real(self.weights), responses, gains, excitation, *tensors)
        launch_on(loop, drops, math.prod(sizes) * tones // 2, (*sizes, streams, tones), arrays)

    def forward(self, responses: Tensor, gains: Tensor, excitation: Tensor) -> tuple[Tensor, Tensor]:
        drops, tones, streams, antennas = excitation.shape
        channel = gains.new_empty(drops, gains.shape[1], antennas, tones)
        out = gains.new_empty(drops, gains.shape[1], streams, tones)
        self._run(tone_kernels.forward, responses, gains, excitation, channel, out)
        return out, channel

    def backward(
        self, needs: Sequence[bool], grad: Tensor, out: Tensor, channel: Tensor, *inputs: Tensor
    ) -> tuple[Tensor | None, ...]:
        responses, gains, excitation = inputs
        by_responses = responses.new_empty(responses.shape)
        by_excitation = excitation.new_empty(excitation.shape)
        self._run(tone_kernels.backward, responses, gains, excitation, channel, grad, by_responses, by_excitation)
        return by_responses, None, by_excitation


@dataclass(slots=True)
class FusedRates:
    """What arrives at users with one antenna, [D, F, K, 1, K] → rates [D, K]; see `rate_kernels`."""

    noise: float
    easing: float

    def _run(self, loop: Any, arriving: Tensor, *tensors: Tensor) -> None:
        drops, tones, users, _, _ = arriving.shape
        tones_last = arriving.movedim(1, -1) if tones > 1 else arriving
        launch_on(loop, drops, 16 * users**2 * tones, (users, tones), (tones_last, *tensors), self.noise, self.easing)

    def forward(self, arriving: Tensor) -> Tensor:
        drops, _, users, _, _ = arriving.shape
        rates = arriving.new_empty((drops, users), dtype=arriving.dtype.to_real())
        self._run(rate_kernels.forward, arriving, rates)
        return rates

    def backward(self, needs: Sequence[bool], grad: Tensor, out: Tensor, arriving: Tensor) -> tuple[Tensor]:
        drops, tones, users, _, _ = arriving.shape
        tones_last = arriving.new_empty((drops, users, 1, users, tones))
        self._run(rate_kernels.backward, arriving, grad, tones_last)
        return (tones_last.movedim(-1, 1),)
