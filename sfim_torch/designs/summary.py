"""The figures that sum up a design, and the table of its users' rates."""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..exceptions import require
from ..files.tables import as_text, write_table
from ..model.module import LinkModule
from ..physics.rates import SERVED_RATE
from ..solvers.outcome import Stop
from ..version import __version__
from .cautions import NON_FINITE_ADVICE, cautions, missed_floors, sound_drops
from .design import Design
from .evaluation import Evaluation
from .feature import Metric
from .features import FEATURES

_OWN_METRICS = (
    Metric("mean_sum_rate", "Mean sum rate (bit/s/Hz)", lambda figures: figures["rates"].sum(1)),
    Metric("mean_min_rate", "Worst user's rate (bit/s/Hz)", lambda figures: figures["rates"].amin(1)),
    Metric("mean_users_served", "Users served", lambda figures: (figures["rates"] > SERVED_RATE).sum(1).double()),
    Metric("solve_seconds", "Solve time (s)"),
)
METRICS = {metric.name: metric for metric in _OWN_METRICS}
METRICS |= {metric.name: metric for feature in FEATURES for metric in feature.metrics}


def ci95(values: Tensor) -> float | None:
    """Half the width of Student's 95% interval for the mean of `values`; None for a single value."""
    from scipy.special import stdtrit

    count = len(values)
    return float(stdtrit(count - 1, 0.975) * float(values.double().std()) / math.sqrt(count)) if count > 1 else None


def drop_metrics(evaluation: Evaluation) -> dict[str, Tensor]:
    """[D] values whose means go into the summary, under their names there."""
    figures = evaluation.figures()
    return {name: m.of_drops(figures) for name, m in METRICS.items() if m.of_drops and m.needs in figures}


def link_facts(model: LinkModule) -> dict[str, Any]:
    """The entries of the summary that say what link the rates are for."""
    return {name: fact for feature in FEATURES for name, fact in feature.facts(model).items()}


def summarize(design: Design, evaluation: Evaluation, solve_seconds: float = 0.0) -> dict[str, Any]:
    """The content of summary.json. Drops that went non-finite are listed, and left out of the means."""
    sound = sound_drops(design, evaluation)
    require(sound.any(), f"every drop went non-finite; {NON_FINITE_ADVICE}")
    good = evaluation.take(sound)
    summary: dict[str, Any] = {name: float(values.mean()) for name, values in drop_metrics(good).items()}
    summary |= {
        "version": __version__,
        **link_facts(design.described_model()),
        "ci95": ci95(good.rates.sum(1)),
        "drops": len(sound),
        "solve_seconds": solve_seconds,
        "mean_user_rates": good.rates.mean(0).tolist(),
    }
    for feature in FEATURES:
        summary |= feature.results(good.figures())
    summary |= {"failed_drops": (~sound).nonzero().flatten().tolist(), "warnings": cautions(design, evaluation)}
    if "stop_reason" in design:
        counts = design["stop_reason"].bincount().tolist()
        summary["stop_reasons"] = {Stop(code).name.lower(): count for code, count in enumerate(counts) if count}
    for floor, miss in missed_floors(design, evaluation).items():
        summary[floor.summary_key] = miss.drops
    return summary


def summarize_errors(nominal: Tensor, rates: Tensor, outage_rate: float) -> dict[str, Any]:
    """The distribution of `rates` [D, samples, K], given the rates `nominal` [D, K] without errors."""
    sums, out = rates.sum(2), rates < outage_rate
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


def write_rates(path: Path, design: Design, rates: Tensor) -> None:
    """A row for each drop and user."""
    labels, powers = design.drops.labels, design["power_w"].tolist()
    stops = [Stop(code).name.lower() for code in design.get("stop_reason", torch.zeros(0)).tolist()]
    rows = (
        (
            drop,
            user,
            as_text(labels[drop][user]) if labels else "",
            rate,
            powers[drop][user],
            stops[drop] if stops else "",
        )
        for drop, users in enumerate(rates.tolist())
        for user, rate in enumerate(users)
    )
    write_table(path, ["drop", "user", "label", "rate_bps_hz", "power_w", "stop_reason"], rows)
