"""Random drops. Each depends only on the seed and its index."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ..arguments import checked, count_of, number_of, numbers_of
from ..exceptions import require, warn
from ..geometry import SPEED_OF_LIGHT, Geometry, width_of
from .drops import Drops

Range = tuple[float, float]


class Stream(IntEnum):
    """Independent random streams of one seed. The numbers are part of every result: never change them."""

    DROPS = 0
    START = 1
    TRAINING_DROPS = 2
    VALIDATION_DROPS = 3
    TRAINING_ERRORS = 4
    EVALUATION_ERRORS = 5
    GROUPING = 6
    SEARCH = 7
    PRIOR = 8
    CODEBOOK = 9
    PILOT_NOISE = 10
    EARLIER_PILOT_NOISE = 11
    DOPPLER = 12


def generator(seed: int, stream: Stream, index: int = 0) -> np.random.Generator:
    seed = count_of("seed", seed, least=0)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), index)))


class Fading(Protocol):
    """A law for the users' channels.

    If it has `remark_on(geometry, near_field)`, that notes where it does not hold. If its channels depend on the users'
    own ends, it has `draw_between`, which is `draw` with their geometry as one more argument.
    """

    def draw(self, randoms: Iterable[np.random.Generator], users: int, geometry: Geometry) -> Drops:
        """One drop from each generator."""


@checked
def _amplitude(distance_m: np.ndarray, exponent: float, geometry: Geometry) -> np.ndarray:
    return geometry.wavelength_m / (4 * math.pi) * distance_m ** (-exponent / 2)


def _reversed(azimuth: np.ndarray, zenith: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """True angles in radians, as paths store them."""
    return azimuth % (2 * math.pi) - math.pi, math.pi - zenith


def _check_paths_and_ranges(law: Any) -> None:
    """Store the frozen `law`'s ranges as tuples, so that laws can be compared."""
    object.__setattr__(law, "paths", count_of("fading.paths", law.paths))
    for field in fields(law):
        if field.type == Range:
            key = f"fading.{field.name}"
            span = numbers_of(key, getattr(law, field.name))
            require(len(span) == 2 and span[0] <= span[1], f"{key} must be [low, high], not {list(span)}")
            require(span[0] > 0 or key.endswith("_deg"), f"{key} must be positive")
            object.__setattr__(law, field.name, span)


@checked
def _remark_on_range(key: str, nearest_m: float, exponent: float, geometry: Geometry, advice: str | None = "") -> None:
    """Note where the law does not hold, for users from `nearest_m`. The `advice` is None for spherical waves."""
    far_m = 2 * width_of(geometry.outer_xz) ** 2 * geometry.wavelength_m
    if advice is not None and nearest_m < far_m:
        warn(
            f"{key} reaches down to {nearest_m:.3g} m, within the surface's near field, which ends at {far_m:.3g} m; "
            f"the paths are still plane waves{advice}"
        )
    excess = 10 * (2 - exponent) * math.log10(nearest_m)
    if excess > 0.05 and nearest_m < 1:
        warn(
            f"{key} reaches down to {nearest_m:.3g} m, where a path is {excess:.1f} dB stronger than free space, "
            "since the path loss is referred to 1 m; fading.path_loss_exponent=2 is free space"
        )


@checked
@dataclass(frozen=True, kw_only=True)
class Multipath:
    """A line of sight of uniform phase, and scatterers with CN(0, 1) gains. The defaults are the paper's.

    Each path's direction of arrival, in the user's own frame, is drawn independently from the same law.

    Attributes:
        paths: for each user, with its line of sight.
        path_loss_exponent: a path of length d has the power (λ/4π)² · d^−exponent.
        scatter_loss_db: how much weaker a scatterer is.
        distance_m, azimuth_deg, zenith_deg: the uniform ranges of the line of sight, as `[low,high]`.
        scatter_distance_m, scatter_azimuth_deg, scatter_zenith_deg: those of the scatterers.
        physical_signs: the angles are true directions of departure. They are then stored reversed, as the paper's
            steering vector needs.
    """

    paths: int = 6
    path_loss_exponent: float = 3.5
    scatter_loss_db: float = 10.0
    distance_m: Range = (95.0, 105.0)
    azimuth_deg: Range = (-45.0, 45.0)
    zenith_deg: Range = (-45.0, 45.0)
    scatter_distance_m: Range = (50.0, 105.0)
    scatter_azimuth_deg: Range = (-90.0, -45.0)
    scatter_zenith_deg: Range = (-90.0, -45.0)
    physical_signs: bool = False

    def __post_init__(self) -> None:
        _check_paths_and_ranges(self)

    def remark_on(self, geometry: Geometry, near_field: bool) -> None:
        advice = None if near_field else ", unless you set physics.near_field=true"
        for name in ("distance_m", "scatter_distance_m")[: self.paths]:
            _remark_on_range(f"fading.{name}", getattr(self, name)[0], self.path_loss_exponent, geometry, advice)

    def draw(self, randoms: Iterable[np.random.Generator], users: int, geometry: Geometry) -> Drops:
        # Users come first in each draw, so that a drop with more users extends the one with fewer.
        randoms = list(randoms)
        uniform = np.stack([random.random((users, self.paths, 5)) for random in randoms])
        arriving = np.stack([random.spawn(1)[0].random((users, self.paths, 2)) for random in randoms])
        direct = np.arange(self.paths) == 0

        def between(shares: np.ndarray, name: str) -> np.ndarray:
            low, high = np.where(direct[:, None], getattr(self, name), getattr(self, f"scatter_{name}")).T
            return low + (high - low) * shares

        def angles(shares: np.ndarray) -> tuple[Tensor, Tensor]:
            azimuth = np.radians(between(shares[..., 0], "azimuth_deg"))
            zenith = np.radians(between(shares[..., 1], "zenith_deg"))
            if self.physical_signs:
                azimuth, zenith = _reversed(azimuth, zenith)
            return torch.from_numpy(azimuth), torch.from_numpy(zenith)

        rayleigh = np.sqrt(-np.log1p(-uniform[..., 3])) * 10 ** (-self.scatter_loss_db / 20)
        distance = between(uniform[..., 0], "distance_m")
        gain = _amplitude(distance, self.path_loss_exponent, geometry)
        gain = gain * np.where(direct, 1.0, rayleigh) * np.exp(2j * math.pi * uniform[..., 4])
        lengths = torch.from_numpy(distance)
        arrival_azimuth, arrival_zenith = angles(arriving)
        return Drops(
            torch.from_numpy(gain),
            *angles(uniform[..., 1:3]),
            delay_s=lengths / SPEED_OF_LIGHT,
            distance_m=lengths,
            arrival_azimuth=arrival_azimuth,
            arrival_zenith=arrival_zenith,
        )


@dataclass(frozen=True, kw_only=True)
class SharedPaths:
    """Paths whose directions of departure are the same for all users of a drop, with a CN(0, 1) gain for each user.

    Each user has directions of arrival of its own, from the same ranges. The paths have no delays or distances.

    Attributes:
        paths: their number.
        path_loss_exponent: at the distance d, a user's paths together have the mean power (λ/4π)² · d^−exponent.
        ahead_m, height_m: place the centre of the users on the ground, in front of the base station and below it.
        radius_m: a user stands at a uniform distance of up to this from that centre, in a uniform direction.
        azimuth_deg, zenith_deg: the uniform ranges of the true directions, as `[low,high]`.
    """

    paths: int = 4
    path_loss_exponent: float = 2.2
    ahead_m: float = 20.0
    height_m: float = 5.0
    radius_m: float = 10.0
    azimuth_deg: Range = (30.0, 150.0)
    zenith_deg: Range = (30.0, 150.0)

    def __post_init__(self) -> None:
        _check_paths_and_ranges(self)
        for name in ("path_loss_exponent", "ahead_m", "height_m", "radius_m"):
            require(number_of(f"fading.{name}", getattr(self, name)) >= 0, f"fading.{name} must not be negative")
        is_apart = self._nearest_m() > 0
        require(is_apart, "a user could stand at the base station; raise fading.height_m or fading.ahead_m")

    def _nearest_m(self) -> float:
        return math.hypot(max(0.0, self.ahead_m - self.radius_m), self.height_m)

    def remark_on(self, geometry: Geometry, near_field: bool) -> None:
        _remark_on_range("the users' distance", self._nearest_m(), self.path_loss_exponent, geometry)

    def _angles(self, shares: np.ndarray) -> tuple[Tensor, Tensor]:
        low, high = np.radians([self.azimuth_deg, self.zenith_deg]).T
        azimuth, zenith = _reversed(*np.moveaxis(low + (high - low) * shares, -1, 0))
        return torch.from_numpy(azimuth), torch.from_numpy(zenith)

    def draw(self, randoms: Iterable[np.random.Generator], users: int, geometry: Geometry) -> Drops:
        # The users come last in each draw, so that a drop with more users extends the one with fewer.
        draws = [(random.random((1, self.paths, 2)), random.random((users, 2 + 4 * self.paths))) for random in randoms]
        departures, of_users = map(np.stack, zip(*draws, strict=True))
        of_paths = of_users[..., 2:].reshape(-1, users, self.paths, 4)
        place = 1j * self.ahead_m + self.radius_m * of_users[..., :1] * np.exp(2j * math.pi * of_users[..., 1:2])
        amplitude = _amplitude(np.hypot(np.abs(place), self.height_m), self.path_loss_exponent, geometry)
        rayleigh = np.sqrt(-np.log1p(-of_paths[..., 0]) / self.paths) * np.exp(2j * math.pi * of_paths[..., 1])
        arrival_azimuth, arrival_zenith = self._angles(of_paths[..., 2:])
        return Drops(
            torch.from_numpy(amplitude * rayleigh),
            *self._angles(departures.repeat(users, 1)),
            arrival_azimuth=arrival_azimuth,
            arrival_zenith=arrival_zenith,
        )


@checked
@dataclass(frozen=True, kw_only=True)
class CorrelatedRayleigh:
    """Explicit channels with correlation sinc(2d/λ) between elements d apart, at both ends.

    Attributes:
        path_loss_exponent: a user at the distance d has the power (λ/4π)² · d^−exponent.
        user_spacing_m, height_m: user k, from 1, stands at (k, k) times the spacing, this far below the base station.
    """

    path_loss_exponent: float = 3.5
    user_spacing_m: float = 10.0
    height_m: float = 10.0

    def __post_init__(self) -> None:
        require(self.user_spacing_m or self.height_m, "fading.user_spacing_m and fading.height_m are both 0")

    def remark_on(self, geometry: Geometry, near_field: bool) -> None:
        nearest = math.hypot(math.sqrt(2) * self.user_spacing_m, self.height_m)
        _remark_on_range("the users' distance", nearest, self.path_loss_exponent, geometry)

    def draw(self, randoms: Iterable[np.random.Generator], users: int, geometry: Geometry) -> Drops:
        return Drops(channel=torch.from_numpy(self._rows(randoms, users, 1, geometry)[:, :, 0]))

    def draw_between(
        self, randoms: Iterable[np.random.Generator], users: int, geometry: Geometry, user_geometry: Geometry
    ) -> Drops:
        root = _correlation_root(user_geometry)
        return Drops(channel=torch.from_numpy(root @ self._rows(randoms, users, len(root), geometry)))

    def _rows(self, randoms: Iterable[np.random.Generator], users: int, rows: int, geometry: Geometry) -> np.ndarray:
        """[D, K, rows, N]: independent rows, each correlated over the base station's outer surface."""
        root = _correlation_root(geometry)
        distance = np.hypot(math.sqrt(2) * self.user_spacing_m * np.arange(1, users + 1), self.height_m)
        scale = _amplitude(distance, self.path_loss_exponent, geometry)[:, None, None] / math.sqrt(2)
        parts = np.stack([random.standard_normal((users * rows, 2, len(root))) @ root for random in randoms])
        return scale * (parts[:, :, 0] + 1j * parts[:, :, 1]).reshape(len(parts), users, rows, -1)


@checked
def _correlation_root(geometry: Geometry) -> np.ndarray:
    xz = geometry.atom_points().detach()[:, ::2].numpy()
    values, vectors = np.linalg.eigh(np.sinc(2 * np.linalg.norm(xz[:, None] - xz, axis=-1)))
    return (vectors * np.sqrt(values.clip(min=0))) @ vectors.T


def sampled(
    law: Fading,
    geometry: Geometry,
    user_geometry: Geometry | None,
    users: int,
    seed: int,
    stream: Stream,
    indices: range,
) -> Drops:
    """The drops with these `indices` in one of the seed's streams."""
    randoms = (generator(seed, stream, index) for index in indices)
    if user_geometry is not None and not user_geometry.is_point and hasattr(law, "draw_between"):
        drops = law.draw_between(randoms, users, geometry, user_geometry)
    else:
        drops = law.draw(randoms, users, geometry)
    return replace(drops, frequency_hz=geometry.frequency_hz)


@checked
def sample_drops(
    count: int,
    geometry: Geometry,
    *,
    users: int | None = None,
    seed: int = 0,
    fading: Fading | None = None,
    near_field: bool = False,
    user_geometry: Geometry | None = None,
) -> Drops:
    """Drops 0 to `count` − 1 of `seed`, by default from the paper's law and with a user for each antenna.

    `near_field` says that they are for a stack with spherical waves, so that near users need no note.
    `user_geometry` is each user's own end. Paths serve any users, but an explicit channel is drawn for this one.

    Args:
        geometry: the base station's.
        fading: a law, such as `Multipath()`. The paper's has the users alongside the surface; `build` gives the drops
            of a scenario by its name.
    """
    users = count_of("users", geometry.antennas if users is None else users)
    indices = range(count_of("count", count))
    law = Multipath() if fading is None else fading
    require(
        hasattr(law, "draw") and not isinstance(law, type),
        f"fading must be a law such as Multipath(), SharedPaths() or CorrelatedRayleigh(), not {law!r:.60}. "
        "The scenario broadside is Multipath(azimuth_deg=(30, 150), zenith_deg=(60, 120), "
        "scatter_azimuth_deg=(30, 150), scatter_zenith_deg=(60, 120), physical_signs=True)",
    )
    if hasattr(law, "remark_on"):
        law.remark_on(geometry, near_field)
    return sampled(law, geometry, user_geometry, users, seed, Stream.DROPS, indices)
