"""The product of two ends' responses, and the rates of `DigitalReceiver`, forward and backward."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from .common import inline
from .functions import launch_on
from .simd import advance, as_complex, claimed_items, sizes_of, tensors_of


def _product(job: Any) -> None:
    """out[r, p, q] = Σ_i left[r, i, p] · right[r, i, q]."""
    paths, rows, columns = sizes_of(job, 3)
    left, right, out = tensors_of(job, first=3, count=3)
    for item in claimed_items(job):
        for p in range(rows):
            for q in range(columns):
                summed = 0j
                for path in range(item * paths, (item + 1) * paths):
                    summed += as_complex(left)[path * rows + p] * as_complex(right)[path * columns + q]
                as_complex(out)[(item * rows + p) * columns + q] = summed


def _product_gradients(job: Any) -> None:
    """By `left` and by `right`."""
    paths, rows, columns = sizes_of(job, 3)
    left, right, grad, by_left, by_right = tensors_of(job, first=3, count=5)
    for item in claimed_items(job):
        by_out = advance(as_complex(grad), item * rows * columns)
        for path in range(item * paths, (item + 1) * paths):
            for p in range(rows):
                summed = 0j
                for q in range(columns):
                    summed += by_out[p * columns + q] * as_complex(right)[path * columns + q].conjugate()
                as_complex(by_left)[path * rows + p] = summed
            for q in range(columns):
                summed = 0j
                for p in range(rows):
                    summed += by_out[p * columns + q] * as_complex(left)[path * rows + p].conjugate()
                as_complex(by_right)[path * columns + q] = summed


@inline
def _orthogonalize(job: Any, first: int, user: int, columns: Any, scales: Any, sinrs: Any) -> None:
    """`successive_sinrs` for one user, whose group's entries begin at `first`. Its own streams come last.

    It leaves the `columns` [stream, antennas + streams] of X stacked on I, made orthogonal but not normalized.
    """
    _, _, antennas, streams, users = sizes_of(job, 5)
    (arriving,) = tensors_of(job, first=5, count=1)
    own = streams // users
    signal = 0.0
    for antenna in range(antennas):
        for stream in range(user * own, (user + 1) * own):
            value = as_complex(arriving)[first + antenna * streams + stream]
            signal += (value.real**2 + value.imag**2) / own
    for column in range(streams):
        eased = max(signal * job[1], 1.0) if column < streams - own else 1.0
        scales[column] = 1 / math.sqrt(job[0] * eased)
        stream = (column + (user + 1) * own) % streams
        for antenna in range(antennas):
            columns[column, antenna] = scales[column] * as_complex(arriving)[first + antenna * streams + stream]
        for row in range(streams):
            columns[column, antennas + row] = row == column
    for column in range(streams):
        sinr = 0.0
        for row in range(antennas + column):
            sinr += columns[column, row].real ** 2 + columns[column, row].imag ** 2
        sinrs[column] = sinr
        for later in range(column + 1, streams):
            overlap = 0j
            for row in range(antennas + column):
                overlap += columns[column, row].conjugate() * columns[later, row]
            overlap *= 1 / (1 + sinr)
            for row in range(antennas + column + 1):
                columns[later, row] -= overlap * columns[column, row]


def _rates(job: Any) -> None:
    """out[d, k], the mean over the tones, of `arriving` [drop, tone, group, antenna, stream].

    The job's scalars are the noise and the easing.
    """
    tones, groups, antennas, streams, users = sizes_of(job, 5)
    (out,) = tensors_of(job, first=6, count=1)
    columns = np.empty((streams, antennas + streams), np.complex128)
    scales = np.empty(streams)
    sinrs = np.empty(streams)
    for drop in claimed_items(job):
        for user in range(users):
            nats = 0.0
            for tone in range(tones):
                first = ((drop * tones + tone) * groups + user % groups) * antennas * streams
                _orthogonalize(job, first, user, columns, scales, sinrs)
                for column in range(streams - streams // users, streams):
                    nats += math.log1p(sinrs[column])
            out[drop * users + user] = nats / (tones * math.log(2))


def _rate_gradients(job: Any) -> None:
    """Adds the gradient to `by_arriving`, with the easing's factor held fixed.

    A column q = (q₁, q₂), split where X ends and I begins, adds ln(1 + SINR) nats and the slope 2·q₁·q₂ᴴ/‖q‖².
    """
    tones, groups, antennas, streams, users = sizes_of(job, 5)
    grad, by_arriving = tensors_of(job, first=6, count=2)
    own = streams // users
    columns = np.empty((streams, antennas + streams), np.complex128)
    scales = np.empty(streams)
    sinrs = np.empty(streams)
    for drop in claimed_items(job):
        for user in range(users):
            weight = 2 * grad[drop * users + user] / (tones * math.log(2))
            for tone in range(tones):
                first = ((drop * tones + tone) * groups + user % groups) * antennas * streams
                _orthogonalize(job, first, user, columns, scales, sinrs)
                for column in range(streams - own, streams):
                    for earlier in range(column + 1):
                        factor = columns[column, antennas + earlier].conjugate()
                        factor *= weight * scales[earlier] / (1 + sinrs[column])
                        stream = (earlier + (user + 1) * own) % streams
                        for antenna in range(antennas):
                            at = first + antenna * streams + stream
                            as_complex(by_arriving)[at] += factor * columns[column, antenna]


@dataclass(slots=True)
class FusedProduct:
    """(left [D, ..., I, P], right [D, ..., I, Q]) → `contracted`."""

    def _run(self, loop: Any, left: Tensor, right: Tensor, *tensors: Tensor) -> None:
        sizes = (*left.shape[-2:], right.shape[-1])
        launch_on(loop, math.prod(left.shape[:-2]), 4 * math.prod(sizes), sizes, (left, right, *tensors))

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        out = left.new_empty(*left.shape[:-2], left.shape[-1], right.shape[-1])
        self._run(_product, left, right, out)
        return out

    def backward(
        self, needs: Sequence[bool], grad: Tensor, out: Tensor, left: Tensor, right: Tensor
    ) -> Sequence[Tensor]:
        by_left = left.new_empty(left.shape)
        by_right = right.new_empty(right.shape)
        self._run(_product_gradients, left, right, grad, by_left, by_right)
        return by_left, by_right


@dataclass(slots=True)
class FusedDigitalRates:
    """What arrives, [D, F, G, A, K·S] → rates [D, K]."""

    users: int
    noise: float
    easing: float

    def _run(self, loop: Any, arriving: Tensor, *tensors: Tensor) -> None:
        drops, tones, groups, antennas, streams = arriving.shape
        sizes = (tones, groups, antennas, streams, self.users)
        work = 4 * tones * self.users * streams**2 * (antennas + streams)
        launch_on(loop, drops, work, sizes, (arriving, *tensors), self.noise, self.easing)

    def forward(self, arriving: Tensor) -> Tensor:
        rates = arriving.new_empty((len(arriving), self.users), dtype=arriving.dtype.to_real())
        self._run(_rates, arriving, rates)
        return rates

    def backward(self, needs: Sequence[bool], grad: Tensor, out: Tensor, arriving: Tensor) -> tuple[Tensor]:
        by_arriving = arriving.new_zeros(arriving.shape)
        self._run(_rate_gradients, arriving, grad, by_arriving)
        return (by_arriving,)
