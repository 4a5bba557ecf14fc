"""The Triton programs as kernels. Callers pass tensors of one precision and device, with agreeing shapes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..autograd import dense
from . import channel_kernels, hop_kernels, rate_kernels
from .common import NVIDIA_OPTIONS, OPTIONS, POINTS

_PARTS = {torch.complex64: tl.float32, torch.complex128: tl.float64}


def launch(program: Any, programs: int, tensors: Sequence[Tensor], *sizes: float) -> None:
    """Queue `programs` copies of `program` on the device of the `tensors`."""
    arrays = [triton.reinterpret(x, _PARTS[x.dtype]) if x.is_complex() else x for x in map(dense, tensors)]
    with torch.cuda.device_of(tensors[0]):
        program[(programs,)](*arrays, *sizes, **(OPTIONS if torch.version.hip else NVIDIA_OPTIONS))


def _blocks(points: int) -> int:
    return -(-points // POINTS.value)


@dataclass(slots=True)
class TritonHop:
    """(field, phase, source offsets, target offsets) → exp(j·phase) · Ω · field.

    `scalars` are the gap and the area, in a tensor because Triton would round a number to float32.
    """

    source_xz: Tensor
    target_xz: Tensor
    scalars: Tensor

    def _run(self, program: Any, points: int, field: Tensor, tensors: Sequence[Tensor], *flags: bool) -> None:
        drops, streams, sources = field.shape
        arrays = (self.source_xz, self.target_xz, self.scalars, field, *tensors)
        launch(program, drops * _blocks(points), arrays, streams, sources, len(self.target_xz), *flags)

    def forward(self, field: Tensor, phase: Tensor, *offsets: Tensor) -> Tensor:
        out = field.new_empty(*field.shape[:2], phase.shape[1])
        self._run(hop_kernels.forward, phase.shape[1], field, (phase, *offsets, out))
        return out

    def backward(
        self, needs: Sequence[bool], grad: Tensor, out: Tensor, field: Tensor, phase: Tensor, *offsets: Tensor
    ) -> tuple[Tensor, ...]:
        _, _, source_moves, target_moves = needs
        before, by_field, by_phase, by_source, by_target = (x.new_empty(x.shape) for x in (out, field, phase, *offsets))
        tensors = (phase, *offsets, out, grad, before, by_phase, by_target)
        self._run(hop_kernels.to_targets, phase.shape[1], field, tensors, target_moves)
        self._run(hop_kernels.to_sources, field.shape[2], field, (*offsets, before, by_field, by_source), source_moves)
        return by_field, by_phase, by_source, by_target


@dataclass(slots=True)
class TritonReception:
    """(atoms' positions, paths, fixed, field, offsets) → H · fieldᵀ, as `FusedReception`."""

    frequency_ratio: float = 1.0

    def _run(self, program: Any, programs: int, inputs: Sequence[Any], *tensors: Tensor) -> None:
        atom_xz, paths, fixed, field, offset = inputs
        ratio = paths.new_full((1,), self.frequency_ratio)  # it also stands in for what is absent, and never read
        given = (ratio if x is None or not x.numel() else x for x in (paths, fixed, field, offset))
        sizes = (field.shape[1], *paths.shape[1:], field.shape[2], int(fixed is not None), int(offset is not None))
        launch(program, programs, (atom_xz[0], ratio, *given, *tensors), *sizes)

    def forward(self, *inputs: Any) -> Tensor:
        _, paths, _, field, _ = inputs
        out = field.new_empty(*paths.shape[:2], field.shape[1])
        self._run(channel_kernels.forward, len(paths) * paths.shape[1], inputs, out)
        return out

    def backward(self, needs: Sequence[bool], grad: Tensor, out: Tensor, *inputs: Any) -> tuple[Tensor | None, ...]:
        _, paths, _, field, _ = inputs
        drops, _, atoms = field.shape
        by_field, by_offset = field.new_empty(field.shape), paths.new_empty(drops, atoms)
        self._run(channel_kernels.backward, drops * _blocks(atoms), inputs, grad, by_field, by_offset)
        *_, surface_moves = needs
        return None, None, None, by_field, by_offset if surface_moves else None


@dataclass(slots=True)
class TritonRates:
    """What arrives at users with one antenna, [D, F, K, 1, K] → rates [D, F, K].

    The two numbers are rounded to float32.
    """

    noise: float
    easing: float

    def _run(self, program: Any, received: Tensor, *tensors: Tensor) -> None:
        rows, scalars = tensors[0].numel(), (float(self.noise), float(self.easing))
        launch(program, _blocks(rows), (received, *tensors), rows, received.shape[-1], *scalars)

    def forward(self, received: Tensor) -> Tensor:
        rates = received.new_empty(received.shape[:3], dtype=received.dtype.to_real())
        self._run(rate_kernels.forward, received, rates)
        return rates

    def backward(self, needs: Sequence[bool], grad: Tensor, out: Tensor, received: Tensor) -> tuple[Tensor]:
        by_received = received.new_empty(received.shape)
        self._run(rate_kernels.backward, received, grad, by_received)
        return (by_received,)
