"""Each point at its own best values of some settings, such as the gaps. They are chosen on other drops."""

import math
from collections.abc import Callable, Sequence

from ..exceptions import SfimError, require, warn
from ..settings.schema import FigureSettings, TrainSettings
from ..training.assembly import Plan
from ..training.run import Run, prepare
from .sweep import Point


def candidates_of(figure: FigureSettings, points: Sequence[Point]) -> list[Sequence[Point]]:
    """The `points` in groups that differ only in their tuned values. Without `tune`, each stands alone."""
    size = math.prod(map(len, figure.tune_values)) if figure.tune else 1
    return [points[first : first + size] for first in range(0, len(points), size)]


def usable(name: str, figure: FigureSettings, candidates: Sequence[Point]) -> list[tuple[Point, Plan]]:
    """The `candidates` that can be run. Some may be refused, as when their layers could touch, but not all."""
    kept = []
    refusals = []
    for point in candidates:
        try:
            plan, _ = prepare(point.settings)
        except SfimError as error:
            refusals.append((point, error))
            continue
        kept.append((point, plan))
        if point.trial:
            require(
                not prepare(point.trial)[0].drops.overlaps(plan.drops),
                f"it would choose {' and '.join(figure.tune)} on drops that it also reports; "
                f"give figure.{name}.tune_settings another seed or drops.file",
            )
    if not kept:
        raise refusals[0][1]
    if refusals:
        point, refusal = refusals[0]
        values = ", ".join(f"{key}={value}" for key, value in zip(figure.tune, point.tuned, strict=True))
        warn(f"figure {name} leaves out {len(refusals)} of a point's candidates, such as {values}: {refusal}")
    return kept


def best(candidates: Sequence[Point], finished: Callable[[TrainSettings], Run]) -> Point:
    """The one whose trial reaches the highest mean objective. `finished` does a run."""
    if len(candidates) == 1:
        return candidates[0]
    return max(candidates, key=lambda point: finished(point.trial or point.settings).summary["mean_objective"])


def runs_needed(candidates: Sequence[Point]) -> int:
    return 1 if len(candidates) == 1 else len(candidates) + 1
