"""The table that ends a command."""

import math
import sys
from pathlib import Path
from typing import Any

from ..designs.cautions import seeks_least_power
from ..floors import RateFloor
from ..link.audit import USER_PREFIX
from ..link.sensing import GainFloor
from ..stack.propagation import PAPERS_MODEL

_PAPERS_LINK = {"direction": "downlink", "streams": 1, "model": PAPERS_MODEL, "subcarriers": 1, "near_field": False}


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
    if objective != "sum_rate" and not seeks_least_power(objective) and "mean_objective" in summary:
        rows["Mean objective"] = _with_interval(summary["mean_objective"], summary["objective_ci95"], ".4g")
        rows["Mean objective"] += " bit/s/Hz/W" if objective == "energy_efficiency" else ""
        if any(drops for key, drops in summary.items() if key.startswith("drops_below_")):
            rows["Mean objective"] += ", with the penalty for the floors that are missed"
    if seeks_least_power(objective) or (objective in ("custom", "energy_efficiency") and rows):
        rows["Mean power"] = f"{_with_interval(summary['mean_power_dbm'], summary['power_ci95_db'])} dBm"
    return rows | {"Mean sum rate": _mean(summary)}


def _link(summary: dict[str, Any], other: dict[str, Any]) -> str:
    """What a rate holds for, where it or the `other` one is not for the paper's link."""
    own: dict[str, Any] = _PAPERS_LINK | summary
    unusual = {key for key, usual in _PAPERS_LINK.items() if own[key] != usual or other.get(key, usual) != usual}
    words = " in the uplink" if own["direction"] == "uplink" else ""
    if own["streams"] > 1:
        words += f" with {own['streams']} streams for each user"
    if "model" in unusual:
        words += f" in the {own['model']} model"
    if own["subcarriers"] > 1:
        words += f" on {own['subcarriers']} subcarriers over {own['bandwidth_mhz']:g} MHz"
    elif "subcarriers" in unusual:
        words += " on the carrier"
    if "near_field" in unusual:
        words += " with spherical waves" if own["near_field"] else " with plane waves"
    return words


def _floor_met(summary: dict[str, Any], key: str) -> str:
    if key not in summary:
        return ""
    return f" (the floor is met in {summary['drops'] - len(summary[key])} of {summary['drops']} drops)"


def _power_row(summary: dict[str, Any], prefix: str) -> dict[str, str]:
    """Where one end's power goes. A bare array of isotropic antennas, which gives out what it takes in, has none."""
    if budget := summary.get(f"{prefix}power_budget"):
        shares = ", ".join(f"{share:.1%} {name.replace('_', ' ')}" for name, share in budget.items())
        return {"Power": f"{shares} to the antennas"}
    gains = " ".join(f"{gain:.2f}" for gain in summary.get(f"{prefix}hop_gain", ()))
    return {"Power out/in": f"{summary[f'{prefix}output_power_ratio']:.3f} (hop gains {gains})"} if gains else {}


def _system_rows(summary: dict[str, Any], drops: str) -> dict[str, str]:
    """The objective, unless another row shows it, and each quantity that has one number for a drop."""
    rows = {}
    for key, mean in summary.items():
        name = key.removeprefix("mean_")
        if key == "mean_sum_rate" and mean is not None:
            rows["Mean sum rate"] = _mean(summary)
        elif key.startswith("mean_") and isinstance(mean, float) and name in (*summary["quantities"], "objective"):
            rows[f"Mean {name}"] = _with_interval(mean, summary[f"{name}_ci95"], ".4g")
    others = [summary[key] for key in ("mean_sum_rate", "mean_value") if summary.get(key) is not None]
    if any(math.isclose(summary["mean_objective"] or 0, other) for other in others):
        rows.pop("Mean objective", None)
    rows[next(iter(rows))] += f" ({drops}) for {summary['system']}"
    if "rates" in summary["quantities"]:
        rows["Users served"] = f"{summary['mean_users_served']:.2f} of {len(summary['mean_user_rates'])}"
    for name, figures in summary["stacks"].items():
        if figures and None not in (figures["output_power_ratio"], *figures["hop_gain"]):
            rows[f"Stack {name}"] = f"power out/in {_power_row(figures, '')['Power out/in']}"
    return rows


def _link_rows(summary: dict[str, Any], drops: str) -> dict[str, str]:
    own = summary.get("as_designed")
    rows = _headlines(summary)
    rows[next(iter(rows))] += f" ({drops}){_link(summary, own or {})}"
    if own and "rated_on" in summary:
        rows[next(iter(rows))] += f", unchanged, on {summary['rated_on']}"
        rows["As designed"] = f"{_mean(own)}{_link(own, summary)}, on its own drops"
    elif own and _link(own, summary) != _link(summary, own):
        rows["As designed"] = f"{_mean(own)}{_link(own, summary)}"
    rows["Users served"] = f"{summary['mean_users_served']:.2f} of {len(summary['mean_user_rates'])}"
    rows["Worst user"] = f"{summary['mean_min_rate']:.3f} bit/s/Hz{_floor_met(summary, RateFloor.summary_key)}"
    if gains := " ".join(f"{gain:.2f}" for gain in summary.get("mean_target_gain_db", ())):
        condition = " without errors" if "robustness" in summary else ""
        rows["Target gains"] = f"{gains} dB{condition}{_floor_met(summary, GainFloor.summary_key)}"
    rows |= _power_row(summary, "")
    for name, text in _power_row(summary, USER_PREFIX).items():
        rows["At the users"] = f"{name.lower()} {text}"
    if errors := summary.get("robustness"):
        rows["Under errors"] = f"{_mean(errors)}, 5th percentile {errors['sum_rate_percentiles']['5']:.3f}"
        rows["Outage"] = f"{errors['outage'] or 0:.1%} of served users below {errors['outage_rate']:g} bit/s/Hz"
    return rows


def _csi_rows(summary: dict[str, Any]) -> dict[str, str]:
    """Of a run with pilots or moving users."""
    rows = {}
    if "expected_sum_rate" in summary:
        rows["Expected"] = f"{summary['expected_sum_rate']:.3f} bit/s/Hz on the channels that it was designed for"
    if "net_sum_rate" in summary:
        rows["Net sum rate"] = f"{summary['net_sum_rate']:.3f} bit/s/Hz, after the pilots' overhead"
    if "nmse_db" in summary:
        rows["Channel NMSE"] = f"{summary['nmse_db']:.2f} dB"
    if "pilot_snr_db" in summary:
        rows["Channel NMSE"] += f", at a pilot SNR of {summary['pilot_snr_db']:.1f} dB at one atom"
    if "direction_rmse" in summary:
        bound = f" (bound {summary['direction_bound']:.3g})" if "direction_bound" in summary else ""
        rows["Direction RMSE"] = f"{summary['direction_rmse']:.3g}{bound}"
    if "estimate_seconds" in summary:
        rows["Estimate time"] = (
            f"{summary['estimate_seconds']:.1f} s, and {summary['codebook_seconds']:.1f} s for the codebook"
        )
    return rows


def print_summary(summary: dict[str, Any], folder: Path) -> None:
    drops = "one drop" if summary["drops"] == 1 else f"95% interval, {summary['drops']} drops"
    if "system" in summary:
        rows = _system_rows(summary, drops)
    else:  # with pilots.only there is no design
        rows = (_link_rows(summary, drops) if "mean_sum_rate" in summary else {}) | _csi_rows(summary)
    if summary["solve_seconds"]:
        stops = ", ".join(f"{count} {reason.replace('_', ' ')}" for reason, count in summary["stop_reasons"].items())
        rows["Solve time"] = f"{summary['solve_seconds']:.1f} s (drops stopped: {stops})"
    rows["Files"] = str(folder)
    width = max(14, *map(len, rows)) + 1
    print("".join(f"{name:<{width}}{value}\n" for name, value in rows.items()), end="", flush=True)
    for message in summary["warnings"]:
        print(f"Warning: {message}", file=sys.stderr)
