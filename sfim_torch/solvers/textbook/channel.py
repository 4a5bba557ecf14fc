"""A link with given phases and offsets, as plain matrices.

Signals are rows here: a stream's beam [M] times a channel [M, A] is what A antennas get of it. The noise is 1, and so
is each sender's budget. `beams` are always [D, F, T, M], for T streams on F tones.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

Array = np.ndarray

TINY = 1e-100
_ROUNDING = 1e-14  # of a matrix's trace. This much more noise keeps the matrix regular at any SNR


def hermitian(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def power_of(values: Array) -> Array:
    return values.real**2 + values.imag**2


def trace(matrices: Array) -> Array:
    return np.einsum("...ii", matrices).real


def solved(matrices: Array, right: Array) -> Array:
    """matrices⁻¹ · right. Here and in `eigen`, LAPACK would take far longer for the paper's 1×1 matrices."""
    return right / matrices if matrices.shape[-1] == 1 else np.linalg.solve(matrices, right)


def eigen(matrices: Array) -> tuple[Array, Array]:
    """Of Hermitian `matrices`: the eigenvalues from the least, and the eigenvectors as columns."""
    if matrices.shape[-1] == 1:
        return matrices.real[..., 0], np.ones_like(matrices)
    return np.linalg.eigh(matrices)


def unit_rows(rows: Array) -> Array:
    return rows / np.sqrt(power_of(rows).sum(-1, keepdims=True) + TINY)


@dataclass(frozen=True)
class Channel:
    """
    Attributes:
        gains: [D, F, G, B, M, A], from each of B arrays of M antennas to each of G groups of A antennas. The streams
            are dealt out in order among the arrays. A direct sender has an array of one antenna for each.
        weights: [U], the worth of each receiver's rate. A receiver decodes its share of the streams together, from a
            group of its own or from the only one. A direct one counts as a receiver for each stream.
        senders: how many budgets there are. The streams are dealt out among those too.
    """

    gains: Array
    weights: Array
    streams: int
    senders: int

    def __len__(self) -> int:
        return len(self.gains)

    def take(self, rows: Array | slice) -> Self:
        return replace(self, gains=self.gains[rows])

    @property
    def receivers(self) -> int:
        return len(self.weights)

    @property
    def stream_weights(self) -> Array:
        return self.weights.repeat(self.streams // self.receivers)

    def of_each(self, count: int) -> Array:
        """[D, F, count, M, A]: the channel from sender to receiver, for `count` equal shares of the streams."""
        groups, arrays = self.gains.shape[2:4]
        shares = np.arange(count)
        return self.gains[:, :, shares * groups // count, shares * arrays // count]

    def spent(self, powers: Array) -> Array:
        """[D, 1, T]: the total of the `powers` [D, F, T] at each stream's sender."""
        totals = powers.sum(1).reshape(len(powers), 1, self.senders, -1).sum(3)
        return totals.repeat(self.streams // self.senders, 2)

    def at_full_power(self, beams: Array) -> Array:
        return beams / np.sqrt(self.spent(power_of(beams).sum(3)) + TINY)[..., None]

    def mmse(self, beams: Array) -> tuple[Array, Array]:
        """Each receiver's MMSE combiners [D, F, U, S, A] for its S streams, and the covariance of their errors."""
        drops, tones, groups, arrays, antennas, listening = self.gains.shape
        sent = beams.reshape(drops, tones, 1, arrays, -1, antennas)
        heard = (sent @ self.gains).reshape(drops, tones, groups, self.streams, listening)
        covariance = hermitian(heard) @ heard
        covariance += (1 + _ROUNDING * trace(covariance))[..., None, None] * np.eye(listening)

        def own(values: Array) -> Array:
            receivers = np.arange(self.receivers)
            by_receiver = values.reshape(drops, tones, groups, self.receivers, -1, listening)
            return by_receiver[:, :, receivers * groups // self.receivers, receivers]

        combiners = own(hermitian(solved(covariance, hermitian(heard))))
        identity = np.eye(combiners.shape[3])
        return combiners, (1 + _ROUNDING) * identity - combiners @ hermitian(own(heard))

    def worth(self, errors: Array) -> Array:
        """[D, F]: the weighted sum rate on each tone, from the `errors` of `mmse`."""
        logarithms = np.log(abs(errors[..., 0, 0]) + TINY) if errors.shape[-1] == 1 else np.linalg.slogdet(errors)[1]
        return -(logarithms * self.weights).sum(2) / np.log(2)

    def worth_of(self, beams: Array) -> Array:
        return self.worth(self.mmse(beams)[1])
