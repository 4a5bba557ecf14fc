"""Channel estimation through a stack: its codebook, the pilots that it receives, and the estimates."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import checked, count_of, number_of, tensor_of
from ..drops.drops import Drops
from ..drops.sampling import Fading, Stream, generator
from ..exceptions import SfimError, require, require_type, warn
from ..geometry import Geometry, direction
from ..limits import MAX_SLOTS, check_limit
from ..link.module import LinkModule
from ..machine import require_memory
from ..physics.radiation import Radiation
from ..physics.rates import dbm_to_watts
from ..stack.stack import Stack
from ..variables.part import FixedSettings
from ..variables.space import Space
from ..variables.view import Variables
from . import accuracy
from . import codebook as codebooks
from .linear import least_squares, lmmse
from .paths import MOST_PATHS, ROWS_FOR_A_PATH, PathSearch
from .prior import Prior, drops_of, grid_step, path_power
from .refusals import ESTIMATORS, LINEAR_ESTIMATORS, check_linear_estimator, check_link
from .response import Response, energy

Estimator = Callable[[Tensor, "Pilots"], Drops]

_ASSUMED_SNR = 6.0  # at one atom, as in the paper's link; for a codebook whose prior does not know the users' power
_CLEAR_OF_NOISE = 5  # standard deviations
_NOTICEABLE_SHARE = 0.05
_WORKING_NUMBERS = 2**20


def _own_copy(stack: Stack, slots: int, *, morph: bool) -> Stack:
    """On the CPU. Layers that stay flat lose their offsets, so that all architectures get the same codebook."""
    stack = copy.deepcopy(stack).cpu()
    if stack.backend == "triton":
        stack.backend = "auto"
    if not morph and not codebooks.level(stack, slots).offsets.any():
        for layer in stack:
            layer.offset = None
    return stack


def _facts_of(model: LinkModule) -> tuple[object, ...]:
    """What the pilots depend on, beside the geometry."""
    stack = model.stack
    of_atoms = [getattr(stack, name) for name in stack.PROPAGATION.settings]
    return stack.physics, of_atoms, stack.hardware, model.users, model.noise_w


class Pilots(FixedSettings):
    """The users' pilots in `slots` slots, in each of which the stack of `model` holds another configuration.

    It keeps a copy of the stack, and works on the CPU. A trained codebook is trained when it is first needed.

    Args:
        power_dbm: of each user; by default the model's.
        codebook: `trained`, `lens`, `random`, or a run's `pilots.npz`.
        estimator: `paths`, `lmmse`, `least_squares`, or a function `estimate(received, pilots) -> Drops`.
        morph: whether the codebook may move the layers.
        prior: the law of the drops, such as `Multipath()`, or other `Drops` that follow it. Without one, the
            scattering is taken to be isotropic in front of the surface.
        seed: for the codebook and the noise.

    Attributes:
        scale: √(K·P/σ²), the factor on a channel in `receive`.
    """

    _FIXED = ("slots", "users", "geometry", "power_dbm", "scale", "estimator", "morph", "prior", "seed")
    slots: int
    users: int
    geometry: Geometry
    power_dbm: float
    scale: float
    estimator: str | Estimator
    morph: bool
    prior: Fading | Drops | None
    seed: int

    @checked
    @torch.inference_mode(False)
    def __init__(
        self,
        model: LinkModule,
        slots: int,
        *,
        power_dbm: float | None = None,
        codebook: str | PathLike[str] = "trained",
        estimator: str | Estimator = "paths",
        morph: bool = False,
        prior: Any = None,
        seed: int = 0,
    ) -> None:
        check_link(model)
        slots = count_of("pilots.slots", slots)
        check_limit("pilots.slots", slots, MAX_SLOTS)
        power_dbm = model.power_dbm if power_dbm is None else number_of("pilots.power_dbm", power_dbm)
        require(abs(power_dbm) <= 300, f"pilots.power_dbm={power_dbm:g} is beyond any power. It is in dBm")
        if morph and set(model.stack.motions) == {"rigid"}:
            warn("pilots.morph has no effect on layers that are all rigid")
            morph = False
        self._fix(slots=slots, users=model.users, geometry=model.stack.geometry, power_dbm=power_dbm, prior=prior)
        self._fix(estimator=estimator, morph=bool(morph), seed=count_of("seed", seed, least=0))
        self._fix(scale=math.sqrt(model.users * dbm_to_watts(power_dbm) / model.noise_w))
        self._stack = _own_copy(model.stack, slots, morph=morph)
        self._made_for = _facts_of(model)
        self._last_moves = model.stack.motions[-1] != "rigid"
        self._check_estimator(estimator)
        self._name = str(codebook)
        self._given = None
        if self._name not in codebooks.CODEBOOKS:
            self._given = codebooks.read_codebook(codebooks.codebook_file(self._name), self._stack, slots, morph=morph)
        self._prior = self._learnt_prior()
        resolved = self.geometry.antennas // ROWS_FOR_A_PATH
        if self._last_moves and not (self.geometry.layers or morph) and resolved < (self._prior.paths or MOST_PATHS):
            warn(
                f"a bare array that stays flat hears the same in every slot, and its {self.geometry.antennas} antennas "
                f"resolve at most {resolved} paths. With more, its shape will be wrong however low the NMSE; "
                "set pilots.morph=true"
            )

    def __repr__(self) -> str:
        estimator = getattr(self.estimator, "__name__", self.estimator)
        return f"Pilots(slots={self.slots}, codebook={self._name}, estimator={estimator})"

    def _is_flat(self) -> bool:
        """Whether the outer surface has no offset in any slot."""
        is_level = not codebooks.level(self._stack, 1).offsets[:, -1].any()
        return is_level and not (self.morph and self._last_moves)

    def _check_estimator(self, estimator: object) -> None:
        is_known = callable(estimator) or (isinstance(estimator, str) and estimator in ESTIMATORS)
        require(is_known, f"pilots.estimator must be {', '.join(ESTIMATORS)} or a function, not {estimator!r:.60}")
        if estimator in LINEAR_ESTIMATORS:
            check_linear_estimator(str(estimator), self._stack, self.slots, is_flat=self._is_flat())

    def _learnt_prior(self) -> Prior:
        stack = self._stack
        has_hops = stack.PROPAGATION.has_hops
        step = grid_step(self.geometry, 0.0 if has_hops else sum(self.geometry.gaps))
        rows = self.slots * self.geometry.antennas
        grid = 4 * math.pi / step**2
        require_memory({"lower pilots.slots": 16 * rows * (2 * grid + 40 * stack.radiators)})
        drops = self.prior
        if drops is None:
            return Prior.isotropic(step)
        if not isinstance(drops, Drops):
            is_law = hasattr(drops, "draw") and not isinstance(drops, type)
            require(is_law, f"prior must be a law such as Multipath(), or Drops, not {drops!r:.60}")
            drops = drops_of(drops, self.geometry, self.users, self.seed)
        require(drops.users == self.users, f"the prior's drops have {drops.users} users; the link has {self.users}")
        fits = drops.channel is None or (has_hops and self._is_flat())
        require(fits, "a prior of explicit channels serves only a flat last layer in the paper's model")
        prior = Prior.learnt(drops.detach().to("cpu"), step, len(self.geometry.outer_xz))
        share = prior.two_sided_share(3 * step)
        if has_hops and self._last_moves and not self.morph and share > _NOTICEABLE_SHARE:
            warn(
                f"a flat surface cannot tell front from back, and {share:.0%} of the prior's power comes from the less "
                "likely side; the last layer's shape will be wrong for those paths. pilots.morph=true tells them apart"
            )
        return prior

    @cached_property
    def _codebook(self) -> Variables:
        if self._given is not None:
            return self._given
        space = Space([self._stack])
        if not space.blocks:
            return codebooks.level(self._stack, self.slots)
        random = generator(self.seed, Stream.CODEBOOK)
        start = codebooks.random_codebook if self._name == "random" else codebooks.lens_codebook
        codebook = space.project(start(self._stack, self.slots, random, morph=self.morph), snap=False)
        if not self.morph:
            codebook = codebook._replace(offsets=space.buildable(codebook).offsets)
        if self._name == "trained":
            snr = _ASSUMED_SNR if self._prior.power is None else self.scale**2 * float(self._prior.power.mean())
            codebook = codebooks.trained_codebook(self._stack, codebook, self._prior, snr, random, morph=self.morph)
        return space.buildable(codebook)

    @cached_property
    def _sources(self) -> Radiation:
        space = Space([self._stack])
        values = space.split(self._codebook, torch.float64) if space.blocks else {}
        with torch.no_grad(), space.holding(values):
            sources = codebooks.radiation_of(self._stack, self._codebook.phases)
        require(sources.amplitudes.isfinite().all() and sources.amplitudes.any(), "the codebook passes no pilot")
        return sources._replace(amplitudes=sources.amplitudes.expand(self.slots, -1, -1, -1))

    @cached_property
    def _response(self) -> Response:
        return Response(self._sources)

    @property
    def phase_rad(self) -> Tensor:
        """[T, L, N]: the codebook's phases."""
        return self._codebook.phases.clone()

    @property
    def offset_m(self) -> Tensor:
        """[T, L, N]: its offsets."""
        return self._codebook.offsets * self.geometry.wavelength_m

    @property
    def has_matrix(self) -> bool:
        """Whether the pilots depend only on the channel at the flat last layer, so that there is a `matrix`."""
        return self._stack.PROPAGATION.has_hops and self._is_flat()

    def matrix(self) -> Tensor:
        """A, [T·M, N] complex. A user with the channel h at the last layer is received as scale · A·h, plus noise."""
        require(
            self.has_matrix,
            "a measurement matrix needs the paper's model and a last layer that stays flat; "
            "response(azimuth, zenith) serves in its place",
        )
        return self._sources.amplitudes.flatten(2).flatten(0, 1).clone()

    def covariance(self) -> Tensor:
        """[N, N] complex: the prior's E[h·hᴴ] at the last layer, for a user whose mean power at one atom is 1."""
        self.matrix()
        return self._prior.at_atoms(self._sources)

    def response(self, azimuth: Any, zenith: Any) -> Tensor:
        """[..., T, M] complex: what the antennas hear of a path of gain 1 with these angles, as in `Drops`.

        Args:
            azimuth, zenith: [...], in radians.
        """
        angles = [tensor_of("azimuth", azimuth), tensor_of("zenith", zenith)]
        require(angles[0].shape == angles[1].shape, "azimuth and zenith must have the same shape")
        require(angles[0].numel(), "azimuth and zenith are empty")
        require(not any(angle.requires_grad for angle in angles), "response has no gradient by the angles")
        heard = self._response(direction(*angles).cpu().reshape(-1, 1, 3).numpy())
        return torch.from_numpy(heard).reshape(*angles[0].shape, self.slots, -1)

    def check_model(self, model: LinkModule) -> None:
        """Refuse a link that these pilots were not made for, or whose design their estimates cannot serve."""
        check_link(model)
        stack = model.stack
        is_same = stack.geometry.is_like(self.geometry) and _facts_of(model) == self._made_for
        require(is_same, "the pilots were made for another stack, or for other users or noise")
        can_move = not self.morph or stack.motions == self._stack.motions
        require(can_move, "these pilots move the layers, and were made for another architecture")
        require(
            self.estimator not in LINEAR_ESTIMATORS or stack.motions[-1] == "rigid",
            f"pilots.estimator={self.estimator} gives no directions, which a last layer that moves needs; use paths, "
            "or architecture=rsim",
        )

    def check_drops(self, drops: Drops) -> None:
        """Refuse true `drops` whose pilots cannot be simulated, or that the prior has seen."""
        require(drops.users == self.users, f"the drops have {drops.users} users; the pilots are for {self.users}")
        require(all(values.isfinite().all() for values in drops.arrays().values()), "the drops must be finite")
        if drops.channel is not None:
            require(self.has_matrix, "an explicit channel gives pilots only at a flat last layer in the paper's model")
            one_antenna = drops.explicit(len(self.geometry.outer_xz)).shape[2:-1].numel() == 1
            require(one_antenna, "pilots need users with one antenna, and this channel is for more")
            if self.estimator == "paths":
                warn("pilots.estimator=paths looks for a few paths; for a rich channel, lmmse is better and quicker")
        elif self.prior is None and self._last_moves and self._stack.PROPAGATION.has_hops:
            _remark_on_paths_behind(drops)
        is_seen = isinstance(self.prior, Drops) and self.prior.overlaps(drops)
        require(not is_seen, "the prior, or training.file, holds some of the drops to be estimated; give it others")
        drops.remark_on_carrier(self.geometry)

    def _noiseless(self, drops: Drops) -> np.ndarray:
        """[D·K, 1, T·M]."""
        if drops.gain is None or drops.azimuth is None or drops.zenith is None:
            channel = drops.explicit(len(self.geometry.outer_xz)).flatten(2).flatten(0, 1)
            return channel.numpy()[:, None] @ self.matrix().numpy().T
        heard = self._response(direction(drops.azimuth, drops.zenith).flatten(0, 1).numpy())
        return drops.gain.flatten(0, 1).numpy()[:, None] @ heard

    @checked
    def receive(self, drops: Drops, *, earlier: bool = False) -> Tensor:
        """[D, K, T, M] complex: the despread pilots in units of the noise. A drop's noise follows from its index.

        With `earlier` they have other noise, that of the pilots for which a slow shape was chosen.

        Args:
            drops: the true ones.
        """
        drops = drops.detach().to("cpu")
        self.check_drops(drops)
        shape = (self.users, self.slots, self.geometry.antennas)
        require_memory({"lower pilots.slots or drops.count": 64 * len(drops) * math.prod(shape)})
        step = max(1, _WORKING_NUMBERS // (math.prod(shape) * max(1, drops.paths)))
        signal = np.concatenate([self._noiseless(drops[first : first + step]) for first in range(0, len(drops), step)])
        stream = Stream.EARLIER_PILOT_NOISE if earlier else Stream.PILOT_NOISE
        noise = [generator(self.seed, stream, index).standard_normal((*shape, 2)) for index in range(len(drops))]
        noise_now = np.stack(noise).view(complex)[..., 0] / math.sqrt(2)
        return torch.from_numpy(self.scale * signal.reshape(-1, *shape) + noise_now)

    def estimate(self, received: Any, estimator: str | Estimator | None = None) -> Drops:
        """The drops that `received` [D, K, T, M] suggests, simulated or measured, by this or another `estimator`."""
        estimator = self.estimator if estimator is None else estimator
        self._check_estimator(estimator)
        received = tensor_of("received", received, torch.complex128).detach().cpu().resolve_conj().contiguous()
        shape = (self.users, self.slots, self.geometry.antennas)
        require(
            received.shape[1:] == shape and len(received),
            f"received has shape {list(received.shape)}; expected [drops, users, slots, antennas] = [D, "
            f"{', '.join(map(str, shape))}]",
        )
        require(received.isfinite().all(), "received holds NaN or infinite values")
        if callable(estimator):
            return _checked_estimates(estimator(received.clone(), self), received)
        rows = received.flatten(2).flatten(0, 1).numpy()
        _remark_on_level(rows)
        by_user = received.shape[:2]
        if estimator == "paths":
            search = PathSearch(self._response, self._prior)
            gains, directions = search(rows, self._power_heard(rows, search.mean_energy))
            x, y, z = np.moveaxis(directions, -1, 0)
            arrays = (gains / self.scale, np.arctan2(y, x), np.arctan2(np.hypot(x, y), z))
            gain, azimuth, zenith = (torch.from_numpy(values).unflatten(0, by_user) for values in arrays)
            return Drops(gain, azimuth, zenith, frequency_hz=self.geometry.frequency_hz)
        channel = torch.from_numpy(self._linear(estimator, rows) / self.scale).unflatten(0, by_user)
        return Drops(channel=channel, frequency_hz=self.geometry.frequency_hz)

    def _linear(self, estimator: str, rows: np.ndarray) -> np.ndarray:
        matrix = self.matrix().numpy()
        if estimator == "least_squares":
            return least_squares(matrix, rows)
        covariance = self.covariance().numpy()
        if self._prior.power is None:
            power = self._power_heard(rows, np.vdot(matrix, matrix @ covariance).real)
        else:
            power = self.scale**2 * np.resize(self._prior.power, len(rows))
        return lmmse(matrix, rows, covariance, power)

    def _power_heard(self, rows: np.ndarray, mean_energy: float) -> np.ndarray:
        """[U]: each user's SNR at one atom, from its pilots. Where noise hides it, the prior's takes over."""
        count = rows.shape[1]
        heard = (energy(rows) - count) / mean_energy
        uncertainty = math.sqrt(count) / mean_energy
        if self._prior.power is None:
            return np.maximum(heard, uncertainty)
        expected = self.scale**2 * np.resize(self._prior.power, len(rows))
        return np.where(
            heard > _CLEAR_OF_NOISE * uncertainty, heard, np.minimum(expected, _CLEAR_OF_NOISE * uncertainty)
        )

    @checked
    def errors(self, estimates: Drops, drops: Drops) -> dict[str, float]:
        """`nmse_db` and `pilot_snr_db`; with one path for each user, also `direction_rmse` and `direction_bound`.

        Args:
            estimates, drops: what `estimate` gave, and the truth.
        """
        same = (len(estimates), estimates.users) == (len(drops), drops.users)
        require(same, f"the estimates are {estimates}, and the true ones {drops}")
        estimates = estimates.detach().to("cpu")
        drops = drops.detach().to("cpu")
        errors = {
            "nmse_db": accuracy.nmse_db(estimates, drops, self.geometry),
            "pilot_snr_db": accuracy.decibels(self.scale**2 * float(path_power(drops).mean())),
        }
        if accuracy.has_one_path(drops) and estimates.paths:
            errors["direction_rmse"] = accuracy.direction_rmse(estimates, drops)
            if bound := accuracy.direction_bound(self._response, self.scale, drops):
                errors["direction_bound"] = bound
            else:
                warn("the pilots cannot tell both s_x and s_z, as with one row of atoms, so the error has no bound")
        return errors


def _remark_on_paths_behind(drops: Drops) -> None:
    assert drops.gain is not None and drops.azimuth is not None and drops.zenith is not None
    power = drops.gain.abs().square()
    share = float(power[direction(drops.azimuth, drops.zenith)[..., 1] > 0].sum() / power.sum())
    if share > _NOTICEABLE_SHARE:
        warn(
            f"the isotropic prior has all paths in front of the surface, but {share:.0%} of the drops' power lies "
            "behind it, so the last layer's shape will be wrong; give a prior, or training.file"
        )


def _remark_on_level(rows: np.ndarray) -> None:
    if rows.size >= 64 and (level := energy(rows).mean() / rows.shape[1]) < 0.25:
        warn(f"received has a mean power of {level:.2g}, less than the noise alone; divide it by the noise's amplitude")


def _checked_estimates(estimates: Any, received: Tensor) -> Drops:
    require_type("the result of pilots.estimator", estimates, Drops)
    found = [len(estimates), estimates.users]
    if found != list(received.shape[:2]):
        raise SfimError(f"pilots.estimator gave [drops, users] = {found}, for pilots of {list(received.shape[:2])}")
    is_finite = all(values.isfinite().all() for values in estimates.arrays().values())
    require(is_finite, "pilots.estimator gave NaN or infinite values")
    return estimates.detach().to("cpu")
