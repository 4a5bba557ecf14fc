"""Which implementation computes a hop or a reception."""

from typing import Literal, get_args

import torch
from torch import Tensor

from ..exceptions import SfimError, require

Backend = Literal["auto", "fused", "batched", "reference"]
_BACKENDS = get_args(Backend)


def choose(backend: Backend, field: Tensor) -> Backend:
    """Resolve `auto`: the fused kernel for ordinary CPU tensors, batched PyTorch for all others."""
    if backend not in _BACKENDS:
        raise SfimError(f"backend must be one of {_BACKENDS}, not {backend!r}")
    fusable = field.is_cpu and type(field) in (Tensor, torch.nn.Parameter)
    if backend == "fused" and not fusable:
        raise SfimError(f"backend 'fused' runs on the CPU only, not on {field.device}")
    if backend == "auto":
        return "fused" if fusable else "batched"
    return backend


def conform(name: str, tensor: Tensor, shape: tuple[int, ...], dtype: torch.dtype, like: Tensor) -> Tensor:
    """`tensor` with a leading axis of 1 expanded to `shape`. The kernels read raw memory, so all else is refused."""
    if tensor.dtype != dtype or tensor.device != like.device:
        raise SfimError(f"{name} is {tensor.dtype} on {tensor.device}; expected {dtype} on {like.device}")
    if tensor.shape == shape:
        return tensor
    require(tensor.shape == (1, *shape[1:]), f"{name} has shape {list(tensor.shape)}; expected {list(shape)}")
    return tensor.expand(shape)
