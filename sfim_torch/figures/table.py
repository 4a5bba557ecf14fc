"""From a figure's finished runs to the rows of its table."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..designs.design import Design
from ..designs.evaluation import evaluate
from ..designs.rerating import rerate
from ..designs.summary import ci95, drop_metrics, sound_drops, summarize
from ..exceptions import require
from ..files.arrays import read_arrays
from ..plots.curves import Rerated, Row
from ..settings.schema import FigureSettings
from ..training.folder import RunFolder
from ..training.run import Run
from .references import reference_rates
from .sweep import Point

_WITHOUT_INTERVAL = ("max_hop_gain", "solve_seconds")


class _Sample(NamedTuple):
    """The `values` [D] behind one row, NaN where a drop failed."""

    panel: Any
    curve: Any
    x: Any
    values: Tensor
    reference: bool = False
    missed: int | None = None


def check_table(name: str, figure: FigureSettings, points: Sequence[Point]) -> None:
    """Refuse, before any work, a table that cannot be made."""
    for key in ("baseline", "rerate"):
        possible = figure.kind == "sweep" and figure.metric not in _WITHOUT_INTERVAL
        require(
            getattr(figure, key) is None or possible, f"figure.{name}.{key} needs a sweep with a value for each drop"
        )
    require(
        figure.baseline is None or (figure.curve and figure.baseline in figure.curves and len(figure.curves) > 1),
        f"figure.{name}.baseline={figure.baseline} must be one of several curves, or null; they are {figure.curves}",
    )
    require(
        figure.metric != "max_hop_gain" or all(point.settings.physics.model != "coupled" for point in points),
        f"figure.{name}.metric=max_hop_gain has no meaning with physics.model=coupled, which has no hops",
    )
    require(
        figure.metric != "mean_min_target_gain_db" or all(point.settings.sensing.azimuth_deg != [] for point in points),
        f"figure.{name}.metric={figure.metric} needs targets, as in scenario=sensing",
    )


def _measured(design: Design, metric: str) -> tuple[Tensor, int | None]:
    """Each drop's value, and how many drops miss a floor, if there is one."""
    evaluation = evaluate(design)
    summary = summarize(design, evaluation)
    missed = [set(summary[key]) for key in ("drops_below_min_rate", "drops_below_min_gain") if key in summary]
    values = drop_metrics(evaluation)[metric].masked_fill(~sound_drops(design, evaluation), torch.nan)
    return values, len(set.union(*missed)) if missed else None


def _samples(figure: FigureSettings, point: Point, run: Run) -> Iterator[_Sample]:
    design = run.design
    values, missed = _measured(design, figure.metric if figure.kind == "sweep" else "mean_sum_rate")
    failed = values.isnan()
    if figure.kind == "convergence":
        history = torch.from_numpy(read_arrays(RunFolder(run.folder).history)["sum_rate"]).T
        for iteration, rates in enumerate(history.masked_fill(failed, torch.nan)):
            yield _Sample(point.panel, point.curve, iteration, rates)
        return
    yield _Sample(point.panel, point.curve, point.x, values, missed=missed)
    if figure.rerate not in (None, design.physics):
        values, missed = _measured(rerate(design, str(figure.rerate)), figure.metric)
        yield _Sample(Rerated(point.panel, str(figure.rerate)), point.curve, point.x, values, missed=missed)
    first_curve = not figure.curve or point.curve == figure.curves[0]
    if figure.references and figure.metric == "mean_sum_rate" and first_curve:
        for name, rates in reference_rates(design).items():
            yield _Sample(point.panel, name, point.x, rates.masked_fill(failed, torch.nan), True)


def paired_gain(values: Tensor, baseline: Tensor) -> tuple[float | None, float | None]:
    """The gain of one mean over the other in percent, on the drops that both have, and half its 95% interval."""
    pairs = torch.stack([values[: len(baseline)], baseline[: len(values)]]).double()
    values, baseline = pairs[:, pairs.isfinite().all(0)]
    if not baseline.mean() > 0:
        return None, None
    ratio = float(values.mean() / baseline.mean())
    return 100 * (ratio - 1), ci95(100 * (values - ratio * baseline) / baseline.mean())  # the delta method


def _row(sample: _Sample, baseline: _Sample | None) -> Row:
    values = sample.values[~sample.values.isnan()].double()
    gain = paired_gain(sample.values, baseline.values) if baseline and baseline is not sample else (None, None)
    return Row(*sample[:3], float(values.mean()), ci95(values), len(values), sample.reference, *gain, sample.missed)


def rows_of(figure: FigureSettings, points: Sequence[Point], runs: Sequence[Run]) -> list[Row]:
    """The table, given each point's run. Re-rated designs come last, in panels of their own."""
    finished = list(zip(points, runs, strict=True))
    if figure.kind == "sweep" and figure.metric in _WITHOUT_INTERVAL:
        counts = (run.summary["drops"] - len(run.summary["failed_drops"]) for run in runs)
        return [Row(*point[:3], run.summary[figure.metric], None, next(counts), False) for point, run in finished]
    samples = [sample for point, run in finished for sample in _samples(figure, point, run)]
    samples.sort(key=lambda sample: isinstance(sample.panel, Rerated))
    baselines = {repr((s.panel, s.x)): s for s in samples if figure.baseline is not None and s.curve == figure.baseline}
    return [_row(s, None if s.reference else baselines.get(repr((s.panel, s.x)))) for s in samples]
