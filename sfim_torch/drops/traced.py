"""Ray-traced paths, turned from a tracer's frame and signs into drops."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from ..exceptions import SfimError, require, warn
from ..files.arrays import Arrays
from ..geometry import Geometry
from ..limits import MAX_PATHS, check_limit
from .drops import LONGEST_DELAY_S, Drops
from .frequency import check_implied, check_stated
from .native import gain_range
from .sampling import Stream, generator

_NEAR_VERTICAL = math.cos(math.radians(30))
_SHORTEST_DELAY_S = 1e-12  # a third of a millimetre


class TracedPaths(NamedTuple):
    """[receivers, paths] arrays in a tracer's frame: amplitudes with exp(−jkd), 0 for padding; radians."""

    gain: np.ndarray
    azimuth: np.ndarray
    zenith: np.ndarray
    delay_s: np.ndarray | None = None
    frequency_hz: float | None = None  # if the source states it
    labels: list[str] | None = None
    users: int | None = None  # in each drop, if the file groups its receivers itself


def masked(present: np.ndarray, fields: Arrays) -> list[np.ndarray]:
    """The fields with their padding zeroed. Every path that is present must be complete."""
    for name, value in fields.items():
        bad = np.argwhere(present & ~np.isfinite(value))
        if len(bad):
            raise SfimError(f"{name} is NaN or infinite for path {bad[0][1]} of receiver {bad[0][0]} (from 0)")
    return [np.where(present, value, 0) for value in fields.values()]


def chosen_transmitter(names: Sequence[object], index: int | None) -> int:
    """`index`, which may be left out if there is only one transmitter."""
    choices = []
    for place, name in enumerate(names[:8]):
        choices.append(str(place) if name in (place, "") else f"{place} ({name})")
    if len(names) > 8:
        choices.append("…")
    have = f"it has {len(names)} transmitters" if len(names) > 1 else "it has one transmitter"
    known = len(names) == 1 if index is None else 0 <= index < len(names)
    require(known, f"{have}; set drops.transmitter to one of {', '.join(choices)}")
    return index or 0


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


def _delays(paths: TracedPaths, present: np.ndarray) -> np.ndarray | None:
    if paths.delay_s is None:
        return None
    delay = np.where(present, paths.delay_s, 0)
    if not (delay >= 0).all():
        warn("some paths have no delay or a negative one, so all delays are left out")
    elif delay.max() > LONGEST_DELAY_S:
        warn(f"the delays reach {delay.max():.4g}, which does not look like seconds, so they are left out")
    elif 0 < delay.max() < _SHORTEST_DELAY_S:
        warn(f"the delays reach only {delay.max():.3g} s, which looks like another unit, so they are left out")
    else:
        return delay
    return None


def _behind(scene: np.ndarray, ahead: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The paths that leave behind the surface, which `ahead` measures along its boresight."""
    behind = present & (ahead < -1e-12)
    message = f"{behind.sum()} of {present.sum()} paths leave behind the surface"
    advice = ""
    if 2 * behind.sum() > present.sum():
        bearings = np.arctan2(scene[present][:, 1], scene[present][:, 0])
        facing = round(math.degrees(np.angle(np.exp(1j * bearings).sum())))
        advice = f"; drops.boresight_azimuth_deg={facing} would face them"
    require(behind.sum() < present.sum(), message + advice)
    if behind.any():
        warn(f"{message} and are dropped{advice}")
    return behind


def traced_drops(paths: TracedPaths, geometry: Geometry, users: int, placement: Placement, seed: int) -> Drops:
    """Drops in the paper's convention: conjugated, with directions reversed, and referred to atom 0."""
    check_limit("the number of paths", paths.gain.shape[1], MAX_PATHS)
    present = paths.gain != 0
    require(present.any(), "it holds no paths")
    delay = _delays(paths, present)
    if paths.frequency_hz:
        check_stated(paths.frequency_hz, geometry.frequency_hz)
    elif delay is not None:
        check_implied(paths.gain, delay, geometry.frequency_hz)
    sine = np.sin(paths.zenith)
    scene = np.stack([np.cos(paths.azimuth) * sine, np.sin(paths.azimuth) * sine, np.cos(paths.zenith)], -1)
    if np.median(scene[present][:, 2]) > _NEAR_VERTICAL:
        warn("most paths leave within 30° of straight up; are elevations given as zenith angles, or the reverse?")
    x, y, z = np.moveaxis(scene @ placement.frame(), -1, 0)
    behind = _behind(scene, y, present)
    kept = present & ~behind
    centre_x, _, centre_z = (geometry.atom_points().mean(0) - geometry.atom_points()[0]).tolist()
    detour = centre_x * x + centre_z * z  # wavelengths by which a path from atom 0 is longer than from the centre
    fields = {
        "gain": paths.gain.conj() * np.exp(2j * math.pi * detour),
        "azimuth": np.arctan2(-y, -x),
        "zenith": np.arccos(np.clip(-z, -1, 1)),
    }
    if delay is not None:
        fields["delay_s"] = delay + detour / geometry.frequency_hz
    rows = _grouped(kept.any(1), paths.users or users, placement, seed)
    names = paths.labels or [str(index) for index in range(len(kept))]
    tensors: Any = {name: torch.from_numpy(np.where(kept, field, 0)[rows]) for name, field in fields.items()}
    return Drops(
        **tensors,
        labels=tuple(tuple(names[index] for index in row) for row in rows),
        paths_behind=int(behind.sum()),
        report=f"{len(kept)} receivers, {present.sum()} paths, gains {gain_range(paths.gain)}, "
        f"{behind.sum() / present.sum():.0%} behind the surface"
        + ("" if delay is None else f", delays up to {delay.max() * 1e6:.3g} us"),
    )
