"""What the ends of a link must have in common, because the settings and a design state it only once."""

from typing import Any

import torch

from ..exceptions import require
from ..physics.cell import Cell
from ..stack.hardware import Hardware
from ..stack.stack import Stack
from .link import Link

_OF_LAYERS = ("phase_bits", "cell", "cell_states", "min_clearance")
_OF_MOTION = ("offset_levels", "max_step")


def _is_same(first: Any, second: Any) -> bool:
    if isinstance(first, Cell) and isinstance(second, Cell):
        same_band = first.band.is_like(second.band) if first.band and second.band else first.band is second.band
        same_rows = torch.equal(first.phase_rad, second.phase_rad) and torch.equal(first.amplitude, second.amplitude)
        return same_band and same_rows
    return bool(first == second)


def _common(name: str, values: list[Any]) -> Any:
    same = all(_is_same(value, values[0]) for value in values)
    advice = "give them all the same"
    require(same, f"the ends of this link differ in {name}, of which a design holds only one value; {advice}")
    return values[0]


def layered_ends(link: Link) -> list[Stack]:
    """Those that have layers; or else the base station's."""
    return [stack for stack in link.stacks if stack.geometry.layers] or [link.base]


def common_hardware(link: Link) -> Hardware:
    """The limits that hold at both ends, with the base station's losses. Refuses ends that a design could not hold.

    A limit on phases does not matter to an end without layers, nor one on offsets to a rigid end.
    """
    if not link.user_stacks:
        return link.base.hardware
    first = link.user_stacks[0]
    layered = layered_ends(link)
    for stack in link.user_stacks:
        alike = stack.geometry.is_like(first.geometry) and stack.motions == first.motions
        alike = alike and stack.hardware.insertion_loss_db == first.hardware.insertion_loss_db
        require(alike, "a design holds one geometry, architecture and loss for all user_stacks; give them all the same")
    _common("the propagation model", [stack.physics for stack in link.stacks])
    for name in link.base.PROPAGATION.settings:
        _common(name, [getattr(stack, name) for stack in link.stacks])
    _common("conserve_energy", [stack.conserve_energy for stack in layered])
    for name in ("atom_area", "antenna_area"):
        _common(name, [getattr(stack.geometry, name) for stack in layered])
    moving = [stack for stack in link.stacks if set(stack.motions) != {"rigid"}] or [link.base]
    limits = {}
    for names, stacks in ((_OF_LAYERS, layered), (_OF_MOTION, moving)):
        for name in names:
            limits[name] = _common(f"hardware.{name}", [getattr(stack.hardware, name) for stack in stacks])
    return link.base.hardware.with_limits(**limits)
