"""From a figure's finished runs to the rows of its table."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..designs.cautions import drops_creating_energy
from ..designs.design import Design
from ..designs.evaluation import rated, rates_under_errors
from ..designs.rerating import moved
from ..designs.summary import ci95, rate_values
from ..exceptions import SfimError, about, require, warn
from ..files.arrays import read_arrays
from ..plots.rows import Rerated, Row
from ..settings.overrides import spelt
from ..settings.schema import FigureSettings, TrainSettings
from ..solvers.job import Job
from ..stack.impairments import Impairments
from ..stack.propagation import check_in_model, propagation_of
from ..training.assembly import assemble
from ..training.folder import RunFolder
from ..training.plan import Plan
from ..training.run import Run
from ..variables.view import by_row
from .metrics import CURVES, NET_RATE, OBJECTIVE, by_name, check_metric, metric_named, numbers_in, values_of
from .of_systems import check_system_point, measured_solution
from .references import (
    REFERENCES,
    capacities,
    reference_design,
    reference_job,
    reference_key,
    references_of,
    remark_on_reference,
)
from .sweep import Point

_WITH_REFERENCES = ("mean_sum_rate", "mean_min_rate", "mean_users_served", "mean_power_dbm", OBJECTIVE)
_FURTHER_METRICS = ("second_metric", "x_metric")
_CDF_SAMPLES = 20  # draws of the errors for each drop
_SAME_OBJECTIVE = 1e-3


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
        f"figure.{name}.baseline={spelt(figure.baseline)} must be one of several curves, or null; "
        f"they are {spelt(figure.curves)}",
    )
    takes_metric = figure.kind != "cdf" or figure.metric == "mean_sum_rate"
    require(takes_metric, f"figure.{name}.kind=cdf draws the users' rates, and takes no metric")
    for key in _FURTHER_METRICS:
        require(figure.kind == "sweep" or not getattr(figure, key), f"figure.{name}.{key} needs kind=sweep")
    for key in ("references", "files", "break_even") if figure.x_metric else ():
        require(not getattr(figure, key), f"figure.{name}.x_metric does not go with figure.{name}.{key}")
    if references_of(figure) and not _has_references(figure):
        warn(f"figure {name} has no references: they are for a CDF, or a sweep of {', '.join(_WITH_REFERENCES)}")


def _has_references(figure: FigureSettings) -> bool:
    return figure.kind in ("sweep", "cdf") and figure.metric in _WITH_REFERENCES


def _for_metric(figure: FigureSettings, metric: str) -> FigureSettings:
    """The figure that has only this `metric`."""
    plain = dict.fromkeys(("baseline", *_FURTHER_METRICS)) | {"metric": metric, "references": False}
    return figure.model_copy(update=plain)


def check_point(name: str, figure: FigureSettings, plan: Plan) -> None:
    """Refuse, before any work, a point whose values the table could not have."""
    for key in _FURTHER_METRICS:
        if metric := getattr(figure, key):
            with about(f"figure.{name}.{key}"):
                check_point(name, _for_metric(figure, metric), plan)
    require(plan.solves or (figure.kind == "sweep" and not figure.tune), "pilots.only goes only with a plain sweep")
    require(
        figure.kind != "convergence" or not plan.further_numbers(),
        "kind=convergence does not go with pilots or mobility, where the solver's history is not of the true rates",
    )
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
        require(
            not (figure.rerate and figure.metric == "mean_power_dbm"),
            "rerate keeps a design's powers, so both panels would be the same; to solve for the powers in each model, "
            f"use figure.{name}.panel=physics.model",
        )
    for key in ("baseline", "rerate"):
        possible = getattr(figure, key) is None or (figure.kind == "sweep" and of_drops)
        require(possible, f"figure.{name}.{key} needs a sweep with a value for each drop")
    if figure.rerate:
        check_in_model(plan.job.model.stack, plan.drops, figure.rerate, **_rerated_with(figure, plan.settings))


def _rerated_with(figure: FigureSettings, settings: TrainSettings) -> dict[str, Any]:
    return settings.physics.model_dump(include=set(propagation_of(str(figure.rerate)).settings))


def _under_errors(figure: FigureSettings, design: Design, settings: TrainSettings) -> Tensor | None:
    """The figure's values under the `errors` of these `settings`; None if those do not bear on them."""
    errors = Impairments(**settings.errors.model_dump())
    if errors and figure.kind == "cdf":
        return rates_under_errors(design, errors, samples=_CDF_SAMPLES, seed=settings.seed).flatten(1)
    if errors and figure.kind == "sweep" and figure.metric in by_name(rate_values(design["rate_bps_hz"])):
        rates = rates_under_errors(design, errors, seed=settings.seed)
        return by_name({name: values.mean(1) for name, values in rate_values(rates).items()})[figure.metric]
    if errors and figure.kind == "sweep" and figure.metric != OBJECTIVE:
        warn(
            f"{figure.metric} is that of the design without errors; a figure draws only rates and objectives under them"
        )
    return None


def _measured(
    figure: FigureSettings, place: Row, design: Design, job: Callable[[], Job], settings: TrainSettings | None = None
) -> tuple[Row, Tensor | None]:
    """The row at `place` with what else it says of `design`; and each drop's value, if it has one.

    `settings` are those of a point, whose errors then count.
    """
    if figure.metric == NET_RATE and settings:
        row, values = _measured(figure.model_copy(update={"metric": "mean_sum_rate"}), place, design, job, settings)
        assert values is not None
        return row, values * settings.pilots.data_share(design.drops.users)
    rating = rated(design)
    row = place._replace(
        drops=int(rating.finite.sum()),
        missed=int(rating.below_floor.sum()) if rating.misses else None,
        creating_energy=drops_creating_energy(rating),
        rf_chains=design.geometry.antennas,
    )
    values = _under_errors(figure, design, settings) if settings else None
    if values is None and figure.kind == "cdf":
        values = rating.evaluation.rates
    elif values is None:
        values = values_of(figure.metric if figure.kind == "sweep" else "mean_sum_rate", job, rating)
    return row, None if values is None else values.masked_fill(by_row(~rating.finite, values), torch.nan)


def _remark_if_rescored(run: Run, values: Tensor) -> None:
    """A user's objective may read more than its code, such as a file of weights."""
    then = run.summary.get("mean_objective")
    now = float(values[~values.isnan()].mean())
    if then is not None and not math.isclose(then, now, rel_tol=_SAME_OBJECTIVE):
        warn(
            f"the objective has changed since {run.folder} was solved: it gave {then:.4g}, and now {now:.4g}. "
            "Remove that folder, or choose another out, to solve it again"
        )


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
    measured = partial(_measured, figure, job=lambda: assemble(point.settings).job, settings=point.settings)
    is_link = point.settings.system.is_link
    if point.settings.pilots.only:
        row = place._replace(drops=run.summary["drops"], rf_chains=None)
        values = None
    else:
        row, values = measured(place, run.design) if is_link else measured_solution(figure, place, run.solution)
    if values is None:
        numbers = numbers_in(run.summary)
        cause = ", as its pilots or estimates give none" if "nmse_db" in numbers else "; remove it"
        require(figure.metric in numbers, f"{run.folder} has no {figure.metric} in its summary{cause}")
        yield _Sample(row, torch.tensor([numbers[figure.metric]], dtype=torch.float64, device="cpu"))
    elif figure.kind == "convergence":
        for iteration, reached in enumerate(_history(figure.metric, run).masked_fill(values.isnan(), torch.nan)):
            yield _Sample(row._replace(x=iteration, missed=None), reached)
    else:
        if is_link and figure.metric == OBJECTIVE and run.summary.get("objective") == "custom":
            _remark_if_rescored(run, values)
        yield _Sample(row, values)
    if figure.rerate and figure.rerate != run.design.physics:
        rerated = moved(run.design, figure.rerate, **_rerated_with(figure, point.settings))
        assert rerated is not None
        row, values = measured(place._replace(panel=Rerated(point.panel, str(figure.rerate))), rerated)
        assert values is not None
        yield _Sample(row, values)


def _reference_sample(
    figure: FigureSettings, name: str, place: Row, settings: TrainSettings, of_point: Design
) -> _Sample:
    reference = REFERENCES[name]
    if reference.solve is None:
        is_sum_rate = figure.metric == "mean_sum_rate" or (
            of_point.get("objective") == "sum_rate" and figure.metric == OBJECTIVE
        )
        require(figure.kind == "sweep" and is_sum_rate, "it bounds only the sum rate")
        bounds, chains = capacities(name, settings, of_point)
        return _Sample(place._replace(drops=len(bounds), rf_chains=chains), bounds)
    job = partial(reference_job, name, settings, of_point.drops.users)
    row, values = _measured(figure, place, reference_design(name, settings, of_point), job)
    assert values is not None
    return _Sample(row._replace(rf_chains=of_point.geometry.antennas) if reference.keeps_chains else row, values)


def _reference_samples(figure: FigureSettings, curves: Sequence[tuple[Point, Design]]) -> Iterator[_Sample]:
    """For the first of the `curves` at one place, each reference that has a meaning in its link."""
    point, of_point = curves[0]
    for name, curve in references_of(figure).items():
        try:
            sample = _reference_sample(
                figure, name, _place(point)._replace(curve=curve, tuned=()), point.settings, of_point
            )
            keys = {reference_key(name, each.settings, own) for each, own in curves}
        except SfimError as error:
            warn(f"the reference {name} is left out: {error}")
            continue
        if len(keys) > 1:
            warn(f"the reference {name} would differ between the curves; it is drawn for the first one")
        remark_on_reference(name, point.settings, of_point)
        yield sample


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
    rows = [_mean_row(sample, baselines.get(_position(sample.row)), sign) for sample in samples]
    own = [index for index, row in enumerate(rows) if not row.is_reference]
    if figure.second_metric:
        for index, other in zip(own, rows_of(_for_metric(figure, figure.second_metric), points, runs), strict=True):
            rows[index] = rows[index]._replace(second=other.y, second_ci95=other.ci95)
    if figure.x_metric:
        for index, other in zip(own, rows_of(_for_metric(figure, figure.x_metric), points, runs), strict=True):
            rows[index] = rows[index]._replace(shown_x=other.y)
    return rows
