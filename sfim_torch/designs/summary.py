"""The figures that sum up a design, and the table of its users' rates."""

import math
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from ..exceptions import require
from ..files.tables import as_text, write_table
from ..link.module import LinkModule
from ..physics.rates import SERVED_RATE, total_dbm
from ..solvers.history import Stop
from ..version import __version__
from .cautions import NON_FINITE_ADVICE, below_floor, cautions, figures_of, missed_floors, sound_drops
from .design import Design
from .evaluation import Evaluation
from .feature import DIFFERENCE, SAVING_DB, Metric
from .features import FEATURES

MISSED_FLOOR = "missed_floor"
STOP_NAMES = (*(stop.name.lower() for stop in Stop), MISSED_FLOOR)
_OWN_METRICS = (
    Metric("mean_sum_rate", "Mean sum rate (bit/s/Hz)", lambda figures: figures["rates"].sum(1)),
    Metric("mean_min_rate", "Worst user's rate (bit/s/Hz)", lambda figures: figures["rates"].amin(1)),
    Metric("mean_users_served", "Users served", lambda figures: (figures["rates"] > SERVED_RATE).sum(1).double()),
    Metric(
        "mean_power_dbm", "Mean transmit power (dBm)", lambda figures: total_dbm(figures["power_w"]), gain=SAVING_DB
    ),
    Metric("mean_objective", "Mean objective", gain=DIFFERENCE),
    Metric("solve_seconds", "Solve time (s)"),
)
METRICS = {metric.name: metric for metric in _OWN_METRICS}
METRICS |= {metric.name: metric for feature in FEATURES for metric in feature.metrics}


def ci95(values: Tensor) -> float | None:
    """Half the width of Student's 95% interval for the mean of `values`; None for a single value."""
    from scipy.special import stdtrit

    count = len(values)
    return float(stdtrit(count - 1, 0.975) * float(values.double().std()) / math.sqrt(count)) if count > 1 else None


def drop_values(design: Design, evaluation: Evaluation) -> dict[str, Any]:
    """Each drop's values of the summary's means, under their names there.

    They are [D] for a number, [D, n] for a list, and a mapping of such for a mapping.
    """
    figures = figures_of(design, evaluation)
    values = {name: m.of_drops(figures) for name, m in METRICS.items() if m.of_drops and m.needs in figures}
    values["mean_user_rates"] = evaluation.rates
    return values | {name: own for feature in FEATURES for name, own in feature.drop_values(figures).items()}


def _means(values: Mapping[str, Any], rows: Tensor) -> dict[str, Any]:
    return {
        name: own[rows].mean(0).tolist() if isinstance(own, Tensor) else _means(own, rows)
        for name, own in values.items()
    }


def stop_names(design: Design, evaluation: Evaluation) -> list[str]:
    """Why each drop stopped. A file has no code for a missed floor, which follows from its rates."""
    if "stop_reason" not in design:
        return []
    stops = zip(design["stop_reason"].tolist(), below_floor(design, evaluation).tolist(), strict=True)
    solved = (Stop.ITERATION_LIMIT, Stop.CONVERGED)
    return [MISSED_FLOOR if below and code in solved else Stop(code).name.lower() for code, below in stops]


def link_facts(model: LinkModule) -> dict[str, Any]:
    """The entries of the summary that say what link the rates are for."""
    return {name: fact for feature in FEATURES for name, fact in feature.facts(model).items()}


def summarize(design: Design, evaluation: Evaluation, solve_seconds: float = 0.0) -> dict[str, Any]:
    """The content of summary.json. Drops that went non-finite are listed, and left out of the means."""
    sound = sound_drops(design, evaluation)
    require(sound.any(), f"every drop went non-finite; {NON_FINITE_ADVICE}")
    good = evaluation.take(sound)
    values = drop_values(design, evaluation)
    summary: dict[str, Any] = _means(values, sound)
    summary |= {
        "version": __version__,
        **link_facts(design.described_model()),
        "ci95": ci95(good.rates.sum(1)),
        "power_ci95_db": ci95(values["mean_power_dbm"][sound]),
        "objective": str(design["objective"]) if "objective" in design else None,
        "drops": len(sound),
        "solve_seconds": solve_seconds,
    }
    for feature in FEATURES:
        summary |= feature.results(good.figures())
    summary |= {"failed_drops": (~sound).nonzero().flatten().tolist(), "warnings": cautions(design, evaluation)}
    if stops := Counter(stop_names(design, evaluation)):
        summary["stop_reasons"] = {name: stops[name] for name in STOP_NAMES if name in stops}
    for floor, miss in missed_floors(design, evaluation).items():
        summary[floor.summary_key] = miss.drops
    return summary


def summarize_objective(values: Tensor) -> dict[str, Any]:
    """A run's further entries, from the objective's `values` [D] on the drops that stayed finite."""
    return {"mean_objective": float(values.mean().nan_to_num()), "objective_ci95": ci95(values.nan_to_num(0, 0, 0))}


def summarize_errors(nominal: Tensor, rates: Tensor, outage_rate: float) -> dict[str, Any]:
    """The distribution of `rates` [D, samples, K], given the rates `nominal` [D, K] without errors."""
    sums = rates.sum(2)
    out = rates < outage_rate
    served = (nominal > SERVED_RATE)[:, None].expand_as(out)
    ordered = sums.flatten().sort().values
    return {
        "samples": rates.shape[1],
        "mean_sum_rate": float(sums.mean()),
        "ci95": ci95(sums.mean(1)),
        "sum_rate_percentiles": {str(p): float(ordered[p * (len(ordered) - 1) // 100]) for p in (1, 5, 50, 95)},
        "outage_rate": outage_rate,
        "outage": float(out[served].double().mean()) if served.any() else None,
        "outage_all_users": float(out.double().mean()),
    }


def write_rates(path: Path, design: Design, evaluation: Evaluation) -> None:
    """A row for each drop and user."""
    labels = design.drops.labels
    powers = design["power_w"].tolist()
    stops = stop_names(design, evaluation)
    rows = (
        (
            drop,
            user,
            as_text(labels[drop][user]) if labels else "",
            rate,
            powers[drop][user],
            stops[drop] if stops else "",
        )
        for drop, users in enumerate(evaluation.rates.tolist())
        for user, rate in enumerate(users)
    )
    write_table(path, ["drop", "user", "label", "rate_bps_hz", "power_w", "stop_reason"], rows)
