"""`adam_kernels` on contiguous CPU parameters, whose gradients have their shape and precision."""

from array import array
from collections.abc import Sequence

from torch import Tensor
from torch.autograd.graph import increment_version

from ..kernels import dense
from . import adam_kernels
from .threads import launch

Tensors = Sequence[Tensor]


def adam_update(
    parameters: Tensors, grads: Tensors, means: Tensors, squares: Tensors, step: float, constants: array
) -> None:
    integers, held = [constants.buffer_info()[0]], list(map(dense, grads))
    for tensors in zip(parameters, held, means, squares, strict=True):
        integers += tensors[0].numel(), *map(Tensor.data_ptr, tensors)
    launch((adam_kernels.block, 2 * integers[1], integers, (step, 0)), held[0].dtype, len(parameters))
    increment_version(parameters)


def sphere_update(
    weights: Tensor, grad: Tensor, means: Tensor, squares: Tensor, step: float, constants: array, signed: bool
) -> None:
    """`squares` has one number for each drop."""
    drops, held = weights.shape[0], (weights, dense(grad), means, squares)
    integers = (constants.buffer_info()[0], size := weights.numel() // drops, *map(Tensor.data_ptr, held), signed)
    launch((adam_kernels.on_sphere, 16 * size, integers, (step, 0)), weights.dtype, drops)
    increment_version(weights)
