"""The Rayleigh–Sommerfeld hop, and its form as a convolution between two flat grids."""

import math

import torch
from torch import Tensor

from ..geometry import Grid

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


def coupling_slope(lateral: Tensor, axial: Tensor) -> Tensor:
    """The derivative of `coupling` by Δy."""
    square = lateral + axial**2
    distance = square.sqrt()
    cosine_squared = axial**2 / square
    im = (3 * cosine_squared - 1) / square
    wave = torch.complex((TAU * distance).cos(), (TAU * distance).sin())
    return torch.complex((TAU * cosine_squared - im / TAU) / distance, im) * wave


def shifted(field: Tensor, phase: Tensor, area: float) -> Tensor:
    """area · exp(j·phase) · field."""
    return field * torch.complex(area * phase.cos(), area * phase.sin())[:, None]


def toeplitz_spectrum(grid: Grid, gap: float) -> Tensor:
    """[2·nz, 2·nx] complex128: the spectrum of the circulant that embeds Ω/A between two flat `grid`s."""

    def lags(count: int, spacing: float) -> Tensor:
        index = torch.arange(2 * count, dtype=torch.float64, device="cpu")
        return torch.minimum(index, 2 * count - index) * spacing

    lateral = lags(grid.nz, grid.dz)[:, None] ** 2 + lags(grid.nx, grid.dx) ** 2
    return torch.fft.fft2(coupling(lateral, gap))


def convolve(field: Tensor, spectrum: Tensor) -> Tensor:
    """Apply the hop with the given `toeplitz_spectrum` to `field` [..., N], in O(N log N)."""
    nz = spectrum.shape[0] // 2
    nx = spectrum.shape[1] // 2
    padded = torch.fft.fft2(field.unflatten(-1, (nz, nx)), s=spectrum.shape)
    return torch.fft.ifft2(padded * spectrum)[..., :nz, :nx].flatten(-2)
