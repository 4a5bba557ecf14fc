"""The linear estimators of the channel h at the atoms, from y = A·h + noise. Everything is in units of the noise."""

import numpy as np

from ..exceptions import require

_LEAST_SINGULAR_VALUE = 1e-7  # over the largest


def least_squares(matrix: np.ndarray, received: np.ndarray) -> np.ndarray:
    """[U, N], for the `matrix` A [rows, N] and `received` [U, rows]."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    rank = int((values > _LEAST_SINGULAR_VALUE * values[0]).sum())
    require(
        rank == matrix.shape[1],
        f"pilots.estimator=least_squares cannot work: the codebook measures only {rank} independent combinations of "
        f"the {matrix.shape[1]} atoms; raise pilots.slots, or use lmmse or paths",
    )
    return (received[:, None] @ ((left.conj() / values) @ right.conj()))[:, 0]


def lmmse(matrix: np.ndarray, received: np.ndarray, covariance: np.ndarray, power: np.ndarray) -> np.ndarray:
    """[U, N]: R·Aᴴ(A·R·Aᴴ + I)⁻¹·y, where a user's R is its `power` [U] times the `covariance` [N, N]."""
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(values.clip(min=0))
    left, gains, right = np.linalg.svd(matrix @ root, full_matrices=False)
    weights = power[:, None] * gains / (1 + power[:, None] * gains**2)
    modes = (received[:, None] @ left.conj()) * weights[:, None]
    return (modes @ (right.conj() @ root.T))[:, 0]
