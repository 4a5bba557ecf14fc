"""A stack at several frequencies: a call for each, or one kernel for all."""

import torch
from torch import Tensor

from ..batches import slices
from ..operators.cascade import Cascade, Tones
from ..operators.channel import UserChannel
from ..shortcuts import is_stock
from .impairments import Perturbation
from .stack import Stack
from .tuning import tuned

_NUMBERS_AT_ONCE = 2**22  # in the fields and the rigid hops' matrices of one launch


def on_each_tone(
    stack: Stack, channel: UserChannel, excitation: Tensor, tones: Tones, error: Perturbation | None
) -> Tensor:
    """[D, F, K, S]: what the receivers get on each of the `tones`, for an `excitation` [D, F, S, M]."""
    at_once = len(tones.ratios)
    if not torch.is_grad_enabled():  # nothing is kept for a backward pass, so a few tones at a time need less memory
        rows = max(len(channel), len(excitation), len(stack.surfaces[0].like))
        fields = rows * excitation.shape[2] * sum(surface.size for surface in stack.surfaces)
        at_once = _NUMBERS_AT_ONCE // (fields + stack.pass_cost().matrix_entries)
    groups = zip(excitation.split(max(1, at_once), 1), slices(len(tones.ratios), at_once), strict=True)
    return torch.cat([_on_group(stack, channel, own, tones.part(part), error) for own, part in groups], 1)


def _on_group(
    stack: Stack, channel: UserChannel, excitation: Tensor, tones: Tones, error: Perturbation | None
) -> Tensor:
    if cascade := cascade_on_tones(stack, channel, excitation, tones, error):
        return cascade.received()
    gains = [None] * len(tones.ratios) if tones.gains is None else tones.gains.unbind(3)
    parts = []
    for ratio, own_gains, own in zip(tones.ratios, gains, excitation.unbind(1), strict=True):
        with tuned(ratio):
            parts.append(stack(channel if own_gains is None else channel.with_gains(own_gains), own, error))
    return torch.stack(parts, 1)


def cascade_on_tones(
    stack: Stack, channel: UserChannel, excitation: Tensor, tones: Tones, error: Perturbation | None
) -> Cascade | None:
    """`on_each_tone` as one CPU kernel; None unless that is known to do the same as the calls."""
    if type(stack) is not Stack or not is_stock(stack):
        return None
    stack.check_rows(len(channel))
    if error is not None and error.channel is not None:
        channel = channel.with_error(error.channel)
    return stack.as_cascade(channel, excitation, tones, error)
