"""How close estimates are to the true drops."""

import math

import numpy as np
from torch import Tensor

from ..batches import slices
from ..drops.drops import Drops
from ..exceptions import require
from ..geometry import Geometry, direction
from .response import Response, inner

_WORKING_NUMBERS = 2**20
_LEAST_RATIO = 1e-30
_NEAREST_TO_THE_HORIZON = 1e-3  # in s_y, which there changes without bound with s_x and s_z


def decibels(ratio: float) -> float:
    return 10 * math.log10(max(ratio, _LEAST_RATIO))


def _at_atoms(drops: Drops, geometry: Geometry) -> Tensor:
    return drops.matrix(geometry).flatten(2)


def nmse_db(estimates: Drops, drops: Drops, geometry: Geometry) -> float:
    """Σ‖ĥ − h‖² over Σ‖h‖², at the atoms of the flat outer surface."""
    of_a_drop = drops.users * max(1, drops.paths, estimates.paths) * len(geometry.outer_xz)
    error = 0.0
    total = 0.0
    for rows in slices(len(drops), max(1, _WORKING_NUMBERS // of_a_drop)):
        true = _at_atoms(drops[rows], geometry)
        error += float((_at_atoms(estimates[rows], geometry) - true).abs().square().sum())
        total += float(true.abs().square().sum())
    require(total, "no path reaches any user, so there is nothing to estimate")
    return decibels(error / total)


def has_one_path(drops: Drops) -> bool:
    return drops.gain is not None and int((drops.gain != 0).sum(2).max()) == 1


def _strongest_paths(drops: Drops) -> list[Tensor]:
    """The gain, azimuth and zenith [D·K] of each user's strongest path."""
    assert drops.gain is not None
    best = drops.gain.abs().argmax(2, keepdim=True)
    return [values.gather(2, best).flatten() for values in drops.arrays().values()]


def direction_rmse(estimates: Drops, drops: Drops) -> float:
    """The RMS of √(Δs_x² + Δs_z²), over the users whom a path reaches."""
    gain, *true = _strongest_paths(drops)
    _, *found = _strongest_paths(estimates)
    return float((direction(*found) - direction(*true))[gain != 0, ::2].square().sum(1).mean().sqrt())


def direction_bound(response: Response, scale: float, drops: Drops) -> float | None:
    """The Cramér-Rao bound on `direction_rmse`, for an unknown gain; None if the pilots cannot tell a direction."""
    paths = _strongest_paths(drops)
    gain, azimuth, zenith = (values[paths[0] != 0] for values in paths)
    variances = []
    for rows in slices(len(gain), max(1, _WORKING_NUMBERS // response.rows)):
        directions = direction(azimuth[rows], zenith[rows])[:, None].numpy()
        x, y, z = directions[:, 0].T
        y = np.copysign(np.maximum(np.abs(y), _NEAREST_TO_THE_HORIZON), y)
        along = np.zeros((len(y), 2, 3))
        along[:, :, ::2] = np.eye(2)
        along[:, :, 1] = np.stack([-x / y, -z / y], 1)
        heard = response(directions)
        slopes = response.slopes(directions, along)
        across = slopes - inner(heard, slopes).transpose(0, 2, 1) / inner(heard, heard) * heard
        values = np.linalg.eigvalsh(inner(across, across).real)
        if not (values[:, 0] > 1e-12 * values[:, 1]).all():
            return None
        variances.append((1 / values).sum(1) / (2 * (scale * gain[rows].abs().numpy()) ** 2))
    return math.sqrt(np.concatenate(variances).mean())
