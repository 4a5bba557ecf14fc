"""The limits that a design states and its variables break."""

import math

import torch
from torch import Tensor

from ..batches import slices
from ..geometry import find_grid
from ..model.variables import user_shares
from .design import Design

_WORKING_NUMBERS = 2**18
_TOLERANCE = 1e-6  # leaves room for a design that was saved in single precision


def violations(design: Design) -> list[str]:
    """The stored limits that the stored variables break."""
    at_once = _WORKING_NUMBERS // max(value.numel() for value in design.variables(slice(1)))
    broken: dict[str, bool] = {}
    for rows in slices(len(design.drops), at_once):
        broken |= {message: True for message, amount in _excess(design, rows).items() if (amount > _TOLERANCE).any()}
    clearance = design.clearance_m() / design.geometry.wavelength_m
    if clearance < (design.hardware.min_clearance or 0) - _TOLERANCE:
        broken["layers are closer than min_clearance_m"] = True
    return list(broken)


def _excess(design: Design, rows: slice) -> dict[str, Tensor]:
    hardware, geometry = design.hardware, design.geometry
    offset, phase = design["offset_m"][rows] / geometry.wavelength_m, design["phase_rad"][rows]
    stated = design["power_w"][rows] / design["max_power_w"]
    spent = user_shares(design.variables(rows).power)
    excess = {
        "the power exceeds max_power_w": spent.sum(1) - 1,
        "power_w is not the power of the stored streams": (spent - stated).abs(),
        "an offset exceeds max_offset_m": offset.abs() - geometry.max_offset,
    }
    allowed = "the grid of phase_bits" if hardware.phase_bits else "the cell's rows"
    excess[f"a phase is off {allowed}"] = (phase - hardware.nearest_phase(phase)).abs() / (2 * math.pi)
    if hardware.offset_levels and geometry.max_offset:
        moving = design.get("motion", torch.ones(geometry.layers)) > 0
        level = (offset[:, moving] / geometry.max_offset + 1) * (hardware.offset_levels - 1) / 2
        excess["an offset is off its levels"] = (level - level.round()).abs() / hardware.offset_levels
    if hardware.max_step is not None and (grid := find_grid(geometry.atom_xz)):
        height = offset.unflatten(2, (grid.nz, grid.nx))
        steps = torch.cat([height.diff(dim=axis).flatten() for axis in (2, 3)])
        excess["neighbours differ by more than max_step_m"] = steps.abs() - hardware.max_step
    return excess
