"""The `batched` backend: the hop and the users' channel in PyTorch, on any device and in bounded memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from ..physics.diffraction import coupling, coupling_slope, shifted, squared_distances
from ..physics.steering import channel_matrix, field_at_users
from .autograd import run
from .pieces import in_pieces, piece_entries


def _chunks(
    source_y: Tensor, target_y: Tensor, source_xz: Tensor, target_xz: Tensor
) -> Iterator[tuple[slice, slice, Tensor, Tensor]]:
    """Cover [drops, targets, sources] with pieces of bounded size: (drops, targets, lateral, axial)."""
    entries = piece_entries(source_y.device)
    rows = max(1, min(len(target_xz), entries // len(source_xz)))
    batch = max(1, entries // (rows * len(source_xz)))
    for row in range(0, len(target_xz), rows):
        n = slice(row, row + rows)
        lateral = squared_distances(source_xz, target_xz[n])
        for drop in range(0, len(source_y), batch):
            d = slice(drop, drop + batch)
            yield d, n, lateral, target_y[d, n, None] - source_y[d, None, :]


@dataclass(slots=True)
class _BatchedHop:
    """The kernel (field, source y, target y) → (Ω/A) · field on any device; the targets' y includes the gap.

    Ω is rebuilt piece by piece in the backward pass, never stored.
    """

    source_xz: Tensor
    target_xz: Tensor

    def forward(self, field: Tensor, source_y: Tensor, target_y: Tensor) -> Tensor:
        out = field.new_empty(*field.shape[:2], len(self.target_xz))
        for d, n, lateral, axial in _chunks(source_y, target_y, self.source_xz, self.target_xz):
            out[d, :, n] = field[d] @ coupling(lateral, axial).mT
        return out

    def backward(
        self, needs: Sequence[bool], grad: Tensor, out: Tensor, field: Tensor, source_y: Tensor, target_y: Tensor
    ) -> tuple[Tensor, ...]:
        _, *offsets_need = needs
        moves = any(offsets_need)
        by_field, by_source, by_target = (t.new_zeros(t.shape) for t in (field, source_y, target_y))
        for d, n, lateral, axial in _chunks(source_y, target_y, self.source_xz, self.target_xz):
            by_field[d] += grad[d, :, n] @ coupling(lateral, axial).conj()
            if moves:
                rise = (coupling_slope(lateral, axial) * (grad[d, :, n].mH @ field[d])).real
                by_target[d, n] = rise.sum(2)
                by_source[d] -= rise.sum(1)
        return by_field, by_source, by_target


def batched_hop(source_xz: Tensor, target_xz: Tensor, gap: float, area: float, *inputs: Tensor) -> Tensor:
    """exp(j·phase) · Ω · field in bounded memory, for the inputs (field, phase, source offsets, target offsets)."""
    field, phase, source_y, target_y = inputs
    return shifted(run(_BatchedHop(source_xz, target_xz), field, source_y, gap + target_y), phase, area)


def _entries(paths: Tensor) -> int:
    return paths.shape[1] * max(1, paths.shape[2])


def batched_matrix(atom_xz: Tensor, paths: Tensor, fixed: Tensor | None, offset: Tensor) -> Tensor:
    """`channel_matrix` on the carrier, a few atoms at a time."""
    inputs = (atom_xz, paths, fixed, offset)
    return in_pieces(partial(channel_matrix, 1.0), inputs, axes=(1, None, 2, 1), out_axis=2, entries=_entries(paths))


def batched_field_at_users(
    ratio: float, atom_xz: Tensor, paths: Tensor, fixed: Tensor | None, field: Tensor, offset: Tensor | None
) -> Tensor:
    """`field_at_users`, a few atoms at a time."""
    inputs = (atom_xz, paths, fixed, field, offset)
    return in_pieces(
        partial(field_at_users, ratio), inputs, axes=(1, None, 2, 2, 1), out_axis=None, entries=_entries(paths)
    )
