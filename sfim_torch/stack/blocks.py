"""The two blocks that a stack registers: its offsets and its phases."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..exceptions import require
from ..variables.block import Block, Tensors
from ..variables.places import Holding, Place
from .layer import Array, Surface
from .mechanics import Mechanics

LENS_STRENGTH = 1.2  # of the lenses that a solver starts from
LENS_SCATTER = 0.2  # radians of noise on them


class _SurfaceBlock(Block):
    """Its view is [D, L, N], with a row for each surface of the `stacks`. Only some have the parameter: the owners."""

    def __init__(self, stacks: Sequence[Any]) -> None:
        self._stacks = stacks
        self._surfaces: list[Surface] = [surface for stack in stacks for surface in stack.surfaces]
        self._owners = [surface for surface in self._surfaces if getattr(surface, self.PARAMETER, None) is not None]
        self.places = [Place(surface, self.PARAMETER) for surface in self._owners]
        self.shape = (len(self._surfaces), max(surface.size for surface in self._surfaces))
        self.is_discrete = any(self.NAME in stack.hardware.discrete for stack in stacks)

    def _rows_of_owners(self, view: Tensor) -> Iterator[tuple[Surface, Tensor]]:
        for surface, row in zip(self._surfaces, view.unbind(1), strict=True):
            if surface in self._owners:
                yield surface, row[:, : surface.size] if surface.size < row.shape[1] else row

    def join(self, tensors: Tensors, zeros: Tensor) -> Tensor:
        remaining = iter(tensors)
        width = self.shape[1]
        rows = []
        for surface in self._surfaces:
            if surface in self._owners:
                row = next(remaining).expand(len(zeros), surface.size)
                rows.append(row if surface.size == width else pad(row, (0, width - surface.size)))
            else:
                rows.append(zeros.expand(-1, width))
        return torch.stack(rows, 1)


class Offsets(_SurfaceBlock):
    """Of the surfaces that move.

    Attributes:
        flexible_arrays: the bare arrays whose antennas each move on their own.
    """

    NAME = "offsets"
    PARAMETER = "offset"

    def __init__(self, stacks: Sequence[Any]) -> None:
        self._mechanics: list[Mechanics] = [stack.mechanics for stack in stacks]
        super().__init__(stacks)
        self.flexible_arrays = [each for each in self._owners if isinstance(each, Array) and each.motion == "morph"]

    def split(self, view: Tensor, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
        rows = self._rows_of_owners(view)
        return [(row if surface.motion == "morph" else _level(row)).to(device, dtype) for surface, row in rows]

    def clamped(self, tensors: Tensors) -> Tensors:
        limits = [surface.max_offset for surface in self._owners]
        pairs = zip(tensors, limits, strict=True)
        return [torch.where(y.abs() > limit, y.detach().clamp(-limit, limit), y) for y, limit in pairs]

    def _by_stack(self, tensors: Tensors) -> Iterator[tuple[Mechanics, list[Tensor]]]:
        remaining = iter(tensors)
        for mechanics in self._mechanics:
            yield mechanics, [next(remaining) for motion in mechanics.motions if motion != "rigid"]

    def projected(self, tensors: Tensors, *, snap: bool) -> Tensors:
        return [offset for mechanics, own in self._by_stack(tensors) for offset in mechanics.project(own, snap=snap)]

    def project_(self, tensors: Tensors, *, snap: bool) -> None:
        for mechanics, own in self._by_stack(tensors):
            mechanics.project_(own, snap=snap)

    def start(self, randoms: Sequence[np.random.Generator], like: Tensor) -> Tensor:
        return like.new_zeros(len(randoms), *self.shape)

    def random_shapes(self, random: np.random.Generator) -> Tensor:
        """[L, N] float64: uniform over their range for the antennas of a flexible array, and 0 for layers."""
        ranges = [surface.max_offset if surface in self.flexible_arrays else 0.0 for surface in self._surfaces]
        return torch.from_numpy(random.uniform(-1, 1, self.shape) * np.array(ranges)[:, None])

    def check_limits(self) -> None:
        usable = self._owners or not self.is_discrete
        require(usable, "hardware.offset_levels needs layers that move, and these are all rigid")
        for mechanics in self._mechanics:
            mechanics.check_use()


def _level(height: Tensor) -> Tensor:
    """[D, 1]: the mean of `height` [D, N], without rounding error where it is flat."""
    first = height[:, :1].detach()
    return first + (height - first).mean(1, keepdim=True)


class Phases(_SurfaceBlock):
    """Of the layers. They are angles, so only discrete hardware limits them."""

    NAME = "phases"
    PARAMETER = "phase"

    def __init__(self, stacks: Sequence[Any]) -> None:
        super().__init__(stacks)
        self._hardware = [stack.hardware_of(layer) for stack in stacks for layer in stack]

    def split(self, view: Tensor, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
        return [row for _, row in self._rows_of_owners(view.to(device, dtype))]

    def projected(self, tensors: Tensors, *, snap: bool) -> Tensors:
        if not snap:
            return tensors
        return [hardware.nearest_phase(phase) for hardware, phase in zip(self._hardware, tensors, strict=True)]

    def stored(self, tensors: Tensors) -> Tensors:
        return [hardware.stored_phase(phase) for hardware, phase in zip(self._hardware, tensors, strict=True)]

    def start(self, randoms: Sequence[np.random.Generator], like: Tensor) -> Tensor:
        draws = [random.uniform(-math.pi, math.pi, self.shape) for random in randoms]
        return torch.from_numpy(np.stack(draws)).to(like)

    def lenses(self, strength: float) -> Tensor:
        """[L, N] float64 phases that guide the power through the layers; see `Stack.guiding_phases`."""
        lenses = [lens for stack in self._stacks for lens in stack.guiding_phases(strength)]
        sized = [lens[None, : layer.size] for lens, layer in zip(lenses, self._owners, strict=True)]
        return self.join(sized, torch.zeros(1, 1, dtype=torch.float64, device="cpu"))[0]

    def holding_moduli(self, moduli: Tensors) -> Holding:
        """A context in which each layer that is called multiplies its atoms' coefficients by `moduli` [D, N]."""
        return Holding([(Place(layer, "held_moduli"), own) for layer, own in zip(self._owners, moduli, strict=True)])
