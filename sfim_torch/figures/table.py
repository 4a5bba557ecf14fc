"""From a figure's finished runs to the rows of its table."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..designs.cautions import missed_floors, sound_drops
from ..designs.design import Design
from ..designs.evaluation import recomputed
from ..designs.rerating import moved
from ..designs.summary import METRICS, ci95, drop_metrics
from ..exceptions import about, require
from ..files.arrays import read_arrays
from ..model.propagation import check_in_model
from ..plots.curves import Rerated, Row
from ..settings.schema import FigureSettings
from ..training.assembly import Plan
from ..training.folder import RunFolder
from ..training.run import Run
from .references import reference_rates
from .sweep import Point


class _Sample(NamedTuple):
    """The `values` [D] behind one row, NaN where a drop failed."""

    panel: Any
    curve: Any
    x: Any
    values: Tensor
    reference: bool = False
    missed: int | None = None


def check_table(name: str, figure: FigureSettings) -> None:
    """Refuse, before any work, a table that cannot be made."""
    require(figure.metric in METRICS, f"figure.{name}.metric={figure.metric}: it should be one of {', '.join(METRICS)}")
    for key in ("baseline", "rerate"):
        possible = figure.kind == "sweep" and METRICS[figure.metric].of_drops
        require(
            getattr(figure, key) is None or possible, f"figure.{name}.{key} needs a sweep with a value for each drop"
        )
    require(
        figure.baseline is None or (figure.curve and figure.baseline in figure.curves and len(figure.curves) > 1),
        f"figure.{name}.baseline={figure.baseline} must be one of several curves, or null; they are {figure.curves}",
    )


def check_point(name: str, figure: FigureSettings, plan: Plan) -> None:
    """Refuse, before any work, a point whose values the table could not have."""
    with about(f"figure.{name}.metric={figure.metric}"):
        METRICS[figure.metric].check(plan.job.model)
    if figure.rerate:
        check_in_model(plan.job.model.stack, plan.drops, figure.rerate)


def _measured(design: Design, metric: str) -> tuple[Tensor, int | None]:
    """Each drop's value, and how many drops miss a floor, if there is one."""
    evaluation = recomputed(design)
    missed = [set(miss.drops) for miss in missed_floors(design, evaluation).values()]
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
    if rerated := moved(design, figure.rerate):
        values, missed = _measured(rerated, figure.metric)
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
    place = (sample.panel, sample.curve, sample.x)
    return Row(*place, float(values.mean()), ci95(values), len(values), sample.reference, *gain, sample.missed)


def rows_of(figure: FigureSettings, points: Sequence[Point], runs: Sequence[Run]) -> list[Row]:
    """The table, given each point's run. Re-rated designs come last, in panels of their own."""
    finished = list(zip(points, runs, strict=True))
    if figure.kind == "sweep" and not METRICS[figure.metric].of_drops:
        rows = []
        for point, run in finished:
            drops, mean = run.summary["drops"] - len(run.summary["failed_drops"]), run.summary[figure.metric]
            rows.append(Row(point.panel, point.curve, point.x, mean, ci95=None, drops=drops, reference=False))
        return rows
    samples = [sample for point, run in finished for sample in _samples(figure, point, run)]
    samples.sort(key=lambda sample: isinstance(sample.panel, Rerated))
    baselines = {repr((s.panel, s.x)): s for s in samples if figure.baseline is not None and s.curve == figure.baseline}
    return [_row(s, None if s.reference else baselines.get(repr((s.panel, s.x)))) for s in samples]
