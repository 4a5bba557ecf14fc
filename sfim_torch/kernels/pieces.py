"""Plain PyTorch in bounded memory: work is cut into pieces, and each is computed again for its gradient."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

_CPU_ENTRIES = 2**18
_ACCELERATOR_ENTRIES = 2**24


def piece_entries(device: torch.device) -> int:
    """How many numbers the largest temporary of one piece may hold."""
    return _CPU_ENTRIES if device.type == "cpu" else _ACCELERATOR_ENTRIES


def _pullback(ctx: Any, wanted: Sequence[bool]) -> tuple[Tensor, Callable[[Tensor], tuple[Tensor, ...]]]:
    inputs = ctx.saved_tensors

    def varied(*free: Tensor) -> Tensor:
        values = iter(free)
        return ctx.function(*(next(values) if wants else x for wants, x in zip(wanted, inputs, strict=True)))

    return torch.func.vjp(varied, *(x for wants, x in zip(wanted, inputs, strict=True) if wants))[:2]


class _Recomputed(torch.autograd.Function):
    """What `torch.utils.checkpoint` does, in a form that also works under `torch.func`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> Tensor:
        return arguments[0](*arguments[1:])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.function = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        grads = iter(_pullback(ctx, ctx.needs_input_grad[1:])[1](grad))
        return tuple(next(grads) if needed else None for needed in ctx.needs_input_grad)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> Tensor:
        out, pull = _pullback(ctx, [tangent is not None for tangent in tangents])
        push = torch.func.vjp(pull, torch.zeros_like(out))[1]
        return push(tuple(tangent for tangent in tangents if tangent is not None))[0]


def in_pieces(
    function: Callable[..., Tensor],
    inputs: Sequence[Tensor | None],
    axes: Sequence[int | None],
    out_axis: int | None,
    entries: int,
) -> Tensor:
    """`function(*inputs)`, with derivatives of every order, keeping none of its temporaries.

    It is cut along the drops, which are the first axis of every tensor, and along one more axis.

    Args:
        axes: where each input has that axis; None if it has not. The first input has it.
        out_axis: where the output has it; None if the output is a sum over it.
        entries: of the largest temporary, for one drop and one place on that axis.
    """
    first = inputs[0]
    axis = axes[0]
    assert first is not None and axis is not None
    room = max(1, piece_entries(first.device) // max(1, entries))
    width = min(room, first.shape[axis])

    def cut(values: Sequence[Tensor | None], size: int, along: Sequence[int | None]) -> list[Sequence[Tensor | None]]:
        parts = [None if x is None or dim is None else x.split(size, dim) for x, dim in zip(values, along, strict=True)]
        return [
            [x if part is None else part[index] for x, part in zip(values, parts, strict=True)]
            for index in range(len(parts[0] or ()))
        ]

    rows = []
    for drops in cut(inputs, room // width, [0] * len(inputs)):
        parts = [_Recomputed.apply(function, *piece) for piece in cut(drops, width, axes)]
        rows.append(sum(parts[1:], parts[0]) if out_axis is None else torch.cat(parts, out_axis))
    return torch.cat(rows)
