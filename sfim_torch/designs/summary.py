"""The figures that sum up a design, and the table of its users' rates."""

import math
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from ..arguments import checked
from ..exceptions import require
from ..files.tables import as_text, write_table
from ..link.audit import USER_PREFIX
from ..link.module import LinkModule
from ..link.sensing import GAIN
from ..physics.rates import SERVED_RATE, total_dbm
from ..solvers.history import Stop
from ..version import __version__
from .cautions import NON_FINITE_ADVICE, cautions
from .design import Design
from .evaluation import Rating, rated

MISSED_FLOOR = "missed_floor"
STOP_NAMES = (*(stop.name.lower() for stop in Stop), MISSED_FLOOR)
_DESTINATIONS = ("radiated_forward", "radiated_backward", "absorbed", "returned")


def ci95(values: Tensor) -> float | None:
    """Half the width of Student's 95% interval for the mean of `values`; None for a single value."""
    from scipy.special import stdtrit

    count = len(values)
    return float(stdtrit(count - 1, 0.975) * float(values.double().std()) / math.sqrt(count)) if count > 1 else None


def rate_values(rates: Tensor) -> dict[str, Tensor]:
    """Those of `drop_values` that follow from the `rates` [..., K]."""
    return {
        "mean_sum_rate": rates.sum(-1),
        "mean_min_rate": rates.amin(-1),
        "mean_users_served": (rates > SERVED_RATE).sum(-1).double(),
        "mean_user_rates": rates,
    }


def drop_values(rating: Rating) -> dict[str, Any]:
    """Each drop's values of the summary's means, under their names there.

    They are [D] for a number, [D, n] for a list, and a mapping of such for a mapping.
    """
    figures = {name: own.mean(1) if name.startswith(USER_PREFIX) else own for name, own in rating.figures.items()}
    values: dict[str, Any] = {
        **rate_values(rating.evaluation.rates),
        "mean_power_dbm": total_dbm(figures["power_w"]),
        "user_output_power_ratio": figures.get("user_output_power_ratio"),
        "output_power_ratio": figures["output_power_ratio"],
        "mean_min_target_gain_db": figures[GAIN].amin(1) if GAIN in figures else None,
    }
    for prefix in (USER_PREFIX, ""):
        values[f"{prefix}hop_gain"] = figures.get(f"{prefix}hop_gain")
        if f"{prefix}power_budget" in figures:
            shares = figures[f"{prefix}power_budget"].unbind(1)
            values[f"{prefix}power_budget"] = dict(zip(_DESTINATIONS, shares, strict=True))
    values["mean_target_gain_db"] = figures.get(GAIN)
    return {name: own for name, own in values.items() if own is not None}


def _means(values: Mapping[str, Any], rows: Tensor) -> dict[str, Any]:
    return {
        name: own[rows].mean(0).tolist() if isinstance(own, Tensor) else _means(own, rows)
        for name, own in values.items()
    }


def _stop_names(rating: Rating) -> list[str]:
    """Why each drop stopped. A file has no code for a missed floor, which follows from its rates."""
    if "stop_reason" not in rating.design:
        return []
    stops = zip(rating.design["stop_reason"].tolist(), rating.below_floor.tolist(), strict=True)
    solved = (Stop.ITERATION_LIMIT, Stop.CONVERGED)
    return [MISSED_FLOOR if below and code in solved else Stop(code).name.lower() for code, below in stops]


def link_facts(model: LinkModule) -> dict[str, Any]:
    """The entries of the summary that say what link the rates are for."""
    return {
        "direction": model.DIRECTION,
        "streams": model.streams,
        "model": model.stack.physics,
        "subcarriers": model.subcarriers,
        "bandwidth_mhz": model.as_link().band.bandwidth_mhz,
        "near_field": bool(model.stack.near_field),
    }


def summary_of(rating: Rating, solve_seconds: float = 0.0) -> dict[str, Any]:
    """The content of summary.json. Drops that went non-finite are listed, and left out of the means."""
    finite = rating.finite
    require(finite.any(), f"every drop went non-finite; {NON_FINITE_ADVICE}")
    values = drop_values(rating)
    summary = _means(values, finite) | {
        "version": __version__,
        **link_facts(rating.model),
        "ci95": ci95(values["mean_sum_rate"][finite]),
        "power_ci95_db": ci95(values["mean_power_dbm"][finite]),
        "objective": rating.design.get("objective"),
        "drops": len(finite),
        "solve_seconds": solve_seconds,
    }
    for end in reversed(rating.design.ends()):
        for name in ("hop_gain", "stream_gain"):
            gains = rating.figures[end.prefix + name][finite]
            summary[f"{end.prefix}max_{name}"] = float(gains.max()) if gains.numel() else None
    summary |= {"failed_drops": (~finite).nonzero().flatten().tolist(), "warnings": cautions(rating)}
    if stops := Counter(_stop_names(rating)):
        summary["stop_reasons"] = {name: stops[name] for name in STOP_NAMES if name in stops}
    return summary | {floor.summary_key: miss.drops for floor, miss in rating.misses.items()}


@checked
def summarize(design: Design) -> dict[str, Any]:
    """The summary of `design`, as `sfim-eval` writes it to summary.json. A run's summary has further entries.

    The rates are computed again from the design's variables. Its warnings are in the result, and are not raised.

    Entries:
        mean_sum_rate, ci95, drops: in bit/s/Hz; half the width of Student's 95% interval, null for one drop.
        version, direction, streams, model, subcarriers, bandwidth_mhz, near_field: the release that wrote it, and what
            the rates are for.
        solve_seconds: optimization alone, including that of shared blocks.
        mean_user_rates, mean_min_rate, mean_users_served: a user above 0.01 bit/s/Hz counts as served.
        output_power_ratio, hop_gain, max_hop_gain: power out over power in: means for the stack and for each hop, and
            the largest of any hop.
        max_stream_gain: the largest gain of any combination of a drop's served streams.
        power_budget: in the coupled and wire models: the shares `radiated_forward`, `radiated_backward`, `absorbed` and
            `returned`. It has no hop gains.
        user_output_power_ratio, user_hop_gain, user_max_hop_gain, user_max_stream_gain, user_power_budget: the same for
            the users' ends, over all users. The figures without the prefix are the base station's.
        mean_target_gain_db, mean_min_target_gain_db: the mean in dB for each target, and for each drop's weakest.
        mean_power_dbm, power_ci95_db: the mean over drops of the total transmit power in dBm, and half its interval.
        objective, mean_objective, objective_ci95: its name; from `sfim-train`, the mean of what the solver maximized,
            with the penalty for a missed floor and under the training errors, and half its interval.
        stop_reasons, failed_drops, warnings: counts, in which `iteration_limit` only means that the solver used all its
            steps; the drops that went non-finite; what the command printed.
        drops_below_min_rate, drops_below_min_gain, validation_objective, paths_behind_surface: with a floor, shared
            blocks or a traced file.
        expected_sum_rate, nmse_db, net_sum_rate: with pilots or moving users: the mean sum rate on `estimates.npz`, the
            error of those channels, and the true rate after the pilots' overhead.
        pilot_snr_db, pilot_prior, direction_rmse, direction_bound, codebook_seconds, estimate_seconds: with pilots: a
            user's mean SNR at one atom after despreading; the prior; direction finding; the times, of which the first
            includes loading the kernels.
        max_rate_difference, as_designed, rated_on, robustness: from `sfim-eval`: the largest difference between
            recomputed and stored rates; the design's own result, if it was rated in another link or on other channels;
            the file of those channels; results under errors.
    """
    summary = summary_of(rated(design))
    del summary["solve_seconds"]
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


def write_rates(path: Path, rating: Rating) -> None:
    """A row for each drop and user."""
    labels = rating.design.drops.labels
    powers = rating.design["power_w"].tolist()
    stops = _stop_names(rating)
    rows = []
    for drop, rates in enumerate(rating.evaluation.rates.tolist()):
        for user, rate in enumerate(rates):
            label = as_text(labels[drop][user]) if labels else ""
            rows.append((drop, user, label, rate, powers[drop][user], stops[drop] if stops else ""))
    write_table(path, ["drop", "user", "label", "rate_bps_hz", "power_w", "stop_reason"], rows)
