"""Multiport: rigid layers whose gaps are S-parameters from a field solver, with every reflection between them."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np
import skrf
import torch
from scipy.special import sici
from torch import Tensor

import sfim_torch as sfim

_HALF = 0.125  # of a dipole, in wavelengths
_RADIUS = 0.0005
_OHMS = 50.0


def dipole_gap(geometry: sfim.Geometry) -> np.ndarray:
    """[2N, 2N]: two layers of dipoles along x, each with one sinusoidal current and 50 Ω for its own impedance."""
    points = torch.cat([geometry.atom_points(), geometry.atom_points(geometry.gaps[-1])]).numpy()
    along, *across = np.moveaxis(points[:, None] - points, 2, 0)
    radius_squared = across[0] ** 2 + across[1] ** 2 + _RADIUS**2
    k = 2 * math.pi
    integral = np.zeros(along.shape, complex)
    for shift, weight in ((-_HALF, 1), (_HALF, 1), (0, -2 * math.cos(k * _HALF))):  # the field's three sources
        for side, sign in ((1, 1), (1, -1), (-1, 1), (-1, -1)):  # each half of the dipole, and each wave in its sine
            centre = side * (along + shift)
            ends = np.stack([centre, centre + _HALF])
            sine, cosine = sici(k * (np.sqrt(ends**2 + radius_squared) - sign * ends))
            integral += weight * np.exp(1j * sign * k * (_HALF + centre)) * np.diff(cosine + 1j * sine, axis=0)[0] / -2j
    impedance = -1j * 376.730313 / (4 * math.pi * math.sin(k * _HALF) ** 2) * integral
    np.fill_diagonal(impedance, _OHMS)
    reference = _OHMS * np.eye(len(points))
    return np.linalg.solve(impedance + reference, impedance - reference)


def read_gap(path: str, frequency_hz: float) -> np.ndarray:
    """The S-parameters at `frequency_hz` in a Touchstone file, as they are written there."""
    network = skrf.Network()
    try:
        network.read_touchstone(path)  # unlike the constructor, this never unpickles the file
    except Exception as error:
        raise sfim.SfimError(f"{path} is not a readable Touchstone file ({error})") from None
    found = np.isclose(network.f, frequency_hz, rtol=1e-6)
    if found.sum() != 1:
        raise sfim.SfimError(f"{path} has {found.sum()} points at link.frequency_ghz={frequency_hz / 1e9:g}, not one")
    return network.s[found][0]


class Multiport(sfim.System):
    """Each atom is a matched two-port that transmits exp(jφ) both ways, in the sign convention of the gaps.

    The data is `inputs` [D, N, K], which carries K streams of power 1 to the first layer, and `outputs` [D, K, N],
    which carries the last layer's waves to K users with noise 1. Sampled ones are CN(0, 1).

    Args:
        gaps: a Touchstone file or an array [2N, 2N] for all gaps, or a list with one for each. The first N ports face
            the earlier layer. By default the gaps are `dipole_gap`s, which share `stack.thickness`.
    """

    gaps: Tensor

    def __init__(self, setup: sfim.Setup | None = None, gaps: Any = None) -> None:
        super().__init__()
        setup = setup or sfim.Setup(["system=multiport"])
        self.users = setup.users
        given = setup.geometry(antennas=1, gaps=None, feed_gap=None)
        count = given.layers - 1
        if count < 1 or isinstance(given.atom_xz, tuple):
            raise sfim.SfimError("it needs two or more layers of one size")
        widths = [1.0] + [sum(given.gaps) / count] * count  # a stack's first gap is before its first layer
        self.stack = setup.stack(dataclasses.replace(given, gaps=tuple(widths)))
        if set(self.stack.motions) != {"rigid"} or self.stack.physics != "diffraction" or self.stack.conserve_energy:
            raise sfim.SfimError("the gaps are fixed S-parameters, so it needs architecture=rsim and no physics.*")
        if gaps is not None and self.stack.hardware.cell:
            raise sfim.SfimError("hardware.cell cannot go with gaps of your own, whose sign of time is unknown")
        gaps = dipole_gap(self.stack.geometry) if gaps is None else gaps
        listed = list(gaps) if isinstance(gaps, list | tuple) or getattr(gaps, "ndim", 0) == 3 else [gaps] * count
        matrices = [np.asarray(x) if hasattr(x, "ndim") else read_gap(str(x), given.frequency_hz) for x in listed]
        ports = 2 * given.atoms
        if [matrix.shape for matrix in matrices] != [(ports, ports)] * count or not np.isfinite(matrices).all():
            found = ", ".join(str(list(matrix.shape)) for matrix in matrices)
            raise sfim.SfimError(f"stack.* needs {count} finite gaps of {ports} ports each, and gaps has {found}")
        if (gain := np.linalg.norm(matrices, 2, axis=(1, 2)).max() ** 2) > 1.001:
            warnings.warn(f"a gap creates energy: it gives out up to {gain:.3g} times its input", sfim.SfimWarning, 2)
        self.register_buffer("gaps", torch.from_numpy(np.array(matrices, complex)), persistent=False)

    def sample(self, count: int, seed: int) -> dict[str, Tensor]:
        shape = (count, 2, self.users, self.stack.geometry.atoms, 2)
        parts = np.random.default_rng(seed).normal(0, math.sqrt(0.5), shape)
        inputs, outputs = torch.view_as_complex(torch.from_numpy(parts)).unbind(1)
        return {"inputs": inputs.mT, "outputs": outputs}

    def transmitted(self, waves: Tensor) -> Tensor:
        """What leaves the last layer if `waves` [D, N, S] reach the first."""
        first, *later = (layer.response()[..., None] for layer in self.stack)
        size = first.shape[1]
        crossings = []  # from the last gap back: what passes each for a wave that enters it
        echo = None  # what all that lies beyond a layer sends back
        for gap, atoms in reversed(list(zip(self.gaps.to(first.dtype), later, strict=True))):
            back, returned = gap[:size].chunk(2, 1)  # S11 and S12
            through, rebound = gap[size:].chunk(2, 1)  # S21 and S22
            if echo is not None:
                echo = atoms * echo * atoms.mT
                through = _solved(torch.eye(size, device=gap.device) - rebound @ echo, through)
            echo = back if echo is None else back + returned @ echo @ through
            crossings.append(atoms * through)
        waves = first * waves.to(first.dtype)
        for crossing in reversed(crossings):
            waves = crossing @ waves
        return waves

    def forward(self, data: dict[str, Tensor]) -> dict[str, Tensor]:
        waves = self.transmitted(data["inputs"])
        received = data["outputs"].to(waves.dtype) @ waves  # [D, K, K]
        return {"rates": sfim.user_rates(received), "received": received}


def _solved(matrices: Tensor, right: Tensor) -> Tensor:
    """Large matrices are solved one by one, since torch's batched solver can hang on them on several threads."""
    parts = matrices.split(1 if len(right) > 128 else len(matrices))
    return torch.cat([torch.linalg.solve(part, right.expand_as(part)) for part in parts])
