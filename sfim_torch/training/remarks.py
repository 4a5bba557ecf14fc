"""Notes on settings that are allowed, but probably not what was meant."""

import math

from ..drops.drops import Drops
from ..exceptions import warn
from ..geometry import find_grid
from ..model.downlink import Downlink
from ..model.stack import Stack
from ..settings.schema import TrainSettings
from ..solvers.sizing import passes

_DEFAULT_THICKNESS = 10
_DEFAULT_AREA = 0.25
_DEFAULT_UNKNOWNS = 520
_LONG_JOB = 512  # drops of the default size, in the coupled model
_MANY_TONES = 32
_WIDE_CELL_GAP = math.radians(60)
_TINY_LENGTHS = {
    "stack.thickness": 0.5,
    "stack.atom_spacing": 0.06,
    "link.antenna_spacing": 0.06,
    "stack.max_offset": 0.01,
}


def remark_on(settings: TrainSettings, model: Downlink, drops: Drops) -> None:
    model.remark_on(drops)
    _remark_on_band(settings, model)
    stack = model.stack
    given, geometry, hardware = settings.stack, stack.geometry, stack.hardware
    thickness, grid = sum(geometry.gaps), find_grid(geometry.atom_xz)
    if given.thickness != _DEFAULT_THICKNESS and not math.isclose(given.thickness, thickness):
        warn(f"stack.gaps takes the place of stack.thickness={given.thickness:g}: the stack is {thickness:g} thick")
    lengths = (thickness, given.atom_spacing, settings.link.antenna_spacing, given.max_offset)
    for (key, least), value in zip(_TINY_LENGTHS.items(), lengths, strict=True):
        if 0 < (length := min(value) if isinstance(value, list) else value) < least:
            key = "the sum of stack.gaps" if given.gaps and key == "stack.thickness" else key
            warn(
                f"{key} is {length:g} wavelengths, which is {1e3 * length * geometry.wavelength_m:.2g} mm; "
                f"if you meant metres, that is {length / geometry.wavelength_m:.3g} wavelengths"
            )
    if stack.unknowns:
        _remark_on_coupling(settings, stack, len(drops))
    elif grid and 0 < (room := grid.dx * grid.dz) < 0.99 * given.atom_area:
        warn(
            f"stack.atom_area={given.atom_area:g} exceeds the {room:g} that stack.atom_spacing leaves an atom, "
            "so every hop amplifies; the area does not follow the spacing"
        )
    if hardware.cell and not hardware.cell_states and (gap := hardware.cell.widest_gap()) > _WIDE_CELL_GAP:
        warn(
            f"the rows of {settings.hardware.cell} leave a gap of {math.degrees(gap):.0f}°, and the solver may use "
            "phases within it; hardware.cell_states=true allows only the rows"
        )


def _remark_on_band(settings: TrainSettings, model: Downlink) -> None:
    link = settings.link
    if passes(model) == link.subcarriers > _MANY_TONES:
        warn(
            f"each of the {link.subcarriers} subcarriers is computed on its own, so a step takes that many times as "
            "long; they are interpolated only in the paper's model, without the energy cap or the reference backend"
        )


def _remark_on_coupling(settings: TrainSettings, stack: Stack, count: int) -> None:
    pitch = math.sqrt(settings.stack.atom_area)
    spacing = settings.stack.atom_spacing
    if any(abs(step / pitch - 1) > 0.005 for step in (spacing if isinstance(spacing, list) else [spacing])):
        warn(
            f"the atoms' loads are made for a square lattice of pitch √stack.atom_area = {pitch:.3g}, but "
            f"stack.atom_spacing={spacing}; the rates are exact, but a layer does not transmit its nominal phase"
        )
    if settings.link.antenna_area != _DEFAULT_AREA:
        warn("link.antenna_area has no effect in the coupled model, where each antenna is a Huygens element")
    if (cost := (stack.unknowns / _DEFAULT_UNKNOWNS) ** 3) > 2 and count * cost > _LONG_JOB:
        warn(
            f"the coupled model's cost grows with the cube of the number of atoms: each of these {count} drops takes "
            f"about {cost:.0f} times as long as one of the default size"
        )
