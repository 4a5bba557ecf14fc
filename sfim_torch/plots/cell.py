"""A unit cell's response."""

import math

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..arguments import checked
from ..designs.design import Design
from ..exceptions import SfimError
from ..physics.cell import Cell
from ..physics.dispersion import Dispersion, in_ghz
from .style import COLUMN, PAGE, canvas, literal

_LEAST_DB = -60
_MAX_TICKS = 10
_LEAST_SPAN = 1.0  # dB or degrees


def _in_db(amplitude: np.ndarray) -> np.ndarray:
    return 20 * np.log10(amplitude.clip(min=10 ** (_LEAST_DB / 20)))


def _state_names(cell: Cell) -> tuple[str, list[str]]:
    """An axis's label and a text for each state: those of the one control that varies, or else the rows' numbers."""
    varying = {title: list(map(str, own)) for title, own in cell.controls.items() if len(set(map(str, own))) > 1}
    if len(varying) == 1 and max(map(len, next(iter(varying.values())))) <= 8:
        title, names = varying.popitem()
        return literal(f"State, by {title}"), list(map(literal, names))
    return "State (cell_row)", list(map(str, range(len(cell))))


def _draw_band(axes: list[Axes], band: Dispersion, phase_deg: np.ndarray, colours: np.ndarray) -> None:
    ghz = band.frequency_hz / 1e9
    carrier = band.carrier_hz / 1e9
    for magnitude, phase, own, colour in zip(*band.magnitudes_and_phases, phase_deg, colours, strict=True):
        axes[0].plot(ghz, _in_db(magnitude), color=colour)
        axes[1].plot(ghz, np.degrees(phase - np.interp(carrier, ghz, phase)) + own, color=colour)
    for axis in axes:
        axis.axvline(carrier, color="0.3", lw=0.6, ls="--")
        axis.ticklabel_format(axis="x", useOffset=False)
    axes[0].set_title("Each state over the band")
    axes[1].set_xlabel("Frequency (GHz)")


@checked
def plot_cell(cell: Cell | Design) -> Figure:
    """Amplitude and phase against the state, and against frequency if that is known, of a cell or a design's cell.

    The phases are in this model's sign, and are unwrapped from state to state and along frequency.
    """
    own = cell.hardware.cell if isinstance(cell, Design) else cell
    if own is None:
        raise SfimError("this design has no unit cell")
    states = np.arange(len(own))
    label, names = _state_names(own)
    band = own.band
    phase_deg = np.degrees(np.unwrap(own.phase_rad.numpy()))
    shades = Normalize(-0.5, len(own) - 0.5)
    colours = mpl.colormaps["viridis"](shades(states))
    ticks = states[:: math.ceil(len(own) / _MAX_TICKS)]
    with canvas(0.8 * PAGE if band else COLUMN, 3.6) as figure:
        grid = figure.subplots(2, 2 if band else 1, sharex="col", sharey="row", squeeze=False)
        for axis, values in zip(grid[:, 0], (_in_db(own.amplitude.numpy()), phase_deg), strict=True):
            axis.plot(states, values, color="0.7", lw=0.7)
            axis.scatter(states, values, 18, colours, zorder=3)
        grid[0, 0].set(title=f"At {in_ghz(band.carrier_hz)} GHz" if band else "", ylabel="Amplitude (dB)")
        grid[1, 0].set_ylabel("Phase (°)")
        grid[1, 0].set_xlabel(label, parse_math=False)
        grid[1, 0].set_xticks(ticks, [names[state] for state in ticks], parse_math=False)
        if band:
            _draw_band(list(grid[:, 1]), band, phase_deg, colours)
        for axis in grid[:, 0]:  # a constant response must not be magnified down to its rounding
            low, high = axis.get_ylim()
            missing = max(0.0, _LEAST_SPAN - (high - low))
            axis.set_ylim(low - missing / 2, high + missing / 2)
        for axis in grid.flat:
            axis.grid()
    return figure
