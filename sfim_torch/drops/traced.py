"""Ray-traced paths, turned from a tracer's frame and signs into drops."""

import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from ..arguments import checked, number_of
from ..exceptions import SfimError, require, warn
from ..files.arrays import Arrays
from ..files.notation import hertz_in
from ..geometry import Geometry
from ..limits import MAX_PATHS, check_limit
from .drops import LONGEST_DELAY_S, Drops
from .native import gain_range
from .sampling import Stream, generator

_HZ_NAMES = ("frequency_hz", "frequency_ghz", "frequency", "carrier_frequency", "carrier_freq", "freq", "fc", "f_c")
_SAME_FREQUENCY = 1e-6
_NEAR_FREQUENCY = 0.01
_ANTENNA_GAIN_DB = 6  # what a path may gain over free space without a note
_NEAR_VERTICAL = math.cos(math.radians(30))
_BEYOND_CHANCE = 4.5  # standard deviations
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
    arrival: tuple[np.ndarray, np.ndarray] | None = None  # the azimuth and zenith that each path comes from
    left_out: str = ""  # the words on what the source holds and was not used
    without_travel: str = "They are used as they are; each should lag by 360°·frequency·delay more"  # for a note


def attributes_of(source: Any, *names: str) -> dict[str, Any]:
    """Those that a tracer's object has. DeepMIMO's raise `KeyError` for the others, which `hasattr` lets through."""
    found = {}
    for name in names:
        with suppress(AttributeError, KeyError):
            found[name] = getattr(source, name)
    return found


def masked(present: np.ndarray, fields: Arrays) -> list[np.ndarray]:
    """The fields with their padding zeroed. Every path that is present must be complete."""
    for name, value in fields.items():
        bad = np.argwhere(present & ~np.isfinite(value))
        if len(bad):
            raise SfimError(f"{name} is NaN or infinite for path {bad[0][1]} of receiver {bad[0][0]} (from 0)")
    return [np.where(present, value, 0) for value in fields.values()]


def arrival_names(found: Collection[str], names: Sequence[str], needed: bool) -> Sequence[str]:
    """The `names` under which a format has the directions of arrival; none unless they are `needed`."""
    missing = [name for name in names if name not in found]
    reason = "users with several antennas or with layers need the directions of arrival"
    require(not (needed and missing), f"it lacks {' and '.join(missing)}: {reason}")
    return names if needed else ()


def chosen_transmitter(names: Sequence[object], index: int | None) -> int:
    """`index`, which may be left out if there is only one transmitter."""
    choices = [str(place) if name in (place, "") else f"{place} ({name})" for place, name in enumerate(names[:8])]
    if len(names) > 8:
        choices.append("…")
    have = f"it has {len(names)} transmitters" if len(names) > 1 else "it has one transmitter"
    known = len(names) == 1 if index is None else number_of("transmitter", index) in range(len(names))
    require(known, f"{have}; set drops.transmitter to one of {', '.join(choices)}")
    return 0 if index is None else int(index)


@checked
@dataclass(frozen=True, kw_only=True)
class Placement:
    """How the surface stands in a traced scene, and how receivers become drops.

    Attributes:
        boresight_azimuth_deg: where the surface faces, from the scene's +x toward +y.
        downtilt_deg: how far below the horizon it faces.
        shuffle: group the receivers at random, by the seed, not in their order.
        skip_unreached: leave out receivers that no path reaches from the front of the surface.
        user_azimuth_deg, user_downtilt_deg: likewise, where each user's own end faces. What is not given is that of
            its strongest path; but a user whose azimuth alone is given faces the horizon.
    """

    boresight_azimuth_deg: float = 0.0
    downtilt_deg: float = 0.0
    shuffle: bool = False
    skip_unreached: bool = False
    user_azimuth_deg: float | None = None
    user_downtilt_deg: float | None = None

    def frame(self) -> np.ndarray:
        """The surface's x, y (boresight) and z axes, as columns in the scene's frame."""
        return _frames(np.radians(self.boresight_azimuth_deg), np.radians(self.downtilt_deg))

    def user_frames(self, azimuth: np.ndarray, zenith: np.ndarray) -> np.ndarray:
        """[receivers, 3, 3], for users whose strongest paths come from these directions."""
        tilt = zenith - math.pi / 2
        if self.user_azimuth_deg is not None:
            azimuth = np.full_like(azimuth, math.radians(self.user_azimuth_deg))
            tilt = np.zeros_like(tilt)
        if self.user_downtilt_deg is not None:
            tilt = np.full_like(tilt, math.radians(self.user_downtilt_deg))
        return _frames(azimuth, tilt)


def _frames(azimuth: np.ndarray, tilt: np.ndarray) -> np.ndarray:
    ahead = np.stack([np.cos(azimuth) * np.cos(tilt), np.sin(azimuth) * np.cos(tilt), -np.sin(tilt)], -1)
    right = np.stack([np.sin(azimuth), -np.cos(azimuth), np.zeros_like(azimuth)], -1)
    return np.stack([right, ahead, np.cross(right, ahead)], -1)


def _unit_vectors(azimuth: np.ndarray, zenith: np.ndarray) -> np.ndarray:
    sine = np.sin(zenith)
    return np.stack([np.cos(azimuth) * sine, np.sin(azimuth) * sine, np.cos(zenith)], -1)


def _at_end(directions: np.ndarray, geometry: Geometry) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(azimuth, zenith, detour) as one end stores them, for true `directions` [receivers, paths, 3] in its frame.

    The detour is how many wavelengths longer a path is from element 0 than from the centre.
    """
    x, y, z = np.moveaxis(directions, -1, 0)
    centre_x, _, centre_z = geometry.centre_from_first().tolist()
    return np.arctan2(-y, -x), np.arccos(np.clip(-z, -1, 1)), centre_x * x + centre_z * z


def _arriving(paths: TracedPaths, kept: np.ndarray, placement: Placement) -> np.ndarray:
    """[receivers, paths, 3]: the true directions toward which each user's end would send along its paths."""
    assert paths.arrival is not None
    strongest = np.where(kept, np.abs(paths.gain), 0).argmax(1)[:, None]
    frames = placement.user_frames(*(np.take_along_axis(angle, strongest, 1)[:, 0] for angle in paths.arrival))
    return _unit_vectors(*paths.arrival) @ frames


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


def stated_frequency(arrays: Arrays) -> float | None:
    """In Hz, from a scalar of a usual name, also inside a struct. A small number is taken for GHz or MHz."""
    for wanted in _HZ_NAMES:
        for name, value in arrays.items():
            usable = value.size == 1 and value.dtype.kind in "iuf" and 0 < value.item() < math.inf
            if name.rpartition(".")[2].lower() == wanted and usable:
                return value.item() * hertz_in("", value.item())
    return None


def _check_stated_frequency(stated_hz: float, carrier_hz: float) -> None:
    """A traced path's gain and phase hold at one frequency only."""
    both = f"it was traced at {stated_hz / 1e9:.6g} GHz, but link.frequency_ghz is {carrier_hz / 1e9:.6g}"
    require(abs(stated_hz / carrier_hz - 1) < _NEAR_FREQUENCY, f"{both}; set that to match, or trace again")
    if abs(stated_hz / carrier_hz - 1) > _SAME_FREQUENCY:
        warn(f"{both}; the paths are used as they are")


def _check_implied_frequency(gain: np.ndarray, delay: np.ndarray, carrier_hz: float) -> None:
    """A line of sight between isotropic antennas has the amplitude exp(−j2πfτ)/(4πfτ), which gives f away."""
    usable = (gain != 0) & (delay > 0)
    if not usable.any():
        return
    gain = gain[usable]
    delay = delay[usable]
    implied = 1 / (4 * math.pi * np.abs(gain) * delay)
    lowest = float(f"{implied.min():.4g}")
    phase_error = np.angle(gain * np.exp(2j * math.pi * lowest * delay))
    direct = (np.abs(implied / lowest - 1) < 1e-3) & (np.abs(phase_error) < 0.03)
    excess = 20 * math.log10(carrier_hz / lowest)
    if len(np.unique(delay[direct])) >= 3:
        _check_stated_frequency(lowest, carrier_hz)
    elif excess > _ANTENNA_GAIN_DB:
        warn(
            f"a path is {excess:.0f} dB stronger than free space at {carrier_hz / 1e9:g} GHz, as if traced at "
            f"{lowest / 1e9:.3g} GHz; unless that is antenna gain, check link.frequency_ghz and the unit of the powers "
            "and the delays"
        )


def lacks_travel_phase(gain: np.ndarray, delay: np.ndarray, frequency_hz: float) -> bool:
    """Whether the phases leave out exp(−j2πfτ), wholly or for each receiver's first arrival.

    Without that factor a line of sight is real, and reflections nearly so. With it the phases are spread evenly.
    """
    present = gain != 0
    first = present & (delay == np.where(present, delay, np.inf).min(1, keepdims=True))
    given = np.angle(gain)
    undone = given + 2 * math.pi * frequency_hz * delay
    exact = first & (np.abs(np.sin(given)) < 1e-6) & (np.abs(np.sin(undone)) > 0.02)

    def realness(phase: np.ndarray) -> float:
        return max(np.cos(2 * phase[some]).sum() / math.sqrt(max(1, some.sum()) / 2) for some in (first, present))

    tenths = np.degrees(given[present]) * 10
    by_chance = 0.5 if np.abs(tenths - tenths.round()).max(initial=0) < 1e-4 else 0.01  # rounding makes some real
    return bool(exact.sum() > by_chance * first.sum() or realness(given) > max(_BEYOND_CHANCE, 1.5 * realness(undone)))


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


def traced_drops(
    paths: TracedPaths, geometry: Geometry, user_geometry: Geometry | None, users: int, placement: Placement, seed: int
) -> Drops:
    """Drops in the paper's convention: conjugated, with directions reversed, and referred to element 0 at both ends.

    Layers block the paths behind them. A bare array has isotropic antennas, and keeps all.
    """
    check_limit("the number of paths", paths.gain.shape[1], MAX_PATHS)
    present = paths.gain != 0
    require(present.any(), "it holds no paths")
    delay = _delays(paths, present)
    if paths.frequency_hz:
        _check_stated_frequency(paths.frequency_hz, geometry.frequency_hz)
    elif delay is not None:
        _check_implied_frequency(paths.gain, delay, geometry.frequency_hz)
    if delay is not None and lacks_travel_phase(paths.gain, delay, paths.frequency_hz or geometry.frequency_hz):
        lack = "the first arrivals are real, so the phases lack what the waves gain on their way"
        warn(f"{lack}. {paths.without_travel}")
    scene = _unit_vectors(paths.azimuth, paths.zenith)
    if np.median(scene[present][:, 2]) > _NEAR_VERTICAL:
        warn("most paths leave within 30° of straight up; are elevations given as zenith angles, or the reverse?")
    leaving = scene @ placement.frame()
    behind = _behind(scene, leaving[..., 1], present) if geometry.layers else np.zeros_like(present)
    kept = present & ~behind
    azimuth, zenith, detour = _at_end(leaving, geometry)
    fields = {"azimuth": azimuth, "zenith": zenith}
    if user_geometry is None:
        faced = placement.user_azimuth_deg is not None or placement.user_downtilt_deg is not None
        require(not faced, "drops.user_azimuth_deg and user_downtilt_deg need users with several antennas or layers")
    else:
        arriving = _arriving(paths, kept, placement)
        blocked = kept & (arriving[..., 1] < -1e-12)
        if user_geometry.layers and blocked.any():
            require(blocked.sum() < kept.sum(), "all paths arrive behind the users' layers; see drops.user_azimuth_deg")
            warn(f"{blocked.sum()} of {kept.sum()} paths arrive behind the users' layers and are dropped")
            kept = kept & ~blocked
        fields["arrival_azimuth"], fields["arrival_zenith"], users_detour = _at_end(arriving, user_geometry)
        detour = detour + users_detour
    fields["gain"] = paths.gain.conj() * np.exp(2j * math.pi * detour)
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
        + ("" if delay is None else f", delays up to {delay.max() * 1e6:.3g} us")
        + paths.left_out,
    )
