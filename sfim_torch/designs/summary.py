"""The figures that sum up a design, and the table of its users' rates."""

import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..exceptions import require
from ..files.tables import as_text, write_table
from ..model.band import bandwidth_mhz_of
from ..physics.rates import SERVED_RATE
from ..solvers.outcome import Stop
from ..version import __version__
from .design import Design
from .evaluation import Evaluation
from .violations import violations

_DESTINATIONS = ("radiated_forward", "radiated_backward", "absorbed", "returned")
_NON_FINITE_ADVICE = (
    "check the channel gains, the powers and any solver or objective of your own, or try trainer.precision=64"
)


def ci95(values: Tensor) -> float | None:
    """Half the width of Student's 95% interval for the mean of `values`; None for a single value."""
    from scipy.special import stdtrit

    count = len(values)
    return float(stdtrit(count - 1, 0.975) * float(values.double().std()) / math.sqrt(count)) if count > 1 else None


def _listed(drops: list[int]) -> str:
    return ", ".join(map(str, drops[:8])) + ", …" * (len(drops) > 8)


def sound_drops(design: Design, evaluation: Evaluation) -> Tensor:
    """[D] mask of the drops that did not go non-finite."""
    return evaluation.rates.isfinite().all(1) & (design.get("stop_reason", 0) != Stop.NON_FINITE)


def drop_metrics(evaluation: Evaluation) -> dict[str, Tensor]:
    """[D] values whose means go into the summary, under their names there."""
    rates, gains = evaluation.rates, evaluation.target_gain_db
    return {
        "mean_sum_rate": rates.sum(1),
        "mean_min_rate": rates.amin(1),
        "mean_users_served": (rates > SERVED_RATE).sum(1).double(),
        "output_power_ratio": evaluation.output_power_ratio,
    } | ({} if gains is None else {"mean_min_target_gain_db": gains.amin(1)})


def missed_gains(design: Design, evaluation: Evaluation) -> tuple[list[int], list[str]]:
    """The drops in which a target is below its floor, and the warning on them, if there are any."""
    if evaluation.target_gain_db is None or not design.sensing.floors_db:
        return [], []
    spare = (evaluation.target_gain_db - evaluation.target_gain_db.new_tensor(design.sensing.floors_db)).amin(1)
    missed = (~(spare >= 0)).nonzero().flatten().tolist()
    message = (
        f"{len(missed)} of {len(spare)} drops miss sensing.min_gain_db, by up to {-spare.nan_to_num(0).min():.3g} dB "
        f"({_listed(missed)}). They are included in the means."
    )
    return missed, [message] * bool(missed)


def summarize(design: Design, evaluation: Evaluation, solve_seconds: float = 0.0) -> dict[str, Any]:
    """The content of summary.json. Drops that went non-finite are listed, and left out of the means."""
    sound = sound_drops(design, evaluation)
    require(sound.any(), f"every drop went non-finite; {_NON_FINITE_ADVICE}")
    good = evaluation.take(sound)
    summary: dict[str, Any] = {name: float(values.mean()) for name, values in drop_metrics(good).items()}
    summary |= {
        "version": __version__,
        "model": design.physics,
        "subcarriers": len(design.subcarrier_hz),
        "bandwidth_mhz": bandwidth_mhz_of(design.subcarrier_hz),
        "near_field": design.near_field,
        "ci95": ci95(good.rates.sum(1)),
        "drops": len(sound),
        "solve_seconds": solve_seconds,
        "mean_user_rates": good.rates.mean(0).tolist(),
        "hop_gain": good.hop_gain.mean(0).tolist(),
        "max_hop_gain": float(good.hop_gain.max()) if good.hop_gain.numel() else None,
        "max_stream_gain": float(good.stream_gain.max()),
        "failed_drops": (~sound).nonzero().flatten().tolist(),
        "warnings": [f"The design breaks its own limits: {broken}." for broken in violations(design)],
    }
    if good.power_budget is not None:
        summary["power_budget"] = dict(zip(_DESTINATIONS, good.power_budget.mean(0).tolist(), strict=True))
    if "stop_reason" in design:
        counts = design["stop_reason"].bincount().tolist()
        summary["stop_reasons"] = {Stop(code).name.lower(): count for code, count in enumerate(counts) if count}
    if failed := summary["failed_drops"]:
        summary["warnings"].append(
            f"{len(failed)} of {len(sound)} drops went non-finite ({_listed(failed)}). They keep their starting "
            f"values and are left out of the means; {_NON_FINITE_ADVICE}."
        )
    if floor := float(design.get("min_rate_bps_hz", 0)):
        summary["drops_below_min_rate"] = missed = (~(evaluation.rates.amin(1) >= floor)).nonzero().flatten().tolist()
        if missed:
            summary["warnings"].append(
                f"{len(missed)} of {len(sound)} drops miss the floor of {floor:g} bit/s/Hz ({_listed(missed)}). "
                "They are included in the means."
            )
    if good.target_gain_db is not None:
        summary["mean_target_gain_db"] = good.target_gain_db.mean(0).tolist()
    if design.sensing.floors_db:
        summary["drops_below_min_gain"], messages = missed_gains(design, evaluation)
        summary["warnings"] += messages
    if not summary["mean_users_served"]:
        summary["warnings"].append(
            "No user is served in any drop. Check link.power_dbm, link.noise_dbm and the channel gains."
        )
    summary["warnings"] += _energy_warnings(design, good)
    return summary


def _energy_warnings(design: Design, good: Evaluation) -> list[str]:
    """What a cell adds is real gain, from its own supply. Only what the hops add is made up."""
    losses = design.hardware.losses_db(design.geometry.layers)
    by_hops = torch.minimum(good.output_power_ratio, good.hop_gain.prod(1) * 10 ** (-sum(losses) / 10))
    cell = design.hardware.cell
    supplied = max(1.0, float(cell.amplitude.max())) ** (2 * design.geometry.layers) if cell else 1.0
    ratable = not cell and design.drops.channel is None and "custom_model" not in design and not design.near_field
    advice = " sfim-eval design=... physics.model=coupled rates the design in a passive model." * ratable
    if design.get("conserve_energy", False) and (uncapped := int((good.stream_gain > supplied * (1 + 1e-9)).sum())):
        return [
            f"The cap bounds only the streams' total power. In {uncapped} of {len(design.drops)} drops the stack still "
            f"amplifies a mix of the served streams, by up to {float(good.stream_gain.max()):.3g} times. A passive "
            f"surface cannot, so these rates are still too high.{advice}"
        ]
    if not (amplifying := int((by_hops > 1 + 1e-9).sum())):
        return []
    return [
        f"The stack gives out more power than went in, in {amplifying} of {len(design.drops)} drops (up to "
        f"{float(by_hops.max()):.3g} times). A passive surface cannot: this model creates "
        f"energy, so these rates are too high. Set physics.conserve_energy=true to cap it.{advice}"
    ]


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
