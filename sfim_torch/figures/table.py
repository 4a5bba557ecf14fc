"""From a figure's finished runs to the rows of its table."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..designs.cautions import below_floor, missed_floors, sound_drops
from ..designs.design import Design
from ..designs.evaluation import recomputed
from ..designs.rerating import moved
from ..designs.summary import ci95
from ..exceptions import about, require
from ..files.arrays import read_arrays
from ..model.propagation import check_in_model
from ..objectives import headline_of
from ..plots.curves import Rerated, Row
from ..settings.schema import FigureSettings
from ..training.assembly import Plan
from ..training.folder import RunFolder
from ..training.run import Run
from .metrics import CURVES, OBJECTIVE, check_metric, is_mean, metric_named, numbers_in, values_of
from .references import reference_rates
from .sweep import Point


class _Sample(NamedTuple):
    """The `values` [D] behind one row, NaN where a drop failed; or one value that is for that many `drops`."""

    panel: Any
    curve: Any
    x: Any
    values: Tensor
    reference: bool = False
    missed: int | None = None
    drops: int | None = None


def check_table(name: str, figure: FigureSettings) -> None:
    """Refuse, before any work, a table that cannot be made."""
    require(
        figure.baseline is None or (figure.curve and figure.baseline in figure.curves and len(figure.curves) > 1),
        f"figure.{name}.baseline={figure.baseline} must be one of several curves, or null; they are {figure.curves}",
    )


def check_point(name: str, figure: FigureSettings, plan: Plan) -> None:
    """Refuse, before any work, a point whose values the table could not have."""
    with about(f"figure.{name}.metric={figure.metric}"):
        of_drops = check_metric(figure.metric, plan)
        if figure.kind == "convergence":
            headline = headline_of(plan.job.objective)
            kept = [key for key, curve in CURVES.items() if key == OBJECTIVE or curve in ("sum_rate", headline.name)]
            require(figure.metric in kept, f"the history of this run has only {' and '.join(kept)}")
        require(not (figure.rerate and figure.metric == OBJECTIVE), "it cannot be rated in another model")
    for key in ("baseline", "rerate"):
        possible = getattr(figure, key) is None or (figure.kind == "sweep" and of_drops)
        require(possible, f"figure.{name}.{key} needs a sweep with a value for each drop")
    if figure.rerate:
        check_in_model(plan.job.model.stack, plan.drops, figure.rerate)


def _measured(design: Design, metric: str, point: Point) -> tuple[Tensor | None, int | None]:
    """Each drop's value, if it has one; and how many drops miss a floor, if there is one."""
    evaluation = recomputed(design)
    missed = int(below_floor(design, evaluation).sum()) if missed_floors(design, evaluation) else None
    if not is_mean(metric, design, evaluation):
        return None, missed
    values = values_of(metric, point.settings, design, evaluation)
    return values.masked_fill(~sound_drops(design, evaluation), torch.nan), missed


def _history(metric: str, run: Run) -> Tensor:
    """[T + 1, D]."""
    curves = read_arrays(RunFolder(run.folder).history)
    name = "sum_rate" if metric == OBJECTIVE and run.design["objective"] == "sum_rate" else CURVES[metric]
    require(name in curves, f"{run.folder} is of an earlier release, and has no history of {metric}; remove it")
    return torch.from_numpy(curves[name]).T


def _samples(figure: FigureSettings, point: Point, run: Run) -> Iterator[_Sample]:
    design = run.design
    values, missed = _measured(design, figure.metric if figure.kind == "sweep" else "mean_sum_rate", point)
    if values is None:
        numbers = numbers_in(run.summary)
        require(figure.metric in numbers, f"{run.folder} has no {figure.metric} in its summary; remove it")
        drops = run.summary["drops"] - len(run.summary["failed_drops"])
        number = torch.tensor([numbers[figure.metric]], dtype=torch.float64, device="cpu")
        yield _Sample(point.panel, point.curve, point.x, number, missed=missed, drops=drops)
        return
    failed = values.isnan()
    if figure.kind == "convergence":
        for iteration, reached in enumerate(_history(figure.metric, run).masked_fill(failed, torch.nan)):
            yield _Sample(point.panel, point.curve, iteration, reached)
        return
    yield _Sample(point.panel, point.curve, point.x, values, missed=missed)
    if rerated := moved(design, figure.rerate):
        values, missed = _measured(rerated, figure.metric, point)
        assert values is not None
        yield _Sample(Rerated(point.panel, str(figure.rerate)), point.curve, point.x, values, missed=missed)
    first_curve = not figure.curve or point.curve == figure.curves[0]
    if figure.references and figure.metric == "mean_sum_rate" and first_curve:
        for name, rates in reference_rates(design).items():
            yield _Sample(point.panel, name, point.x, rates.masked_fill(failed, torch.nan), True)


def paired_gain(values: Tensor, baseline: Tensor, sign: int | None = None) -> tuple[float | None, float | None]:
    """The gain of one mean over the other, on the drops that both have, and half its 95% interval.

    `sign` is as in `Gain`.
    """
    pairs = torch.stack([values[: len(baseline)], baseline[: len(values)]]).double()
    values, baseline = pairs[:, pairs.isfinite().all(0)]
    if sign is not None and len(values):
        return float((values - baseline if sign > 0 else baseline - values).mean()), ci95(values - baseline)
    if not baseline.mean() > 0:
        return None, None
    ratio = float(values.mean() / baseline.mean())
    return 100 * (ratio - 1), ci95(100 * (values - ratio * baseline) / baseline.mean())  # the delta method


def _row(sample: _Sample, baseline: _Sample | None, sign: int | None) -> Row:
    values = sample.values[~sample.values.isnan()].double()
    gain = paired_gain(sample.values, baseline.values, sign) if baseline and baseline is not sample else (None, None)
    place, drops = (sample.panel, sample.curve, sample.x), sample.drops or len(values)
    return Row(*place, float(values.mean()), ci95(values), drops, sample.reference, *gain, sample.missed)


def rows_of(figure: FigureSettings, points: Sequence[Point], runs: Sequence[Run]) -> list[Row]:
    """The table, given each point's run. Re-rated designs come last, in panels of their own."""
    samples = [sample for point, run in zip(points, runs, strict=True) for sample in _samples(figure, point, run)]
    samples.sort(key=lambda sample: isinstance(sample.panel, Rerated))
    baselines = {repr((s.panel, s.x)): s for s in samples if figure.baseline is not None and s.curve == figure.baseline}
    sign = metric_named(figure.metric).gain.sign
    return [_row(s, None if s.reference else baselines.get(repr((s.panel, s.x))), sign) for s in samples]
