"""Curves with 95% intervals. Markers and dashes tell them apart without colour."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..designs.feature import Metric, is_in_db
from ..model.propagation import propagation_of
from ..settings.overrides import file_names
from ..settings.schema import TRAIN_SETTINGS
from .style import COLUMN, PAGE, canvas, entitle

_LABELS = {"iteration": "Iteration", "stack.nx+stack.nz": "Atoms along each side"}
_LABELS |= {key: setting.about.label for key, setting in TRAIN_SETTINGS.items() if setting.about.label}
_NAMES = {
    "architecture": lambda value: value.upper() if isinstance(value, str) else "/".join(value),
    "hardware.cell": lambda path: "Ideal cell" if path is None else file_names(path),
    "solver": str,
    "solver._target_": str,
    "link.users": "K = {}".format,
    "stack.layers": "L = {}".format,
    "stack.nx+stack.nz": lambda side: f"N = {side**2}" if isinstance(side, int) else f"Sides {side}",
    "link.direction": str.capitalize,
    "physics.conserve_energy": lambda on: "Energy capped" if on else "Energy not capped",
    "physics.model": lambda model: propagation_of(model).title,
}
CURVES = (
    ("#E69F00", "s", "-."),
    ("#009E73", "^", "--"),
    ("#003C78", "o", "-"),
    ("#CC79A7", "D", ":"),
    ("#D55E00", "v", "-"),
    ("#56B4E9", "P", "--"),
    ("#000000", "*", "-."),
)
_ARCHITECTURES = ("rsim", "hsim", "sfim", "dsim")
_REFERENCES = (("0.55", "x", ":"), ("0.55", "+", "-"), ("0.15", "x", ":"), ("0.15", "+", "-"))


class Row(NamedTuple):
    """One point of one curve."""

    panel: Any
    curve: Any
    x: Any
    mean: float
    ci95: float | None
    drops: int
    reference: bool
    gain: float | None = None  # over the baseline curve, as the metric's `Gain` says
    gain_ci95: float | None = None
    missed: int | None = None  # drops below a floor, if there is one


@dataclass(frozen=True)
class Rerated:
    """The panel in which the designs of `panel` are rated in `model`."""

    panel: Any
    model: str

    def __str__(self) -> str:
        return f"rated {self.model}" if self.panel is None else f"{self.panel}, rated {self.model}"


@dataclass(frozen=True)
class Texts:
    """A figure's own words; None and () leave the usual ones. `legend` and `panel_titles` follow the rows' order."""

    title: str | None = None
    x_label: str | None = None
    y_label: str | None = None
    legend: Sequence[str] = ()
    panel_titles: Sequence[str] = ()


def _name(keys: Sequence[str], value: Any) -> str:
    key = "+".join(keys)
    if isinstance(value, Rerated):
        made = _name(keys, value.panel)
        made = f"Made in {made.lower()}" if key == "physics.model" else made or "The same designs"
        return f"{made},\nrated in {propagation_of(value.model).label}"
    if key in _NAMES:
        return _NAMES[key](value)
    return f"{key} = {value}" if key else ""


def _distinct(values: Any) -> list[Any]:
    return list({repr(value): value for value in values}.values())


def _draw(axis: Axes, points: Sequence[tuple[Any, float, float | None]], look: tuple[str, ...], **line: Any) -> None:
    """One curve through (x, mean, half its interval)."""
    if points:
        at, mean, half = np.array([(x, mean, half or 0) for x, mean, half in sorted(points, key=lambda p: p[0])]).T
        colour, marker, dashes = look
        every = len(at) // 5 if len(at) > 12 else 1
        axis.plot(at, mean, color=colour, marker=marker, ls=dashes, markevery=every, **line)
        axis.fill_between(at, mean - half, mean + half, color=colour, alpha=0.25, lw=0)


def _is_crowded(places: Sequence[float]) -> bool:
    steps = np.diff(sorted(places))
    return bool((steps < 0.12 * steps.sum()).any())


def _mark_x(axis: Axes, places: Sequence[Any], numeric: bool) -> None:
    if not numeric or (len(places) <= 8 and not _is_crowded(places)):
        axis.set_xticks(places if numeric else range(len(places)), ["none" if p is None else str(p) for p in places])
    else:
        axis.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
    axis.grid()


def plot_curves(
    rows: Sequence[Row],
    *,
    x: Sequence[str],
    metric: Metric,
    curve: Sequence[str],
    panel: Sequence[str],
    baseline: Any,
    texts: Texts,
) -> Figure:
    """A panel for each value of `panel`, and below it the gains over the curve `baseline`, unless that is None.

    `x`, `curve` and `panel` are the swept settings' keys.
    """
    panels, places = _distinct(row.panel for row in rows), _distinct(row.x for row in rows)
    numeric = all(type(place) in (int, float) for place in places)
    place = (lambda row: row.x) if numeric else (lambda row: places.index(row.x))
    curves = _distinct((row.reference, row.curve) for row in sorted(rows, key=lambda row: row.reference))
    styles = {False: itertools.cycle(CURVES), True: itertools.cycle(_REFERENCES)}
    looks = [next(styles[reference]) for reference, _ in curves]
    if all(reference or name in _ARCHITECTURES for reference, name in curves):  # the same look in every figure
        looks = [
            look if ref else CURVES[_ARCHITECTURES.index(name)] for (ref, name), look in zip(curves, looks, strict=True)
        ]
    names = [name if reference else _name(curve, name) for reference, name in curves]
    names[: len(texts.legend)] = texts.legend
    titles = [*texts.panel_titles, *(_name(panel, value) for value in panels[len(texts.panel_titles) :])]
    missed: list[Any] = []
    columns, tiers = len(panels) if len(panels) <= 3 else 2, 1 if baseline is None else 2
    lines = -(-len(panels) // columns)
    height = 0.35 + (2.5 if curves[-1][0] else 1.95) * lines * tiers + 0.16 * -(-len(curves) // 3)
    with canvas(PAGE if columns == 3 else COLUMN, height + 0.15 if texts.title else height) as figure:
        entitle(figure, texts.title)
        grid = figure.subplots(lines * tiers, columns, squeeze=False).reshape(lines, tiers, columns)
        for index, axes in enumerate(grid.transpose(0, 2, 1).reshape(-1, tiers)):
            if index >= len(panels):
                for axis in axes:
                    axis.set_visible(False)
                continue
            for axis, first in zip(axes, grid[0, :, 0], strict=True):
                axis.sharey(first)  # before drawing, or the first panel alone sets the limits
            for (reference, name), look, label in zip(curves, looks, names, strict=True):
                own = [row for row in rows if (row.panel, row.curve) == (panels[index], name)]
                width = 0.7 if reference else 1.1
                _draw(axes[0], [(place(row), row.mean, row.ci95) for row in own], look, lw=width, label=label)
                _draw(axes[-1], [(place(row), row.gain, row.gain_ci95) for row in own if row.gain is not None], look)
            if short_of := [(place(row), row.mean) for row in rows if row.panel == panels[index] and row.missed]:
                missed = axes[0].plot(*zip(*short_of, strict=True), "o", ms=8, mfc="none", mec="r", mew=0.8)
            for axis in axes:
                _mark_x(axis, places, numeric)
                axis.tick_params(labelleft=index % columns == 0)
            axes[0].set_title(titles[index])
            axes[-1].set_xlabel(_LABELS.get("+".join(x), "+".join(x)) if texts.x_label is None else texts.x_label)
            for axis in axes[1:]:
                axis.axhline(0, color="0.3", lw=0.6)
        for axes in grid[:, :, 0]:
            axes[0].set_ylabel(metric.label if texts.y_label is None else texts.y_label)
            for axis in axes[1:]:
                axis.set_ylabel(metric.gain.label.format(names[curves.index((False, baseline))]))
        corner = grid.flat[0]
        if not is_in_db(metric.name) and all(row.mean >= 0 for row in rows):
            top = max(row.mean + (row.ci95 or 0) for row in rows) or 1
            corner.set_ylim(-0.02 * top, 1.05 * top)
        handles, labels = corner.get_legend_handles_labels()
        if missed:
            handles, labels = [*handles, *missed], [*labels, "Some drops miss the floor"]
        if labels:
            short = all(len(label) < 10 for label, (ref, _) in zip(labels, curves, strict=False) if not ref)
            spacing: Any = {"ncols": 3 if short else 2, "columnspacing": 0.6, "handletextpad": 0.3}
            figure.legend(handles, labels, loc="outside lower center", **spacing)
    return figure
