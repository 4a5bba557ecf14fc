"""What the antennas hear of a path in all slots. It is in NumPy, where no user's result depends on the others."""

import numpy as np
import torch

from ..physics.diffraction import TAU
from ..physics.radiation import Radiation

_WORKING_NUMBERS = 2**19
_NUDGE = 1e-6  # of a direction, for a central difference


def energy(values: np.ndarray) -> np.ndarray:
    return (values.real**2 + values.imag**2).sum(-1)


def inner(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """[U, I, J]: the inner products of `left` [U, I, rows] and `right` [U, J, rows]."""
    return left.conj() @ right.transpose(0, 2, 1)


class Response:
    """t(s) of an end's `sources`, which have a row for each slot. Its rows are the slots' antennas, slot by slot.

    Attributes:
        rank: how many of the rows are independent, at most.
    """

    def __init__(self, sources: Radiation) -> None:
        points = sources.points.numpy()
        amplitudes = sources.amplitudes.flatten(2).numpy()
        slots, antennas, _ = amplitudes.shape
        self.rows = slots * antennas
        if (points == points[:1]).all():  # then all slots share their steering vectors
            points = points[:1]
            amplitudes = amplitudes.reshape(1, self.rows, -1)
        self.rank = int(np.linalg.matrix_rank(amplitudes).sum())
        self._patterns = sources.patterns
        self._wavenumbers = np.ascontiguousarray(TAU * points.transpose(0, 2, 1))
        self._amplitudes = np.ascontiguousarray(amplitudes.transpose(0, 2, 1))
        self._numbers = amplitudes.shape[0] * amplitudes.shape[2]  # on the way, for one direction

    def __call__(self, directions: np.ndarray) -> np.ndarray:
        """[U, I, rows] complex, for stored `directions` [U, I, 3]."""
        users, paths, _ = directions.shape
        heard = np.empty((users, paths, self.rows), complex)
        step = max(1, _WORKING_NUMBERS // (paths * self._numbers))
        for first in range(0, users, step):
            heard[first : first + step] = self._heard(directions[first : first + step])
        return heard

    def _heard(self, directions: np.ndarray) -> np.ndarray:
        angle = torch.from_numpy(directions[:, None] @ self._wavenumbers)[..., None, :]  # torch's sine is the quicker
        patterns = self._patterns(torch.from_numpy(directions))[:, None, :, :, None]
        steering = torch.complex(patterns * angle.cos(), patterns * angle.sin()).flatten(3).numpy()
        return (steering @ self._amplitudes).transpose(0, 2, 1, 3).reshape(*directions.shape[:2], self.rows)

    def on_grid(self, directions: np.ndarray) -> np.ndarray:
        """[G, rows], for `directions` [G, 3]."""
        parts = np.array_split(directions, len(directions) * self._numbers // _WORKING_NUMBERS + 1)
        return np.concatenate([self(part[None])[0] for part in parts if len(part)])

    def slopes(self, directions: np.ndarray, along: np.ndarray) -> np.ndarray:
        """[U, I, rows]: the derivative of t as the `directions` [U, I, 3] move `along` these vectors."""
        return (self(directions + _NUDGE * along) - self(directions - _NUDGE * along)) / (2 * _NUDGE)
