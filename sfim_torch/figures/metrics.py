"""What a figure draws: any number of the runs' summaries. One in a list or a mapping has a name such as hop_gain.0."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..designs.capture import objective_values, unrated_design
from ..designs.evaluation import Rating, rated
from ..designs.summary import STOP_NAMES, drop_values, summarize_objective, summary_of
from ..exceptions import require
from ..plots.rows import Gain, Metric
from ..solvers.job import Job
from ..training.plan import Plan

OBJECTIVE = "mean_objective"
NET_RATE = "net_sum_rate"
CURVES = {"mean_sum_rate": "sum_rate", OBJECTIVE: "objective", "mean_power_dbm": "power_dbm"}  # in history.npz
_NO_STOPS = {f"stop_reasons.{name}": 0 for name in STOP_NAMES}
_UNITS = {"db": "dB", "dbm": "dBm", "w": "W"}
_DIFFERENCE = Gain(("gain", "gain_ci95"), "Gain over {}", 1)
_GAIN_DB = Gain(("gain_db", "gain_ci95"), "Gain over {} (dB)", 1)
_SAVING_DB = Gain(("saving_db", "saving_ci95"), "Saving over {} (dB)", -1)
_USUAL = (
    Metric("mean_sum_rate", "Mean sum rate (bit/s/Hz)"),
    Metric("mean_min_rate", "Worst user's rate (bit/s/Hz)"),
    Metric("mean_users_served", "Users served"),
    Metric("mean_power_dbm", "Mean transmit power (dBm)", _SAVING_DB),
    Metric(OBJECTIVE, "Mean objective", _DIFFERENCE),
    Metric("solve_seconds", "Solve time (s)", is_mean=False),
    Metric("output_power_ratio", "Power out / power in"),
    Metric("user_output_power_ratio", "Power out / power in, at the users"),
    Metric("max_hop_gain", "Largest hop gain", is_mean=False),
    Metric("mean_min_target_gain_db", "Gain toward the weakest target (dB)"),
    Metric(NET_RATE, "Net sum rate (bit/s/Hz)"),
)
_OF_CSI = (
    Metric("expected_sum_rate", "Expected sum rate (bit/s/Hz)", is_mean=False),
    Metric("nmse_db", "NMSE (dB)", is_mean=False),
    Metric("pilot_snr_db", "Pilot SNR at one atom (dB)", is_mean=False),
    Metric("direction_rmse", "RMS error of the direction", is_mean=False),
    Metric("direction_bound", "Cramér-Rao bound", is_mean=False, bounds="direction_rmse"),
)
METRICS = {metric.name: metric for metric in _USUAL}


def _in_words(name: str) -> str:
    """For a system's quantity: mean_error_db is "Mean error (dB)"."""
    stem, _, unit = name.rpartition("_")
    words = f"{stem} ({_UNITS[unit]})" if unit in _UNITS else name
    return words[0].upper() + words[1:].replace("_", " ")


def metric_named(name: str, *, of_system: bool = False) -> Metric:
    """A system's quantity may have either sign, so its gain is a difference."""
    unnamed = Metric(name, _in_words(name), _DIFFERENCE) if of_system else Metric(name, name)
    named = METRICS if of_system else METRICS | {metric.name: metric for metric in _OF_CSI}
    return named.get(name, unnamed._replace(gain=_GAIN_DB) if unnamed.is_in_db else unnamed)


def by_name(entries: Mapping[str, Any]) -> dict[str, Any]:
    """A summary or its `drop_values`, with a name for each number."""
    named: dict[str, Any] = {}
    for name, value in entries.items():
        if isinstance(value, Tensor) and value.ndim > 1:
            value = list(value.unbind(1))
        if isinstance(value, list | Mapping):
            parts = by_name(value if isinstance(value, Mapping) else {str(i): x for i, x in enumerate(value)})
            named |= {f"{name}.{key}": part for key, part in parts.items()}
        else:
            named[name] = value
    return named


def numbers_in(summary: Mapping[str, Any]) -> dict[str, float]:
    """A list of drops, such as `failed_drops`, counts as its length."""
    listed = [name for name in summary if name.startswith("drops_below_") or name == "failed_drops"]
    entries = _NO_STOPS | by_name({**summary, **{name: len(summary[name]) for name in listed}})
    return {name: value for name, value in entries.items() if type(value) in (int, float)}


def values_of(name: str, job: Callable[[], Job], rating: Rating) -> Tensor | None:
    """[D], or None if the drops have no values of their own. `job` builds the one that made the design."""
    if name == OBJECTIVE:  # a user's own is not in the design
        return objective_values(job(), rating)
    return by_name(drop_values(rating)).get(name)


def check_metric(name: str, plan: Plan) -> bool:
    """Refuse a number that the summary of this run will not have, and tell whether it `is_mean`.

    For the less usual ones, the answer comes from the summary of a design that is not optimized.
    """
    job = plan.job
    further = plan.further_numbers()
    require(plan.solves or name in further, f"with pilots.only it should be one of {', '.join(further)}")
    if name == NET_RATE:
        has_overhead = plan.settings.pilots.coherence_symbols or not plan.settings.pilots.slots
        require(has_overhead, "it needs pilots.coherence_symbols")
    elif name in further:
        return False
    elif name == "user_output_power_ratio":
        require(job.model.user_geometry, "it needs users with several antennas or with layers")
    elif name == "max_hop_gain":
        stack = job.model.stack
        require(stack.PROPAGATION.has_hops, f"it has no meaning with physics.model={stack.physics}, which has no hops")
        require(stack.geometry.layers, "it has no meaning with stack.layers=0")
    elif name == "mean_min_target_gain_db":
        job.model.sensing.require_targets("it")
    if name in METRICS:
        return METRICS[name].is_mean
    drops = plan.drops[:2]
    floor = {"min_rate_bps_hz": job.objective.min_rate or None}
    rating = rated(unrated_design(job.model, job.start([0]), drops, floor))
    summary = summary_of(rating) | summarize_objective(torch.zeros(len(drops), device="cpu")) | plan.input_facts()
    if plan.training:
        summary["validation_objective"] = [0.0] * plan.training.rounds
    known = numbers_in(summary)
    require(name in known, f"it should be one of the numbers in this run's summary: {', '.join([*known, *further])}")
    return name in by_name(drop_values(rating))
