"""A figure's files: its words, its table as CSV, and its picture."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ..designs.design import Design
from ..exceptions import SfimError, about, one_line, require
from ..files.tables import as_value, write_table
from ..plots.curves import CDF, Layout, plot_curves, style_of
from ..plots.design import plot_layers, shown_end
from ..plots.rows import Each, ReferenceCurve, Rerated, Row, Texts, curves_of, distinct, legend_of
from ..plots.style import Size, check_formulas, entitle, resize, save
from ..settings.schema import FigureSettings, TrainSettings
from ..solutions.solution import Solution
from ..stack.propagation import PAPERS_MODEL, propagation_of
from .metrics import metric_named
from .references import references_of
from .sweep import Point, keys_of

# The keys of a figure that change only how its table is drawn.
LOOKS = {"title", "x_label", "y_label", "legend", "panel_titles", "width", "height", "font_size", "legend_place"}
LOOKS |= {"x_limits", "y_limits", "x_scale", "y_scale", "bands", "break_even"}
_X_OF_KIND = {"convergence": ["iteration"], "cdf": ["rate_bps_hz"]}


def _system_name(settings: TrainSettings) -> str:
    system = settings.system
    if system.is_link:
        return ""
    return system.model_dump()["_target_"] if system.name in ("link", "custom") else f"system={system.name}"


def _model_name(settings: TrainSettings) -> str:
    """A system may not use the paper's hops at all."""
    is_known = settings.system.is_link or settings.physics.model != PAPERS_MODEL
    return propagation_of(settings.physics.model).label if is_known else ""


def _caption(figure: FigureSettings, points: Sequence[Point]) -> str:
    """The solver, the model, the scenario and the number of drops, where all points have the same."""
    every = [point.settings for point in points]
    parts = (
        {f"solver={s.solver.model_dump().get('_target_') or s.solver.name}" for s in every},
        {_system_name(s) for s in every},
        {_model_name(s) for s in every},
        {"energy capped" if s.physics.conserve_energy else "" for s in every},
        {"under errors" if any(s.errors.model_dump().values()) and figure.kind != "shapes" else "" for s in every},
        {"estimated CSI" if s.pilots.slots and not s.pilots.only else "" for s in every},
        {"" if s.scenario == "paper" or s.drops.file else f"scenario={s.scenario}" for s in every},
        {f"{s.drops.count} drops" if (s.drops.count or 1) > 1 and figure.kind != "shapes" else "" for s in every},
    )
    common = [part.pop() for part in parts if len(part) == 1]
    return ", ".join(filter(None, common))


class Facts(NamedTuple):
    """What a figure's layout takes from its points and files.

    Attributes:
        architecture: that of all points, if they have the same.
        own_curves: how many come from the user's files.
    """

    caption: str
    architecture: Any
    of_system: bool
    own_curves: int


def facts_of(figure: FigureSettings, points: Sequence[Point], own: Sequence[Row]) -> Facts:
    architectures = distinct(point.settings.architecture for point in points)
    architecture = architectures[0] if len(architectures) == 1 else None
    return Facts(_caption(figure, points), architecture, not points[0].settings.system.is_link, len(curves_of(own)))


def _texts_of(name: str, figure: FigureSettings, facts: Facts) -> Texts:
    """Refuses, before any work, words that do not fit the figure or cannot be drawn."""
    further = {"curve": len(references_of(figure)) + facts.own_curves}
    further["panel"] = max(1, len(figure.panels)) if figure.rerate else 0
    for key, axis, values in (("legend", "curve", figure.curves), ("panel_titles", "panel", figure.panels)):
        given = len(getattr(figure, key))
        count = len(values) if keys_of(getattr(figure, axis)) else 1
        fits = count <= given <= count + further[axis]
        require(fits or not given, f"figure.{name}.{key} has {given} texts for {count} {axis}s")
    labels = [None if text is None else str(text) for text in (figure.title, figure.x_label, figure.y_label)]
    legend = list(map(str, figure.legend))
    titles = list(map(str, figure.panel_titles))
    with about(f"figure.{name}"):
        check_formulas([*labels, *legend, *titles])
    title, x_label, y_label = labels
    return Texts(facts.caption if title is None else title, x_label, y_label, legend, titles)


def x_keys_of(figure: FigureSettings) -> list[str]:
    return _X_OF_KIND.get(figure.kind) or keys_of(figure.x)


def layout_of(name: str, figure: FigureSettings, facts: Facts) -> Layout:
    """Refuses, before any work, one that cannot be drawn."""
    places = figure.values if figure.kind == "sweep" and not figure.x_metric else []
    second, x_metric = (
        metric_named(metric, of_system=facts.of_system) if metric else None
        for metric in (figure.second_metric, figure.x_metric)
    )
    try:
        style = style_of(figure, places)
    except SfimError as error:
        raise SfimError(f"figure.{name}.{error}") from None
    for key in style.keys() - {"size"} if figure.kind == "shapes" else ():
        is_default = getattr(figure, key) == FigureSettings.model_fields[key].default
        require(is_default, f"figure.{name}.{key} is for curves, not for kind=shapes")
    if figure.break_even:
        is_numeric = all(type(place) in (int, float) for place in places)
        require(
            figure.baseline is not None and is_numeric,
            f"figure.{name}.break_even needs a baseline, and numbers along x",
        )
    return Layout(
        x=x_keys_of(figure),
        curve=keys_of(figure.curve),
        panel=keys_of(figure.panel),
        metric=CDF if figure.kind == "cdf" else metric_named(figure.metric, of_system=facts.of_system),
        second=second,
        x_metric=x_metric,
        baseline=figure.baseline,
        architecture=facts.architecture,
        texts=_texts_of(name, figure, facts),
        **style,
    )


@contextmanager
def _drawing(stem: Path) -> Iterator[None]:
    """A picture that cannot be drawn ends the command, and no older one stays beside the new table."""
    try:
        yield
    except Exception as error:
        for kind in ("pdf", "png"):
            stem.with_name(f"{stem.name}.{kind}").unlink(missing_ok=True)
        raise SfimError(f"drawing {stem} failed ({one_line(error)}); its points and its table are stored") from error


def write_shapes(stem: Path, result: Design | Solution, drop: int, texts: Texts, size: Size) -> None:
    """A link's shapes; or a system's, in which each stack after the first has files of its own."""
    if isinstance(result, Design):
        _write_shapes(stem, result, drop, texts, size)
        return
    for index, (name, stack) in enumerate(result.stacks.items()):
        own = stem.with_name(f"{stem.name}_{name.replace('.', '_')}") if index else stem
        _write_shapes(own, stack.as_design(), drop, replace(texts, title=f"The stack {name}. {texts.title}"), size)


def _write_shapes(stem: Path, design: Design, drop: int, texts: Texts, size: Size) -> None:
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
        with _drawing(own):
            picture = plot_layers(design, drop, ["offsets"], user=user)
            entitle(picture, texts.title if user is None else f"User {user + 1}. {texts.title}")
            resize(picture, size)
            save(picture, own)


def write_curves(stem: Path, rows: Sequence[Row], layout: Layout, tuned: Sequence[str]) -> None:
    """`tuned` are the settings whose values were chosen for each point."""
    titles = {"panel": "+".join(layout.panel) or "panel", "curve": "+".join(layout.curve) or "curve"}  # by Row's fields
    titles |= {"x": "+".join(layout.x), "y": layout.metric.name, "ci95": "ci95", "drops": "drops"}
    if layout.metric is CDF:
        del titles["ci95"]
    if layout.baseline is not None:
        titles["gain"], titles["gain_ci95"] = layout.metric.gain.columns
    if layout.second:
        titles |= {"second": layout.second.name, "second_ci95": f"{layout.second.name}_ci95"}
    if layout.x_metric:
        titles["shown_x"] = layout.x_metric.name
    if any(row.missed is not None for row in rows):
        titles["missed"] = "drops_below_floor"
    titles |= {"creating_energy": "drops_creating_energy", "rf_chains": "rf_chains"}
    legend = dict(zip(map(repr, curves_of(rows)), legend_of(rows, layout.curve, layout.texts), strict=True))
    lines = []
    for row in rows:
        chosen = row.tuned if row.tuned else [None] * len(tuned)
        cells = [*(getattr(row, field) for field in titles), *chosen, legend[repr(row.curve)]]
        lines.append(
            [as_value(str(cell) if isinstance(cell, Each | ReferenceCurve | Rerated) else cell) for cell in cells]
        )
    write_table(stem.with_suffix(".csv"), [*titles.values(), *tuned, "legend"], lines)
    with _drawing(stem):
        save(plot_curves(rows, layout), stem)
