"""From what arrives at the users' antennas to their rates."""

from dataclasses import dataclass

from torch import Tensor

from ..kernels.autograd import run
from ..kernels.backends import Backend, choose
from ..physics.rates import eased_rates


@dataclass(frozen=True)
class DirectReceiver:
    """Takes each stream from an antenna of its own, and counts every other stream as noise.

    What arrives is [D, F, K, A, S] complex: on each of F frequencies, each of a user's A antennas gets each of the
    S = K·A streams, in units of the noise's amplitude.

    Attributes:
        noise: above 1, it adds noise.
        easing: above 0, interference is discounted as in `eased_rates`. Solvers use both to ease their climb.
    """

    noise: float = 1.0
    easing: float = 0.0

    def rates_by_frequency(self, arriving: Tensor) -> Tensor:
        """[D, F, K] bit/s/Hz, summed over each user's streams."""
        by_stream = eased_rates(arriving.flatten(2, 3), self.noise, self.easing)
        return by_stream.unflatten(2, arriving.shape[2:4]).sum(3)

    def rates(self, arriving: Tensor, backend: Backend = "reference") -> Tensor:
        """[D, K]: the mean over the frequencies."""
        _, frequencies, users, antennas, streams = arriving.shape
        known = antennas == 1 and streams == users and arriving.is_complex()
        backend = choose(backend, arriving) if known else "reference"
        if backend == "fused":
            from ..kernels.fused.tones import FusedRates

            return run(FusedRates(self.noise, self.easing), arriving)
        if backend == "triton":
            from ..kernels.gpu.functions import TritonRates

            rates = run(TritonRates(self.noise, self.easing), arriving)
        else:
            rates = self.rates_by_frequency(arriving)
        return rates.squeeze(1) if frequencies == 1 else rates.sum(1) * (1 / frequencies)
