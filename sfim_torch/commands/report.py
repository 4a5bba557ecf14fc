"""The table that ends a command."""

import sys
from pathlib import Path
from typing import Any


def _mean(summary: dict[str, Any]) -> str:
    interval = "" if summary["ci95"] is None else f" ± {summary['ci95']:.3f}"
    return f"{summary['mean_sum_rate']:.3f}{interval} bit/s/Hz"


def print_summary(summary: dict[str, Any], folder: Path) -> None:
    drops = "one drop" if summary["drops"] == 1 else f"95% interval, {summary['drops']} drops"
    own, model = summary.get("as_designed"), summary.get("model", "diffraction")
    rows = {
        "Mean sum rate": f"{_mean(summary)} ({drops})" + f" in the {model} model" * bool(own or model != "diffraction")
    }
    if own:
        rows["As designed"] = f"{_mean(own)} in the {own['model']} model"
    rows |= {
        "Users served": f"{summary['mean_users_served']:.2f} of {len(summary['mean_user_rates'])}",
        "Worst user": f"{summary['mean_min_rate']:.3f} bit/s/Hz",
    }
    if budget := summary.get("power_budget"):
        rows["Power"] = ", ".join(f"{share:.1%} {name.replace('_', ' ')}" for name, share in budget.items())
        rows["Power"] += " to the antennas"
    else:
        gains = " ".join(f"{gain:.2f}" for gain in summary["hop_gain"])
        rows["Power out/in"] = f"{summary['output_power_ratio']:.3f} (hop gains {gains})"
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
