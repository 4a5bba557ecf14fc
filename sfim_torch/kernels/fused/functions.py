"""The compiled loops as kernels. Callers pass tensors of one precision, with agreeing shapes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..autograd import all_dense
from . import channel_kernels, hop_kernels
from .simd import VECTOR_BYTES
from .threads import Job, address, launch

_ATOMS_A_PART = 512  # larger layers are split, so that a single drop keeps several threads busy


def launch_on(
    loop: Any, items: int, work: int, sizes: Sequence[int], tensors: Sequence[Tensor | None], *scalars: float
) -> None:
    """Run `loop` on the `sizes` and the addresses of the `tensors`, of which the first gives the precision."""
    held = all_dense(*tensors)
    launch(Job(loop, work, [*sizes, *map(address, held)], scalars), held[0].dtype.to_real(), items)


def tiled(matrix: Tensor) -> Tensor:
    """A complex matrix [rows, columns] in the kernels' layout [block of rows, column, re/im, lane]."""
    parts = torch.view_as_real(matrix)
    width = VECTOR_BYTES // parts.element_size()
    padded = torch.nn.functional.pad(parts, (0, 0, 0, 0, 0, -len(matrix) % width))
    return padded.unflatten(0, (-1, width)).permute(0, 2, 3, 1).contiguous()


class FusedHop:
    """(field, phase, source offsets, target offsets) → exp(j·phase) · Ω · field.

    A rigid hop has `tiles`, which are Ω/A and its transpose, and no offsets.
    """

    def __init__(self, source_xz: Tensor, target_xz: Tensor, gap: float, area: float, tiles: Sequence[Tensor]) -> None:
        self._tensors = (source_xz, target_xz, *tiles)  # kept alive for the addresses below
        self._scalars = (gap, area)
        self._pairs = len(source_xz) * len(target_xz)
        self._parts = min(16, -(-min(len(source_xz), len(target_xz)) // _ATOMS_A_PART))
        self._layout = (len(source_xz), len(target_xz), self._parts, source_xz.data_ptr(), target_xz.data_ptr())
        self._tiles = [tile.data_ptr() for tile in tiles] or [0, 0]

    def job(self, loop: Any, streams: int, *addresses: int, ratio: float = 1.0) -> Job:
        """For one of the two `hop_kernels`, given the addresses of its tensors from the field on.

        The offsets there are multiplied by `ratio`.
        """
        is_backward = loop is hop_kernels.backward
        integers = (streams, *self._layout, self._tiles[1 if is_backward else 0], *addresses)
        return Job(loop, (4 if is_backward else 2) * self._pairs, integers, (*self._scalars, ratio))

    def _run(self, loop: Any, *tensors: Tensor | None) -> None:
        held = all_dense(*tensors)
        field, phase, *_ = held
        launch(self.job(loop, field.shape[1], *map(address, held)), phase.dtype, len(field) * self._parts)

    def forward(self, field: Tensor, phase: Tensor, *offsets: Tensor | None) -> Tensor:
        out = field.new_empty(*field.shape[:2], phase.shape[1])
        self._run(hop_kernels.forward, field, phase, *offsets, out)
        return out

    def backward(
        self, needs: Sequence[bool], grad: Tensor, out: Tensor, field: Tensor, phase: Tensor, *offsets: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        drops, _, sources = field.shape
        by_field = field.new_empty(field.shape)
        by_phase = phase.new_zeros(phase.shape if self._parts == 1 else (drops, self._parts, phase.shape[1]))
        by_source = by_target = None
        _, _, source_moves, target_moves = needs
        if source_moves or target_moves:
            by_source = phase.new_zeros(drops, sources)
            by_target = torch.zeros_like(by_phase)
        results = (by_field, by_phase, by_source, by_target)
        self._run(hop_kernels.backward, field, phase, *offsets, out, grad, *results)
        if self._parts == 1:
            return results
        if by_target is not None:
            first, *others = by_target.unbind(1)
            by_target = sum(others, first)
        return by_field, by_phase[:, 0], by_source, by_target


@dataclass(slots=True)
class FusedReception:
    """(atoms' positions, paths, fixed, field, offsets) → H · fieldᵀ, with H built from the paths plus `fixed`.

    The positions are repeated for each drop. Only the field and the offsets get a gradient.
    """

    frequency_ratio: float = 1.0

    def job(self, loop: Any, streams: int, atom_xz: Tensor, paths: Tensor, *addresses: int) -> Job:
        """For one of the `channel_kernels`, given the addresses of its tensors from `fixed` on."""
        _, users, count, width = paths.shape
        atoms = atom_xz.shape[0]
        integers = (streams, users, count, atoms, atom_xz.data_ptr(), paths.data_ptr(), *addresses)
        return Job(loop, 2 * users * atoms * (count + streams), integers, (self.frequency_ratio, width - 5))

    def _run(self, loop: Any, atom_xz: Tensor, *tensors: Tensor | None) -> None:
        xz, paths, *held = all_dense(atom_xz[0], *tensors)
        launch(self.job(loop, held[1].shape[1], xz, paths, *map(address, held)), paths.dtype, paths.shape[0])

    def forward(self, *inputs: Any) -> Tensor:
        _, paths, _, field, _ = inputs
        out = field.new_empty(*paths.shape[:2], field.shape[1])
        self._run(channel_kernels.forward, *inputs, out)
        return out

    def backward(self, needs: Sequence[bool], grad: Tensor, out: Tensor, *inputs: Any) -> tuple[Tensor | None, ...]:
        *_, field, offset = inputs
        *_, surface_moves = needs
        by_field = field.new_empty(field.shape)
        by_offset = offset.new_zeros(offset.shape) if surface_moves else None
        self._run(channel_kernels.backward, *inputs, grad, by_field, by_offset)
        return None, None, None, by_field, by_offset


def fused_matrix(atom_xz: Tensor, paths: Tensor, fixed: Tensor | None, offset: Tensor) -> Tensor:
    """The H of `FusedReception`."""
    drops, users, count, width = paths.shape
    atoms = offset.shape[1]
    out = paths.new_empty(drops, users, atoms, dtype=paths.dtype.to_complex())
    arrays = (atom_xz.select(0, 0), paths, fixed, None, offset, out)
    launch_on(channel_kernels.matrix, drops, 2 * users * atoms * count, (0, users, count, atoms), arrays, 1, width - 5)
    return out
