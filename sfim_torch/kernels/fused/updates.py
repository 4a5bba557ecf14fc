"""`adam_kernels` on contiguous CPU parameters, whose gradients have their shape and precision."""

from array import array
from collections.abc import Sequence

from torch import Tensor
from torch.autograd.graph import increment_version

from ..adam import require_alike
from ..autograd import dense
from . import adam_kernels
from .threads import Job, launch

Tensors = Sequence[Tensor]


def adam_update(
    parameters: Tensors, grads: Tensors, means: Tensors, squares: Tensors, step: float, constants: array
) -> None:
    integers = [constants.buffer_info()[0]]
    held = list(map(dense, grads))
    for tensors in zip(parameters, held, means, squares, strict=True):
        require_alike(*tensors)
        integers += tensors[0].numel(), *map(Tensor.data_ptr, tensors)
    launch(Job(adam_kernels.block, 2 * parameters[0].numel(), integers, (step,)), held[0].dtype, len(parameters))
    increment_version(parameters)


def sphere_update(
    weights: Tensor, grad: Tensor, means: Tensor, squares: Tensor, step: float, constants: array, signed: bool
) -> None:
    """`squares` has one number for each drop."""
    drops = weights.shape[0]
    held = (weights, dense(grad), means, squares)
    require_alike(weights, held[1], means)
    integers = (constants.buffer_info()[0], size := weights.numel() // drops, *map(Tensor.data_ptr, held), signed)
    launch(Job(adam_kernels.on_sphere, 16 * size, integers, (step,)), weights.dtype, drops)
    increment_version(weights)
