"""Direction finding with a stack that computes the DFT, after An et al. (IEEE JSAC, 2024).

The array's signal passes through the stack, and the strongest of n×n probes gives a coarse direction. T×T snapshots,
each with another phase ramp on the inputs, fill in the directions between the probes.
"""

import math

import torch
from torch import Tensor

import sfim_torch as sfim
from sfim_torch.systems import MatrixFit

THEIRS = {(2, 4): (1.72e-2, 6.76e-3, 5.53e-3), (4, 8): (7.12e-4, 3.69e-4, 3.19e-4)}  # by n and T
SNRS_DB = (10, 20, 30)


def fitted_dft(side: int, *overrides: str) -> Tensor:
    """[n², n²]: the G of a rigid stack that was optimized to be the DFT, scaled to the unnormalized one."""
    system = MatrixFit(
        sfim.Setup(["system=matrix_fit", "architecture=rsim", *overrides]), side=side, least_passed_db=-27
    )
    wanted = system.sample(1, seed=0)
    transfer = sfim.optimize(system, wanted)["transfer"][0]
    return transfer * (transfer.conj() * wanted[0]).sum() / transfer.abs().square().sum()


def squared_error(transfer: Tensor, snapshots: int, snr_db: float, sources: int = 20_000, seed: int = 0) -> float:
    """The mean squared error of ψ_x, for sources whose ψ_x and ψ_z are uniform within ±0.7."""
    random = torch.Generator().manual_seed(seed)
    side = math.isqrt(len(transfer))
    element = torch.arange(side, dtype=torch.float64)
    ramps = torch.exp(-2j * math.pi * torch.arange(snapshots)[:, None] * element / (side * snapshots))
    psi = 0.7 * (2 * torch.rand(sources, 2, dtype=torch.float64, generator=random) - 1)
    along_x, along_z = (ramps * torch.exp(1j * math.pi * psi[:, :, None, None] * element)).unbind(1)
    inputs = torch.einsum("stm,sun->sutnm", along_x, along_z).flatten(3)  # atoms are counted along x first
    noise = torch.randn(inputs.shape, dtype=inputs.dtype, generator=random) * 10 ** (-snr_db / 20)
    power = (inputs @ transfer.T + noise).abs().unflatten(3, (side, side))
    _, snapshot, _, probe = torch.unravel_index(power.flatten(1).argmax(1), power.shape[1:])
    found = (2 * (probe + snapshot / snapshots) / side + 1) % 2 - 1
    return float((found - psi[:, 0]).square().mean())


if __name__ == "__main__":
    for (side, snapshots), theirs in THEIRS.items():
        transfer = fitted_dft(side)
        for snr_db, their_error in zip(SNRS_DB, theirs, strict=True):
            ours = squared_error(transfer, snapshots, snr_db)
            print(f"n = {side}, T = {snapshots}, {snr_db} dB: {ours:.2e}, against their {their_error:.2e}")
