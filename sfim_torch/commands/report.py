"""The table that ends a command."""

import sys
from pathlib import Path
from typing import Any


def _mean(summary: dict[str, Any]) -> str:
    interval = "" if summary["ci95"] is None else f" ± {summary['ci95']:.3f}"
    return f"{summary['mean_sum_rate']:.3f}{interval} bit/s/Hz"


def _link(summary: dict[str, Any], other: dict[str, Any]) -> str:
    """What a rate holds for, where it or the `other` one is not for the paper's link."""
    tones = summary.get("subcarriers", 1)
    band = f" on {tones} subcarriers over {summary['bandwidth_mhz']:g} MHz" if tones > 1 else " on the carrier"
    parts = {
        "model": ("diffraction", f" in the {summary.get('model')} model"),
        "subcarriers": (1, band),
        "near_field": (False, f" with {'spherical' if summary.get('near_field') else 'plane'} waves"),
    }
    return "".join(
        text for key, (usual, text) in parts.items() if {summary.get(key, usual), other.get(key, usual)} != {usual}
    )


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
    if gains := summary.get("mean_target_gain_db"):
        rows["Target gains"] = " ".join(f"{gain:.2f}" for gain in gains) + " dB"
        rows["Target gains"] += " without errors" * ("robustness" in summary)
        if (missed := summary.get("drops_below_min_gain")) is not None:
            rows["Target gains"] += (
                f" (the floor is met in {summary['drops'] - len(missed)} of {summary['drops']} drops)"
            )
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
