"""From the last layer to the users."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..drops.drops import Drops
from ..exceptions import require
from ..geometry import Geometry, direction, steered
from .backends import Backend, choose, conform
from .kernels import plain, run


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
        """Whether it needs a gradient, which only plain autograd gives."""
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

    def by_path(self) -> tuple[Self, Tensor]:
        """Each path as a receiver of its own with gain 1, and their `tones`. `fixed` counts as one more path."""
        assert self.tones is not None
        shapes, tones, fixed = self.paths[..., 2:], self.tones, self.fixed
        paths = pad(pad(shapes, (1, 0)), (1, 0), value=1)
        if fixed is not None:
            paths, tones = pad(paths, (0, 0, 0, 1)), pad(tones, (0, 0, 0, 1), value=1)
            fixed = pad(fixed[:, :, None], (0, 0, shapes.shape[2], 0)).flatten(1, 2)
        return replace(self, paths=paths.flatten(1, 2)[:, :, None], fixed=fixed, tones=None), tones

    def matrix(self, offset: Tensor | None = None, frequency_ratio: float = 1.0) -> Tensor:
        """H, [D, K, N] complex, for last-layer offsets [D, N] in wavelengths, at this multiple of the carrier."""
        gain = torch.complex(self.paths[..., 0], self.paths[..., 1])
        curvature = self.paths[..., 5] if self.paths.shape[3] > 5 else None
        h = steered(gain, self.paths[..., 2:5], self.atom_xz, offset, curvature, frequency_ratio)
        return h if self.fixed is None else h + self.fixed

    def require_paths(self) -> None:
        require(
            not self.explicit,
            "an explicit channel has no angles, so it serves only a last layer that cannot move: "
            "use architecture=rsim, or a list of layers that ends in rigid",
        )

    def sampled(self, offset: Tensor, backend: Backend = "auto") -> Tensor:
        """`matrix`, where no gradient is needed."""
        if choose(backend, offset) != "fused":
            return self.matrix(offset)
        from .fused.functions import channel_matrix

        return plain(channel_matrix, *self._conformed(max(len(offset), len(self)), offset, offset))

    def receive(
        self, field: Tensor, offset: Tensor | None, backend: Backend = "auto", frequency_ratio: float = 1.0
    ) -> Tensor:
        """[D, K, S]: what each user receives of each stream of `field` [D, S, N]."""
        drops, atoms, real = max(field.shape[0], len(self)), self.atom_xz.shape[0], self.atom_xz.dtype
        field = conform("field", field, (drops, field.shape[1], atoms), real.to_complex(), self.atom_xz)
        atom_xz, paths, fixed, offset = self._conformed(drops, offset, field)
        if choose(backend, field) != "fused" or self.learnable:
            return self.matrix(offset, frequency_ratio) @ field.mT
        from .fused.functions import FusedReception

        return run(FusedReception(frequency_ratio), atom_xz, paths, fixed, field, offset)

    def _conformed(self, drops: int, offset: Tensor | None, like: Tensor) -> tuple[Tensor | None, ...]:
        """(positions, paths, fixed, offset), each with a row for each of `drops` drops."""
        atoms, real, fixed = self.atom_xz.shape[0], self.atom_xz.dtype, self.fixed
        paths = conform("the drops' paths", self.paths, (drops, *self.paths.shape[1:]), real, like)
        if offset is not None:
            self.require_paths()
            offset = conform("offset", offset, (drops, atoms), real, like)
        if fixed is not None:
            fixed = conform("channel", fixed, (drops, paths.shape[1], atoms), real.to_complex(), like)
        return self.atom_xz.expand(drops, -1, -1), paths, fixed, offset
