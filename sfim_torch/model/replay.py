"""A pass through a stock model, prepared once and repeated on the same tensors.

For a few drops, Python's calls and autograd's nodes cost several times what the physics does.
"""

from functools import partial
from typing import Self

import torch
from torch import Tensor, nn

from ..operators.cascade import Cascade
from ..shortcuts import is_stock
from .link import Link
from .module import LinkModule
from .prepared import PreparedDrops
from .reception import Reception, reception_of


class Replay:
    """Called in place of `observe`, it gives the same values, and a backward pass the same gradients.

    They replace the `grad` of the tensors that the model held, and do not add to it. A `Reception` and those
    gradients are good until the next call, which overwrites them. `power_w` has no gradient. Between two calls
    nothing may change but the values in those tensors, so no code of a user's that can reach the model may run there.
    """

    @classmethod
    def of(cls, model: LinkModule, drops: PreparedDrops) -> Self | None:
        """For the tensors that `model` holds; None if the link needs more than one CPU kernel."""
        if not is_stock(model):
            return None
        link = model.as_link()
        if (cascade := link.as_cascade(drops)) is None:
            return None
        inputs = cascade.inputs
        for values in (*inputs.phases, *inputs.offsets):
            # One that was computed from a parameter, as a shifting layer's is, would not follow the steps.
            if values is not None and not (isinstance(values, nn.Parameter) and values.is_contiguous()):
                return None
        return cls(cascade, link)

    @torch.no_grad()
    def __init__(self, cascade: Cascade, link: Link) -> None:
        kernel = cascade.kernel
        inputs = cascade.inputs
        sender = link.sender
        self._link = link
        self._weights = sender.weights.detach()
        self._power_w = partial(link.power_w, self._weights)
        inputs = inputs._replace(excitation=kernel.read_in_place(inputs.excitation))
        self._fed_weights = sender.weights_in(link.band.as_users_see(inputs.excitation))
        self._forward = kernel.forward_launch(inputs)
        self._by_received = kernel.read_in_place(self._forward.received)
        needs = inputs.from_flat([x is not None and x.requires_grad for x in inputs.flat()])
        self._backward = kernel.backward_launch(inputs, needs, self._by_received, self._forward.fields)
        grads = self._backward.grads
        tensors = (sender.weights, *inputs.phases, *inputs.offsets)
        by_weights = sender.weights_in(link.band.as_users_see(grads.excitation))
        pairs = zip(tensors, (by_weights, *grads.phases, *grads.offsets), strict=True)
        self._grads = [(x, grad) for x, grad in pairs if x is not None and x.requires_grad]
        # These aliases keep the memory alive, and its address taken, if a parameter is given other memory.
        self._aliases = [(x, x.detach()) for x in tensors if x is not None]

    def is_current(self) -> bool:
        """Whether the tensors are still where they were."""
        return all(x.data_ptr() == alias.data_ptr() for x, alias in self._aliases)

    def __call__(self) -> Reception:
        self._fed_weights.copy_(self._weights)
        self._forward.chain()
        amplitudes = self._forward.received.detach().requires_grad_()
        amplitudes.register_hook(self._pull)
        return reception_of(self._link, self._link.signals_from(amplitudes), self._power_w, "auto")

    def _pull(self, by_amplitudes: Tensor) -> None:
        self._by_received.copy_(by_amplitudes)
        self._backward.sums.zero_()
        self._backward.chain()
        for parameter, grad in self._grads:
            parameter.grad = grad
