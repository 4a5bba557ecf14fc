"""Optimizing from Python, without Lightning or a run folder."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing

import torch
from torch import Tensor

from .designs.capture import design_of
from .designs.describing import is_digital
from .designs.design import Design
from .designs.summary import missed_gains
from .drops.drops import Drops
from .exceptions import require, require_type, warn
from .model.band import retuned
from .model.downlink import Downlink
from .model.impairments import Impairments
from .model.variables import Block, Variables
from .objectives import NAMED_OBJECTIVES, Objective, SumRate, as_objective
from .progress import Progress, is_watched
from .solvers.fitting import solve_in_parts
from .solvers.job import Job
from .solvers.outcome import Stop, joined
from .solvers.problem import Driver, Solver
from .solvers.search import Search
from .solvers.shared import SharedTraining
from .solvers.sizing import batch_size


def warm_variables(design: Design, model: Downlink, count: int) -> Variables:
    """The variables of `design` as a start for `count` drops of `model`."""
    require_type("warm_start", design, Design)
    geometry = model.stack.geometry
    given = (design.geometry.layers, design.geometry.atoms, design.drops.users, design.geometry.antennas)
    needed = (geometry.layers, geometry.atoms, model.users, geometry.antennas)
    require(
        given == needed,
        f"the warm start has (layers, atoms, users, antennas) = {given}; this job has {needed}",
    )
    rows = len(design.drops)
    require(
        rows == 1 or rows >= count,
        f"the warm start has {rows} drops; it needs 1, or at least this job's {count}",
    )
    require(
        not is_digital(design) or model.precoder == "digital",
        "the warm start has a digital precoder; set link.precoder=digital",
    )
    variables = design.variables(slice(count))
    power = retuned(variables.power, design.subcarrier_hz, model.subcarrier_hz)
    return variables._replace(power=power if model.band else power[:, 0])


def _plain(name: str, drops: Drops) -> Drops:
    require_type(name, drops, Drops)
    return drops.detach().to("cpu")


@torch.enable_grad()
def _solved(job: Job, drops: Drops, training: SharedTraining | None, progress: bool | None) -> Design:
    job.check(drops)
    job.model.remark_on(drops)
    if not all(parameter.requires_grad for group in job.model.blocks().values() for parameter in group):
        warn("the solvers do not honour requires_grad=False: they change every phase, offset and power")
    step = batch_size(job.model, job.model.transmitter.weights.device.type, drops.paths)
    rounds = training.rounds if training else 0
    batches = [range(first, min(first + step, len(drops))) for first in range(0, len(drops), step)]
    with closing(Progress(rounds + len(batches), shown=is_watched() if progress is None else progress)) as bar:
        driver, outcomes = Driver(watch=bar.watch), []
        while training and (done := len(training.scores)) < rounds:
            bar.begin_round(done, done, rounds)
            training.train_round(driver)
        for task, batch in enumerate(batches, rounds):
            bar.begin_drops(task, batch, len(drops))
            outcomes.append(solve_in_parts(job, drops[batch], batch, driver))
    outcome = joined(outcomes)
    if failed := (outcome.stop == Stop.NON_FINITE).nonzero().flatten().tolist():
        warn(f"{len(failed)} of {len(drops)} drops went non-finite, the first being {failed[0]}; they keep their start")
    job.model.assign(outcome.variables)
    design, evaluation = design_of(job, drops, outcome)
    for message in missed_gains(design, evaluation)[1]:
        warn(message)
    return design


def optimize(
    model: Downlink,
    drops: Drops,
    *,
    solver: Solver | None = None,
    objective: Objective | Callable[..., Tensor] | None = None,
    errors: Impairments | None = None,
    shared: Sequence[Block] = (),
    training_drops: Drops | None = None,
    warm_start: Design | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Design:
    """Optimize `model` for each of `drops`, on its device and in its precision. It is left holding the result.

    Args:
        solver: `Search()` by default; or a function `solve(problem, start) -> Variables`.
        objective: `SumRate()` by default; or a function from rates [D, K] to values [D].
        errors: optimize the mean objective under these.
        shared: blocks common to all drops. They are learnt from `training_drops`, which must be other drops.
        progress: show a progress bar; by default in a terminal or a notebook.
    """
    require_type("model", model, Downlink)
    drops = _plain("drops", drops)
    require_type("shared", shared, list, tuple)
    job = Job(
        model,
        solver or Search(),
        as_objective(objective or SumRate()),
        errors or Impairments(),
        seed,
        tuple(shared),
    )
    if warm_start is not None:
        job.warm = warm_variables(warm_start, model, len(drops))
    require(bool(shared) == (training_drops is not None), "shared and training_drops go together")
    pool = None if training_drops is None else _plain("training_drops", training_drops)
    return _solved(job, drops, None if pool is None else SharedTraining.on_pool(job, pool, drops), progress)


def stored_objective(design: Design) -> Objective | None:
    """The objective that `design` was optimized for; None if it was the user's own, which is not stored."""
    kind = NAMED_OBJECTIVES.get(design.get("objective", "sum_rate"))
    weights = [design["objective_weights"].tolist()] if design.get("objective") == "weighted" else []
    return kind(*weights, min_rate=float(design.get("min_rate_bps_hz", 0))) if kind else None


def require_shared(design: Design) -> None:
    require_type("design", design, Design)
    require(
        design.shared,
        "this design has no shared blocks, so it serves only its own drops; train with shared=[...]",
    )


def apply_shared(
    design: Design,
    drops: Drops,
    *,
    solver: Solver | None = None,
    objective: Objective | Callable[..., Tensor] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Design:
    """`design`'s shared blocks on new `drops`; its other blocks are optimized for each of them.

    The training errors are the design's own, and so is the objective unless `objective` is given.
    """
    require_shared(design)
    drops = _plain("drops", drops)
    chosen = objective or stored_objective(design)
    model = design.model(rows=slice(1))
    model.max_power_w = float(design["max_power_w"])
    if chosen is None:
        require(
            set(design.shared) >= set(model.blocks()),
            "this design has a custom objective, which must be given again",
        )
        chosen = SumRate()
    phase, offset, channel = design["training_errors"].tolist() if "training_errors" in design else (0, 0, 0)
    errors = Impairments(
        phase_deg=math.degrees(phase), offset=offset / design.geometry.wavelength_m, channel_nmse=channel
    )
    job = Job(model.float(), solver or Search(), as_objective(chosen), errors, seed, design.shared)
    job.common = design.variables(slice(1))
    return _solved(job, drops, None, progress)
