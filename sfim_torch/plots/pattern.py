"""Where each stream's power goes, far from the surface."""

import math
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from torch import Tensor

from ..designs.design import Design
from .probing import level_db, probes_toward, shown_beams, user_directions
from .style import COLUMN, PAGE, canvas

_PIXELS = 161
_RANGE_DB = 30
_RINGS_DEG = (30, 60)
_RINGS = "Angle from the boresight"
_MARKS: dict[str, dict[str, Any]] = {
    "This stream's user": {"marker": "o", "ms": 7, "mfc": "#FF7F6E"},
    "Strongest path": {"marker": "o", "ms": 7, "mfc": "#FF7F6E"},
    "Other users": {"marker": "s", "ms": 6, "mfc": "w"},
    "Targets": {"marker": "D", "ms": 4, "mfc": "orange"},
}


def _hemisphere(side: int) -> Tensor:
    """[z, x, 3] directions on a square of direction cosines; those beyond the unit circle are moved onto it."""
    steps = torch.linspace(-1, 1, _PIXELS, dtype=torch.float64, device="cpu")
    z, x = torch.meshgrid(steps, steps, indexing="ij")
    radius = x.hypot(z)
    return torch.stack([x / radius.clamp(min=1), side * (1 - radius**2).relu().sqrt(), z / radius.clamp(min=1)], -1)


def _frame(axis: Axes) -> Circle:
    """The rim, which is the surface's plane, and rings at fixed angles from the boresight."""
    for angle in _RINGS_DEG:
        radius = math.sin(math.radians(angle))
        axis.add_patch(Circle((0, 0), radius, fill=False, ec="w", lw=0.4, ls=":"))
        axis.text(-0.71 * radius, 0.71 * radius, f"{angle}°", color="w", size=6, ha="center", va="center")
    axis.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), xticks=(-1, 0, 1), yticks=(-1, 0, 1))
    axis.add_patch(rim := Circle((0, 0), 1, fill=False, lw=0.5))
    return rim


@torch.no_grad()
def plot_pattern(design: Design, drop: int = 0, *, user: int | None = None) -> Figure:
    """Each served stream's far-field pattern over the direction cosines, with the users and targets marked.

    The centre is the boresight, and directions are true ones. Users are marked where their strongest path leaves.
    The half of space behind the surface is drawn too if a user or a target is there. It is the base station's
    pattern, or that of a `user`'s end, counted from 0. A digital receiver's is that of its MMSE combiner.
    """
    streams = shown_beams(design, drop, user)
    users = user_directions(design, drop, user)
    targets = list(-design.sensing.stored_directions()) if design.sensing and user is None else []
    own_mark = "This stream's user" if user is None else "Strongest path"
    sides = (1, -1) if any(place[1] < -1e-9 for place in (*users.values(), *targets)) else (1,)
    probes = {side: probes_toward(_hemisphere(side)) for side in sides}
    panels = [(beam.user, side, *level_db(beam, probes[side])) for side in sides for beam in streams]
    top = max(-100, *(float(level.max()) for _, _, level, _ in panels))
    columns = min(len(streams), 4)
    lines = -(-len(streams) // columns)
    size = (
        (COLUMN, 0.7 + 2.4 * len(sides))
        if columns == 1
        else (min(PAGE, 2.1 * columns + 0.8), 0.5 + (1.85 if columns == 4 else 2.25) * lines * len(sides))
    )
    with canvas(*size) as figure:
        grid = figure.subplots(lines * len(sides), columns, squeeze=False)
        legend = {}
        used = grid.reshape(len(sides), -1)[:, : len(streams)].flatten()
        for axis, (owner, side, level, title) in zip(used, panels, strict=True):
            shown = level.view(_PIXELS, _PIXELS).clamp(min=top - _RANGE_DB).numpy()
            edge = _PIXELS / (_PIXELS - 1)
            image = axis.imshow(shown, "viridis", origin="lower", extent=(-edge, edge, -edge, edge))
            image.set(clim=(top - _RANGE_DB, top), clip_path=_frame(axis))
            axis.set_title(title if len(sides) == 1 else f"{title}\n{'in front' if side > 0 else 'behind'}")
            marks = [
                (own_mark if other == owner else "Other users", str(other + 1), place) for other, place in users.items()
            ]
            for kind, name, (x, y, z) in (*marks, *(("Targets", "", place) for place in targets)):
                if (y < -1e-9) == (side < 0):
                    (legend[kind],) = axis.plot(x, z, ls="", mec="k", mew=0.5, **_MARKS[kind])
                    axis.text(x, z, name, size=5.5, ha="center", va="center_baseline")
            axis.set(xlabel="Direction cosine $u_x$", ylabel="Direction cosine $u_z$" if axis in grid[:, 0] else "")
        for axis in set(grid.flat) - set(used):
            axis.set_visible(False)
        figure.colorbar(image, ax=grid, label="Array gain (dB)", extend="min", shrink=0.9, aspect=14 * len(grid))
        legend[_RINGS] = Line2D([], [], color="k", lw=0.6, ls=":")
        kinds = [kind for kind in (*_MARKS, _RINGS) if kind in legend]
        spacing = {"handletextpad": 0.3, "columnspacing": 1}
        figure.legend(
            [legend[kind] for kind in kinds], kinds, loc="outside lower center", ncols=min(4, 2 * columns), **spacing
        )
    return figure
