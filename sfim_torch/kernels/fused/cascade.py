"""All layers of a stack and the users' channel as one kernel, with one launch in each direction."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..autograd import dense
from . import channel_kernels, hop_kernels
from .functions import FusedHop, FusedReception
from .threads import Chain, Job, address


class CascadeInputs(NamedTuple):
    """The kernel's tensors; or for each of them its gradient, or whether it needs one.

    Attributes:
        atom_xz, paths, fixed: as in `UserChannel`.
        excitation: the field on the antennas.
        outer_offset: the last layer's offsets as the users see them, in the carrier's wavelengths.
        phases, offsets: one for each layer. A flat layer's offsets are None.
    """

    atom_xz: Any
    paths: Any
    fixed: Any
    excitation: Any
    outer_offset: Any
    phases: Sequence[Any]
    offsets: Sequence[Any]

    def flat(self) -> tuple[Any, ...]:
        """In one row, as autograd takes them."""
        return self.atom_xz, self.paths, self.fixed, self.excitation, self.outer_offset, *self.phases, *self.offsets

    @classmethod
    def from_flat(cls, values: Sequence[Any]) -> "CascadeInputs":
        atom_xz, paths, fixed, excitation, outer_offset, *of_layers = values
        layers = len(of_layers) // 2
        return cls(atom_xz, paths, fixed, excitation, outer_offset, of_layers[:layers], of_layers[layers:])


class ForwardLaunch(NamedTuple):
    """Calling `chain` fills `received` [D, K, S], and `fields` [D, L, S, N] with the field behind each layer."""

    chain: Chain
    received: Tensor
    fields: Tensor


class BackwardLaunch(NamedTuple):
    """Calling `chain` fills `grads`."""

    chain: Chain
    grads: CascadeInputs


class _HopAddresses(NamedTuple):
    field_in: int
    phase: int
    source_offset: int
    target_offset: int
    field_out: int


def _readable(inputs: CascadeInputs) -> CascadeInputs:
    """The positions, which are the same in each drop, lose that axis."""
    return CascadeInputs(
        atom_xz=dense(inputs.atom_xz.select(0, 0)),
        paths=dense(inputs.paths),
        fixed=dense(inputs.fixed),
        excitation=dense(inputs.excitation),
        outer_offset=dense(inputs.outer_offset),
        phases=list(map(dense, inputs.phases)),
        offsets=list(map(dense, inputs.offsets)),
    )


def _hop_addresses(inputs: CascadeInputs, fields: Tensor) -> list[_HopAddresses]:
    """For `fields` [L, D, S, N]."""
    hops, field_in, source_offset = [], address(inputs.excitation), 0
    field_out, field_bytes = fields.data_ptr(), fields.nbytes // fields.shape[0]
    for phase, offset in zip(inputs.phases, map(address, inputs.offsets), strict=True):
        hops.append(_HopAddresses(field_in, phase.data_ptr(), source_offset, offset, field_out))
        field_in, source_offset, field_out = field_out, offset, field_out + field_bytes
    return hops


@dataclass(slots=True)
class FusedCascade:
    """`CascadeInputs` → (H · fieldᵀ, the layers' fields). No hop may be so large that it is split into parts."""

    hops: Sequence[FusedHop]
    reception: FusedReception

    def _to_users(self, loop: Any, inputs: CascadeInputs, field: int, *addresses: int) -> Job:
        given = (address(inputs.fixed), field, address(inputs.outer_offset), *addresses)
        return self.reception.job(loop, inputs.excitation.shape[1], inputs.atom_xz, inputs.paths, *given)

    def forward_launch(self, inputs: CascadeInputs) -> ForwardLaunch:
        inputs = _readable(inputs)
        drops, streams, _ = inputs.excitation.shape
        fields = inputs.excitation.new_empty((len(self.hops), drops, streams, inputs.atom_xz.shape[0]))
        received = inputs.excitation.new_empty((drops, inputs.paths.shape[1], streams))
        places = _hop_addresses(inputs, fields)
        jobs = [hop.job(hop_kernels.forward, streams, *place) for hop, place in zip(self.hops, places, strict=True)]
        jobs.append(self._to_users(channel_kernels.forward, inputs, places[-1].field_out, address(received)))
        chain = Chain(jobs, inputs.paths.dtype, drops, owners=(self, inputs, fields, received))
        return ForwardLaunch(chain, received, fields.transpose(0, 1))

    def backward_launch(
        self, inputs: CascadeInputs, needs: CascadeInputs, by_received: Tensor, fields: Tensor
    ) -> BackwardLaunch:
        inputs, by_received, fields = _readable(inputs), dense(by_received), dense(fields.transpose(0, 1))
        layers, drops, streams, atoms = fields.shape

        def by_atom(needed: bool = True) -> Tensor | None:
            return torch.empty_like(inputs.phases[0]) if needed else None

        grads = CascadeInputs(
            atom_xz=None,
            paths=None,
            fixed=None,
            excitation=torch.empty_like(inputs.excitation),
            outer_offset=by_atom(needs.outer_offset),
            phases=[by_atom() for _ in range(layers)],
            offsets=[by_atom(needed) for needed in needs.offsets],
        )
        # A hop reads a drop's gradient before it writes the next, so one tensor carries it through all layers.
        carried = inputs.excitation.new_empty((drops, streams, atoms))
        places = _hop_addresses(inputs, fields)
        ends = map(address, (by_received, carried, grads.outer_offset))
        jobs = [self._to_users(channel_kernels.backward, inputs, places[-1].field_out, *ends)]
        for index in reversed(range(layers)):
            by_field = carried if index else grads.excitation
            by_source = grads.offsets[index - 1] if index else None
            ends = map(address, (carried, by_field, grads.phases[index], by_source, grads.offsets[index]))
            adds_to_offsets = index < layers - 1  # the next hop has left its share of their gradient there
            jobs.append(self.hops[index].job(hop_kernels.backward, streams, *places[index], *ends, adds_to_offsets))
        chain = Chain(jobs, inputs.paths.dtype, drops, owners=(self, inputs, fields, by_received, carried, grads))
        return BackwardLaunch(chain, grads)

    def forward(self, *inputs: Any) -> tuple[Tensor, Tensor]:
        launch = self.forward_launch(CascadeInputs.from_flat(inputs))
        launch.chain()
        return launch.received, launch.fields

    def backward(self, needs: Sequence[bool], grad: Tensor, out: Tensor, fields: Tensor, *inputs: Any) -> Sequence[Any]:
        launch = self.backward_launch(CascadeInputs.from_flat(inputs), CascadeInputs.from_flat(needs), grad, fields)
        launch.chain()
        return launch.grads.flat()
