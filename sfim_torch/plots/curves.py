"""Curves in panels, with their 95% intervals."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from ..exceptions import require, warn
from ..settings.schema import FigureSettings
from .rows import (
    Each,
    Look,
    Metric,
    ReferenceCurve,
    Row,
    Texts,
    assigned,
    break_evens,
    curves_of,
    distinct,
    label_of,
    legend_of,
    name_of,
)
from .style import COLUMN, PAGE, SMALL_FONT_SIZE, Size, canvas, entitle, literal, resize

ARCHITECTURES = {
    "rsim": Look("#E69F00", "s", "-."),
    "hsim": Look("#009E73", "^", "--"),
    "sfim": Look("#003C78", "o", "-"),
    "dsim": Look("#CC79A7", "D", ":"),
}
CURVES = (  # none has an architecture's colour
    Look("#D55E00", "v", "-"),
    Look("#56B4E9", "P", "--"),
    Look("#000000", "*", "-."),
    Look("#882255", "X", ":"),
    Look("#999933", "<", "-"),
    Look("#7B5CD6", ">", "--"),
    Look("#8C6239", "h", "-."),
)
CDF = Metric("cdf", "Empirical CDF")
_MAX_MARKERS = 12
_RING: Any = {"marker": "o", "ls": "", "ms": 8, "mfc": "none", "mec": "r", "mew": 0.8}
_BOUND: Any = {"ls": ":", "lw": 0.9}
_HOLLOW: Any = {"ls": "", "ms": 4.5, "mfc": "w", "mew": 0.8}

Limits = Sequence[float | None] | None


class Layout(NamedTuple):
    """What a figure shows, and how.

    Attributes:
        x, curve, panel: the keys of the settings that are swept.
        baseline: a curve. The gains over it are drawn below each panel.
        architecture: that of every curve, if `curve` is empty and the figure has only one.
        second: a further metric. It has axes of its own below each panel, unless it bounds the first.
        x_metric: it places the points along x, in place of the setting.
    """

    x: Sequence[str]
    curve: Sequence[str]
    panel: Sequence[str]
    metric: Metric
    baseline: Any = None
    architecture: Any = None
    texts: Texts = Texts()
    size: Size = Size()
    x_limits: Limits = None
    y_limits: Limits = None
    x_scale: str = "linear"
    y_scale: str = "linear"
    bands: bool = True
    legend_place: str | None = "below"
    break_even: bool = False
    second: Metric | None = None
    x_metric: Metric | None = None

    @property
    def has_bound(self) -> bool:
        return self.second is not None and self.second.bounds == self.metric.name


def style_of(figure: FigureSettings, places: Sequence[Any]) -> dict[str, Any]:
    """The arguments of a `Layout` that say how its axes are drawn. Refuses what cannot be, with x at `places`."""
    for axis in "xy":
        limits = getattr(figure, f"{axis}_limits") or [None, None]
        require(None in limits or limits[0] < limits[1], f"{axis}_limits must be [low,high], not {limits}")
        if getattr(figure, f"{axis}_scale") == "log":
            shown = [*(limit for limit in limits if limit is not None), *(places if axis == "x" else ())]
            fits = all(type(value) in (int, float) and value > 0 for value in shown)
            require(fits, f"{axis}_scale=log needs values and limits of {axis} that are numbers above 0")
    keys = {"x_limits", "y_limits", "x_scale", "y_scale", "bands", "legend_place", "break_even"}
    return figure.model_dump(include=keys) | {"size": Size(figure.width, figure.height, figure.font_size)}


def _looks(curves: Sequence[Any], layout: Layout) -> list[Look]:
    """An architecture or a reference has the same look in every figure."""
    looks = []
    others = itertools.cycle(CURVES)
    for curve in curves:
        architecture = str(curve if layout.curve else layout.architecture)
        if isinstance(curve, Each):
            architecture = str(assigned(layout.curve, curve).get("architecture"))
        if isinstance(curve, ReferenceCurve):
            looks.append(curve.look)
        else:
            is_free = architecture in ARCHITECTURES and ARCHITECTURES[architecture] not in looks
            looks.append(ARCHITECTURES[architecture] if is_free else next(others))
    return looks


def _line_style(curve: Any, look: Look) -> Any:
    width = 0.7 if isinstance(curve, ReferenceCurve) else 1.1
    return {"color": look.colour, "marker": look.marker, "ls": look.dashes, "lw": width}


def _draw_curve(axis: Axes, rows: Sequence[Row], look: Look, *, bands: bool, steps: bool = False) -> None:
    """Through `rows`, whose `x` are numbers."""
    if not rows:
        return
    rows = sorted(rows, key=lambda row: row.x)
    x, y, half = np.array([(row.x, row.y, row.ci95 or 0) for row in rows]).T
    marked = range(len(rows))[:: len(rows) // 5 if len(rows) > _MAX_MARKERS else 1]
    style = _line_style(rows[0].curve, look)
    axis.plot(x, y, markevery=list(marked), drawstyle="steps-post" if steps else "default", **style)
    if bands and len(rows) == 1:
        axis.vlines(x, y - half, y + half, color=look.colour, alpha=0.25, lw=8)
    elif bands:
        axis.fill_between(x, y - half, y + half, color=look.colour, alpha=0.25, lw=0)
    if creating := [index for index in marked if rows[index].creating_energy]:
        axis.plot(x[creating], y[creating], color=look.colour, marker=look.marker, **_HOLLOW)
    if missing := [index for index in marked if rows[index].missed]:
        axis.plot(x[missing], y[missing], **_RING)


def _gains(rows: Sequence[Row]) -> list[Row]:
    return [row._replace(y=row.gain, ci95=row.gain_ci95, missed=None) for row in rows if row.gain is not None]


def _draw_second(axes: Sequence[Axes], rows: Sequence[Row], look: Look, layout: Layout) -> None:
    rows = [row._replace(y=row.second, ci95=row.second_ci95, missed=None) for row in rows if row.second is not None]
    if layout.has_bound:
        rows.sort(key=lambda row: row.x)
        axes[0].plot([row.x for row in rows], [row.y for row in rows], color=look.colour, **_BOUND)
    else:
        _draw_curve(axes[-1], rows, look, bands=layout.bands)


def _is_crowded(places: Sequence[float]) -> bool:
    steps = np.diff(sorted(places))
    return bool((steps < 0.12 * steps.sum()).any())


def _limits(name: str, given: Sequence[float | None], automatic: tuple[float, float]) -> tuple[float, float]:
    low, high = (own if limit is None else limit for limit, own in zip(given, automatic, strict=True))
    if low < high:
        return low, high
    warn(f"{name}_limits is left out, since all points lie beyond it")  # Matplotlib would turn the axis over
    return automatic


def _scale_x_logarithmically(axis: Axes) -> None:
    """Over a short range, the usual labels between the decades would overlap."""
    axis.set_xscale("log")
    low, high = axis.get_xlim()
    if 3 < high / low < 100:
        axis.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.xaxis.set_major_formatter("{x:g}")
        axis.xaxis.set_minor_formatter(NullFormatter())


def _mark_x(axis: Axes, places: Sequence[Any], numeric: bool, layout: Layout) -> None:
    is_few = len(places) <= 8 and layout.metric is not CDF and not layout.x_metric
    if layout.x_scale == "log":
        _scale_x_logarithmically(axis)
    elif not numeric or (is_few and not _is_crowded(places)):
        names = ["none" if place is None else literal(str(place)) for place in places]
        axis.set_xticks(places if numeric else range(len(places)), names)
    else:
        axis.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
    if len(places) == 1 and layout.x_scale != "log":
        centre = places[0] if numeric else 0
        axis.set_xlim(centre - 0.6, centre + 0.6)
    if layout.x_limits:
        axis.set_xlim(*_limits("x", layout.x_limits, axis.get_xlim()))
    axis.grid()


def _limit_y(axis: Axes, rows: Sequence[Row], layout: Layout) -> None:
    if layout.y_scale == "log":
        axis.set_yscale("log", nonpositive="clip")
        axis.set_ylim(min(row.y for row in rows) / 2, 1.5 * max(row.y + (row.ci95 or 0) for row in rows))
    elif not layout.metric.is_in_db and all(row.y >= 0 for row in rows):
        top = max(row.y + (row.ci95 or 0) for row in rows) or 1
        axis.set_ylim(-0.02 * top, 1.05 * top)
    if layout.y_limits:
        low, high = _limits("y", layout.y_limits, axis.get_ylim())
        axis.set_ylim(low, high)
        if not any(low <= row.y <= high for row in rows):
            warn("y_limits leaves every point out of the picture")


def _add_legend(figure: Figure, lines: Sequence[Line2D], rows: Sequence[Row], layout: Layout) -> None:
    """In the first panel, or below all in as many columns as fit. The figure then grows, unless its height is set."""
    size = layout.size
    entries = list(lines)
    if layout.second and layout.has_bound:
        entries.append(Line2D([], [], color="0.3", label=layout.second.label, **_BOUND))
    if any(row.creating_energy for row in rows):
        entries.append(Line2D([], [], color="0.3", marker="o", label="Creates energy", **_HOLLOW))
    if any(row.missed for row in rows):
        entries.append(Line2D([], [], label="Some drops miss the floor", **_RING))
    spacing: Any = {"columnspacing": 0.8, "handletextpad": 0.3, "fontsize": SMALL_FONT_SIZE * size.font_scale}
    if layout.legend_place != "below":
        if layout.legend_place and entries:
            corner: Any = layout.legend_place.replace("_", " ")
            figure.axes[0].legend(
                handles=entries, loc=corner, frameon=True, edgecolor="none", framealpha=0.9, **spacing
            )
        return
    own = sum(not isinstance(curve, ReferenceCurve) for curve in curves_of(rows))
    blanks = [Line2D([], [], ls="", label=" ")] * (len(entries) - 2 * own)  # they keep the long texts in one column
    for columns in range(len(entries), 0, -1):
        shown = [*entries[:own], *blanks, *entries[own:]] if columns == 2 else entries
        legend = figure.legend(handles=shown, loc="outside lower center", ncols=columns, **spacing)
        width, height = np.array(legend.get_window_extent().size) / figure.dpi
        if columns == 1 or width < 0.98 * figure.get_figwidth():
            figure.set_figheight(size.height or figure.get_figheight() + height)
            return
        legend.remove()


def _mark_break_evens(axis: Axes, rows: Sequence[Row], look: Look, layout: Layout) -> None:
    for row in break_evens(rows, logarithmic=layout.x_scale == "log"):
        axis.axvline(row.x, color=look.colour, ls=":", lw=0.8)
        words: Any = {"textcoords": "offset points", "color": look.colour, "fontsize": SMALL_FONT_SIZE}
        axis.annotate(f"{row.x:.2g}", (row.x, 0), (3, 3), **words)


def _drawable(rows: Sequence[Row], layout: Layout) -> Sequence[Row]:
    """A logarithmic axis has no place for 0. The first iteration and an unserved user's rate are left out silently."""
    if layout.x_scale == "log":
        rows = [row for row in rows if row.x > 0]
    if layout.y_scale == "log" and (count := sum(not row.y > 0 for row in rows)):
        warn(f"y_scale=log leaves out {count} of {len(rows)} points, which are not above 0")
        rows = [row for row in rows if row.y > 0]
    require(rows, "no point is above 0, as a logarithmic axis needs")
    return rows


def plot_curves(rows: Sequence[Row], layout: Layout) -> Figure:
    x_label = layout.x_metric.label if layout.x_metric else label_of(layout.x)
    if layout.x_metric:
        rows = [row._replace(x=row.shown_x) for row in rows]
    panels = distinct(row.panel for row in rows)
    places = distinct(row.x for row in rows)
    texts = layout.texts
    numeric = all(type(place) in (int, float) for place in places)
    if not numeric:
        rows = [row._replace(x=places.index(row.x)) for row in rows]
    curves = curves_of(rows)
    legend = legend_of(rows, layout.curve, texts, literal)
    looks = _looks(curves, layout)
    rows = _drawable(rows, layout)
    if len(places) == 1 and layout.metric is not CDF and layout.x_scale != "log":
        # Side by side, so that no point hides another.
        rows = [row._replace(x=row.x + (curves.index(row.curve) - (len(curves) - 1) / 2) / len(curves)) for row in rows]
    titles = [
        *texts.panel_titles,
        *(literal(name_of(layout.panel, each)) for each in panels[len(texts.panel_titles) :]),
    ]
    columns = len(panels) if len(panels) <= 3 else 2
    has_gains = layout.baseline is not None
    below = None if layout.has_bound else layout.second
    tiers = 1 + has_gains + bool(below)
    lines = math.ceil(len(panels) / columns)
    height = (0.45 if texts.title else 0.3) + (2.5 if any(row.is_reference for row in rows) else 1.95) * lines * tiers
    with canvas(PAGE if columns == 3 else COLUMN, height) as figure:
        entitle(figure, texts.title)
        grid = figure.subplots(lines * tiers, columns, squeeze=False).reshape(lines, tiers, columns)
        by_panel = grid.transpose(0, 2, 1).reshape(-1, tiers)
        for axis in by_panel[len(panels) :].flat:
            axis.set_visible(False)
        for index, axes in enumerate(by_panel[: len(panels)]):
            for axis, first in zip(axes, grid[0, :, 0], strict=True):
                axis.sharey(first)  # before drawing, or the first panel alone sets the limits
            for curve, look in zip(curves, looks, strict=True):
                own = [row for row in rows if (row.panel, row.curve) == (panels[index], curve)]
                _draw_curve(axes[0], own, look, bands=layout.bands, steps=layout.metric is CDF)
                _draw_second(axes, own, look, layout)
                if has_gains:
                    _draw_curve(axes[1], _gains(own), look, bands=layout.bands)
                if layout.break_even:
                    _mark_break_evens(axes[1], own, look, layout)
            for axis in axes:
                _mark_x(axis, places, numeric, layout)
                axis.tick_params(labelleft=index % columns == 0)
            axes[0].set_title(titles[index])
            axes[-1].set_xlabel(x_label if texts.x_label is None else texts.x_label)
            if has_gains:
                axes[1].axhline(0, color="0.3", lw=0.6)
        for axes in grid[:, :, 0]:
            axes[0].set_ylabel(layout.metric.label if texts.y_label is None else texts.y_label)
            if has_gains:
                baseline = legend[curves.index(layout.baseline)]
                axes[1].set_ylabel(layout.metric.gain.label.format(f"\n{baseline}" if len(baseline) > 12 else baseline))
            if below:
                axes[-1].set_ylabel(below.label)
        bounds = [row._replace(y=row.second, ci95=None) for row in rows if layout.has_bound and row.second]
        _limit_y(grid.flat[0], [*rows, *bounds], layout)
        resize(figure, layout.size)
        named = zip(curves, looks, legend, strict=True)
        samples = [Line2D([], [], label=text, **_line_style(curve, look)) for curve, look, text in named if text]
        _add_legend(figure, samples, rows, layout)
    return figure
