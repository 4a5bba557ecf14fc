"""The table that ends a command."""

import sys
from pathlib import Path
from typing import Any

from ..designs.features import FEATURES
from ..floors import RateFloor


def _with_interval(mean: float, half: float | None, layout: str = ".3f") -> str:
    return f"{mean:{layout}}" if half is None else f"{mean:{layout}} ± {half:{layout}}"


def _mean(summary: dict[str, Any]) -> str:
    return f"{_with_interval(summary['mean_sum_rate'], summary['ci95'])} bit/s/Hz"


def _headlines(summary: dict[str, Any]) -> dict[str, str]:
    """What was optimized, and then the sum rate. The summary of an earlier release does not name its objective."""
    objective = summary.get("objective") or "sum_rate"
    rows = {}
    if "as_designed" in summary:  # nothing was optimized for the link in which it is now rated
        objective = "sum_rate"
    if objective not in ("sum_rate", "min_power") and "mean_objective" in summary:
        rows["Mean objective"] = _with_interval(summary["mean_objective"], summary["objective_ci95"], ".4g")
        if any(drops for key, drops in summary.items() if key.startswith("drops_below_")):
            rows["Mean objective"] += ", with the penalty for the floors that are missed"
    if objective == "min_power" or (objective == "custom" and rows):
        rows["Mean power"] = f"{_with_interval(summary['mean_power_dbm'], summary['power_ci95_db'])} dBm"
    return rows | {"Mean sum rate": _mean(summary)}


def _link(summary: dict[str, Any], other: dict[str, Any]) -> str:
    """What a rate holds for, where it or the `other` one is not for the paper's link."""
    words = ""
    for feature in FEATURES:
        own, others = ({key: each.get(key, usual) for key, usual in feature.plain.items()} for each in (summary, other))
        if own != feature.plain or others != feature.plain:
            words += feature.words(own)
    return words


def print_summary(summary: dict[str, Any], folder: Path) -> None:
    drops = "one drop" if summary["drops"] == 1 else f"95% interval, {summary['drops']} drops"
    own = summary.get("as_designed")
    rows = _headlines(summary)
    rows[next(iter(rows))] += f" ({drops}){_link(summary, own or {})}"
    if own and "rated_on" in summary:
        rows[next(iter(rows))] += f", unchanged, on {summary['rated_on']}"
        rows["As designed"] = f"{_mean(own)}{_link(own, summary)}, on its own drops"
    elif own and _link(own, summary) != _link(summary, own):
        rows["As designed"] = f"{_mean(own)}{_link(own, summary)}"
    rows |= {
        "Users served": f"{summary['mean_users_served']:.2f} of {len(summary['mean_user_rates'])}",
        "Worst user": f"{summary['mean_min_rate']:.3f} bit/s/Hz",
    }
    if (missed := summary.get(RateFloor.summary_key)) is not None:
        rows["Worst user"] += f" (the floor is met in {summary['drops'] - len(missed)} of {summary['drops']} drops)"
    for feature in reversed(FEATURES):  # the power comes last
        rows |= feature.report(summary)
    if errors := summary.get("robustness"):
        rows["Under errors"] = f"{_mean(errors)}, 5th percentile {errors['sum_rate_percentiles']['5']:.3f}"
        rows["Outage"] = f"{errors['outage'] or 0:.1%} of served users below {errors['outage_rate']:g} bit/s/Hz"
    if summary["solve_seconds"]:
        stops = ", ".join(f"{count} {reason.replace('_', ' ')}" for reason, count in summary["stop_reasons"].items())
        rows["Solve time"] = f"{summary['solve_seconds']:.1f} s (drops stopped: {stops})"
    rows["Files"] = str(folder)
    print("".join(f"{name:<15}{value}\n" for name, value in rows.items()), end="", flush=True)
    for message in summary["warnings"]:
        print(f"Warning: {message}", file=sys.stderr)
