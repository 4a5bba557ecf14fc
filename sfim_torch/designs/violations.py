"""The limits that a design states and its variables break."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..batches import slices
from ..geometry import find_grid
from ..link.transmitter import stream_shares
from ..stack.hardware import Hardware
from .design import Design
from .ends import StoredEnd
from .storing import end_geometry

_WORKING_NUMBERS = 2**18
_TOLERANCE = 1e-6  # leaves room for a design that was saved in single precision


def violations(design: Design) -> list[str]:
    """The stored limits that the stored variables break."""
    at_once = _WORKING_NUMBERS // max(value.numel() for value in design.variables(slice(1)))
    broken: dict[str, bool] = {}
    for rows in slices(len(design.drops), at_once):
        broken |= {message: True for message, amount in _excess(design, rows) if (amount > _TOLERANCE).any()}
    clearance = design.clearance_m() / design.geometry.wavelength_m
    if clearance < (design.hardware.min_clearance or 0) - _TOLERANCE:
        broken["layers are closer than min_clearance_m"] = True
    return list(broken)


def _excess(design: Design, rows: slice) -> Iterator[tuple[str, Tensor]]:
    shares = stream_shares(design.variables(rows).power).unflatten(1, (design.drops.users, -1)).sum(2)
    spent = shares.sum(1) if design.direction == "downlink" else shares
    yield "the power exceeds max_power_w", spent - 1
    stated = design["power_w"][rows] / design["max_power_w"]
    yield "power_w is not the power of the stored streams", (shares - stated).abs()
    for end in design.ends():
        for message, amount in _at_end(end, design.hardware, rows):
            yield f"{message} at the users' end" if end.prefix else message, amount


def _at_end(end: StoredEnd, hardware: Hardware, rows: slice) -> Iterator[tuple[str, Tensor]]:
    geometry = end_geometry(end)
    motions = end.stated_motions()
    allowed = "the grid of phase_bits" if hardware.phase_bits else "the cell's rows"
    for index, (offset_m, phase) in enumerate(zip(end.offsets_m(rows), end.phases(rows), strict=True)):
        offset = offset_m / geometry.wavelength_m
        if f"{end.prefix}max_offset_m" in end.arrays:
            yield "an offset exceeds max_offset_m", offset.abs() - geometry.max_offset
        if end.has_layers:
            yield f"a phase is off {allowed}", (phase - hardware.nearest_phase(phase)).abs() / (2 * math.pi)
        if hardware.offset_levels and geometry.max_offset and not (motions and motions[index] == "rigid"):
            level = (offset / geometry.max_offset + 1) * (hardware.offset_levels - 1) / 2
            yield "an offset is off its levels", (level - level.round()).abs() / hardware.offset_levels
        if hardware.max_step is not None and (grid := find_grid(geometry.surface_xz[index])):
            height = offset.unflatten(2, (grid.nz, grid.nx))
            steps = torch.cat([height.diff(dim=axis).flatten() for axis in (2, 3)])
            yield "neighbours differ by more than max_step_m", steps.abs() - hardware.max_step
