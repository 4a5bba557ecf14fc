"""The words on a figure."""

from collections.abc import Sequence

from matplotlib.mathtext import MathTextParser

from ..exceptions import SfimError, require
from ..plots.rows import Texts
from ..settings.schema import FigureSettings
from ..stack.propagation import propagation_of
from .references import references_of
from .sweep import Point, keys_of


def _caption(figure: FigureSettings, points: Sequence[Point]) -> str:
    """The solver, the model, the scenario and the number of drops, where all points have the same."""
    every = [point.settings for point in points]
    parts = (
        {f"solver={s.solver.model_dump().get('_target_') or s.solver.name}" for s in every},
        {propagation_of(s.physics.model).label for s in every},
        {"energy capped" if s.physics.conserve_energy else "" for s in every},
        {"" if s.scenario == "paper" or s.drops.file else f"scenario={s.scenario}" for s in every},
        {f"{s.drops.count} drops" if (s.drops.count or 1) > 1 and figure.kind != "shapes" else "" for s in every},
    )
    return ", ".join(text for part in parts if len(part) == 1 and (text := min(part)))


def texts_of(name: str, figure: FigureSettings, points: Sequence[Point]) -> Texts:
    """Refuses, before any work, words that do not fit the figure or cannot be drawn."""
    further = {"curve": len(references_of(figure)), "panel": max(1, len(figure.panels)) if figure.rerate else 0}
    for key, axis, values in (("legend", "curve", figure.curves), ("panel_titles", "panel", figure.panels)):
        given = len(getattr(figure, key))
        count = len(values) if keys_of(getattr(figure, axis)) else 1
        require(
            not given or count <= given <= count + further[axis],
            f"figure.{name}.{key} has {given} texts for {count} {axis}s",
        )
    title, *labels = (None if text is None else str(text) for text in (figure.title, figure.x_label, figure.y_label))
    legend, titles = (list(map(str, texts)) for texts in (figure.legend, figure.panel_titles))
    for text in filter(None, (title, *labels, *legend, *titles)):
        try:
            for line in (line for line in text.splitlines() if line.count("$") > 1):
                MathTextParser("path").parse(line)
        except ValueError:
            raise SfimError(f"figure.{name}: Matplotlib cannot read the formula in {text!r}") from None
    return Texts(_caption(figure, points) if title is None else title, labels[0], labels[1], legend, titles)
