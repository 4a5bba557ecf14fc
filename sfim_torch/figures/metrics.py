"""What a figure draws: any number of the runs' summaries. One in a list or a mapping has a name such as hop_gain.0."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..designs.capture import objective_values, unrated_design
from ..designs.design import Design
from ..designs.evaluation import Evaluation, recomputed
from ..designs.feature import GAIN_DB, PERCENT, Metric, is_in_db
from ..designs.summary import METRICS, STOP_NAMES, drop_values, summarize, summarize_objective
from ..exceptions import require
from ..solvers.job import Job
from ..training.assembly import Plan

OBJECTIVE = "mean_objective"
CURVES = {"mean_sum_rate": "sum_rate", OBJECTIVE: "objective", "mean_power_dbm": "power_dbm"}  # in history.npz
_NO_STOPS = {f"stop_reasons.{name}": 0 for name in STOP_NAMES}


def metric_named(name: str) -> Metric:
    return METRICS.get(name) or Metric(name, name, gain=GAIN_DB if is_in_db(name) else PERCENT)


def _by_name(entries: Mapping[str, Any]) -> dict[str, Any]:
    """A summary or its `drop_values`, with a name for each number."""
    named: dict[str, Any] = {}
    for name, value in entries.items():
        if isinstance(value, Tensor) and value.ndim > 1:
            value = list(value.unbind(1))
        if isinstance(value, list | Mapping):
            parts = _by_name(value if isinstance(value, Mapping) else {str(i): x for i, x in enumerate(value)})
            named |= {f"{name}.{key}": part for key, part in parts.items()}
        else:
            named[name] = value
    return named


def numbers_in(summary: Mapping[str, Any]) -> dict[str, float]:
    """A list of drops, such as `failed_drops`, counts as its length."""
    listed = [name for name in summary if name.startswith("drops_below_") or name == "failed_drops"]
    entries = _NO_STOPS | _by_name({**summary, **{name: len(summary[name]) for name in listed}})
    return {name: value for name, value in entries.items() if type(value) in (int, float)}


def is_mean(name: str, design: Design, evaluation: Evaluation) -> bool:
    """Whether each drop has a value of its own."""
    return name == OBJECTIVE or name in _by_name(drop_values(design, evaluation))


def values_of(name: str, job: Callable[[], Job], design: Design, evaluation: Evaluation) -> Tensor:
    """[D], for a metric that `is_mean`. `job` builds the one that made `design`."""
    if name == OBJECTIVE:  # a user's own is not in the design
        return objective_values(job(), design, evaluation)
    return _by_name(drop_values(design, evaluation))[name]


def check_metric(name: str, plan: Plan) -> bool:
    """Refuse a number that the summary of this run will not have, and tell whether it `is_mean`.

    For the less usual ones, the answer comes from the summary of a design that is not optimized.
    """
    job = plan.job
    metric = metric_named(name)
    metric.check(job.model)
    if name in METRICS:
        return bool(metric.of_drops) or name == OBJECTIVE
    drops = plan.drops[:2]
    design = unrated_design(job.model, job.start([0]), drops, {"min_rate_bps_hz": job.objective.min_rate or None})
    evaluation = recomputed(design)
    summary = (
        summarize(design, evaluation) | summarize_objective(torch.zeros(len(drops), device="cpu")) | plan.input_facts()
    )
    if plan.training:
        summary["validation_objective"] = [0.0] * plan.training.rounds
    known = numbers_in(summary)
    require(name in known, f"it should be one of the numbers in this run's summary: {', '.join(known)}")
    return is_mean(name, design, evaluation)
