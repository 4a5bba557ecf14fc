"""A pass through a stock model, prepared once and repeated on the same tensors.

For a few drops, Python's calls and autograd's nodes cost several times what the physics does.
"""

from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor, nn

from ..drops.prepared import PreparedDrops

if TYPE_CHECKING:
    from ..kernels.fused.cascade import CascadeInputs, FusedCascade
    from ..link.link import Link


class Replay:
    """A call gives the base station's field at its receivers, and a backward pass its gradients by the variables.

    Both are good until the next call, which overwrites them. Between two calls nothing may change but the values in the
    tensors that the model held, so no code of a user's that can change the model may run there.
    """

    @classmethod
    def of(cls, link: "Link", drops: PreparedDrops) -> Self | None:
        """For the tensors that a link holds which `can_replay` allows; None if it needs more than one CPU kernel."""
        cascade = link.band.as_cascade(link.base, link.channels(drops).base, link.sender().detach())
        if cascade is None:
            return None
        from ..kernels.fused.cascade import CascadeInputs

        inputs = CascadeInputs.from_flat(cascade.tensors)
        for values in (*inputs.phases, *inputs.offsets):
            # One that was computed from a parameter, as a shifting layer's is, would not follow the steps.
            if values is not None and not (isinstance(values, nn.Parameter) and values.is_contiguous()):
                return None
        return cls(cascade.kernel, inputs, link)

    @torch.no_grad()
    def __init__(self, kernel: "FusedCascade", inputs: "CascadeInputs", link: "Link") -> None:
        sender = link.sender
        self._weights = sender.weights.detach()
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

    def __call__(self) -> Tensor:
        self._fed_weights.copy_(self._weights)
        self._forward.chain()
        amplitudes = self._forward.received.detach().requires_grad_()
        amplitudes.register_hook(self._pull)
        return amplitudes

    def _pull(self, by_amplitudes: Tensor) -> None:
        self._by_received.copy_(by_amplitudes)
        self._backward.sums.zero_()
        self._backward.chain()
        for parameter, grad in self._grads:  # an objective that asks for the variables has left a gradient of its own
            parameter.grad = grad if parameter.grad is None else parameter.grad + grad
