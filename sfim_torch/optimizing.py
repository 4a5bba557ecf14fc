"""Optimizing from Python, without Lightning or a run folder."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing

import torch
from torch import Tensor

from .batches import slices
from .designs.capture import design_of
from .designs.cautions import warn_of_result
from .designs.design import Design
from .designs.evaluation import Evaluation
from .drops.drops import Drops
from .exceptions import require, require_type, warn
from .geometry import Geometry
from .link.cost import Cost
from .link.module import LinkModule, require_model
from .objectives import NAMED_OBJECTIVES, Objective, SumRate, as_objective
from .progress import Progress, is_watched
from .solvers.history import Driver, joined
from .solvers.job import Job
from .solvers.problem import Solver
from .solvers.search.solver import Search
from .solvers.shared import SharedTraining
from .solvers.sizing import rows_per_drop, solve_in_parts
from .stack.impairments import Impairments
from .variables.view import Variables


def _sizes(model: LinkModule) -> dict[str, object]:
    """What a warm start must have in common with its job."""

    def atoms(geometry: Geometry) -> int | list[int]:
        return list(map(len, geometry.layer_xz)) if geometry.is_uneven else geometry.atoms

    base = model.stack.geometry
    users = [stack.geometry for stack in model.as_link().user_stacks]
    return {
        "(layers, atoms, users, antennas)": (base.layers, atoms(base), model.users, base.antennas),
        "(direction, streams)": (model.DIRECTION, model.streams),
        "each user's (layers, atoms, antennas)": (users[0].layers, atoms(users[0]), users[0].antennas)
        if users
        else (0, 0, 1),
    }


def warm_variables(design: Design, model: LinkModule, count: int) -> Variables:
    """The variables of `design` as a start for `count` drops of `model`."""
    require_type("warm_start", design, Design)
    described = design.described_model()
    for name, given in _sizes(described).items():
        needed = _sizes(model)[name]
        require(given == needed, f"the warm start has {name} = {given}; this job has {needed}")
    rows = len(design.drops)
    require(
        rows == 1 or rows >= count,
        f"the warm start has {rows} drops; it needs 1, or at least this job's {count}",
    )
    sender = "link" if model.BASE_SENDS else "user"
    require(
        model.transmitter.is_digital or not described.transmitter.is_digital,
        f"the warm start has a digital precoder; set {sender}.precoder=digital",
    )
    variables = design.variables(slice(count))
    link = model.as_link()
    power = link.band.excitation_from(variables.power, described.subcarrier_hz, link.sender)
    return variables._replace(power=power)


def _plain(name: str, drops: Drops) -> Drops:
    require_type(name, drops, Drops)
    return drops.detach().to("cpu")


def _solved(
    job: Job, drops: Drops, training: SharedTraining | None, progress: bool | None
) -> tuple[Design, Evaluation]:
    job.check(drops)
    link = job.model.as_link()
    link.remark_on(drops)
    if not all(parameter.requires_grad for group in job.model.blocks().values() for parameter in group):
        warn("the solvers do not honour requires_grad=False: they change every phase, offset and power")
    rounds = training.rounds if training else 0
    at_once = Cost(link, drops.paths).solved_at_once(link.like.device.type, rows_per_drop(job.solver, job.model))
    batches = slices(len(drops), at_once)
    with closing(Progress(rounds + len(batches), shown=is_watched() if progress is None else progress)) as bar:
        driver = Driver(watch=lambda progress, snapshot: bar.watch(progress, snapshot.shown, snapshot.headline.layout))
        outcomes = []
        if training:
            for round_ in range(rounds):
                bar.begin_round(round_, round_, rounds)
                training.train_round(driver)
            job = training.trained_job()
        for task, rows in enumerate(batches, rounds):
            indices = range(len(drops))[rows]
            bar.begin_drops(task, indices, len(drops))
            outcomes.append(solve_in_parts(job, drops[rows], indices, driver))
    outcome = joined(outcomes)
    job.model.assign(outcome.variables)
    return design_of(job, drops, outcome)


@torch.inference_mode(False)
def optimize(
    model: LinkModule,
    drops: Drops,
    *,
    solver: Solver | None = None,
    objective: Objective | Callable[..., Tensor] | None = None,
    errors: Impairments | None = None,
    shared: Sequence[str] = (),
    training_drops: Drops | None = None,
    warm_start: Design | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Design:
    """Optimize `model` for each of `drops`, on its device and in its precision. It is left holding the result.

    It gives the same notes and warnings as `sfim-train`.

    Args:
        solver: `Search()` by default; or a function `solve(problem, start) -> Variables`.
        objective: `SumRate()` by default; or a function from rates [D, K] to values [D].
        errors: optimize the mean objective under these.
        shared: blocks common to all drops. They are learnt from `training_drops`, which must be other drops.
        progress: show a progress bar; by default in a terminal or a notebook.
    """
    require_model(model)
    drops = _plain("drops", drops)
    require_type("shared", shared, list, tuple)
    require(bool(shared) == (training_drops is not None), "shared and training_drops go together")
    warm = None if warm_start is None else warm_variables(warm_start, model, len(drops))
    solver = solver or Search()
    objective = as_objective(objective or SumRate())
    job = Job(model, solver, objective, errors or Impairments(), seed, tuple(shared), warm=warm)
    training = None
    if training_drops is not None:
        pool = _plain("training_drops", training_drops)
        job.check(pool)
        training = SharedTraining.on_pool(job, pool, drops)
    design, evaluation = _solved(job, drops, training, progress)
    warn_of_result(design, evaluation)
    return design


def stored_objective(design: Design) -> Objective | None:
    """The objective that `design` was optimized for; None if it was the user's own, which is not stored."""
    kind = NAMED_OBJECTIVES.get(design.get("objective", "sum_rate"))
    weights = [design["objective_weights"].tolist()] if design.get("objective") == "weighted" else []
    return kind(*weights, min_rate=float(design.get("min_rate_bps_hz", 0))) if kind else None


def require_shared(design: Design) -> None:
    require_type("design", design, Design)
    require(
        design.shared,
        "this design has no shared blocks, so it serves only its own drops; train with shared=[...]. To rate it "
        "unchanged on other channels of the same users, use drops.file or rerate(design, drops=...)",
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
    result, evaluation = solve_with_shared(design, drops, solver, objective, seed, progress)
    warn_of_result(result, evaluation)
    return result


@torch.inference_mode(False)
def solve_with_shared(
    design: Design,
    drops: Drops,
    solver: Solver | None,
    objective: Objective | Callable[..., Tensor] | None,
    seed: int,
    progress: bool | None = None,
) -> tuple[Design, Evaluation]:
    """`apply_shared`, which leaves the warnings on the result to the caller."""
    require_shared(design)
    drops = _plain("drops", drops)
    if drops.overlaps(design.drops):
        warn("some of these drops are the design's own; another seed or file gives new ones")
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
    common = design.variables(slice(1))
    job = Job(model.float(), solver or Search(), as_objective(chosen), errors, seed, design.shared, common=common)
    return _solved(job, drops, None, progress)
