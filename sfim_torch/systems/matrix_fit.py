"""Matrix fitting: a stack between inputs and probes computes a given matrix, such as the DFT."""

import math
from typing import Any

import torch
from torch import Tensor

import sfim_torch as sfim


def dft(side: int) -> Tensor:
    """[side², side²]: the two-dimensional DFT."""
    line = torch.fft.fft(torch.eye(side, dtype=torch.complex128, device="cpu")).contiguous()
    return torch.kron(line, line)


def grid_of(count: int) -> tuple[int, int]:
    """A square grid for `count` points if there is one, and else the nearest rectangle."""
    rows = max(rows for rows in range(1, math.isqrt(count) + 1) if count % rows == 0)
    return count // rows, rows


class MatrixFit(sfim.System):
    """G is the transfer from the inputs to the probes, which stand one more gap behind the last layer.

    The error is min_β ‖βG − F‖²/‖F‖², and the power passed is ‖G‖² over the number of inputs. A small error is easy
    where almost no power passes, so the power has a floor. The data is the wanted F, [D, probes, inputs].

    Args:
        matrix: F as an array, or a `.npz`, `.mat` or `.pt` file with an array `matrix`. By default it is the DFT.
        side: of the DFT's square of inputs.
        least_passed_db: the floor on the power passed; None for no floor.
    """

    def __init__(
        self, setup: sfim.Setup | None = None, matrix: Any = None, side: int = 4, least_passed_db: float | None = -10.0
    ) -> None:
        super().__init__()
        setup = setup or sfim.Setup(["system=matrix_fit"])
        if isinstance(matrix, str):
            arrays = sfim.load_arrays(matrix)
            if "matrix" not in arrays:
                raise sfim.SfimError(f"{matrix} needs an array matrix, and has {', '.join(arrays)}")
            matrix = arrays["matrix"]
        self.matrix = dft(side) if matrix is None else torch.as_tensor(matrix, device="cpu").to(torch.complex128)
        if self.matrix.ndim != 2 or not self.matrix.isfinite().all() or not self.matrix.any():
            raise sfim.SfimError("matrix must be a finite array [probes, inputs] that is not all 0")
        probes, inputs = self.matrix.shape
        self.floors = {} if least_passed_db is None else {"passed_db": least_passed_db}
        geometry = setup.geometry(antenna_grid=grid_of(inputs))
        if not geometry.layers or geometry.gaps[-1] <= geometry.max_offset:
            raise sfim.SfimError("it needs layers, and a last gap beyond stack.max_offset")
        self.stack = setup.stack(geometry)
        if self.stack.physics != "diffraction":
            raise sfim.SfimError("it needs physics.model=diffraction")
        points = setup.geometry(antenna_grid=grid_of(probes)).antenna_points(geometry.gaps[-1])
        points[:, ::2] += geometry.antenna_xz.mean(0) - points[:, ::2].mean(0)  # on the stack's axis
        self.to_probes = sfim.Hop(geometry.atom_points(), points, area=geometry.atom_area)

    def sample(self, count: int, seed: int) -> Tensor:
        """All drops want the same matrix, so one is enough."""
        return self.matrix.expand(count, -1, -1)

    def forward(self, wanted: Tensor) -> dict[str, Tensor]:
        phase = next(iter(self.stack)).phase
        inputs = wanted.shape[2]
        each_input = torch.eye(inputs, dtype=phase.dtype.to_complex(), device=phase.device)[None]
        last = self.stack.waves(each_input)[-1]
        transfer = self.to_probes(last.field, last.offset).mT.expand_as(wanted)
        wanted = wanted.to(transfer.dtype)
        passed = _energy(transfer)
        best = (transfer.conj() * wanted).sum((1, 2)) / passed
        error_db = 10 * (_energy(best[:, None, None] * transfer - wanted) / _energy(wanted)).log10()
        return {
            "value": -error_db,
            "error_db": error_db,
            "passed_db": 10 * (passed / inputs).log10(),
            "transfer": transfer,
        }


def _energy(matrices: Tensor) -> Tensor:
    return torch.view_as_real(matrices).square().sum((1, 2, 3))
