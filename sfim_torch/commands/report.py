"""The table that ends a command."""

import sys
from pathlib import Path
from typing import Any

from ..designs.features import FEATURES


def _mean(summary: dict[str, Any]) -> str:
    interval = "" if summary["ci95"] is None else f" ± {summary['ci95']:.3f}"
    return f"{summary['mean_sum_rate']:.3f}{interval} bit/s/Hz"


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
    rows = {"Mean sum rate": f"{_mean(summary)} ({drops}){_link(summary, own or {})}"}
    if own and _link(own, summary) != _link(summary, own):
        rows["As designed"] = f"{_mean(own)}{_link(own, summary)}"
    rows |= {
        "Users served": f"{summary['mean_users_served']:.2f} of {len(summary['mean_user_rates'])}",
        "Worst user": f"{summary['mean_min_rate']:.3f} bit/s/Hz",
    }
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
