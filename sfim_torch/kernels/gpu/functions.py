"""The Triton programs as kernels. Callers pass tensors of one precision and device, with agreeing shapes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.autograd.graph import increment_version

from ..adam import BETAS, EPSILON, require_alike
from ..autograd import all_dense
from . import channel_kernels, hop_kernels, rate_kernels
from .common import NVIDIA_OPTIONS, OPTIONS, POINTS, kernel

_FEW_SOURCES = 16  # as the antennas are: a program for each drop would leave most of its threads idle
_PARTS = {torch.complex64: tl.float32, torch.complex128: tl.float64}
_ADAM_ELEMENTS = tl.constexpr(256)  # of one program
_MEAN_BETA, _SQUARE_BETA = map(tl.constexpr, BETAS)
_EPSILON = tl.constexpr(EPSILON)


def launch(program: Any, programs: int, tensors: Sequence[Tensor], *sizes: int) -> None:
    """Queue `programs` copies of `program` on the device of the `tensors`."""
    arrays = [triton.reinterpret(x, _PARTS[x.dtype]) if x.is_complex() else x for x in all_dense(*tensors)]
    with torch.cuda.device_of(tensors[0]):
        program[(programs,)](*arrays, *sizes, **(OPTIONS if torch.version.hip else NVIDIA_OPTIONS))


def _blocks(points: int) -> int:
    return -(-points // POINTS.value)


def _on_device(number: float | Tensor, like: Tensor) -> Tensor:
    """A kernel reads its numbers from memory, because Triton would round an argument to float32."""
    return number if isinstance(number, Tensor) else like.new_full((), number, dtype=like.dtype.to_real())


@dataclass(slots=True)
class TritonHop:
    """(field, phase, source offsets, target offsets) → exp(j·phase) · Ω · field.

    Attributes:
        scalars: the gap and the area.
        target_moves: whether the gradient by the targets' offsets may be asked for. The forward pass prepares it.
    """

    source_xz: Tensor
    target_xz: Tensor
    scalars: Tensor
    target_moves: bool

    def forward(self, field: Tensor, phase: Tensor, *offsets: Tensor) -> tuple[Tensor, Tensor]:
        drops, streams, sources = field.shape
        targets = phase.shape[1]
        out = field.new_empty(drops, streams, targets)
        slope = field.new_empty(drops, streams, targets if self.target_moves else 1)
        tensors = (self.source_xz, self.target_xz, self.scalars, field, phase, *offsets, out, slope)
        launch(hop_kernels.forward, drops * _blocks(targets), tensors, streams, sources, targets, self.target_moves)
        return out, slope

    def backward(
        self,
        needs: Sequence[bool],
        grad: Tensor,
        out: Tensor,
        slope: Tensor,
        field: Tensor,
        phase: Tensor,
        *offsets: Tensor,
    ) -> tuple[Tensor | None, ...]:
        _, _, source_moves, _ = needs
        drops, streams, sources = field.shape
        targets = phase.shape[1]
        before, by_field, by_phase, by_source, by_target = (x.new_empty(x.shape) for x in (out, field, phase, *offsets))
        at_targets = (self.scalars, phase, out, slope, grad, before, by_phase, by_target)
        launch(hop_kernels.to_targets, drops * _blocks(targets), at_targets, streams, targets, self.target_moves)
        at_sources = (self.source_xz, self.target_xz, self.scalars, field, *offsets, before, by_field, by_source)
        # In float64, the packed form would need more registers than a thread has.
        packed = sources <= _FEW_SOURCES and not source_moves and field.dtype == torch.complex64
        programs = _blocks(drops * sources) if packed else drops * _blocks(sources)
        launch(hop_kernels.to_sources, programs, at_sources, drops, streams, sources, targets, source_moves, packed)
        return by_field, by_phase, by_source, by_target if self.target_moves else None


@dataclass(slots=True)
class TritonReception:
    """(atoms' positions, paths, fixed, field, offsets) → H · fieldᵀ, as `FusedReception`."""

    frequency_ratio: float = 1.0

    def _run(self, program: Any, programs: int, inputs: Sequence[Any], *tensors: Tensor) -> None:
        atom_xz, paths, fixed, field, offset = inputs
        ratio = _on_device(self.frequency_ratio, paths)  # it also stands in for what is absent, and never read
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
        by_field = field.new_empty(field.shape)
        by_offset = paths.new_empty(drops, atoms)
        self._run(channel_kernels.backward, drops * _blocks(atoms), inputs, grad, by_field, by_offset)
        *_, surface_moves = needs
        return None, None, None, by_field, by_offset if surface_moves else None


@dataclass(slots=True)
class TritonRates:
    """What arrives at users with one antenna, [D, F, K, 1, K] → rates [D, F, K]."""

    noise: float | Tensor
    easing: float | Tensor

    def _run(self, program: Any, received: Tensor, *tensors: Tensor) -> None:
        rows = tensors[0].numel()
        numbers = (_on_device(self.noise, received), _on_device(self.easing, received))
        launch(program, _blocks(rows), (received, *tensors, *numbers), rows, received.shape[-1])

    def forward(self, received: Tensor) -> Tensor:
        rates = received.new_empty(received.shape[:3], dtype=received.dtype.to_real())
        self._run(rate_kernels.forward, received, rates)
        return rates

    def backward(self, needs: Sequence[bool], grad: Tensor, out: Tensor, received: Tensor) -> tuple[Tensor]:
        by_received = received.new_empty(received.shape)
        self._run(rate_kernels.backward, received, grad, by_received)
        return (by_received,)


def adam_update(
    parameters: Sequence[Tensor],
    grads: Sequence[Tensor],
    means: Sequence[Tensor],
    squares: Sequence[Tensor],
    step: float | Tensor,
) -> None:
    """Add `adam_move` to each of the `parameters`. They and their running sums must be contiguous."""
    step = _on_device(step, parameters[0])
    for tensors in zip(parameters, grads, means, squares, strict=True):
        require_alike(*tensors)
        count = tensors[0].numel()
        launch(_adam_kernel, triton.cdiv(count, _ADAM_ELEMENTS.value), (*tensors, step), count)
    increment_version(parameters)


@kernel
def _adam_kernel(
    parameter: tl.tensor, grad: tl.tensor, means: tl.tensor, squares: tl.tensor, step: tl.tensor, count: tl.tensor
) -> None:
    """`adam_move` in one pass over the memory. `step` points to its number, so that a CUDA graph can change it."""
    at = tl.program_id(0).to(tl.int64) * _ADAM_ELEMENTS + tl.arange(0, _ADAM_ELEMENTS)
    mask = at < count
    latest = tl.load(grad + at, mask, 0.0)
    mean = tl.load(means + at, mask, 0.0) * _MEAN_BETA + latest
    square = tl.load(squares + at, mask, 0.0) * _SQUARE_BETA + latest * latest
    move = mean / (tl.sqrt(square) + _EPSILON) * tl.load(step)
    tl.store(means + at, mean, mask)
    tl.store(squares + at, square, mask)
    tl.store(parameter + at, tl.load(parameter + at, mask, 0.0) + move, mask)
