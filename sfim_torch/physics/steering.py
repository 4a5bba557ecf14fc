"""From a surface to the users: plane and spherical waves along each path."""

import math

import torch
from torch import Tensor


def steered(
    gain: Tensor,
    directions: Tensor,
    xz: Tensor,
    offset: Tensor | None = None,
    curvature: Tensor | None = None,
    frequency_ratio: float = 1.0,
) -> Tensor:
    """[D, K, N]: Σ_paths gain · exp(j2π r·u), for `gain` [D, K, I] and r from `xz` [N, 2] and `offset` [D, N].

    With a `curvature` [D, K, I] of 1/R, each is the spherical wave (R/d) · exp(j2π(d − R)), where d = |r + R·u|.
    """
    ux, uy, uz = directions[..., None].unbind(-2)
    gain = gain[..., None]
    turns = ux * xz[:, 0] + uz * xz[:, 1]
    square = xz.square().sum(1)
    if offset is not None:
        y = offset[:, None, None, :]
        turns = turns + uy * y
        square = square + y * y
    if curvature is not None:
        excess = 2 * turns + curvature[..., None] * square  # (d² − R²)/R, which does not cancel
        stretch = (1 + curvature[..., None] * excess).sqrt()
        turns = excess / (1 + stretch)
        gain = gain / stretch
    angle = 2 * math.pi * frequency_ratio * turns
    return (gain * torch.complex(angle.cos(), angle.sin())).sum(2)


def channel_matrix(ratio: float, atom_xz: Tensor, paths: Tensor, fixed: Tensor | None, offset: Tensor | None) -> Tensor:
    """H, [D, K, N], from the tensors of a `UserChannel`. It builds [D, K, I, N] on the way.

    `atom_xz` is [D, N, 2], the same in each drop.
    """
    gain = torch.complex(paths[..., 0], paths[..., 1])
    curvature = paths[..., 5] if paths.shape[3] > 5 else None
    h = steered(gain, paths[..., 2:5], atom_xz[0], offset, curvature, ratio)
    return h if fixed is None else h + fixed


def field_at_users(
    ratio: float, atom_xz: Tensor, paths: Tensor, fixed: Tensor | None, field: Tensor, offset: Tensor | None
) -> Tensor:
    """H · fieldᵀ, [D, K, S]."""
    return channel_matrix(ratio, atom_xz, paths, fixed, offset) @ field.mT
