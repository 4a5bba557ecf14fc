"""What a figure takes from the run of a system other than the built-in link."""

import torch
from torch import Tensor

from ..exceptions import about, require
from ..plots.rows import Row
from ..settings.schema import FigureSettings
from ..solutions.solution import Solution
from ..solutions.summary import creating_energy, drop_values, means_of
from ..training.plan import Plan
from .metrics import OBJECTIVE, by_name

_OF_THE_RUN = ("solve_seconds", "drops_creating_energy")


def check_system_point(name: str, figure: FigureSettings, plan: Plan) -> None:
    """Refuse, before any work, a point whose values the table could not have."""
    model = plan.job.model
    for key in ("references", "rerate"):
        require(not getattr(figure, key), f"figure.{name}.{key} is for the built-in link, not for {model.name}")
    known = [OBJECTIVE, *by_name(means_of(model.example)), *_OF_THE_RUN]
    if figure.kind == "convergence":
        known = [key for key in (OBJECTIVE, "mean_sum_rate") if key in known]
    if figure.kind == "shapes":
        require(model.stacks, f"{model.name} has no stack to draw")
    elif figure.kind == "cdf":
        require("rates" in model.example, f"kind=cdf draws the users' rates, and {model.name} has none")
    else:
        with about(f"figure.{name}.metric={figure.metric}"):
            require(figure.metric in known, f"for {model.name} it should be one of {', '.join(known)}")
    possible = figure.baseline is None or (figure.kind == "sweep" and figure.metric not in _OF_THE_RUN)
    require(possible, f"figure.{name}.baseline needs a sweep with a value for each drop")


def measured_solution(figure: FigureSettings, place: Row, solution: Solution) -> tuple[Row, Tensor | None]:
    """The row at `place` with what else it says of `solution`; and each drop's value, if it has one."""
    finite = solution.finite
    row = place._replace(
        drops=int(finite.sum()),
        missed=int(solution.below_floor.sum()) if solution.misses() else None,
        creating_energy=int(creating_energy(solution).sum()),
        rf_chains=None,
    )
    if figure.kind == "cdf":
        return row, solution["rates"].masked_fill(~finite[:, None], torch.nan)
    values = by_name(drop_values(solution)).get(figure.metric)
    return row, None if values is None else values.masked_fill(~finite, torch.nan)
