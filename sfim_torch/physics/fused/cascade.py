"""All layers of a stack and the users' channel as one kernel, with one launch in each direction."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..kernels import dense
from . import channel_kernels, hop_kernels
from .functions import FusedHop, FusedReception
from .threads import Chain, Job, address


def _slices(tensor: Tensor) -> range:
    """The address of each slice of `tensor` along its first axis."""
    return range(first := tensor.data_ptr(), first + tensor.nbytes, tensor.nbytes // tensor.shape[0])


@dataclass(slots=True)
class FusedCascade:
    """(the inputs of `reception`, each layer's phase, each one's offsets) → (H · fieldᵀ, the layers' fields).

    The field among the inputs is that on the antennas. A flat layer's offsets are None. No hop may be split into parts.
    """

    hops: Sequence[FusedHop]
    reception: FusedReception

    def _states(self, inputs: Sequence[Any], fields: Tensor) -> list[tuple[int, ...]]:
        """For each hop, the addresses of (field in, phase, source offsets, target offsets, field out)."""
        places, behind, middle = list(map(address, inputs)), _slices(fields), 4 + len(self.hops)
        heights = places[middle:]
        return list(zip((places[2], *behind), places[4:middle], (0, *heights), heights, behind, strict=False))

    def _last(self, loop: Any, xz: Tensor, inputs: Sequence[Any], field: int, *addresses: int) -> Job:
        paths, fixed, fed, offset = inputs[:4]
        given = (address(fixed), field, address(offset), *addresses)
        return self.reception.job(loop, fed.shape[1], xz, paths, *given)

    def forward_chain(self, atom_xz: Tensor, *given: Any) -> tuple[Chain, tuple[Tensor, Tensor]]:
        """The launch, and the tensors that it fills."""
        paths, _, fed, *_ = inputs = list(map(dense, given))
        (drops, streams, _), xz = fed.shape, dense(atom_xz[0])
        fields = fed.new_empty((len(self.hops), drops, streams, atom_xz.shape[1]))
        out, states = fed.new_empty((drops, paths.shape[1], streams)), self._states(inputs, fields)
        jobs = [hop.job(hop_kernels.forward, streams, *state) for hop, state in zip(self.hops, states, strict=True)]
        jobs.append(self._last(channel_kernels.forward, xz, inputs, states[-1][-1], out.data_ptr()))
        return Chain(jobs, paths.dtype, drops, (self, xz, inputs, fields, out)), (out, fields.transpose(0, 1))

    def backward_chain(
        self, needs: Sequence[bool], grad: Tensor, fields: Tensor, atom_xz: Tensor, *given: Any
    ) -> tuple[Chain, list[Any]]:
        paths, _, fed, *_ = inputs = list(map(dense, given))
        fields, grad, xz = dense(fields.transpose(0, 1)), dense(grad), dense(atom_xz[0])
        (layers, drops, streams, atoms), states = fields.shape, self._states(inputs, fields)
        results = [
            paths.new_empty((drops, atoms)) if need or 0 < i <= layers else None for i, need in enumerate(needs[4:])
        ]
        by_last, *places = map(address, results)
        # A hop reads a drop's gradient before it writes the next, so one tensor carries it through all layers.
        by_fed, carried = torch.empty_like(fed), fed.new_empty((drops, streams, atoms))
        running, by_heights = carried.data_ptr(), [0, *places[layers:]]
        jobs = [self._last(channel_kernels.backward, xz, inputs, states[-1][-1], grad.data_ptr(), running, by_last)]
        for index in reversed(range(layers)):
            by_field, inner = running if index else by_fed.data_ptr(), index < layers - 1
            ends = (running, by_field, places[index], *by_heights[index : index + 2], inner)
            jobs.append(self.hops[index].job(hop_kernels.backward, streams, *states[index], *ends))
        grads = [None, None, None, by_fed, *results]
        return Chain(jobs, paths.dtype, drops, (self, xz, inputs, fields, grad, carried, grads)), grads

    def forward(self, *inputs: Any) -> tuple[Tensor, Tensor]:
        chain, outputs = self.forward_chain(*inputs)
        chain()
        return outputs

    def backward(self, needs: Sequence[bool], grad: Tensor, out: Tensor, *saved: Any) -> list[Any]:
        chain, grads = self.backward_chain(needs, grad, *saved)
        chain()
        return grads
