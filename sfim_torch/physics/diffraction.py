"""The Rayleigh–Sommerfeld hop in PyTorch: the plain formula, and its bounded-memory and FFT forms."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..geometry import Grid
from .kernels import run
from .pieces import piece_entries

TAU = 2 * math.pi


def squared_distances(source_xz: Tensor, target_xz: Tensor) -> Tensor:
    """[targets, sources] squared distances within the x–z plane."""
    return (target_xz[:, None] - source_xz).square().sum(-1)


def coupling(lateral: Tensor, axial: Tensor | float) -> Tensor:
    """Ω/A = Δy/d² · (1/(2πd) − j) · exp(j2πd), with d² = `lateral` + Δy² and Δy = `axial`, in wavelengths."""
    distance = (lateral + axial**2).sqrt()
    far = axial / distance**2
    wave = torch.complex((TAU * distance).cos(), (TAU * distance).sin())
    return torch.complex(far / (TAU * distance), -far) * wave


def _coupling_slope(lateral: Tensor, axial: Tensor) -> Tensor:
    """The derivative of `coupling` by Δy."""
    square = lateral + axial**2
    distance, cosine2 = square.sqrt(), axial**2 / square
    im = (3 * cosine2 - 1) / square
    wave = torch.complex((TAU * distance).cos(), (TAU * distance).sin())
    return torch.complex((TAU * cosine2 - im / TAU) / distance, im) * wave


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
        by_field, by_source, by_target = (t.new_zeros(t.shape) for t in (field, source_y, target_y))
        for d, n, lateral, axial in _chunks(source_y, target_y, self.source_xz, self.target_xz):
            by_field[d] += grad[d, :, n] @ coupling(lateral, axial).conj()
            if any(needs[1:]):
                rise = (_coupling_slope(lateral, axial) * (grad[d, :, n].mH @ field[d])).real
                by_target[d, n] = rise.sum(2)
                by_source[d] -= rise.sum(1)
        return by_field, by_source, by_target


def shifted(field: Tensor, phase: Tensor, area: float) -> Tensor:
    """area · exp(j·phase) · field."""
    return field * torch.complex(area * phase.cos(), area * phase.sin())[:, None]


def batched_hop(source_xz: Tensor, target_xz: Tensor, gap: float, area: float, *inputs: Tensor) -> Tensor:
    """exp(j·phase) · Ω · field in bounded memory, for the inputs (field, phase, source offsets, target offsets)."""
    field, phase, source_y, target_y = inputs
    return shifted(run(_BatchedHop(source_xz, target_xz), field, source_y, gap + target_y), phase, area)


def toeplitz_spectrum(grid: Grid, gap: float) -> Tensor:
    """[2·nz, 2·nx] complex128: the spectrum of the circulant that embeds Ω/A between two flat `grid`s."""

    def lags(count: int, spacing: float) -> Tensor:
        index = torch.arange(2 * count, dtype=torch.float64, device="cpu")
        return torch.minimum(index, 2 * count - index) * spacing

    lateral = lags(grid.nz, grid.dz)[:, None] ** 2 + lags(grid.nx, grid.dx) ** 2
    return torch.fft.fft2(coupling(lateral, gap))


def convolve(field: Tensor, spectrum: Tensor) -> Tensor:
    """Apply the hop with the given `toeplitz_spectrum` to `field` [..., N], in O(N log N)."""
    nz, nx = spectrum.shape[0] // 2, spectrum.shape[1] // 2
    padded = torch.fft.fft2(field.unflatten(-1, (nz, nx)), s=spectrum.shape)
    return torch.fft.ifft2(padded * spectrum)[..., :nz, :nx].flatten(-2)
