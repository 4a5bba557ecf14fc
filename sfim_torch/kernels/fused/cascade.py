"""All layers of a stack and the users' channel, on any number of tones, as one kernel with one launch each way."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..autograd import all_dense
from . import cell_kernels, channel_kernels, hop_kernels
from .functions import FusedHop, FusedReception
from .threads import Chain, Job, address


class CascadeInputs(NamedTuple):
    """The kernel's tensors; or for each of them its gradient, or whether it needs one.

    Attributes:
        atom_xz, fixed: as in `UserChannel`.
        paths: [D, F, K, I, ·], those of `UserChannel` on each tone.
        excitation: [D, F, S, M], the field on the antennas.
        phases, offsets: one for each layer. Offsets are in the carrier's wavelengths, and None for a flat layer.
    """

    atom_xz: Any
    paths: Any
    fixed: Any
    excitation: Any
    phases: Sequence[Any]
    offsets: Sequence[Any]

    def flat(self) -> tuple[Any, ...]:
        """In one row, as autograd takes them."""
        return self.atom_xz, self.paths, self.fixed, self.excitation, *self.phases, *self.offsets

    @classmethod
    def from_flat(cls, values: Sequence[Any]) -> "CascadeInputs":
        atom_xz, paths, fixed, excitation, *of_layers = values
        layers = len(of_layers) // 2
        return cls(atom_xz, paths, fixed, excitation, of_layers[:layers], of_layers[layers:])


class Tone(NamedTuple):
    """The stack at `ratio` times the carrier: for each layer its hop, and the table of its cell or None."""

    ratio: float
    hops: Sequence[FusedHop]
    tables: Sequence[Tensor | None]


class ForwardLaunch(NamedTuple):
    """Calling `chain` fills `received` [D, F, K, S], and `fields` [D, F, ·, S, N] behind each hop and each cell."""

    chain: Chain
    received: Tensor
    fields: Tensor


class BackwardLaunch(NamedTuple):
    """Calling `chain` fills `grads`. It adds to those by the phases and offsets, which are all in `sums`."""

    chain: Chain
    grads: CascadeInputs
    sums: Tensor


class _LayerAddresses(NamedTuple):
    """The first five are the tensors of the hop, in the order of `hop_kernels`."""

    field_in: int
    phase: int
    source_offset: int
    target_offset: int
    behind_hop: int
    field_out: int


def _readable(inputs: CascadeInputs) -> CascadeInputs:
    """The tones come before the drops. The positions, which are the same in each drop, lose that axis."""
    paths = inputs.paths.transpose(0, 1)
    excitation = inputs.excitation.transpose(0, 1)
    tensors = all_dense(inputs.atom_xz.select(0, 0), paths, inputs.fixed, excitation, *inputs.phases, *inputs.offsets)
    return CascadeInputs.from_flat(tensors)


def _on_tone(values: Tensor, index: int) -> int:
    """The address of one tone in `values` [F, ...]."""
    return values.data_ptr() + index * (values.nbytes // values.shape[0])


def _cell_job(loop: Any, table: Tensor, fields: Tensor, *addresses: int) -> Job:
    streams, atoms = fields.shape[-2:]
    return Job(loop, 16 * atoms, (streams, atoms, table.shape[1], table.data_ptr(), *addresses), (math.tau,))


@dataclass(slots=True)
class FusedCascade:
    """`CascadeInputs` → (H · fieldᵀ, the layers' fields). No hop may be so large that it is split into parts."""

    tones: Sequence[Tone]

    @staticmethod
    def read_in_place(values: Tensor) -> Tensor:
        """A copy of `values` [D, F, ...] that `_readable` leaves where it is, so that a launch sees its changes."""
        return values.transpose(0, 1).clone(memory_format=torch.contiguous_format).transpose(0, 1)

    def _addresses(self, index: int, inputs: CascadeInputs, fields: Tensor) -> list[_LayerAddresses]:
        """On tone `index`, for `fields` [F, ·, D, S, N]."""
        layers = []
        field_in = _on_tone(inputs.excitation, index)
        source_offset = 0
        free = _on_tone(fields, index)
        field_bytes = fields.nbytes // (fields.shape[0] * fields.shape[1])
        for phase, heights, table in zip(inputs.phases, inputs.offsets, self.tones[index].tables, strict=True):
            offset = 0 if heights is None else heights.data_ptr()
            field_out = free if table is None else free + field_bytes
            layers.append(_LayerAddresses(field_in, phase.data_ptr(), source_offset, offset, free, field_out))
            field_in = field_out
            source_offset = offset
            free = field_out + field_bytes
        return layers

    def _to_users(self, loop: Any, index: int, inputs: CascadeInputs, last: _LayerAddresses, *addresses: int) -> Job:
        given = (address(inputs.fixed), last.field_out, last.target_offset, *addresses)
        streams = inputs.excitation.shape[2]
        reception = FusedReception(self.tones[index].ratio)
        return reception.job(loop, streams, inputs.atom_xz, inputs.paths.select(0, index), *given)

    def forward_launch(self, inputs: CascadeInputs) -> ForwardLaunch:
        inputs = _readable(inputs)
        tones, drops, streams, _ = inputs.excitation.shape
        places = sum([1 if table is None else 2 for table in self.tones[0].tables])
        fields = inputs.excitation.new_empty((tones, places, drops, streams, inputs.atom_xz.shape[0]))
        received = inputs.excitation.new_empty((tones, drops, inputs.paths.shape[2], streams))
        jobs = []
        for index, tone in enumerate(self.tones):
            layers = self._addresses(index, inputs, fields)
            for hop, table, layer in zip(tone.hops, tone.tables, layers, strict=True):
                jobs.append(hop.job(hop_kernels.forward, streams, *layer[:5], ratio=tone.ratio))
                if table is not None:
                    ends = (layer.behind_hop, layer.phase, layer.field_out)
                    jobs.append(_cell_job(cell_kernels.forward, table, fields, *ends))
            jobs.append(self._to_users(channel_kernels.forward, index, inputs, layers[-1], _on_tone(received, index)))
        chain = Chain(jobs, inputs.paths.dtype, drops, owners=(self, inputs, fields, received))
        return ForwardLaunch(chain, received.transpose(0, 1), fields.movedim(2, 0))

    def backward_launch(
        self, inputs: CascadeInputs, needs: CascadeInputs, by_received: Tensor, fields: Tensor
    ) -> BackwardLaunch:
        inputs = _readable(inputs)
        by_received, fields = all_dense(by_received.transpose(0, 1), fields.movedim(0, 2))
        drops, streams, atoms = fields.shape[2:]
        count = len(inputs.phases)
        sums = inputs.paths.new_zeros((count + sum(needs.offsets), drops, atoms))
        rows = iter(sums.unbind())
        by_phases = [next(rows) for _ in range(count)]
        by_offsets = [next(rows) if needed else None for needed in needs.offsets]
        by_excitation = torch.empty_like(inputs.excitation)
        # A hop reads a drop's gradient before it writes the next, so one tensor carries it through all layers.
        carrier = inputs.excitation.new_empty((drops, streams, atoms))
        carried = carrier.data_ptr()
        by_heights = [0, *map(address, by_offsets)]
        jobs = []
        for index, tone in enumerate(self.tones):
            layers = self._addresses(index, inputs, fields)
            ends: Sequence[int] = (_on_tone(by_received, index), carried, by_heights[-1])
            jobs.append(self._to_users(channel_kernels.backward, index, inputs, layers[-1], *ends))
            for place in reversed(range(count)):
                layer = layers[place]
                by_phase = by_phases[place].data_ptr()
                if (table := tone.tables[place]) is not None:
                    ends = (layer.behind_hop, layer.phase, carried, by_phase)
                    jobs.append(_cell_job(cell_kernels.backward, table, fields, *ends))
                by_field = carried if place else _on_tone(by_excitation, index)
                ends = (*layer[:5], carried, by_field, by_phase, by_heights[place], by_heights[place + 1])
                jobs.append(tone.hops[place].job(hop_kernels.backward, streams, *ends, ratio=tone.ratio))
        owners = (self, inputs, fields, by_received, carrier, sums, by_excitation)
        grads = CascadeInputs(None, None, None, by_excitation.transpose(0, 1), by_phases, by_offsets)
        return BackwardLaunch(Chain(jobs, inputs.paths.dtype, drops, owners), grads, sums)

    def forward(self, *inputs: Any) -> tuple[Tensor, Tensor]:
        launch = self.forward_launch(CascadeInputs.from_flat(inputs))
        launch.chain()
        return launch.received.clone(memory_format=torch.contiguous_format), launch.fields

    def backward(self, needs: Sequence[bool], grad: Tensor, out: Tensor, fields: Tensor, *inputs: Any) -> Sequence[Any]:
        launch = self.backward_launch(CascadeInputs.from_flat(inputs), CascadeInputs.from_flat(needs), grad, fields)
        launch.chain()
        return launch.grads.flat()
