"""From the last layer to the users: the channel, and the sums over its paths."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..arguments import require_precision
from ..drops.drops import Drops
from ..exceptions import require
from ..geometry import Geometry, direction
from ..kernels.autograd import plain, run
from ..kernels.backends import Backend, choose, conform
from ..kernels.batched import batched_field_at_users, batched_matrix
from ..kernels.pieces import in_pieces
from ..physics.interpolation import on_tones
from ..physics.rates import amplitude_of, contracted
from ..physics.steering import channel_matrix, field_at_users
from ..shortcuts import stock

_PLANE_WAVE = 5  # the numbers in a path


def inserted(values: Tensor, runs: int, length: int, added: int) -> Tensor:
    """`values` [D, receivers, ·, ·] with `added` receivers of zeros after each of the first `runs` runs of `length`."""
    first = values[:, : runs * length]
    rest = values[:, runs * length :]
    return torch.cat([pad(first.unflatten(1, (runs, length)), (0, 0, 0, 0, 0, added)).flatten(1, 2), rest], 1)


class ChannelTensors(NamedTuple):
    """A `UserChannel` and the last layer's offsets, checked, each with a row for every drop."""

    atom_xz: Tensor
    paths: Tensor
    fixed: Tensor | None
    offset: Tensor | None


@stock
@dataclass(frozen=True, eq=False, repr=False)
class UserChannel:
    """Drops made ready for one surface, device and precision.

    h[n] = fixed[n] + Σ_paths gain · exp(j2π (x_n, offset_n, z_n)·u), or the like for spherical waves.

    Attributes:
        atom_xz: [N, 2] wavelengths from atom 0.
        paths: [D, K, I, 5], gain (re, im) and u. For spherical waves a sixth number is 1/distance in wavelengths.
        fixed: [D, K, N] complex, or None.
        explicit: whether the users are known only by `fixed`, and so only at a flat layer.
    """

    atom_xz: Tensor
    paths: Tensor
    fixed: Tensor | None = None
    explicit: bool = False

    @classmethod
    def of(
        cls, drops: Drops, geometry: Geometry, like: Tensor, scale: float = 1.0, curvature: Tensor | None = None
    ) -> Self:
        """The channel of `drops` times `scale`, with the device and precision of the real tensor `like`."""
        require_precision(like.dtype)
        drops.remark_on_carrier(geometry)
        xz = geometry.outer_from_first().to(like.device, like.dtype)
        if drops.gain is None or drops.azimuth is None or drops.zenith is None:
            fixed = (drops.explicit(len(xz)).flatten(1, -2) * scale).to(like.device, like.dtype.to_complex())
            return cls(xz, like.new_zeros(*fixed.shape[:2], 0, _PLANE_WAVE), fixed, explicit=True)
        parts = [torch.view_as_real(drops.gain * scale), direction(drops.azimuth, drops.zenith)]
        if curvature is not None:
            parts.append(curvature[..., None])
        return cls(xz, torch.cat(parts, -1).to(like.device, like.dtype))

    def __len__(self) -> int:
        return self.paths.shape[0]

    def __repr__(self) -> str:
        return f"UserChannel(drops={len(self)}, users={self.paths.shape[1]}, atoms={len(self.atom_xz)})"

    @property
    def constants(self) -> tuple[Tensor | None, ...]:
        """The tensors by which a kernel gives no gradient."""
        return self.atom_xz, self.paths, self.fixed

    def take(self, rows: Tensor) -> Self:
        return replace(self, paths=self.paths[rows], fixed=None if self.fixed is None else self.fixed[rows])

    def with_error(self, error: Tensor) -> Self:
        """Add `error` [D or 1, K, N], given relative to each user's root-mean-square channel per atom.

        Receivers beyond the first K get none.
        """
        power = self.paths[..., :2].square().sum((-1, -2))
        if self.fixed is not None:
            power = power + torch.view_as_real(self.fixed).square().sum(-1).mean(-1)
        error = pad(error, (0, 0, 0, power.shape[1] - error.shape[1])) * amplitude_of(power)[..., None]
        paths = self.paths.expand(len(error), -1, -1, -1)
        return replace(self, paths=paths, fixed=error if self.fixed is None else self.fixed + error)

    def with_receivers(self, directions: Tensor) -> Self:
        """With one more receiver for each of `directions` [T, 3], whose single path is a plane wave of gain 1."""
        _, users, count, width = self.paths.shape
        paths = pad(self.paths, (0, 0, 0, max(0, 1 - count), 0, len(directions)))
        paths[:, users:, 0] = pad(directions.to(paths), (2, width - _PLANE_WAVE))
        paths[:, users:, 0, 0] = 1
        fixed = None if self.fixed is None else pad(self.fixed, (0, 0, 0, len(directions)))
        return replace(self, paths=paths, fixed=fixed)

    def with_elements(self, rows: Tensor, paths: int) -> Self:
        """With more receivers, whose explicit channels are `rows` [D, K, n, N]: n after each of K runs of `paths`."""
        _, runs, added, _ = rows.shape
        spread = inserted(self.paths, runs, paths, added)
        fixed = pad(rows, (0, 0, paths, 0)).flatten(1, 2)
        fixed = pad(fixed, (0, 0, 0, spread.shape[1] - fixed.shape[1]))
        drops = max(len(self), len(rows))
        return replace(self, paths=spread.expand(drops, -1, -1, -1), fixed=fixed.expand(drops, -1, -1))

    def with_gains(self, gains: Tensor) -> Self:
        """With other `gains` [D, K, I] on the same paths."""
        return replace(self, paths=torch.cat([torch.view_as_real(gains), self.paths[..., 2:]], -1))

    def by_path(self) -> "UserChannel":
        """Each path as a receiver of its own, with gain 1. A user's `fixed` counts as one more path, the last."""
        paths = pad(pad(self.paths[..., 2:], (1, 0)), (1, 0), value=1).flatten(1, 2)[:, :, None]
        if self.fixed is None:
            return UserChannel(self.atom_xz, paths)
        return _ByPath(self.atom_xz, paths, self.fixed, self.explicit)

    def matrix(self, offset: Tensor | None = None, frequency_ratio: float = 1.0) -> Tensor:
        """H, [D, K, N] complex, for last-layer offsets [D, N] in wavelengths, at this multiple of the carrier."""
        return channel_matrix(frequency_ratio, self.atom_xz[None], self.paths, self.fixed, offset)

    def require_paths(self) -> None:
        require(
            not self.explicit,
            "an explicit channel has no angles, so it serves only a last layer that cannot move, or rigid antennas: "
            "use architecture=rsim, or a list of layers that ends in rigid; likewise user.architecture",
        )

    def sampled(self, offset: Tensor, backend: Backend = "auto") -> Tensor:
        """`matrix`, where no gradient is needed."""
        atom_xz, paths, fixed, _ = self.conformed(max(len(offset), len(self)), offset, offset)
        offset = offset.expand(len(paths), -1)
        if choose(backend, offset, constants=self.constants) != "fused":
            return batched_matrix(atom_xz, paths, fixed, offset)
        from ..kernels.fused.functions import fused_matrix

        return plain(fused_matrix, atom_xz, paths, fixed, offset)

    def receive(
        self, field: Tensor, offset: Tensor | None, backend: Backend = "auto", frequency_ratio: float = 1.0
    ) -> Tensor:
        """[D, K, S]: what each user receives of each stream of `field` [D, S, N]."""
        require(field.ndim == 3, "field must have shape [drops, streams, atoms]")
        drops = max(field.shape[0], len(self), 1 if offset is None else offset.shape[0])
        atoms = self.atom_xz.shape[0]
        real = self.atom_xz.dtype
        field = conform("field", field, (drops, field.shape[1], atoms), real.to_complex(), self.atom_xz)
        atom_xz, paths, fixed, offset = self.conformed(drops, offset, field)
        inputs = (atom_xz, paths, fixed, field, offset)
        backend = choose(backend, field, offset, constants=self.constants)
        if backend == "reference":
            return field_at_users(frequency_ratio, *inputs)
        if backend == "batched":
            return batched_field_at_users(frequency_ratio, *inputs)
        if backend == "triton":
            from ..kernels.gpu.functions import TritonReception

            return run(TritonReception(frequency_ratio), *inputs)
        from ..kernels.fused.functions import FusedReception

        return run(FusedReception(frequency_ratio), *inputs)

    def conformed(self, drops: int, offset: Tensor | None, like: Tensor) -> ChannelTensors:
        atoms = self.atom_xz.shape[0]
        real = self.atom_xz.dtype
        fixed = self.fixed
        paths = conform("the drops' paths", self.paths, (drops, *self.paths.shape[1:]), real, like)
        if offset is not None:
            self.require_paths()
            offset = conform("offset", offset, (drops, atoms), real, like)
        if fixed is not None:
            fixed = conform("channel", fixed, (drops, paths.shape[1], atoms), real.to_complex(), like)
        return ChannelTensors(self.atom_xz.expand(drops, -1, -1), paths, fixed, offset)


class _ByPath(UserChannel):
    """Receivers of one path each, and after each user's paths one more: its `fixed` [D, K, N]."""

    def receive(
        self, field: Tensor, offset: Tensor | None, backend: Backend = "auto", frequency_ratio: float = 1.0
    ) -> Tensor:
        assert self.fixed is not None
        users = self.fixed.shape[1]
        no_paths = self.paths.new_zeros(len(self), users, 0, _PLANE_WAVE)
        parts = [UserChannel(self.atom_xz, self.paths)] if self.paths.shape[1] else []
        parts.append(UserChannel(self.atom_xz, no_paths, self.fixed, self.explicit))
        heard = [part.receive(field, offset, backend, frequency_ratio).unflatten(1, (users, -1)) for part in parts]
        return torch.cat(heard, 2).flatten(1, 2)


def over_paths(left: Tensor, right: Tensor, backend: Backend) -> Tensor:
    """`contracted`, for `left` [D, F, K, I, P] and `right` [D, F, K, I, Q]. D may be 1 in either."""
    common = (max(len(left), len(right)), *right.shape[1:4])
    kind = right.dtype.to_complex()
    right = conform("the base station's response", right, (*common, right.shape[4]), kind, right)
    left = conform("the users' response", left, (*common, left.shape[4]), kind, right)
    if choose(backend, left, right) != "fused":
        return contracted(left, right)
    from ..kernels.fused.mimo import FusedProduct

    return run(FusedProduct(), left, right)


def interpolated(responses: Tensor, weights: Tensor, gains: Tensor, excitation: Tensor, backend: Backend) -> Tensor:
    """`on_tones`, for `weights` [Q, F] and an `excitation` [D, F, S, M]. D may be 1 in any of the tensors."""
    drops = max(len(responses), len(gains), len(excitation))

    def conformed(name: str, values: Tensor) -> Tensor:
        return conform(name, values, (drops, *values.shape[1:]), weights.dtype, weights)

    responses = conformed("responses", responses)
    gains = conformed("the drops' paths", gains)
    _, receivers, paths, antennas, nodes = responses.shape
    streams = excitation.shape[2]
    tones = weights.shape[1]
    excitation = conform("excitation", excitation, (drops, tones, streams, antennas), weights.dtype, weights)
    if choose(backend, responses, excitation, constants=(gains, weights)) == "fused":
        from ..kernels.fused.tones import FusedTones

        return run(FusedTones(weights), responses, gains, excitation).permute(0, 3, 1, 2)
    inputs = (gains, weights.expand(drops, -1, -1), responses, excitation)
    entries = receivers * (paths * nodes + antennas + streams)
    return in_pieces(on_tones, inputs, axes=(3, 2, None, 1), out_axis=1, entries=entries)
