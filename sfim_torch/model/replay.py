"""A pass through a link that its user has not changed, prepared once and repeated on the same tensors.

For a few drops, Python's calls and autograd's nodes cost several times what the physics does.
"""

from typing import Self

import torch
from torch import Tensor, nn

from ..physics.cascade import Cascade
from ..physics.channel import UserChannel
from .downlink import Downlink
from .hooks import is_hooked
from .layer import Layer
from .reception import Reception
from .stack import Stack
from .transmitter import DigitalPrecoder, PowerAllocation, Transmitter

_STOCK = {Downlink, Stack, Layer, nn.ModuleList, PowerAllocation, DigitalPrecoder}


def _is_stock(module: nn.Module) -> bool:
    replaced = any(callable(value) for name, value in vars(module).items() if hasattr(type(module), name))
    return type(module) in _STOCK and not replaced and not is_hooked(module)


class Replay:
    """Called in place of `model.reception`, it gives the same values, and a backward pass the same gradients.

    They replace the `grad` of the tensors that the model held, and do not add to it. A `Reception` and those
    gradients are good until the next call, which overwrites them. `power_w` has no gradient.
    """

    @classmethod
    def of(cls, model: Downlink, channel: UserChannel) -> Self | None:
        """For the tensors that `model` holds within their limits; None if the link needs more than one CPU kernel."""
        if model.band or model.sensing or not all(map(_is_stock, model.modules())):
            return None
        cascade = model.stack.as_fused_cascade(channel, model.transmitter().detach().clone())
        changing = () if cascade is None else (x for x in cascade.inputs[4:] if x is not None)
        if cascade is None or not all(isinstance(x, nn.Parameter) and x.is_contiguous() for x in changing):
            return None
        return cls(cascade, model.transmitter, model.max_power_w)

    @torch.no_grad()
    def __init__(self, cascade: Cascade, transmitter: Transmitter, max_power_w: float) -> None:
        (kernel, inputs), weights = cascade, transmitter.weights
        self._weights, self._fed = weights.detach(), transmitter.weights_in(inputs[3])
        self._power_w = lambda: max_power_w * transmitter.shares(weights.detach())
        self._forward, (self._received, fields) = kernel.forward_chain(*inputs)
        self._by_received, needs = torch.empty_like(self._received), [x is not None and x.requires_grad for x in inputs]
        self._backward, grads = kernel.backward_chain(needs, self._by_received, fields, *inputs)
        self._last = (grads[-1], grads[4]) if needs[4] else None  # those offsets move a hop and the users' channel
        pairs = [(weights, transmitter.weights_in(grads[3])), *zip(inputs[5:], grads[5:], strict=True)]
        self._grads = [(x, grad) for x, grad in pairs if x is not None and x.requires_grad]
        # These aliases keep the memory alive, and its address taken, if a callback gives a parameter other memory.
        self._aliases = [(x, x.detach()) for x, _ in pairs if x is not None]

    def is_current(self) -> bool:
        """Whether the tensors are still where they were."""
        return all(x.data_ptr() == alias.data_ptr() for x, alias in self._aliases)

    def __call__(self) -> Reception:
        self._fed.copy_(self._weights)
        self._forward()
        received = self._received.detach().requires_grad_()
        received.register_hook(self._pull)
        return Reception(received, self._power_w, backend="fused")

    def _pull(self, by_received: Tensor) -> None:
        self._by_received.copy_(by_received)
        self._backward()
        if self._last:
            self._last[0].add_(self._last[1])
        for parameter, grad in self._grads:
            parameter.grad = grad
