"""The estimator `paths`: add the best direction of a grid, refine all paths together, and repeat while that pays.

Everything is in units of the noise, and each user is a row of its own.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from .prior import Prior
from .response import Response, energy, inner

MOST_PATHS = 16
ROWS_FOR_A_PATH = 2  # its direction and gain are four real numbers
_REFINEMENTS = 30
_SETTLED = 0.05  # nats
_LONGEST_MOVE = 0.1  # radians, in one refinement
_NUDGE = 1e-7
_WORKING_NUMBERS = 2**19
_USUAL_PATHS = 4  # among which a user's power is taken to be shared
_FAINT_PATHS = 4
_FAINT_ENERGY = 5.0  # of a path that goes unnoticed, over all rows
_USUALLY_MISSED = 6  # paths, if the prior does not say how many there are
_SAME_BEAM = 0.2  # the squared correlation of two responses
_OPPOSITE = 0.6  # minus the product of two (s_x, s_z) near opposite edges, where half-wave lattices have grating lobes


class _Fit(NamedTuple):
    """The best `gains` [U, I] for `directions` [U, I, 3], whose responses are `heard` [U, I, rows].

    Attributes:
        residual: [U, rows], what they leave of the pilots.
        misfit: [U], minus the logarithm of the likelihood and of the gains' Gaussian prior.
    """

    directions: np.ndarray
    heard: np.ndarray
    gains: np.ndarray
    residual: np.ndarray
    misfit: np.ndarray

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(*(values[rows] for values in self))

    def put(self, rows: np.ndarray, other: Self) -> None:
        for values, new in zip(self, other, strict=True):
            values[rows] = new


def _normal_matrix(heard: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """For gains of this `variance`, [U, 1] or [U, I]."""
    return inner(heard, heard) + np.eye(heard.shape[1]) / variance[:, None]


def _fitted(response: Response, received: np.ndarray, directions: np.ndarray, variance: np.ndarray) -> _Fit:
    heard = response(directions)
    gains = np.linalg.solve(_normal_matrix(heard, variance), inner(heard, received[:, None]))[..., 0]
    residual = received - (gains[:, None] @ heard)[:, 0]
    return _Fit(directions, heard, gains, residual, energy(residual) + energy(gains / np.sqrt(variance)))


def _tangents(directions: np.ndarray) -> np.ndarray:
    """[U, I, 2, 3]: two unit vectors across each direction and across each other."""
    x, y, z = np.moveaxis(directions, -1, 0)
    side = np.where(y < 0, -1.0, 1.0)
    near = 1 / (1 + side * y)
    first = np.stack([1 - near * x * x, -side * x, -near * x * z], -1)
    second = np.stack([-near * x * z, -side * z, 1 - near * z * z], -1)
    return np.stack([first, second], -2)


def _moved(response: Response, fit: _Fit, variance: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """The directions after a damped Gauss-Newton step, in which the gains follow. Each stays on its side."""
    users, paths, _ = fit.directions.shape
    tangents = _tangents(fit.directions)
    nudged = response((fit.directions[:, :, None] + _NUDGE * tangents).reshape(users, 2 * paths, 3))
    slopes = (nudged - fit.heard.repeat(2, 1)) * (fit.gains.repeat(2, 1) / _NUDGE)[..., None]
    overlap = inner(fit.heard, slopes)
    explained = overlap.conj().transpose(0, 2, 1) @ np.linalg.solve(_normal_matrix(fit.heard, variance), overlap)
    curvature = (inner(slopes, slopes) - explained).real
    ridge = damping[:, None] * curvature.diagonal(axis1=1, axis2=2) + 1
    pull = inner(slopes, fit.residual[:, None]).real
    step = np.linalg.solve(curvature + ridge[:, None] * np.eye(2 * paths), pull).reshape(users, paths, 1, 2)
    moved = fit.directions + (step.clip(-_LONGEST_MOVE, _LONGEST_MOVE) @ tangents)[:, :, 0]
    moved[..., 1] = np.copysign(moved[..., 1], fit.directions[..., 1])
    return moved / np.sqrt((moved * moved).sum(-1, keepdims=True))


def _refined(response: Response, received: np.ndarray, directions: np.ndarray, variance: np.ndarray) -> _Fit:
    """Levenberg-Marquardt on all directions together."""
    fit = _fitted(response, received, directions.copy(), variance)
    damping = np.full(len(received), 1e-3)
    rows = np.arange(len(received))
    for _ in range(_REFINEMENTS):
        moved = _moved(response, fit.take(rows), variance[rows], damping[rows])
        trial = _fitted(response, received[rows], moved, variance[rows])
        gain = fit.misfit[rows] - trial.misfit
        fit.put(rows[gain > 0], trial.take(gain > 0))
        damping[rows] = np.where(gain > 0, damping[rows] / 10, np.maximum(0.3, 10 * damping[rows]))
        rows = rows[np.abs(gain) > _SETTLED]
        if not len(rows):
            break
    return fit


def _shrunk(received: np.ndarray, fit: _Fit, variance: np.ndarray) -> np.ndarray:
    """The gains again, each with a variance of half its square: noise has got into both its gain and its direction."""
    own = (fit.gains.real**2 + fit.gains.imag**2) / 2 + np.finfo(float).eps * variance
    return np.linalg.solve(_normal_matrix(fit.heard, own), inner(fit.heard, received[:, None]))[..., 0]


class PathSearch:
    """The estimator for one codebook's `response`, on the directions that the `prior` allows.

    Attributes:
        mean_energy: what all rows together hear of a path of gain 1, in the mean over the prior.
    """

    def __init__(self, response: Response, prior: Prior) -> None:
        allowed = prior.shares > 0
        self._response = response
        self._grid = prior.directions[allowed]
        self._log_shares = np.log(prior.shares[allowed])
        self._heard = response.on_grid(self._grid)
        self._matched = np.ascontiguousarray(self._heard.conj().T)
        self._energies = energy(self._heard)
        self.mean_energy = float(self._energies @ prior.shares[allowed])
        self._known_paths = prior.paths
        self._most_paths = max(1, min(prior.paths or MOST_PATHS, MOST_PATHS, response.rank // ROWS_FOR_A_PATH))

    def _on_grid(self, residual: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[U, G] each: the gain of one more path in each direction, and the logarithm of its odds against noise."""
        match = (residual[:, None] @ self._matched)[:, 0]
        spread = 1 + variance * self._energies
        weight = variance / spread
        return match * weight, (match.real**2 + match.imag**2) * weight - np.log(spread) + self._log_shares

    def _with_one_more(
        self, received: np.ndarray, known: np.ndarray, log_odds: np.ndarray, variance: np.ndarray
    ) -> _Fit:
        """The refined fit of the `known` directions and the grid's best.

        The grid is too coarse to tell a direction from its grating lobe, so both are refined.
        """

        def fit_with(rows: np.ndarray | slice, picks: np.ndarray) -> _Fit:
            directions = np.concatenate([known[rows], self._grid[picks, None]], 1)
            return _refined(self._response, received[rows], directions, variance[rows])

        best = log_odds.argmax(1)
        fit = fit_with(slice(None), best)
        is_far = self._grid[best, ::2] @ self._grid[:, ::2].T < -_OPPOSITE
        rival = np.where(is_far, log_odds, -np.inf).argmax(1)
        overlap = np.abs((self._heard[best].conj() * self._heard[rival]).sum(1)) ** 2
        rows = np.flatnonzero(is_far.any(1) & (overlap > _SAME_BEAM * self._energies[best] * self._energies[rival]))
        if len(rows):
            other = fit_with(rows, rival[rows])
            is_better = other.misfit - self._log_shares[rival[rows]] < (fit.misfit - self._log_shares[best])[rows]
            fit.put(rows[is_better], other.take(is_better))
        return fit

    def _clear_paths(self, received: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gains and directions of those that are more likely than noise, at least one; and the residual."""
        gains = np.zeros((len(received), self._most_paths), complex)
        directions = np.tile([0.0, -1.0, 0.0], (*gains.shape, 1))
        residual = received.copy()
        rows = np.arange(len(received))
        for count in range(1, self._most_paths + 1):
            _, log_odds = self._on_grid(residual[rows], variance[rows])
            is_wanted = (np.exp(log_odds.clip(max=1)).sum(1) > 1) | (count == 1)
            rows = rows[is_wanted]
            if not len(rows):
                break
            fit = self._with_one_more(
                received[rows], directions[rows, : count - 1], log_odds[is_wanted], variance[rows]
            )
            directions[rows, :count] = fit.directions
            gains[rows, :count] = _shrunk(received[rows], fit, variance[rows])
            residual[rows] = fit.residual
        return gains, directions, residual

    def _faint_paths(
        self, residual: np.ndarray, variance: np.ndarray, missed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The residual's strongest beams, each gain times the probability that it is one of `missed` [U] paths."""
        grid_gains, log_odds = self._on_grid(residual, np.minimum(variance, _FAINT_ENERGY / self.mean_energy))
        odds = missed[:, None] * np.exp(log_odds.clip(max=100))
        gains = []
        peaks = []
        for _ in range(_FAINT_PATHS):
            peak = odds.argmax(1)
            overlap = (self._heard[peak, None] @ self._matched)[:, 0].conj()
            own_energy = self._energies[peak]
            in_beam = overlap.real**2 + overlap.imag**2 > _SAME_BEAM * own_energy[:, None] * self._energies
            summed = ((odds * in_beam * grid_gains)[:, None] @ overlap[..., None])[:, 0, 0]
            gains.append(summed / (own_energy * (1 + (odds * in_beam).sum(1)) + np.finfo(float).tiny))
            peaks.append(peak)
            odds = odds * ~in_beam
        return np.stack(gains, 1), self._grid[np.stack(peaks, 1)]

    def _all_paths(self, received: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gains, directions, residual = self._clear_paths(received, variance)
        found = (gains != 0).sum(1)
        missed = np.full(len(found), _USUALLY_MISSED) if self._known_paths is None else self._known_paths - found
        faint_gains, faint_directions = self._faint_paths(residual, variance, missed)
        return np.concatenate([gains, faint_gains], 1), np.concatenate([directions, faint_directions], 1)

    def __call__(self, received: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gains [U, I] and directions [U, I, 3], the strongest first, for `received` [U, rows] and users' `power` [U].

        A user with fewer paths than the others has gains of 0.
        """
        variance = power[:, None] / min(self._most_paths, _USUAL_PATHS)
        of_a_user = max(len(self._grid), 4 * MOST_PATHS * self._response.rows)
        parts = min(len(received), math.ceil(len(received) * of_a_user / _WORKING_NUMBERS))
        found = map(self._all_paths, np.array_split(received, parts), np.array_split(variance, parts))
        gains, directions = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(-np.abs(gains), 1, kind="stable")[:, : max(1, (gains != 0).sum(1).max())]
        return np.take_along_axis(gains, order, 1), np.take_along_axis(directions, order[..., None], 1)
