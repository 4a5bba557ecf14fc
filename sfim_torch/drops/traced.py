"""Ray-traced paths, turned from a tracer's frame and signs into drops."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from ..exceptions import require, warn
from ..geometry import Geometry
from ..limits import MAX_PATHS, check_limit
from .drops import Drops
from .sampling import Stream, generator


class TracedPaths(NamedTuple):
    """[receivers, paths] arrays in a tracer's frame: amplitudes with exp(−jkd), 0 for padding; radians."""

    gain: np.ndarray
    azimuth: np.ndarray
    zenith: np.ndarray
    labels: list[str] | None = None
    users: int | None = None  # in each drop, if the file groups its receivers itself


@dataclass(frozen=True, kw_only=True)
class Placement:
    """How the surface stands in a traced scene, and how receivers become drops.

    Attributes:
        boresight_azimuth_deg: where the surface faces, from the scene's +x toward +y.
        downtilt_deg: how far below the horizon it faces.
        shuffle: group the receivers at random, by the seed, not in their order.
        skip_unreached: leave out receivers that no path reaches from the front of the surface.
    """

    boresight_azimuth_deg: float = 0.0
    downtilt_deg: float = 0.0
    shuffle: bool = False
    skip_unreached: bool = False

    def frame(self) -> np.ndarray:
        """The surface's x, y (boresight) and z axes, as columns in the scene's frame."""
        turn, tilt = math.radians(self.boresight_azimuth_deg), math.radians(self.downtilt_deg)
        ahead = np.array([math.cos(turn) * math.cos(tilt), math.sin(turn) * math.cos(tilt), -math.sin(tilt)])
        right = np.array([math.sin(turn), -math.cos(turn), 0.0])
        return np.stack([right, ahead, np.cross(right, ahead)], 1)


def _grouped(reached: np.ndarray, users: int, placement: Placement, seed: int) -> np.ndarray:
    """[D, K] indices of receivers."""
    order = np.flatnonzero(reached) if placement.skip_unreached else np.arange(len(reached))
    if not reached.all():
        fate = "are left out" if placement.skip_unreached else "get rate 0 (see drops.skip_unreached)"
        warn(f"{(~reached).sum()} of {len(reached)} receivers have no path and {fate}")
    require(len(order) >= users, f"it has {len(order)} receivers, fewer than link.users={users}")
    if placement.shuffle:
        order = generator(seed, Stream.GROUPING).permutation(order)
    if spare := len(order) % users:
        warn(f"the last {spare} of {len(order)} receivers do not fill a drop of {users} and are left out")
    return order[: len(order) - spare].reshape(-1, users)


def traced_drops(paths: TracedPaths, geometry: Geometry, users: int, placement: Placement, seed: int) -> Drops:
    """Drops in the paper's convention: conjugated, with directions reversed, and referred to atom 0."""
    check_limit("the number of paths", paths.gain.shape[1], MAX_PATHS)
    sine = np.sin(paths.zenith)
    scene = np.stack([np.cos(paths.azimuth) * sine, np.sin(paths.azimuth) * sine, np.cos(paths.zenith)], -1)
    x, y, z = np.moveaxis(scene @ placement.frame(), -1, 0)
    present = paths.gain != 0
    require(present.any(), "it holds no paths")
    behind = present & (y < -1e-12)
    kept = present & ~behind
    require(kept.any(), "every path leaves behind the surface; set drops.boresight_azimuth_deg to face the users")
    if behind.any():
        warn(f"{behind.sum()} of {present.sum()} paths leave behind the surface and are dropped")
    centre_x, centre_z = (geometry.atom_xz.mean(0) - geometry.atom_xz[0]).tolist()
    gain = paths.gain.conj() * np.exp(2j * math.pi * (centre_x * x + centre_z * z))
    rows = _grouped(kept.any(1), paths.users or users, placement, seed)
    fields = (gain, np.arctan2(-y, -x), np.arccos(np.clip(-z, -1, 1)))
    gains, azimuths, zeniths = (torch.from_numpy(np.where(kept, field, 0)[rows]) for field in fields)
    names = paths.labels or [str(index) for index in range(len(kept))]
    labels = tuple(tuple(names[index] for index in row) for row in rows)
    return Drops(gains, azimuths, zeniths, labels=labels, paths_behind=int(behind.sum()))
