"""A figure's files: its table as CSV, and its picture."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from pathlib import Path
from typing import Any

import torch

from ..designs.design import Design
from ..exceptions import optional, require
from ..files.tables import write_table
from ..plots.curves import CDF, Layout, plot_curves
from ..plots.design import plot_layers
from ..plots.ends import shown_end
from ..plots.rows import Row, Texts, curves_of, distinct, legend_of
from ..plots.style import Size, entitle, resize, save
from ..settings.schema import FigureSettings
from .captions import texts_of
from .metrics import metric_named
from .sweep import Point, keys_of

_X_OF_KIND = {"convergence": ["iteration"], "cdf": ["rate_bps_hz"]}


def layout_of(name: str, figure: FigureSettings, points: Sequence[Point]) -> Layout:
    """Refuses, before any work, one that cannot be drawn."""
    for key in ("x_limits", "y_limits"):
        if limits := getattr(figure, key):
            require(figure.kind != "shapes", f"figure.{name}.{key} is for curves, not for kind=shapes")
            require(None in limits or limits[0] < limits[1], f"figure.{name}.{key} must be [low,high], not {limits}")
    architectures = distinct(point.settings.architecture for point in points)
    return Layout(
        x=_X_OF_KIND.get(figure.kind) or keys_of(figure.x),
        curve=keys_of(figure.curve),
        panel=keys_of(figure.panel),
        metric=CDF if figure.kind == "cdf" else metric_named(figure.metric),
        baseline=figure.baseline,
        architecture=architectures[0] if len(architectures) == 1 else None,
        texts=texts_of(name, figure, points),
        size=Size(figure.width, figure.height, figure.font_size),
        x_limits=figure.x_limits,
        y_limits=figure.y_limits,
    )


def write_shapes(stem: Path, design: Design, drop: int, texts: Texts, size: Size) -> None:
    """The base station's surfaces, and in files of their own those of each user whose end can move."""
    users = range(design.drops.users) if any(design.get("user_motion", ())) else ()
    for user in (None, *users):
        end = shown_end(design, drop, user)
        rows = []
        own = stem if user is None else stem.with_name(f"{stem.name}_user_{user + 1}")
        corner = torch.cat(end.geometry.surface_xz).amin(0)
        for layer, (xz, offsets) in enumerate(zip(end.geometry.surface_xz, end.offsets, strict=True), 1):
            rows += [(layer, x, z, y) for (x, z), y in zip((xz - corner).tolist(), offsets.tolist(), strict=True)]
        write_table(own.with_suffix(".csv"), ["layer", "x_wavelengths", "z_wavelengths", "offset_wavelengths"], rows)
        with optional(f"drawing {own}"):
            picture = plot_layers(design, drop, ["offsets"], user=user)
            entitle(picture, texts.title if user is None else f"User {user + 1}. {texts.title}")
            resize(picture, size)
            save(picture, own)


def _columns(rows: Sequence[Row], layout: Layout, tuned: Sequence[str]) -> list[tuple[str, Callable[[Row], Any]]]:
    """The title of each column, and what it takes from a row."""
    fields = [
        ("+".join(layout.panel) or "panel", "panel"),
        ("+".join(layout.curve) or "curve", "curve"),
        ("+".join(layout.x), "x"),
        (layout.metric.name, "y"),
        *([] if layout.metric is CDF else [("ci95", "ci95")]),
        ("drops", "drops"),
    ]
    if layout.baseline is not None:
        fields += zip(layout.metric.gain.columns, ("gain", "gain_ci95"), strict=True)
    if any(row.missed is not None for row in rows):
        fields.append(("drops_below_floor", "missed"))
    fields += [("drops_creating_energy", "creating_energy"), ("rf_chains", "rf_chains")]
    legend = dict(zip(map(repr, curves_of(rows)), legend_of(rows, layout.curve, layout.texts), strict=True))

    def chosen(index: int) -> Callable[[Row], Any]:
        return lambda row: row.tuned[index] if row.tuned else None

    return [
        *((title, attrgetter(field)) for title, field in fields),
        *((key, chosen(index)) for index, key in enumerate(tuned)),
        ("legend", lambda row: legend[repr(row.curve)]),
    ]


def write_curves(stem: Path, rows: Sequence[Row], layout: Layout, tuned: Sequence[str]) -> None:
    """`tuned` are the settings whose values were chosen for each point."""
    titles, getters = zip(*_columns(rows, layout, tuned), strict=True)
    write_table(stem.with_suffix(".csv"), titles, ([get(row) for get in getters] for row in rows))
    with optional(f"drawing {stem}"):
        save(plot_curves(rows, layout), stem)
