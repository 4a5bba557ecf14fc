"""A design drawn as the device that it is."""

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..arguments import checked
from ..designs.design import Design
from ..geometry import find_grid
from ..physics.rates import SERVED_RATE
from ..solutions.stacks import StoredStack
from ..stack.propagation import propagation_of
from .design import ShownEnd, drawn_design, shown_end
from .style import PAGE, PHASE_COLOURS, canvas, entitle, mark_turn

# From (x, y, z) onto the page: y to the right, z up, and x toward the viewer.
_VIEW = np.array([[-0.55, -0.3], [1, 0], [0, 1]])
_CORNERS = np.array([[-1, 0, -1], [1, 0, -1], [1, 0, 1], [-1, 0, 1]]) / 2
_MAX_USERS = 8
_MAX_ENDS = 3
_MAX_LABELLED_LAYERS = 8


class _Place(NamedTuple):
    """Where an end is drawn. It is `facing` right (1) or left (−1), and `roomy` if there is room for words."""

    origin: np.ndarray
    facing: int
    roomy: bool


class _Extent(NamedTuple):
    ahead: float
    behind: float
    height: float
    centre: np.ndarray


def _on_page(points: np.ndarray, place: _Place) -> np.ndarray:
    return (points * [1, place.facing, 1]) @ _VIEW + place.origin


def _pitch(end: ShownEnd) -> float:
    """The distance at which layers are drawn, so that they do not hide one another."""
    side = math.sqrt(end.geometry.atom_area)
    xz = np.concatenate(end.geometry.surface_xz)
    reach = max(float(offsets.abs().max()) for offsets in end.offsets)
    return max(-_VIEW[0, 0] * (np.ptp(xz[:, 0]) + side), 0.4 * np.ptp(xz[:, 1])) + 2 * reach + side


def _draw_layers(axis: Axes, end: ShownEnd, place: _Place) -> None:
    geometry = end.geometry
    pitch = _pitch(end)
    side = math.sqrt(geometry.atom_area)
    planes = []
    tiles = []
    for layer, xz in enumerate(geometry.layer_xz):
        grid = find_grid(xz)
        tile = _CORNERS * ([grid.dx or side, 0, grid.dz or side] if grid else [side, 0, side])
        rest = geometry.atom_points((layer + 0.8) * pitch, layer).numpy()
        planes.append(rest)
        tiles.append(np.broadcast_to(tile, (len(rest), *tile.shape)))
        low = rest.min(0) + tile[0]
        high = rest.max(0) + tile[2]
        outline = _on_page((low + high) / 2 + _CORNERS * (high - low), place)
        axis.fill(*outline.T, fc="0.96", ec="0.6", lw=0.5, ls="--", zorder=0)
        if geometry.layers <= _MAX_LABELLED_LAYERS:
            name = end.title(layer) if place.roomy else str(layer + 1)
            _label(axis, name, outline[:, 0].mean(), outline[:, 1].min())
    centres = _moved(axis, np.concatenate(planes), np.concatenate(end.offsets), place)
    order = (place.facing * centres[:, 1]).argsort(kind="stable")  # the viewer stands at the right
    corners = _on_page(centres[:, None] + 0.9 * np.concatenate(tiles), place)
    atoms = PolyCollection(corners[order], cmap=PHASE_COLOURS, ec="0.15")
    atoms.set(array=np.concatenate(end.phases)[order] % math.tau, clim=(0, math.tau))
    atoms.set(linewidth=(2 if place.roomy else 1) / math.sqrt(geometry.atoms), rasterized=len(centres) > 5000)
    axis.add_collection(atoms)


def _moved(axis: Axes, flat: np.ndarray, offsets: np.ndarray, place: _Place) -> np.ndarray:
    """The points `flat` at their `offsets`, each with a line from its rest position."""
    moved = flat + offsets[:, None] * [0, 1, 0]
    lines = _on_page(np.stack([flat, moved], 1), place)
    axis.add_collection(LineCollection(list(lines), colors="0.45", lw=0.4, zorder=0.5))
    return moved


def _draw_end(axis: Axes, end: ShownEnd, place: _Place) -> None:
    antennas = end.geometry.antenna_points().numpy()
    if end.phases:
        _draw_layers(axis, end, place)
    else:
        antennas = _moved(axis, antennas, end.offsets[0].numpy(), place)
    feed = _on_page(antennas, place)
    axis.plot(*feed.T, "k<" if place.facing > 0 else "k>", ms=5 if place.roomy and len(feed) <= 16 else 2.5)
    if place.roomy and place.facing > 0:
        _label(axis, "Antennas", feed[:, 0].mean(), feed[:, 1].min() - 0.2)


def _label(axis: Axes, text: str, x: float, above: float) -> None:
    axis.annotate(text, (x, above), (0, -3), textcoords="offset points", ha="center", va="top")


def _extent(end: ShownEnd) -> _Extent:
    """On the page, about the place of the antennas' centre."""
    xz = np.concatenate([*end.geometry.layer_xz, end.geometry.antenna_xz])
    half_width, half_height = np.ptp(xz, axis=0) / 2 + 0.5
    depth = (end.geometry.layers - 0.2) * _pitch(end) if end.phases else 0.0
    margin = -_VIEW[0, 0] * half_width + end.geometry.max_offset
    centre = end.geometry.antenna_points().numpy().mean(0) @ _VIEW
    return _Extent(depth + margin, margin, 2 * (half_height - _VIEW[0, 1] * half_width), centre)


def _draw_users(axis: Axes, design: Design, drop: int, most: int, roomy: bool) -> None:
    """The `most` best, in a column at the right, wherever they are. A user's own end faces the base station."""
    rates = design["rate_bps_hz"][drop]
    has_ends = design.user_geometry is not None
    users = sorted(rates.argsort(descending=True)[:most].tolist())
    (left, bottom), (right, top) = axis.dataLim.get_points()
    width = max(right - left, 2 * (top - bottom), 4)
    middle = (bottom + top) / 2
    start = (right + 0.02 * width, middle)
    x = right + (0.2 if has_ends else 0.12) * width
    ends = [shown_end(design, drop, user) for user in users] if has_ends else []
    half = max(top - middle, width / 8, *(len(ends) * (_extent(end).height + 1) / 2 for end in ends))
    heights = np.linspace(middle + half, middle - half, 2 * len(users) + 1)[1::2]
    for index, (user, y) in enumerate(zip(users, heights, strict=True)):
        served = rates[user] > SERVED_RATE
        text_x = x
        colour, outcome = ("k", f"{rates[user]:.1f} bit/s/Hz") if served else ("0.5", "not served")
        if has_ends:
            extent = _extent(ends[index])
            _draw_end(axis, ends[index], _Place(np.array([x + extent.ahead, y]) - extent.centre, -1, roomy))
            array_width = np.ptp(ends[index].geometry.antenna_xz[:, 0].numpy())
            text_x = x + extent.ahead + min(extent.behind, 0.5 + 0.3 * array_width)
        else:
            axis.plot(x, y, "o", color=colour, mfc=colour if served else "w", ms=4)
        axis.update_datalim([(text_x, y)])
        text = f"User {user + 1}\n{outcome}"
        axis.annotate(text, (text_x, y), (6, 0), textcoords="offset points", va="center", color=colour)
        if served:
            head = "-|>" if design.direction == "downlink" else "<|-"
            axis.annotate("", (x, y), start, arrowprops={"arrowstyle": head, "color": "0.3", "lw": 0.8, "shrinkB": 4})


@checked
def plot_stack(design: StoredStack | Design, drop: int = 0) -> Figure:
    """The antennas and the atoms of `drop`, each atom at its offset and coloured by its phase; and the users.

    A stack of a system's solution has no users, and its antennas are drawn only if they lit its first layer.

    Args:
        design: what to draw.
        drop: which of its drops, from 0.
    """
    stored = design if isinstance(design, StoredStack) else None
    design = drawn_design(design)
    base = shown_end(design, drop)
    of_users = design.user_geometry
    layers = design.geometry.layers + (of_users.layers if of_users else 0)
    most = _MAX_USERS if of_users is None else _MAX_ENDS
    roomy = of_users is None or layers <= 6
    with canvas(PAGE, 2.3 if of_users is None else 1.7 + 0.6 * min(design.drops.users, _MAX_ENDS)) as figure:
        axis = figure.subplots()
        is_fed = stored is None or stored.is_fed
        (_draw_end if is_fed else _draw_layers)(axis, base, _Place(np.zeros(2), 1, roomy))
        if stored is None:
            _draw_users(axis, design, drop, most, roomy)
        model = propagation_of(design.physics).label
        marks = "Dashes: rest positions" if layers else "Lines start at the rest positions"
        shown = f" The best {most} users are shown." if design.drops.users > most else ""
        of_link = f"Drop {drop}, in {model}. {marks}. Gaps and users not to scale.{shown}"
        entitle(figure, of_link if stored is None else f"Drop {drop}. {marks}. Gaps not to scale.")
        axis.autoscale_view()
        axis.set_aspect("equal")
        figure.get_layout_engine().set(w_pad=0.12)  # type: ignore[union-attr, call-arg]
        axis.set_axis_off()
        if layers:
            colours = ScalarMappable(Normalize(0, math.tau), PHASE_COLOURS)
            placing: Any = {"location": "left", "shrink": 0.6, "aspect": 14, "pad": 0.03}
            mark_turn(figure.colorbar(colours, ax=axis, label="Phase (rad)", **placing))
    return figure
