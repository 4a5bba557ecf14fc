"""From a figure's finished runs to the rows of its table."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..designs.cautions import drops_creating_energy
from ..designs.design import Design
from ..designs.evaluation import rated
from ..designs.rerating import moved
from ..designs.summary import ci95
from ..exceptions import SfimError, about, require, warn
from ..files.arrays import read_arrays
from ..plots.rows import Rerated, Row
from ..settings.schema import FigureSettings
from ..solvers.job import Job
from ..stack.propagation import check_in_model
from ..training.assembly import assemble
from ..training.folder import RunFolder
from ..training.plan import Plan
from ..training.run import Run
from .metrics import CURVES, OBJECTIVE, check_metric, metric_named, numbers_in, values_of
from .of_systems import check_system_point, measured_solution
from .references import reference_design, reference_job, reference_key, references_of
from .sweep import Point

_WITH_REFERENCES = ("mean_sum_rate", "mean_min_rate", "mean_users_served", "mean_power_dbm", OBJECTIVE)


class _Sample(NamedTuple):
    """A `row` that lacks its numbers, and the `values` behind them.

    Those are [D], or [D, K] for a CDF, and NaN where a drop failed. One value may also stand for all drops.
    """

    row: Row
    values: Tensor


def check_table(name: str, figure: FigureSettings) -> None:
    """Refuse, before any work, a table that cannot be made."""
    require(
        figure.baseline is None or (figure.curve and figure.baseline in figure.curves and len(figure.curves) > 1),
        f"figure.{name}.baseline={figure.baseline} must be one of several curves, or null; they are {figure.curves}",
    )
    takes_metric = figure.kind != "cdf" or figure.metric == "mean_sum_rate"
    require(takes_metric, f"figure.{name}.kind=cdf draws the users' rates, and takes no metric")
    if references_of(figure) and not _has_references(figure):
        warn(f"figure {name} has no references: they are for a CDF, or a sweep of {', '.join(_WITH_REFERENCES)}")


def _has_references(figure: FigureSettings) -> bool:
    return figure.kind in ("sweep", "cdf") and figure.metric in _WITH_REFERENCES


def check_point(name: str, figure: FigureSettings, plan: Plan) -> None:
    """Refuse, before any work, a point whose values the table could not have."""
    if not plan.settings.system.is_link:
        check_system_point(name, figure, plan)
        return
    with about(f"figure.{name}.metric={figure.metric}"):
        of_drops = check_metric(figure.metric, plan)
        if figure.kind == "convergence":
            headline = plan.job.objective.DECLARED.headline
            kept = [key for key, curve in CURVES.items() if key == OBJECTIVE or curve in ("sum_rate", headline.name)]
            require(figure.metric in kept, f"the history of this run has only {' and '.join(kept)}")
        require(not (figure.rerate and figure.metric == OBJECTIVE), "it cannot be rated in another model")
    for key in ("baseline", "rerate"):
        possible = getattr(figure, key) is None or (figure.kind == "sweep" and of_drops)
        require(possible, f"figure.{name}.{key} needs a sweep with a value for each drop")
    if figure.rerate:
        check_in_model(plan.job.model.stack, plan.drops, figure.rerate)


def _measured(figure: FigureSettings, place: Row, design: Design, job: Callable[[], Job]) -> tuple[Row, Tensor | None]:
    """The row at `place` with what else it says of `design`; and each drop's value, if it has one."""
    rating = rated(design)
    row = place._replace(
        drops=int(rating.finite.sum()),
        missed=int(rating.below_floor.sum()) if rating.misses else None,
        creating_energy=drops_creating_energy(rating),
        rf_chains=design.geometry.antennas,
    )
    if figure.kind == "cdf":
        return row, rating.evaluation.rates.masked_fill(~rating.finite[:, None], torch.nan)
    values = values_of(figure.metric if figure.kind == "sweep" else "mean_sum_rate", job, rating)
    return row, None if values is None else values.masked_fill(~rating.finite, torch.nan)


def _history(metric: str, run: Run) -> Tensor:
    """[T + 1, D]."""
    curves = read_arrays(RunFolder(run.folder).history)
    is_sum_rate = "objective" not in curves and ("system" in run.summary or run.design["objective"] == "sum_rate")
    name = "sum_rate" if metric == OBJECTIVE and is_sum_rate else CURVES[metric]
    require(name in curves, f"{run.folder} is of an earlier release, and has no history of {metric}; remove it")
    return torch.from_numpy(curves[name]).T


def _place(point: Point) -> Row:
    return Row(point.panel, point.curve, point.x, 0.0, None, 0, tuned=point.tuned)


def _samples(figure: FigureSettings, point: Point, run: Run) -> Iterator[_Sample]:
    place = _place(point)
    measured = partial(_measured, figure, job=lambda: assemble(point.settings).job)
    is_link = point.settings.system.is_link
    row, values = measured(place, run.design) if is_link else measured_solution(figure, place, run.solution)
    if values is None:
        numbers = numbers_in(run.summary)
        require(figure.metric in numbers, f"{run.folder} has no {figure.metric} in its summary; remove it")
        yield _Sample(row, torch.tensor([numbers[figure.metric]], dtype=torch.float64, device="cpu"))
    elif figure.kind == "convergence":
        for iteration, reached in enumerate(_history(figure.metric, run).masked_fill(values.isnan(), torch.nan)):
            yield _Sample(row._replace(x=iteration, missed=None), reached)
    else:
        yield _Sample(row, values)
    if figure.rerate and (rerated := moved(run.design, figure.rerate)):
        row, values = measured(place._replace(panel=Rerated(point.panel, str(figure.rerate))), rerated)
        assert values is not None
        yield _Sample(row, values)


def _reference_samples(figure: FigureSettings, curves: Sequence[tuple[Point, Design]]) -> Iterator[_Sample]:
    """For the first of the `curves` at one place, each reference that has a meaning in its link."""
    point, of_point = curves[0]
    for name, curve in references_of(figure).items():
        try:
            design = reference_design(name, point.settings, of_point)
            keys = {reference_key(name, each.settings, own) for each, own in curves}
        except SfimError as error:
            warn(f"the reference {name} is left out: {error}")
            continue
        if len(keys) > 1:
            warn(f"the reference {name} would differ between the curves; it is drawn for the first one")
        job = partial(reference_job, name, point.settings, design.drops.users)
        row, values = _measured(figure, _place(point)._replace(curve=curve, tuned=()), design, job)
        assert values is not None
        yield _Sample(row, values)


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


def _mean_row(sample: _Sample, baseline: _Sample | None, sign: int | None) -> Row:
    values = sample.values[~sample.values.isnan()].double()
    row = sample.row._replace(y=float(values.mean()), ci95=ci95(values))
    if baseline is None or baseline is sample or row.is_reference:
        return row
    gain, half = paired_gain(sample.values, baseline.values, sign)
    return row._replace(gain=gain, gain_ci95=half)


def _cdf_rows(sample: _Sample) -> list[Row]:
    """One for each user of each drop."""
    rates = sample.values[~sample.values.isnan()].sort().values.tolist()
    return [sample.row._replace(x=rate, y=rank / len(rates)) for rank, rate in enumerate(rates, 1)]


def _position(point: Point | Row) -> str:
    """The same for the points of all curves in one panel at one x."""
    return repr((point.panel, point.x))


def rows_of(figure: FigureSettings, points: Sequence[Point], runs: Sequence[Run]) -> list[Row]:
    """The table, given each point's run. Re-rated designs come last, in panels of their own."""
    samples: list[_Sample] = []
    for point, run in zip(points, runs, strict=True):
        samples += _samples(figure, point, run)
        here = [index for index, other in enumerate(points) if _position(other) == _position(point)]
        if figure.references and _has_references(figure) and point is points[here[0]]:
            samples += _reference_samples(figure, [(points[index], runs[index].design) for index in here])
    if figure.kind == "cdf":
        return [row for sample in samples for row in _cdf_rows(sample)]
    samples.sort(key=lambda sample: isinstance(sample.row.panel, Rerated))
    of_baseline = [sample for sample in samples if figure.baseline is not None and sample.row.curve == figure.baseline]
    baselines = {_position(sample.row): sample for sample in of_baseline}
    sign = metric_named(figure.metric, of_system=not points[0].settings.system.is_link).gain.sign
    return [_mean_row(sample, baselines.get(_position(sample.row)), sign) for sample in samples]
