"""The script that a researcher would write: the same model in batched complex64 autograd, with Adam."""

import math
import time

import torch

import sfim_torch as sfim


def _wave(angle: torch.Tensor) -> torch.Tensor:
    """exp(j·angle), in a form that is quicker than `torch.exp` of a complex tensor."""
    return torch.complex(angle.cos(), angle.sin())


def seconds_per_step(side: int, drops: int, batch: int, steps: int, device: str = "cpu") -> float:
    """The median time of one Adam step on `drops` drops of the default system, `batch` at a time."""
    geometry = sfim.Geometry.regular(nx=side, nz=side)
    paths = sfim.sample_drops(batch, geometry).arrays()
    gain = (paths["gain"] * 10 ** (129 / 20)).to(device, torch.complex64)[..., None]
    azimuth, zenith = (paths[name].float().to(device)[..., None] for name in ("azimuth", "zenith"))
    atoms = geometry.atom_xz.float().to(device)
    antennas = geometry.antenna_xz.float().to(device)
    x, z = (atoms - atoms[0]).T
    flat = x * azimuth.cos() * zenith.sin() + z * zenith.cos()
    along = azimuth.sin() * zenith.sin()
    feed, inner = ((atoms[:, None] - source).square().sum(-1) for source in (antennas, atoms))

    phase = (2 * math.pi * torch.rand(batch, 4, side**2, device=device)).requires_grad_()
    offset = torch.zeros(batch, 4, side**2, device=device, requires_grad=True)
    amplitude = torch.full((batch, 4), 0.5, device=device, requires_grad=True)
    optimizer = torch.optim.Adam([phase, offset, amplitude], lr=0.02)

    def step() -> None:
        field = torch.diag_embed(amplitude).to(torch.complex64)
        for layer in range(4):
            axial = 2.5 + offset[:, layer, :, None] - (offset[:, layer - 1, None, :] if layer else 0)
            square = (inner if layer else feed) + axial**2
            distance = square.sqrt()
            far = 0.25 * axial / square
            hop = torch.complex(far / (2 * math.pi * distance), -far) * _wave(2 * math.pi * distance)
            field = _wave(phase[:, layer, :, None]) * (hop @ field)
        channel = (gain * _wave(2 * math.pi * (flat + along * offset[:, -1, None, None, :]))).sum(2)
        power = (channel @ field).abs().square()
        signal = power.diagonal(dim1=1, dim2=2)
        optimizer.zero_grad()
        (-torch.log2(1 + signal / (power.sum(2) - signal + 1)).sum()).backward()
        optimizer.step()
        with torch.no_grad():
            offset.clamp_(-0.5, 0.5)
            amplitude.clamp_(min=0).div_(amplitude.norm(dim=1, keepdim=True).clamp(min=1))

    times = []
    for _ in range(steps + 2):
        began = time.perf_counter()
        step()
        torch.get_device_module(device).synchronize()
        times.append(time.perf_counter() - began)
    return sorted(times[2:])[steps // 2] * drops / batch


def best_step(side: int, drops: int) -> tuple[float, int]:
    """(seconds, batch size) at the batch size that is fastest."""
    batches = [batch for batch in (1, 2, 4, 8, 16, 32, 64, 128, 256) if batch <= drops and batch * side**4 <= 2**21]
    return min((seconds_per_step(side, drops, batch, 15), batch) for batch in batches)
