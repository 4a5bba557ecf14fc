"""Optimizing from Python, without Lightning or a run folder."""

import inspect
import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .adapter.data import Data
from .adapter.model import SystemModel
from .adapter.tracing import place_of
from .adapter.trial import seeded, tried
from .arguments import checked, checked_argument
from .batches import slices
from .csi.knowledge import Knowledge, acquired, check_job, solved_on
from .csi.mobility import Mobility
from .csi.pilots import Pilots
from .designs.capture import rating_of
from .designs.cautions import warn_of_result
from .designs.design import Design
from .designs.evaluation import Rating
from .drops.drops import Drops
from .exceptions import SfimError, is_out_of_memory, require, require_type, warn
from .geometry import Geometry
from .link.module import LinkModule
from .objectives import NAMED_OBJECTIVES, EnergyEfficiency, Objective, SumRate, SystemValue, as_objective
from .progress import Progress, is_watched
from .solutions import making
from .solutions.solution import Solution
from .solutions.summary import cautions
from .solvers.driver import Driver
from .solvers.history import Outcome, Snapshot, joined
from .solvers.job import Job
from .solvers.problem import Solver
from .solvers.search.solver import Search
from .solvers.shared import SharedTraining
from .stack.impairments import Impairments
from .system import System
from .variables.view import Variables


def _stack_sizes(geometry: Geometry) -> tuple[int, int | list[int], int]:
    """Its layers, atoms and antennas."""
    atoms = list(map(len, geometry.layer_xz)) if geometry.is_uneven else geometry.atoms
    return geometry.layers, atoms, geometry.antennas


def _sizes(model: LinkModule) -> dict[str, object]:
    """What a warm start must have in common with its job."""
    layers, atoms, antennas = _stack_sizes(model.stack.geometry)
    of_users = model.user_geometry
    return {
        "(layers, atoms, users, antennas)": (layers, atoms, model.users, antennas),
        "(direction, streams)": (model.DIRECTION, model.streams),
        "each user's (layers, atoms, antennas)": _stack_sizes(of_users) if of_users else (0, 0, 1),
    }


def warm_variables(design: Design, model: LinkModule, count: int) -> Variables:
    """The variables of `design` as a start for `count` drops of `model`."""
    described = design.described_model()
    for name, given in _sizes(described).items():
        needed = _sizes(model)[name]
        require(given == needed, f"the warm start has {name} = {given}; this job has {needed}")
    rows = len(design.drops)
    require(rows == 1 or rows >= count, f"the warm start has {rows} drops; it needs 1, or at least this job's {count}")
    sender = "link" if model.BASE_SENDS else "user"
    can_take_it = model.transmitter.is_digital or not described.transmitter.is_digital
    require(can_take_it, f"the warm start has a digital precoder; set {sender}.precoder=digital")
    variables = design.variables(slice(count))
    link = model.as_link()
    power = link.band.excitation_from(variables.power, described.subcarrier_hz, link.sender)
    return variables._replace(power=power)


def rows_per_drop(job: Job) -> int:
    """The most candidates that the solver holds for a drop at a time, if it says so."""
    rows = getattr(job.solver, "rows_per_drop", 1)
    return rows(job.model.as_space()) if callable(rows) else rows


def solve_in_parts(job: Job, drops: Drops, indices: Sequence[int], driver: Driver) -> Outcome:
    """`job.solve`, on as many drops at a time as should fit, and on half as many whenever they do not.

    No drop's result depends on the parts.
    """
    size = job.model.cost(drops).fitting_on_gpu(rows_per_drop(job)) or len(drops)
    done = 0
    outcomes: list[Outcome] = []

    def watch(first: int, count: int, progress: float, snapshot: Snapshot) -> None:
        driver.watch((first + progress * count) / len(drops), snapshot)

    while done < len(drops):
        count = min(size, len(drops) - done)
        rows = slice(done, done + count)
        try:
            outcomes.append(job.solve(drops[rows], indices[rows], replace(driver, watch=partial(watch, done, count))))
            done += count
        except (MemoryError, RuntimeError) as error:
            if count == 1 or not is_out_of_memory(error):
                raise
            size = count // 2
            warn(f"{count} drops at a time ran out of memory, so they are solved {size} at a time")
    return joined(outcomes)


def _solver(given: Solver | None) -> Solver:
    """The default, or else `given`, unless that is a function of something else, such as an objective."""
    if inspect.isfunction(given) or isinstance(given, nn.Module):
        try:
            inspect.signature(getattr(given, "forward", given), follow_wrapped=False).bind(None, None)
        except TypeError as error:
            raise SfimError(f"a solver is called as solve(problem, start), which this one cannot be: {error}") from None
    return Search() if given is None else given


def _solved(
    job: Job, drops: Any, training: SharedTraining | None, progress: bool | None, knowledge: Knowledge | None = None
) -> Outcome:
    """The solver is given the `knowledge` of the drops, if that is not perfect."""
    job.model.check_drops(drops)
    job.model.remark_on(drops)
    knowledge = knowledge or Knowledge(drops)
    rounds = training.rounds if training else 0
    at_once = job.model.cost(drops).solved_at_once(job.model.as_space().like.device.type, rows_per_drop(job))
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
            outcomes.append(solved_on(knowledge.take(rows), job, indices, partial(solve_in_parts, driver=driver)))
    return joined(outcomes)


def _rated(job: Job, drops: Drops, outcome: Outcome) -> Rating:
    job.model.assign(outcome.variables)
    return rating_of(job, drops, outcome)


def own_objective(model: SystemModel, min_rate: float = 0.0) -> Objective:
    """What a system maximizes if it is given no objective."""
    require(
        not {"value", "rates"}.isdisjoint(model.example),
        f"{place_of(model.system.forward)}: forward gives {', '.join(model.example)}, but nothing to maximize; give "
        "it a quantity value or rates, or pass an objective that asks for one of these",
    )
    return SystemValue(min_rate=min_rate) if "value" in model.example else SumRate(min_rate=min_rate)


def _training(job: Job, pool: Any, drops: Any) -> SharedTraining | None:
    if pool is None:
        return None
    job.model.check_drops(pool)
    return SharedTraining.on_pool(job, pool, drops)


@torch.inference_mode(False)
def _system_job(job_for: Callable[..., Job], system: System, data: Data, objective: Any, shared: Sequence[str]) -> Job:
    model = tried(system, data, shared)
    chosen = own_objective(model) if objective is None else as_objective(objective)
    return job_for(model, objective=chosen, shared=model.shared_blocks)


@torch.inference_mode(False)
def _solution(job: Job, data: Data, training: SharedTraining | None, progress: bool | None) -> Solution:
    with seeded(job.seed):
        solution = making.solution_of(job, data, _solved(job, data, training, progress))
    for message in cautions(solution):
        warn(message)
    return solution


@checked
@torch.inference_mode(False)
def optimize(
    model: System | LinkModule,
    drops: Any,
    *,
    solver: Solver | None = None,
    objective: Objective | Callable[..., Tensor] | None = None,
    errors: Impairments | None = None,
    shared: Sequence[str] = (),
    training_drops: Any = None,
    warm_start: Any = None,
    pilots: Pilots | None = None,
    mobility: Mobility | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Any:
    """Optimize `model` for each of `drops`, on its device and in its precision. It is left holding the result.

    A `Downlink` or an `Uplink` takes `Drops`, and gives a `Design`. A `System` takes its data, and gives a `Solution`.
    It gives the same notes and warnings as `sfim-train`.

    Args:
        solver: `Search()` by default; or a function `solve(problem, start) -> Variables`.
        objective: `SumRate()` by default, or a system's `value`; or a function of the quantities, by their names,
            that gives a value for each drop.
        errors: optimize a link's mean objective under these.
        shared: the blocks, or a system's own parameters, that are common to all drops. They are learnt from
            `training_drops`, which must be other drops.
        warm_start: an earlier result to start from.
        pilots, mobility: a link is optimized for the estimated or the aged drops, and rated on the true ones.
        progress: show a progress bar; by default in a terminal or a notebook.
        seed: for the random starts.
    """
    require_type("shared", shared, list, tuple)
    require(bool(shared) == (training_drops is not None), "shared and training_drops go together")
    job_for = partial(Job, solver=_solver(solver), impairments=errors or Impairments(), seed=seed)
    if isinstance(model, System):
        require(not (pilots or mobility), "pilots and mobility are for a Downlink or an Uplink, not for a System")
        warm_start = checked_argument("warm_start", warm_start, Solution | None)
        data = Data.of(drops)
        job = _system_job(job_for, model, data, objective, shared)
        if warm_start is not None:
            job = replace(job, warm=making.warm_variables(warm_start, job.model, len(data)))
        pool = None if training_drops is None else Data.of(training_drops)
        return _solution(job, data, _training(job, pool, data), progress)
    drops = checked_argument("drops", drops, Drops).detach().to("cpu")
    pool = checked_argument("training_drops", training_drops, Drops | None)
    warm_start = checked_argument("warm_start", warm_start, Design | None)
    warm = None if warm_start is None else warm_variables(warm_start, model, len(drops))
    chosen = SumRate() if objective is None else as_objective(objective)
    job = job_for(model, objective=chosen, shared=tuple(shared), warm=warm)
    training = _training(job, None if pool is None else pool.detach().to("cpu"), drops)
    knowledge = None
    if pilots or mobility:
        model.check_drops(drops)
        check_job(job, drops, pilots, mobility, None if warm_start is None else warm_start.drops)
        knowledge, _ = acquired(job, drops, pilots, mobility)
    rating = _rated(job, drops, _solved(job, drops, training, progress, knowledge))
    warn_of_result(rating)
    return rating.design


def _stored_objective(design: Design) -> Objective | None:
    """The objective that `design` was optimized for; None if it has code or constants, which are not stored."""
    kind = NAMED_OBJECTIVES.get(design.get("objective", "sum_rate"))
    if kind is EnergyEfficiency:
        return None
    weights = [design["objective_weights"].tolist()] if design.get("objective") == "weighted" else []
    return kind(*weights, min_rate=float(design.get("min_rate_bps_hz", 0))) if kind else None


def require_shared(design: Design) -> None:
    require(
        design.shared,
        "this design has no shared blocks, so it serves only its own drops; train with shared=[...]. To rate it "
        "unchanged on other channels of the same users, use drops.file or rerate(design, drops=...)",
    )


@checked
def apply_shared(
    design: Design | Solution,
    drops: Any,
    *,
    system: System | None = None,
    solver: Solver | None = None,
    objective: Objective | Callable[..., Tensor] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Any:
    """`design`'s shared blocks on new `drops`; its other blocks are optimized for each of them.

    The training errors are the design's own, and so is the objective unless `objective` is given.
    A `Solution` needs its `system` and that system's data, and gives a `Solution`. It stores no objective.

    Args:
        solver, seed, progress: as for `optimize`.
    """
    require(isinstance(design, Solution) == (system is not None), "a Solution and its system go together")
    if isinstance(design, Solution):
        assert system is not None
        require(design.shared, "this solution has nothing shared, so it serves only its own drops; train with shared")
        data = Data.of(drops)
        job = _system_job(partial(Job, solver=_solver(solver), seed=seed), system, data, objective, design.shared)
        return _solution(replace(job, common=making.warm_variables(design, job.model, 1)), data, None, progress)
    drops = checked_argument("drops", drops, Drops)
    rating = solve_with_shared(design, drops, _solver(solver), objective, seed, progress)
    warn_of_result(rating)
    return rating.design


@torch.inference_mode(False)
def solve_with_shared(
    design: Design,
    drops: Drops,
    solver: Solver,
    objective: Objective | Callable[..., Tensor] | None,
    seed: int,
    progress: bool | None = None,
) -> Rating:
    """`apply_shared`, which leaves the warnings on the result to the caller."""
    require_shared(design)
    drops = drops.detach().to("cpu")
    if drops.overlaps(design.drops):
        warn("some of these drops are the design's own; another seed or file gives new ones")
    chosen = _stored_objective(design) if objective is None else as_objective(objective)
    model = design.model(rows=slice(1))
    model.max_power_w = float(design["max_power_w"])
    if chosen is None:
        is_all_shared = set(design.shared) >= set(model.blocks())
        require(is_all_shared, f"this design's objective is {design['objective']}, which must be given again")
        chosen = SumRate()
    phase_rad, offset_m, nmse = design["training_errors"].tolist() if "training_errors" in design else (0, 0, 0)
    offset = offset_m / design.geometry.wavelength_m
    errors = Impairments(phase_deg=math.degrees(phase_rad), offset=offset, channel_nmse=nmse)
    job = Job(model.float(), solver, chosen, errors, seed, design.shared, common=design.variables(slice(1)))
    return _rated(job, drops, _solved(job, drops, None, progress))
