"""`mimo_kernels` as kernels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..autograd import dense
from . import mimo_kernels
from .threads import Job, address, launch


@dataclass(slots=True)
class FusedProduct:
    """(left [D, ..., I, P], right [D, ..., I, Q]) → `contracted`."""

    def _run(self, loop: Any, left: Tensor, right: Tensor, *tensors: Tensor) -> None:
        sizes = (*left.shape[-2:], right.shape[-1])
        held = list(map(dense, (left, right, *tensors)))
        job = Job(loop, 4 * math.prod(sizes), (*sizes, *map(address, held)))
        launch(job, left.dtype.to_real(), math.prod(left.shape[:-2]))

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        out = left.new_empty(*left.shape[:-2], left.shape[-1], right.shape[-1])
        self._run(mimo_kernels.product, left, right, out)
        return out

    def backward(
        self, needs: Sequence[bool], grad: Tensor, out: Tensor, left: Tensor, right: Tensor
    ) -> Sequence[Tensor]:
        by_left = left.new_empty(left.shape)
        by_right = right.new_empty(right.shape)
        self._run(mimo_kernels.product_gradients, left, right, grad, by_left, by_right)
        return by_left, by_right


@dataclass(slots=True)
class FusedDigitalRates:
    """What arrives, [D, F, G, A, K·S] → rates [D, K]."""

    users: int
    noise: float
    easing: float

    def _run(self, loop: Any, arriving: Tensor, *tensors: Tensor) -> None:
        drops, tones, groups, antennas, streams = arriving.shape
        held = list(map(dense, (arriving, *tensors)))
        integers = (tones, groups, antennas, streams, self.users, *map(address, held))
        work = 4 * tones * self.users * streams**2 * (antennas + streams)
        launch(Job(loop, work, integers, (self.noise, self.easing)), arriving.dtype.to_real(), drops)

    def forward(self, arriving: Tensor) -> Tensor:
        rates = arriving.new_empty((len(arriving), self.users), dtype=arriving.dtype.to_real())
        self._run(mimo_kernels.rates, arriving, rates)
        return rates

    def backward(self, needs: Sequence[bool], grad: Tensor, out: Tensor, arriving: Tensor) -> tuple[Tensor]:
        by_arriving = arriving.new_zeros(arriving.shape)
        self._run(mimo_kernels.rate_gradients, arriving, grad, by_arriving)
        return (by_arriving,)
