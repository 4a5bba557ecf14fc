"""The offsets that a stack can take, and the projection onto them."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..exceptions import require
from ..geometry import Geometry, Grid, find_grid
from .hardware import Hardware, Motion


def _envelope(height: Tensor, step: float) -> Tensor:
    """The highest surface under `height` [D, nz, nx] whose neighbours differ by at most `step`."""
    for _ in range(2):
        ramp = step * torch.arange(height.shape[-1], dtype=height.dtype, device=height.device)
        rising = (height - ramp).cummin(-1).values + ramp
        falling = (height + ramp).flip(-1).cummin(-1).values.flip(-1) - ramp
        height = torch.minimum(rising, falling).mT
    return height


def _relax(height: Tensor, step: float) -> Tensor:
    """Let each pair of neighbours share its excess difference, which is near the Euclidean projection."""
    height = height.clone()
    for view in (height, height.mT):
        for first in (0, 1):
            low = view[..., first:-1:2]
            high = view[..., first + 1 :: 2]
            excess = torch.nn.functional.softshrink(high - low, step) / 2
            low += excess
            high -= excess
    return height


class Mechanics:
    """The offsets that a stack can take. Refuses geometry in which layers could touch."""

    def __init__(self, geometry: Geometry, motions: Sequence[Motion], hardware: Hardware) -> None:
        self._geometry = geometry
        self.motions = motions
        self._hardware = hardware
        self._grids: list[Grid | None] = [None for _ in motions]
        levels = hardware.offset_levels
        self.level_spacing = 2 * geometry.max_offset / (levels - 1) if levels else None
        if hardware.max_step is not None:
            self._grids = [find_grid(xz) for xz in geometry.surface_xz]
            regular = all(grid or motion != "morph" for grid, motion in zip(self._grids, motions, strict=True))
            require(regular, "hardware.max_step needs atoms on a regular grid")
        # With an even number of levels a moving layer cannot rest at 0, only half a level away.
        rest = self.level_spacing / 2 if self.level_spacing and levels and levels % 2 == 0 else 0.0
        self._rest = [0.0] + [0.0 if motion == "rigid" else rest for motion in motions]
        for index, gap in enumerate(geometry.gaps):
            self._check_gap(index, gap)

    def _check_gap(self, index: int, gap: float) -> None:
        pair = f"layers {index} and {index + 1}" if index else "the antennas and layer 1"
        clearance = self._hardware.min_clearance
        if clearance is not None:
            room = gap - self._rest[index] - self._rest[index + 1]
            message = f"hardware.min_clearance={clearance:g} exceeds the {room:g} wavelengths between {pair}"
            require(clearance <= room, message)
            return
        moving = sum(motion != "rigid" for motion in self.motions[max(index - 1, 0) : index + 1])
        reach = moving * self._geometry.max_offset
        require(
            gap > reach * (1 + 1e-9),
            f"{pair} could touch or cross: the gap is {gap:g} wavelengths and their offsets can close "
            f"{reach:g}. Raise stack.thickness or stack.gaps, lower stack.layers or stack.max_offset, or set "
            "hardware.min_clearance. All of these are in wavelengths, not metres",
        )

    def check_use(self) -> None:
        """Refuse limits that would leave an optimizer nothing to do with them."""
        level = self.level_spacing
        step = self._hardware.max_step
        if level and step and "morph" in self.motions:
            too_small = f"hardware.max_step={step:g} is less than the {level:g} between hardware.offset_levels"
            require(step >= level * (1 - 1e-9), f"{too_small}, so no layer could bend")

    def project(self, offsets: Sequence[Tensor], *, snap: bool) -> list[Tensor]:
        """Feasible offsets near those of the layers that move; on the discrete levels if `snap`."""
        limit = self._geometry.max_offset
        if snap and (spacing := self.level_spacing):
            offsets = [((y + limit) / spacing).round() * spacing - limit for y in offsets]
        remaining = iter(offsets)
        moved = []
        for motion, grid in zip(self.motions, self._grids, strict=True):
            moved.append(None if motion == "rigid" else self._smooth(next(remaining).clamp(-limit, limit), grid))
        return [
            self._snap(y, grid, *bounds) if snap else y.clamp(*bounds)
            for y, grid, bounds in zip(moved, self._grids, self._bounds(moved), strict=True)
            if y is not None
        ]

    def project_(self, offsets: Sequence[Tensor], *, snap: bool) -> None:
        """`project`, in place."""
        if self._hardware.min_clearance is None and self._hardware.max_step is None and not snap:
            for offset in offsets:
                offset.clamp_(-self._geometry.max_offset, self._geometry.max_offset)
            return
        for offset, value in zip(offsets, self.project(offsets, snap=snap), strict=True):
            offset.copy_(value)

    def _max_step(self) -> float:
        step = self._hardware.max_step or 0.0
        return math.floor(step / self.level_spacing + 1e-9) * self.level_spacing if self.level_spacing else step

    def _smooth(self, offset: Tensor, grid: Grid | None) -> Tensor:
        if grid is None or offset.shape[1] == 1:
            return offset
        step = self._max_step()
        height = _relax(_relax(offset.unflatten(1, (grid.nz, grid.nx)), step), step)
        return ((_envelope(height, step) - _envelope(-height, step)) / 2).flatten(1)

    def _bounds(self, offsets: Sequence[Tensor | None]) -> list[list]:
        """[low, high] for each layer. A plane between each pair of layers, per drop, keeps them apart."""
        limit = self._geometry.max_offset
        clearance = self._hardware.min_clearance
        if clearance is None or not self._geometry.layers:
            return [[-limit, limit] for _ in offsets]
        bounds = [[] if y is None else [torch.full_like(y[:, :1], s * limit) for s in (-1, 1)] for y in offsets]
        for index, (gap, after) in enumerate(zip(self._geometry.gaps, offsets, strict=True)):
            before = offsets[index - 1] if index else None
            slack = gap - clearance
            plane: Tensor | float = 0.0 if before is None else slack
            if before is not None and after is not None:
                middle = (before.amax(1, keepdim=True) + after.amin(1, keepdim=True) + slack) / 2
                plane = middle.clamp(self._rest[index], slack - self._rest[index + 1])
            if before is not None:
                bounds[index - 1][1] = bounds[index - 1][1].clamp(max=plane)
            if after is not None:
                bounds[index][0] = bounds[index][0].clamp(min=plane - slack)
        return bounds

    def _snap(self, offset: Tensor, grid: Grid | None, low: Tensor | float, high: Tensor | float) -> Tensor:
        limit = self._geometry.max_offset
        spacing = self.level_spacing
        if not spacing:
            return offset.clamp(low, high)  # type: ignore[arg-type]
        level = ((offset + limit) / spacing).round()
        if grid is not None and offset.shape[1] > 1:
            step = round(self._max_step() / spacing)
            level = _envelope(level.unflatten(1, (grid.nz, grid.nx)), step).flatten(1)
        low = (offset.new_zeros(1) + low + limit) / spacing
        high = (offset.new_zeros(1) + high + limit) / spacing
        slop = 1e3 * torch.finfo(offset.dtype).eps
        return (level.clamp((low - slop).ceil(), (high + slop).floor()) * spacing - limit).clamp(-limit, limit)
