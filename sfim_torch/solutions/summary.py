"""The figures that sum up a solution, what a user must know of it, and its tables."""

import math
from collections import Counter
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..designs.cautions import listed, violations
from ..designs.summary import MISSED_FLOOR, STOP_NAMES, ci95
from ..exceptions import require
from ..files.tables import write_table
from ..physics.rates import SERVED_RATE
from ..solvers.history import Stop
from ..version import __version__
from .solution import Solution
from .stacks import StoredStack

_LONGEST_LIST = 64
_NON_FINITE_ADVICE = "look for a root, a logarithm or a division at 0 in forward, or try trainer.precision=64"


def means_of(quantities: dict[str, Tensor]) -> dict[str, Tensor]:
    """Each drop's values of the summary's means, under their names there: [D] for a number, and [D, n] for a list."""
    values = {}
    if (rates := quantities.get("rates")) is not None:
        served = (rates > SERVED_RATE).sum(1).double()
        values = {"mean_sum_rate": rates.sum(1), "mean_min_rate": rates.amin(1), "mean_users_served": served}
        values["mean_user_rates"] = rates
    for name, quantity in quantities.items():
        count = quantity[0].numel()
        is_short = count == 1 or (quantity.ndim == 2 and count <= _LONGEST_LIST)
        if name != "rates" and is_short and not quantity.is_complex():
            values[f"mean_{name}"] = quantity.flatten() if count == 1 else quantity
    return values


def drop_values(solution: Solution) -> dict[str, Tensor]:
    return {"mean_objective": solution.objective} | means_of(dict(solution))


def creating_energy(solution: Solution) -> Tensor:
    """[D] mask of the drops in which any stack does."""
    masks = [stack.created_energy() for stack in solution.stacks.values()]
    return torch.stack(masks).any(0) & solution.finite if masks else torch.zeros_like(solution.finite)


def _called(name: str) -> str:
    return "The stack" if name == "stack" else f"The stack {name}"


def _on_energy(name: str, stack: StoredStack, finite: Tensor) -> list[str]:
    drops = stack.created_energy() & finite
    if not drops.any():
        return []
    return [
        f"{_called(name)} creates energy in {int(drops.sum())} of {len(drops)} drops: a hop gives out up to "
        f"{stack['hop_gain'][drops].max():.3g} times the power that went in, and the whole stack up to "
        f"{stack['stream_gain'][drops].max():.3g} times for a mix of its streams. A passive surface cannot exceed 1, "
        "so these results may be too good."
    ]


def cautions(solution: Solution) -> list[str]:
    count = solution.num_drops
    messages = []
    if failed := (~solution.finite).nonzero().flatten().tolist():
        messages.append(
            f"{len(failed)} of {count} drops went non-finite ({listed(failed)}). They keep their starting values and "
            f"are left out of the means; {_NON_FINITE_ADVICE}."
        )
    if stalled := solution.stalled.nonzero().flatten().tolist():
        messages.append(
            f"The objective never changed in {len(stalled)} of {count} drops ({listed(stalled)}). If a clamp or a relu "
            "takes its gradient away, maximize the quantity before that."
        )
    for floor, miss in solution.misses().items():
        if miss.drops:
            missed = f"{len(miss.drops)} of {count} drops miss {floor.describe_miss(miss.shortfall)}"
            messages.append(f"{missed} ({listed(miss.drops)}). They are included in the means.")
    if "rates" in solution and solution.finite.any() and not (solution["rates"][solution.finite] > SERVED_RATE).any():
        messages.append("No user is served in any drop. Check the powers, the noise and the channel gains.")
    for name, stack in solution.stacks.items():
        messages += [f"{_called(name)} breaks its own limits: {broken}." for broken in violations(stack.as_design())]
        messages += _on_energy(name, stack, solution.finite)
    return messages


def _stop_names(solution: Solution) -> list[str]:
    stops = zip(solution.stops.tolist(), solution.below_floor.tolist(), strict=True)
    return [MISSED_FLOOR if below and code != Stop.NON_FINITE else Stop(code).name.lower() for code, below in stops]


def _for_json(value: Any) -> Any:
    """JSON has no infinity."""
    if isinstance(value, list):
        return [_for_json(item) for item in value]
    return value if value is not None and math.isfinite(value) else None


def _stack_figures(stack: StoredStack, finite: Tensor) -> dict[str, Any]:
    if "hop_gain" not in stack:
        return {}
    return {
        "output_power_ratio": _for_json(float(stack["output_power_ratio"][finite].mean())),
        "hop_gain": _for_json(stack["hop_gain"][finite].mean(0).tolist()),
        "max_stream_gain": _for_json(float(stack["stream_gain"][finite].max())),
    }


def summarize(solution: Solution, solve_seconds: float = 0.0) -> dict[str, Any]:
    """The content of summary.json. Drops that went non-finite are listed, and left out of the means."""
    finite = solution.finite
    require(finite.any(), f"every drop went non-finite; {_NON_FINITE_ADVICE}")
    summary: dict[str, Any] = {}
    for name, values in drop_values(solution).items():
        summary[name] = _for_json(values[finite].mean(0).tolist())
        if values.ndim == 1:
            interval = "ci95" if name == "mean_sum_rate" else f"{name.removeprefix('mean_')}_ci95"
            summary[interval] = _for_json(ci95(values[finite]))
    stops = Counter(_stop_names(solution))
    summary |= {
        "version": __version__,
        "system": solution.system,
        "quantities": list(solution),
        "drops": solution.num_drops,
        "solve_seconds": solve_seconds,
        "stacks": {name: _stack_figures(stack, finite) for name, stack in solution.stacks.items()},
        "drops_creating_energy": int(creating_energy(solution).sum()),
        "failed_drops": (~finite).nonzero().flatten().tolist(),
        "warnings": cautions(solution),
        "stop_reasons": {name: stops[name] for name in STOP_NAMES if name in stops},
    }
    return summary | {floor.summary_key: miss.drops for floor, miss in solution.misses().items()}


def write_tables(folder: Path, solution: Solution) -> None:
    """quantities.csv, with a row for each drop; and if there are rates, rates.csv, with one for each drop and user."""
    columns = {name.removeprefix("mean_"): x.tolist() for name, x in drop_values(solution).items() if x.ndim == 1}
    stops = _stop_names(solution)
    rows = zip(range(len(stops)), *columns.values(), stops, strict=True)
    write_table(folder / "quantities.csv", ["drop", *columns, "stop_reason"], rows)
    if "rates" in solution:
        rates = solution["rates"].tolist()
        lines = [(drop, user, rate, stops[drop]) for drop, own in enumerate(rates) for user, rate in enumerate(own)]
        write_table(folder / "rates.csv", ["drop", "user", "rate_bps_hz", "stop_reason"], lines)
