"""From the last layer to the users."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..drops.drops import Drops
from ..exceptions import require
from ..geometry import Geometry, direction
from .backends import Backend, choose, conform
from .kernels import plain, run
from .steering import batched_matrix, batched_reception, channel_matrix, reception


@dataclass(frozen=True, eq=False, repr=False)
class UserChannel:
    """Drops made ready for one surface, device and precision.

    h[n] = fixed[n] + Σ_paths gain · exp(j2π (x_n, offset_n, z_n)·u), or the like for spherical waves.

    Attributes:
        atom_xz: [N, 2] wavelengths from atom 0.
        paths: [D, K, I, 5], gain (re, im) and u. For spherical waves a sixth number is 1/distance in wavelengths.
        fixed: [D, K, N] complex, or None.
        tones: [D, K, I, F] complex, each path's gain on each subcarrier; None if there is only the carrier.
        explicit: whether the users are known only by `fixed`, and so only at a flat layer.
    """

    atom_xz: Tensor
    paths: Tensor
    fixed: Tensor | None = None
    tones: Tensor | None = None
    explicit: bool = False

    @classmethod
    def of(cls, drops: Drops, geometry: Geometry, like: Tensor, scale: float = 1.0, near_field: bool = False) -> Self:
        """The channel of `drops` times `scale`, with the device and precision of the real tensor `like`."""
        xz = (geometry.atom_xz - geometry.atom_xz[0]).to(like.device, like.dtype)
        curvature = [drops.curvature(geometry)[..., None]] if near_field else []
        if drops.gain is not None and drops.azimuth is not None and drops.zenith is not None:
            parts = [torch.view_as_real(drops.gain * scale), direction(drops.azimuth, drops.zenith), *curvature]
            return cls(xz, torch.cat(parts, -1).to(like.device, like.dtype))
        fixed = (drops.explicit(len(xz)) * scale).to(like.device, like.dtype.to_complex())
        return cls(xz, like.new_zeros(len(drops), drops.users, 0, 5), fixed, explicit=True)

    def __len__(self) -> int:
        return self.paths.shape[0]

    def __repr__(self) -> str:
        return f"UserChannel(drops={len(self)}, users={self.paths.shape[1]}, atoms={len(self.atom_xz)})"

    @property
    def learnable(self) -> bool:
        """Whether it needs a gradient, which the compiled kernels do not give."""
        return any(part is not None and part.requires_grad for part in (self.paths, self.fixed, self.tones))

    def take(self, rows: Tensor) -> Self:
        fixed, tones = (None if part is None else part[rows] for part in (self.fixed, self.tones))
        return replace(self, paths=self.paths[rows], fixed=fixed, tones=tones)

    def with_error(self, error: Tensor) -> Self:
        """Add `error` [D or 1, K, N], given relative to each user's root-mean-square channel per atom."""
        power = self.paths[..., :2].square().sum((-1, -2))
        if self.fixed is not None:
            power = power + torch.view_as_real(self.fixed).square().sum(-1).mean(-1)
        error = pad(error, (0, 0, 0, power.shape[1] - error.shape[1])) * power.sqrt()[..., None]  # targets have none
        paths = self.paths.expand(len(error), -1, -1, -1)
        return replace(self, paths=paths, fixed=error if self.fixed is None else self.fixed + error)

    def with_targets(self, directions: Tensor) -> Self:
        """With one more receiver for each of `directions` [T, 3], whose single path is a plane wave of gain 1."""
        (_, users, count, width), targets = self.paths.shape, len(directions)
        room = (0, 0, 0, max(0, 1 - count), 0, targets)
        paths, tones = pad(self.paths, room), None if self.tones is None else pad(self.tones, room)
        paths[:, users:, 0] = pad(directions.to(paths), (2, width - 5))
        paths[:, users:, 0, 0] = 1
        if tones is not None:
            tones[:, users:, 0] = 1
        fixed = None if self.fixed is None else pad(self.fixed, (0, 0, 0, targets))
        return replace(self, paths=paths, fixed=fixed, tones=tones)

    def with_tones(self, delays: Tensor | None, detuning_hz: Tensor) -> Self:
        """For subcarriers that lie `detuning_hz` [F] off the carrier. `delays` [D, K, I] are in seconds, in float64."""
        re, im = self.paths[..., :2, None].unbind(-2)
        turns = (
            detuning_hz.new_zeros(len(detuning_hz)) if delays is None else delays[..., None] * detuning_hz.to(delays)
        )
        angle = (2 * math.pi * (turns - turns.round())).to(re)
        cosine, sine = angle.cos(), angle.sin()
        return replace(self, tones=torch.complex(re * cosine - im * sine, re * sine + im * cosine))

    def on_tone(self, index: int) -> Self:
        assert self.tones is not None
        paths = torch.cat([torch.view_as_real(self.tones[..., index]), self.paths[..., 2:]], -1)
        return replace(self, paths=paths, tones=None)

    def by_path(self) -> tuple["UserChannel", Tensor]:
        """Each path as a receiver of its own with gain 1, and their `tones`. `fixed` counts as one more path."""
        assert self.tones is not None
        paths = pad(pad(self.paths[..., 2:], (1, 0)), (1, 0), value=1).flatten(1, 2)[:, :, None]
        if self.fixed is None:
            return UserChannel(self.atom_xz, paths), self.tones
        return _ByPath(self.atom_xz, paths, self.fixed, explicit=self.explicit), pad(self.tones, (0, 0, 0, 1), value=1)

    def matrix(self, offset: Tensor | None = None, frequency_ratio: float = 1.0) -> Tensor:
        """H, [D, K, N] complex, for last-layer offsets [D, N] in wavelengths, at this multiple of the carrier."""
        return channel_matrix(frequency_ratio, self.atom_xz[None], self.paths, self.fixed, offset)

    def require_paths(self) -> None:
        require(
            not self.explicit,
            "an explicit channel has no angles, so it serves only a last layer that cannot move: "
            "use architecture=rsim, or a list of layers that ends in rigid",
        )

    def sampled(self, offset: Tensor, backend: Backend = "auto") -> Tensor:
        """`matrix`, where no gradient is needed."""
        inputs = self.conformed(max(len(offset), len(self)), offset, offset)
        if choose(backend, offset) != "fused":
            return batched_matrix(*inputs)
        from .fused.functions import fused_matrix

        return plain(fused_matrix, *inputs)

    def receive(
        self, field: Tensor, offset: Tensor | None, backend: Backend = "auto", frequency_ratio: float = 1.0
    ) -> Tensor:
        """[D, K, S]: what each user receives of each stream of `field` [D, S, N]."""
        drops, atoms, real = max(field.shape[0], len(self)), self.atom_xz.shape[0], self.atom_xz.dtype
        field = conform("field", field, (drops, field.shape[1], atoms), real.to_complex(), self.atom_xz)
        atom_xz, paths, fixed, offset = self.conformed(drops, offset, field)
        inputs, backend = (atom_xz, paths, fixed, field, offset), choose(backend, field)
        if backend == "reference":
            return reception(frequency_ratio, *inputs)
        if backend == "batched" or self.learnable:
            return batched_reception(frequency_ratio, *inputs)
        if backend == "triton":
            from .gpu.functions import TritonReception

            return run(TritonReception(frequency_ratio), *inputs)
        from .fused.functions import FusedReception

        return run(FusedReception(frequency_ratio), *inputs)

    def conformed(self, drops: int, offset: Tensor | None, like: Tensor) -> tuple[Any, ...]:
        """(positions, paths, fixed, offset), each with a row for each of `drops` drops."""
        atoms, real, fixed = self.atom_xz.shape[0], self.atom_xz.dtype, self.fixed
        paths = conform("the drops' paths", self.paths, (drops, *self.paths.shape[1:]), real, like)
        if offset is not None:
            self.require_paths()
            offset = conform("offset", offset, (drops, atoms), real, like)
        if fixed is not None:
            fixed = conform("channel", fixed, (drops, paths.shape[1], atoms), real.to_complex(), like)
        return self.atom_xz.expand(drops, -1, -1), paths, fixed, offset


class _ByPath(UserChannel):
    """Receivers of one path each, and after each user's paths one more: its `fixed` [D, K, N]."""

    def receive(
        self, field: Tensor, offset: Tensor | None, backend: Backend = "auto", frequency_ratio: float = 1.0
    ) -> Tensor:
        assert self.fixed is not None
        no_paths = self.paths.new_zeros(len(self), users := self.fixed.shape[1], 0, 5)
        parts = [UserChannel(self.atom_xz, self.paths)] if self.paths.shape[1] else []
        parts.append(UserChannel(self.atom_xz, no_paths, self.fixed, explicit=self.explicit))
        heard = [part.receive(field, offset, backend, frequency_ratio).unflatten(1, (users, -1)) for part in parts]
        return torch.cat(heard, 2).flatten(1, 2)
