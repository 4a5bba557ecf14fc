"""Which implementation computes a hop or a result."""

import os
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Literal, get_args

import torch
from torch import Tensor

from ..exceptions import SfimError, require, warn
from ..shortcuts import is_readable, needs_gradient
from .trial import triton_fault

Backend = Literal["auto", "fused", "triton", "batched", "reference"]
_BACKENDS = get_args(Backend)
_AUTOMATIC: dict[str, Backend] = {"cpu": "fused", "cuda": "triton"}


def check_backend(backend: Backend, device_type: str | None = None) -> None:
    """Refuse a backend that does not exist, or that cannot run on this kind of device."""
    if backend not in _BACKENDS:
        raise SfimError(f"backend must be one of {_BACKENDS}, not {backend!r}")
    if device_type is None:
        return
    if backend == "fused":
        require(device_type == "cpu", f"backend 'fused' runs on the CPU only, not on {device_type}")
    if backend == "triton":
        require(
            device_type == "cuda" or (device_type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"),
            f"backend 'triton' runs on CUDA only, not on {device_type}; 'auto' takes what suits the device",
        )
        require(find_spec("triton"), "backend 'triton' needs Triton, which the extra [triton] of this package installs")


def choose(backend: Backend, *inputs: Tensor | None, constants: Sequence[Tensor | None] = ()) -> Backend:
    """The backend that computes with these tensors, of which the first must be present.

    `auto` takes the device's own kernels if they pass their trial. A kernel gives no gradient by `constants`, and
    reads only ordinary tensors; in any other case `batched` takes its place.
    """
    first = inputs[0]
    assert first is not None
    if backend == "auto":
        chosen = _AUTOMATIC.get("cpu" if first.is_cpu else first.device.type, "batched")
    else:
        check_backend(backend, first.device.type)
        chosen = backend
    if chosen in ("batched", "reference"):
        return chosen
    if not (first.numel() and is_readable(*inputs, *constants)) or needs_gradient(*constants):
        return "batched"
    interpreted = backend == "triton" and first.is_cpu
    if chosen == "triton" and not interpreted and (fault := triton_fault(first.device, first.dtype.to_real())):
        message = f"the Triton kernels cannot be used on {first.device} ({fault})"
        require(backend == "auto", f"{message}; backend 'auto' or 'batched' works without them")
        warn(f"{message}; the slower batched backend takes their place")
        return "batched"
    return chosen


def conform(name: str, tensor: Tensor, shape: tuple[int, ...], dtype: torch.dtype, like: Tensor) -> Tensor:
    """`tensor` with a leading axis of 1 expanded to `shape`. The kernels read raw memory, so all else is refused."""
    if tensor.dtype != dtype or tensor.device != like.device:
        raise SfimError(f"{name} is {tensor.dtype} on {tensor.device}; expected {dtype} on {like.device}")
    if tensor.layout != torch.strided:
        raise SfimError(f"{name} must be a dense tensor")
    if tensor.shape == shape:
        return tensor
    require(tensor.shape == (1, *shape[1:]), f"{name} has shape {list(tensor.shape)}; expected {list(shape)}")
    return tensor.expand(shape)
