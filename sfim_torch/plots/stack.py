"""A design drawn as the device that it is."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from ..designs.design import Design
from ..geometry import find_grid
from ..model.propagation import propagation_of
from ..physics.rates import SERVED_RATE
from .style import PAGE, PHASE_COLOURS, canvas, entitle, mark_turn, row_of

_VIEW = np.array(
    [[-0.55, -0.3], [1, 0], [0, 1]]
)  # (x, y, z) onto the page: y to the right, z up, and x toward the viewer
_CORNERS = np.array([[-1, 0, -1], [1, 0, -1], [1, 0, 1], [-1, 0, 1]]) / 2
_MAX_USERS = 8
_MAX_LABELLED_LAYERS = 8


def _draw_layers(axis: Axes, design: Design, drop: int) -> PolyCollection:
    geometry, grid = design.geometry, find_grid(design.geometry.atom_xz)
    side = math.sqrt(geometry.atom_area)
    tile = _CORNERS * [(grid and grid.dx) or side, 0, (grid and grid.dz) or side]
    planes, offsets = [], (design["offset_m"][drop] / geometry.wavelength_m).numpy()
    width = -_VIEW[0, 0] * (np.ptp(geometry.atom_xz[:, 0].numpy()) + side)
    pitch = max(width, 0.4 * np.ptp(geometry.atom_xz[:, 1].numpy())) + 2 * abs(offsets).max() + side
    for layer in range(geometry.layers):
        planes.append(rest := geometry.atom_points((layer + 0.8) * pitch).numpy())
        low, high = rest.min(0) + tile[0], rest.max(0) + tile[2]
        outline = ((low + high) / 2 + _CORNERS * (high - low)) @ _VIEW
        axis.fill(*outline.T, fc="0.96", ec="0.6", lw=0.5, ls="--", zorder=0)
        if geometry.layers <= _MAX_LABELLED_LAYERS:
            _label(axis, f"Layer {layer + 1}", outline[:, 0].mean(), outline[:, 1].min())
    flat = np.concatenate(planes)
    centres = flat + offsets.reshape(-1, 1) * [0, 1, 0]
    axis.add_collection(LineCollection(list(np.stack([flat, centres], 1) @ _VIEW), colors="0.45", lw=0.4, zorder=0.5))
    order = centres[:, 1].argsort(kind="stable")  # the viewer stands on the users' side
    atoms = PolyCollection((centres[order, None] + 0.9 * tile) @ _VIEW, cmap=PHASE_COLOURS, ec="0.15")
    atoms.set(array=design["phase_rad"][drop].numpy().flatten()[order] % math.tau, clim=(0, math.tau))
    atoms.set(linewidth=2 / math.sqrt(geometry.atoms), rasterized=len(centres) > 5000)
    axis.add_collection(atoms)
    return atoms


def _label(axis: Axes, text: str, x: float, above: float) -> None:
    axis.annotate(text, (x, above), (0, -3), textcoords="offset points", ha="center", va="top")


def _draw_users(axis: Axes, design: Design, drop: int) -> None:
    """In a column at the right, wherever they are."""
    rates = design["rate_bps_hz"][drop]
    users = sorted(rates.argsort(descending=True)[:_MAX_USERS].tolist())
    (left, bottom), (right, top) = axis.dataLim.get_points()
    start, x = (right + 0.02 * (right - left), (bottom + top) / 2), right + 0.12 * (right - left)
    for user, y in zip(users, np.linspace(top, bottom, 2 * len(users) + 1)[1::2], strict=True):
        served = rates[user] > SERVED_RATE
        colour, outcome = ("k", f"{rates[user]:.1f} bit/s/Hz") if served else ("0.5", "not served")
        axis.plot(x, y, "o", color=colour, mfc=colour if served else "w", ms=4)
        axis.annotate(
            f"User {user + 1}\n{outcome}", (x, y), (6, 0), textcoords="offset points", va="center", color=colour
        )
        if served:
            axis.annotate("", (x, y), start, arrowprops={"arrowstyle": "-|>", "color": "0.3", "lw": 0.8, "shrinkB": 4})


def plot_stack(design: Design, drop: int = 0) -> Figure:
    """The antennas and the atoms of `drop`, each atom at its offset and coloured by its phase; and the users."""
    row_of(design, drop)
    with canvas(PAGE, 2.3) as figure:
        axis = figure.subplots()
        atoms, feed = _draw_layers(axis, design, drop), design.geometry.antenna_points().numpy() @ _VIEW
        axis.plot(*feed.T, "k<", ms=5)
        _label(axis, "Antennas", feed[:, 0].mean(), feed[:, 1].min() - 0.2)
        _draw_users(axis, design, drop)
        model = propagation_of(design.physics).label
        entitle(figure, f"Drop {drop}, in {model}. Dashes: rest positions. Gaps and users not to scale.")
        axis.set_aspect("equal")
        figure.get_layout_engine().set(w_pad=0.12)  # type: ignore[union-attr, call-arg]
        axis.set_axis_off()
        mark_turn(figure.colorbar(atoms, location="left", label="Phase (rad)", shrink=0.6, aspect=14, pad=0.03))
    return figure
