"""From the last layer to the users."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..drops.drops import Drops
from ..exceptions import require
from ..geometry import direction, steered
from .backends import Backend, choose, conform
from .kernels import plain, run


@dataclass(frozen=True, eq=False, repr=False)
class UserChannel:
    """Drops made ready for one surface, device and precision.

    h[n] = fixed[n] + Σ_paths gain · exp(j2π (x_n, offset_n, z_n)·u)

    Attributes:
        atom_xz: [N, 2] wavelengths from atom 0.
        paths: [D, K, I, 5], gain (re, im) and u. I is 0 for an explicit channel.
        fixed: [D, K, N] complex, or None.
    """

    atom_xz: Tensor
    paths: Tensor
    fixed: Tensor | None = None

    @classmethod
    def of(cls, drops: Drops, atom_xz: Tensor, like: Tensor, scale: float = 1.0) -> Self:
        """The channel of `drops` times `scale`, with the device and precision of the real tensor `like`."""
        xz = (atom_xz - atom_xz[0]).to(like.device, like.dtype)
        if drops.gain is not None and drops.azimuth is not None and drops.zenith is not None:
            parts = [torch.view_as_real(drops.gain * scale), direction(drops.azimuth, drops.zenith)]
            return cls(xz, torch.cat(parts, -1).to(like.device, like.dtype))
        fixed = (drops.explicit(len(xz)) * scale).to(like.device, like.dtype.to_complex())
        return cls(xz, like.new_zeros(len(drops), drops.users, 0, 5), fixed)

    def __len__(self) -> int:
        return self.paths.shape[0]

    def __repr__(self) -> str:
        return f"UserChannel(drops={len(self)}, users={self.paths.shape[1]}, atoms={len(self.atom_xz)})"

    @property
    def learnable(self) -> bool:
        """Whether it needs a gradient, which only plain autograd gives."""
        return self.paths.requires_grad or (self.fixed is not None and self.fixed.requires_grad)

    def take(self, rows: Tensor) -> Self:
        return replace(self, paths=self.paths[rows], fixed=None if self.fixed is None else self.fixed[rows])

    def with_error(self, error: Tensor) -> Self:
        """Add `error` [D or 1, K, N], given relative to each user's root-mean-square channel per atom."""
        power = self.paths[..., :2].square().sum((-1, -2))
        if self.fixed is not None:
            power = power + torch.view_as_real(self.fixed).square().sum(-1).mean(-1)
        error = error * power.sqrt()[..., None]
        paths = self.paths.expand(len(error), -1, -1, -1)
        return replace(self, paths=paths, fixed=error if self.fixed is None else self.fixed + error)

    def matrix(self, offset: Tensor | None = None) -> Tensor:
        """H, [D, K, N] complex, for last-layer offsets [D, N] in wavelengths."""
        gain = torch.complex(self.paths[..., 0], self.paths[..., 1])
        h = steered(gain, self.paths[..., 2:], self.atom_xz, offset)
        return h if self.fixed is None else h + self.fixed

    def require_paths(self) -> None:
        require(
            self.paths.shape[2],
            "an explicit channel has no angles, so it serves only a last layer that cannot move: "
            "use architecture=rsim, or a list of layers that ends in rigid",
        )

    def sampled(self, offset: Tensor, backend: Backend = "auto") -> Tensor:
        """`matrix`, where no gradient is needed."""
        if choose(backend, offset) != "fused":
            return self.matrix(offset)
        from .fused.functions import channel_matrix

        return plain(channel_matrix, *self._conformed(max(len(offset), len(self)), offset, offset))

    def receive(self, field: Tensor, offset: Tensor | None, backend: Backend = "auto") -> Tensor:
        """[D, K, S]: what each user receives of each stream of `field` [D, S, N]."""
        drops, atoms, real = max(field.shape[0], len(self)), self.atom_xz.shape[0], self.atom_xz.dtype
        field = conform("field", field, (drops, field.shape[1], atoms), real.to_complex(), self.atom_xz)
        atom_xz, paths, fixed, offset = self._conformed(drops, offset, field)
        if choose(backend, field) != "fused" or self.learnable:
            return self.matrix(offset) @ field.mT
        from .fused.functions import FusedReception

        return run(FusedReception(), atom_xz, paths, fixed, field, offset)

    def _conformed(self, drops: int, offset: Tensor | None, like: Tensor) -> tuple[Tensor | None, ...]:
        """(positions, paths, fixed, offset), each with a row for each of `drops` drops."""
        atoms, real, fixed = self.atom_xz.shape[0], self.atom_xz.dtype, self.fixed
        paths = conform("the drops' paths", self.paths, (drops, *self.paths.shape[1:3], 5), real, like)
        if offset is not None:
            self.require_paths()
            offset = conform("offset", offset, (drops, atoms), real, like)
        if fixed is not None:
            fixed = conform("channel", fixed, (drops, paths.shape[1], atoms), real.to_complex(), like)
        return self.atom_xz.expand(drops, -1, -1), paths, fixed, offset
