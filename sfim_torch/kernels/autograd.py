"""Computations with an analytic gradient, made to work under autograd and `torch.func`.

A kernel is given plain tensors, even inside `grad` or `vmap`, so it may read their memory.
"""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn, Protocol

import torch
from torch import Tensor

from ..exceptions import SfimError
from ..shortcuts import is_transformed


class Kernel(Protocol):
    """Every input that is not None, and every output, has the drops along its first axis.

    A kernel must not be a tuple, or `torch.func` would wrap the tensors that it holds.
    """

    @property
    def forward(self) -> Callable[..., Tensor | tuple[Tensor, ...]]:
        """(*inputs) → the output; or the output and further tensors, which `backward` gets right after it."""

    @property
    def backward(self) -> Callable[..., Sequence[Tensor | None]]:
        """(which inputs need a gradient, the output's gradient, the output, *inputs) → the inputs' gradients."""


def all_dense(*tensors: Tensor | None) -> list[Any]:
    """`tensors` as a kernel can read them: contiguous, and with no pending conjugation or negation."""
    readable = []
    for tensor in tensors:
        if tensor is not None and (not tensor.is_contiguous() or tensor.is_conj() or tensor.is_neg()):
            tensor = tensor.clone(memory_format=torch.contiguous_format)
        readable.append(tensor)
    return readable


def _refuse(ctx: Any, *_: Any) -> NoReturn:
    raise SfimError("second derivatives and forward-mode derivatives need backend='reference'")


def _folded(function: Any, size: int, dims: Sequence[Any], work: Any, inputs: Sequence[Any]) -> tuple[Any, int]:
    """The rule for `vmap`: its axis of length `size` becomes more drops."""

    def fold(x: Tensor, dim: int | None) -> Tensor:
        return (x.expand(size, *x.shape) if dim is None else x.movedim(dim, 0)).flatten(0, 1)

    def unfold(x: Tensor | None) -> Tensor | None:
        return None if x is None else x.unflatten(0, (size, -1))

    out = function.apply(work, *(None if x is None else fold(x, dim) for x, dim in zip(inputs, dims[1:], strict=True)))
    return tuple(map(unfold, out)) if isinstance(out, tuple) else unfold(out), 0


class _Plain(torch.autograd.Function):
    """`work(*inputs)` outside every transform. It has no derivative of its own."""

    @staticmethod
    def forward(*arguments: Any) -> Any:
        return arguments[0](*arguments[1:])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: Sequence[Any], work: Any, *inputs: Any) -> Any:
        return _folded(_Plain, info.batch_size, dims, work, inputs)

    backward = jvp = staticmethod(_refuse)


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(*arguments: Any) -> Any:
        return arguments[0].forward(*arguments[1:])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.kernel = inputs[0]
        outputs = output if isinstance(output, tuple) else (output,)
        if outputs[1:]:
            ctx.mark_non_differentiable(*outputs[1:])
            ctx.set_materialize_grads(False)
        ctx.save_for_backward(*outputs, *inputs[1:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, *_: None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return (None,) * len(ctx.needs_input_grad)
        needs = ctx.needs_input_grad[1:]
        saved = ctx.saved_tensors
        work = partial(ctx.kernel.backward, needs)
        if torch.is_grad_enabled() or is_transformed(grad) or is_transformed(saved[0]):
            work = partial(_Plain.apply, work)
        grads = work(grad, *saved)
        for needed, given in zip(needs, grads, strict=True):
            if needed and given is None:  # autograd would take it for 0
                raise SfimError("a kernel does not give this gradient; backend='reference' does")
        return None, *grads

    @staticmethod
    def vmap(info: Any, dims: Sequence[Any], kernel: Kernel, *inputs: Any) -> Any:
        return _folded(_Differentiable, info.batch_size, dims, kernel, inputs)

    jvp = staticmethod(_refuse)


_forward: Any
for _forward in (_Plain.forward, _Differentiable.forward):  # `apply` would work the signature out in every call
    _forward.__signature__ = inspect.signature(_forward)


class _Eager(torch.autograd.Function):
    """`_Differentiable` in the form that `torch.func` refuses, which takes half as long to call."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Any:
        _Differentiable.setup_context(ctx, arguments, output := arguments[0].forward(*arguments[1:]))
        return output

    backward = staticmethod(_Differentiable.backward)
    jvp = staticmethod(_refuse)


_transforming = getattr(vars(torch)["_C"], "_are_functorch_transforms_active", lambda: True)


def run(kernel: Kernel, *inputs: Tensor | None) -> Tensor:
    """The output of `kernel`, differentiable once."""
    if torch.compiler.is_compiling():  # a tracer must not follow raw addresses
        return torch.compiler.disable(_applied)(kernel, *inputs)
    return _applied(kernel, *inputs)


def _applied(kernel: Kernel, *inputs: Tensor | None) -> Tensor:
    out = (_Differentiable if _transforming() else _Eager).apply(kernel, *inputs)
    return out[0] if isinstance(out, tuple) else out


def plain(work: Callable[..., Tensor], *inputs: Tensor | None) -> Tensor:
    """`work(*inputs)`, which gets plain tensors as a kernel does, and has no derivative."""
    return _Plain.apply(work, *inputs)
