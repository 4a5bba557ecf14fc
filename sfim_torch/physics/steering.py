"""The users' channel in PyTorch, on the tensors of a `UserChannel`."""

from functools import partial

import torch
from torch import Tensor

from ..geometry import steered
from .pieces import in_pieces


def channel_matrix(ratio: float, atom_xz: Tensor, paths: Tensor, fixed: Tensor | None, offset: Tensor | None) -> Tensor:
    """H, [D, K, N]. `atom_xz` is [D, N, 2], the same in each drop. It builds [D, K, I, N] on the way."""
    gain, curvature = torch.complex(paths[..., 0], paths[..., 1]), paths[..., 5] if paths.shape[3] > 5 else None
    h = steered(gain, paths[..., 2:5], atom_xz[0], offset, curvature, ratio)
    return h if fixed is None else h + fixed


def reception(
    ratio: float, atom_xz: Tensor, paths: Tensor, fixed: Tensor | None, field: Tensor, offset: Tensor | None
) -> Tensor:
    """H · fieldᵀ, [D, K, S]."""
    return channel_matrix(ratio, atom_xz, paths, fixed, offset) @ field.mT


def _entries(paths: Tensor) -> int:
    return paths.shape[1] * max(1, paths.shape[2])


def batched_matrix(atom_xz: Tensor, paths: Tensor, fixed: Tensor | None, offset: Tensor) -> Tensor:
    """`channel_matrix` on the carrier, in bounded memory."""
    inputs = (atom_xz, paths, fixed, offset)
    return in_pieces(partial(channel_matrix, 1.0), inputs, (1, None, 2, 1), 2, _entries(paths))


def batched_reception(
    ratio: float, atom_xz: Tensor, paths: Tensor, fixed: Tensor | None, field: Tensor, offset: Tensor | None
) -> Tensor:
    """`reception` in bounded memory."""
    inputs = (atom_xz, paths, fixed, field, offset)
    return in_pieces(partial(reception, ratio), inputs, (1, None, 2, 2, 1), None, _entries(paths))
