"""From what arrives at the receiving antennas to the users' rates."""

from dataclasses import dataclass
from typing import ClassVar, Self

import torch
from torch import Tensor

from ..kernels.autograd import run
from ..kernels.backends import Backend, choose
from ..physics.rates import eased_rates, may_differ, power_of, rate_of, scaled, successive_sinrs


@dataclass(frozen=True)
class Receiver:
    """What arrives is [D, F, G, A, K·S] complex, in units of the noise's amplitude.

    On each of F frequencies, G groups of A antennas get the S streams of each of K users. Each user's streams are
    taken from a group of its own, or all from the only one.

    Attributes:
        noise: above 1, it adds noise.
        easing: above 0, interference is discounted as in `eased_rates`. Solvers use both to ease their climb.
            In a CUDA graph both are tensors.
    """

    NAME: ClassVar[str]
    users: int
    noise: float | Tensor = 1.0
    easing: float | Tensor = 0.0

    def eased(self, noise: float | Tensor, easing: float | Tensor) -> Self:
        return type(self)(self.users, noise, easing)

    def rates_by_frequency(self, arriving: Tensor) -> Tensor:
        """[D, F, K] bit/s/Hz."""
        raise NotImplementedError

    def rates(self, arriving: Tensor, backend: Backend = "reference") -> Tensor:
        """[D, K]: the mean over the frequencies."""
        return _mean_over_frequencies(self.rates_by_frequency(arriving))


def _mean_over_frequencies(rates: Tensor) -> Tensor:
    frequencies = rates.shape[1]
    return rates.squeeze(1) if frequencies == 1 else rates.sum(1) * (1 / frequencies)


class DirectReceiver(Receiver):
    """Takes each stream from an antenna of its own, and counts every other stream as noise."""

    NAME = "direct"

    def _of_users(self, by_stream: Tensor) -> Tensor:
        return by_stream if by_stream.shape[-1] == self.users else by_stream.unflatten(-1, (self.users, -1)).sum(-1)

    def rates_by_frequency(self, arriving: Tensor) -> Tensor:
        return self._of_users(eased_rates(arriving.flatten(2, 3), self.noise, self.easing))

    def rates(self, arriving: Tensor, backend: Backend = "reference") -> Tensor:
        drops, frequencies, groups, antennas, streams = arriving.shape
        known = groups * antennas == streams and arriving.is_complex()
        backend = choose(backend, arriving) if known else "reference"
        if backend not in ("fused", "triton"):
            return super().rates(arriving)
        if antennas > 1:  # to a kernel, each stream is a user
            arriving = arriving.reshape(drops, frequencies, streams, 1, streams)
        if backend == "fused":
            from ..kernels.fused.tones import FusedRates

            return self._of_users(run(FusedRates(float(self.noise), float(self.easing)), arriving))
        from ..kernels.gpu.functions import TritonRates

        return self._of_users(_mean_over_frequencies(run(TritonRates(self.noise, self.easing), arriving)))


class DigitalReceiver(Receiver):
    """Combines a group's antennas: log2 det(I + X·Xᴴ) − log2 det(I + X₋·X₋ᴴ), where X₋ lacks the user's streams."""

    NAME = "digital"

    def rates_by_frequency(self, arriving: Tensor) -> Tensor:
        users = self.users
        streams = arriving.shape[4] // self.users
        groups = arriving.mT.expand(-1, -1, users, -1, -1).unbind(2)
        own_last = [group.roll(-(user + 1) * streams, 2) for user, group in enumerate(groups)]
        columns = torch.stack(own_last, 2)
        if may_differ(self.easing, 0) and users > 1:
            others, own = columns.split([(users - 1) * streams, streams], 3)
            signal = power_of(own.detach()).sum(4, keepdim=True).mean(3, keepdim=True)
            columns = torch.cat([scaled(others, 1 / (signal * self.easing).clamp(min=1).sqrt()), own], 3)
        if may_differ(self.noise, 1):
            columns = scaled(columns, columns.real.new_ones(()) * self.noise**-0.5)
        return rate_of(successive_sinrs(columns)[..., -streams:]).sum(3)

    def rates(self, arriving: Tensor, backend: Backend = "reference") -> Tensor:
        _, _, groups, _, streams = arriving.shape
        known = groups in (1, self.users) and streams % self.users == 0 and arriving.is_complex()
        if not known or choose(backend, arriving) != "fused":
            return super().rates(arriving)
        from ..kernels.fused.mimo import FusedDigitalRates

        return run(FusedDigitalRates(self.users, float(self.noise), float(self.easing)), arriving)
