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
        targets = slice(row, row + rows)
        lateral = squared_distances(source_xz, target_xz[targets])
        for drop in range(0, len(source_y), batch):
            drops = slice(drop, drop + batch)
            yield drops, targets, lateral, target_y[drops, targets, None] - source_y[drops, None, :]


@dataclass(slots=True)
class _BatchedHop:
    """The kernel (field, source y, target y) → (Ω/A) · field on any device; the targets' y includes the gap.

    Ω is rebuilt piece by piece in the backward pass, never stored.
    """

    source_xz: Tensor
    target_xz: Tensor

    def forward(self, field: Tensor, source_y: Tensor, target_y: Tensor) -> Tensor:
        out = field.new_empty(*field.shape[:2], len(self.target_xz))
        for drops, targets, lateral, axial in _chunks(source_y, target_y, self.source_xz, self.target_xz):
            out[drops, :, targets] = field[drops] @ coupling(lateral, axial).mT
        return out

    def backward(
        self, needs: Sequence[bool], grad: Tensor, out: Tensor, field: Tensor, source_y: Tensor, target_y: Tensor
    ) -> tuple[Tensor, ...]:
        _, source_moves, target_moves = needs
        by_field, by_source, by_target = (given.new_zeros(given.shape) for given in (field, source_y, target_y))
        for drops, targets, lateral, axial in _chunks(source_y, target_y, self.source_xz, self.target_xz):
            by_field[drops] += grad[drops, :, targets] @ coupling(lateral, axial).conj()
            if source_moves or target_moves:
                rise = (coupling_slope(lateral, axial) * (grad[drops, :, targets].mH @ field[drops])).real
                by_target[drops, targets] = rise.sum(2)
                by_source[drops] -= rise.sum(1)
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
    function = partial(field_at_users, ratio)
    return in_pieces(function, inputs, axes=(1, None, 2, 2, 1), out_axis=None, entries=_entries(paths))
