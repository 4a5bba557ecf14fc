"""From settings to the objects that they describe."""

import copy
import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..designs.cautions import seeks_least_power
from ..designs.design import load_design
from ..drops.drops import Drops
from ..drops.loading import Reading, read_drops
from ..drops.sampling import CorrelatedRayleigh, Multipath, SharedPaths, Stream, sampled
from ..drops.traced import Placement
from ..exceptions import about, require, warn
from ..geometry import Geometry
from ..kernels.backends import check_backend
from ..link.cost import Cost
from ..link.module import LinkModule
from ..machine import require_memory
from ..objectives import NAMED_OBJECTIVES, Objective, WeightedSumRate, as_objective
from ..optimizing import rows_per_drop, warm_variables
from ..settings.choices import FadingSettings, ObjectiveSettings, SolverSettings
from ..settings.composing import changed_settings
from ..settings.schema import DropSource, LinkSettings, TrainSettings
from ..solvers.adam import Adam
from ..solvers.job import Job
from ..solvers.paper import Paper
from ..solvers.problem import Solver
from ..solvers.search.solver import Search
from ..solvers.shared import SharedTraining
from ..stack.impairments import Impairments
from ..variables.space import LINK_BLOCKS
from .building import base_geometry, build_model, user_geometry
from .plan import Plan
from .targets import find_target, load_target

_SOLVERS: dict[str, Callable[..., Solver]] = {"search": Search, "adam": Adam, "paper": Paper}
_FADINGS: dict[str, Any] = {"multipath": Multipath, "rayleigh": CorrelatedRayleigh, "shared_paths": SharedPaths}


def build_solver(settings: SolverSettings) -> Solver:
    arguments = settings.model_dump(exclude={"name"})
    if settings.name == "custom":
        return load_target("solver", arguments, leading=2)
    return _SOLVERS[settings.name](**arguments)


def _own_objective(arguments: dict[str, Any], min_rate: float) -> Objective:
    """The user's objective, with the floor `min_rate` unless that is 0. It is never rebuilt, and so keeps its state."""
    target = find_target("objective", arguments.get("_target_"))
    if min_rate and inspect.isclass(target) and issubclass(target, Objective):
        for parameter in inspect.signature(target).parameters.values():
            if parameter.name == "min_rate" or parameter.kind is parameter.VAR_KEYWORD:
                arguments["min_rate"] = min_rate
    objective = as_objective(load_target("objective", arguments))
    has_taken_floor = "min_rate" in arguments and objective.min_rate
    if min_rate and not has_taken_floor:
        objective = copy.copy(objective)  # it may be the user's own instance, which other runs share
        object.__setattr__(objective, "min_rate", min_rate)  # it is frozen
    return objective


def build_objective(settings: ObjectiveSettings, users: int) -> Objective:
    arguments = dict(settings.model_extra or {})
    if arguments.get("_target_") or settings.name == "custom":
        arguments |= settings.model_dump(include={"weights"}, exclude_none=True)
        return _own_objective(arguments, settings.min_rate)
    arguments.pop("_target_", None)
    name = "sum_rate" if settings.name == "system" else settings.name  # that of a system which has only rates
    known = inspect.signature(NAMED_OBJECTIVES[name]).parameters
    for key in arguments:
        require(key in known, f"unknown setting objective.{key}; objective={name} has {', '.join(known)}")
    if settings.name == "weighted":
        weights = [1.0] * users if settings.weights is None else settings.weights
        return WeightedSumRate(weights, min_rate=settings.min_rate)
    require(settings.weights is None, "objective.weights is a setting of objective=weighted only")
    return NAMED_OBJECTIVES[name](min_rate=settings.min_rate, **arguments)


def fading_law(settings: FadingSettings) -> Any:
    return _FADINGS[settings.name](**settings.model_dump(exclude={"name"}))


def sampler(settings: FadingSettings, model: LinkModule, seed: int) -> Callable[[Stream, Any], Drops]:
    """A function that draws the drops of `model` that have the given indices in a stream of random numbers."""
    law = fading_law(settings)
    law.remark_on(model.stack.geometry, model.stack.near_field)
    return functools.partial(sampled, law, model.stack.geometry, model.user_geometry, model.users, seed)


def _read(file: str, source: DropSource, geometry: Geometry, of_users: Geometry | None, users: int, seed: int) -> Drops:
    reading = Reading(**source.model_dump(include=set(vars(Reading()))))
    placement = Placement(**source.model_dump(include=set(vars(Placement()))))
    return read_drops(file, geometry, of_users, users, reading, placement, seed)


def require_file(source: DropSource, training_file: str | None = None) -> None:
    """Refuse settings for reading a file where none is read."""
    if not (source.file or training_file):
        for name, default in (vars(Reading()) | vars(Placement())).items():
            require(getattr(source, name) == default, f"drops.{name} applies only to a drops.file")


def file_drops(
    source: DropSource, geometry: Geometry, of_users: Geometry | None, users: int, seed: int
) -> Drops | None:
    """The first `source.count` drops of `source.file`; None if the drops are to be sampled."""
    if source.file is None:
        return None
    drops = _read(source.file, source, geometry, of_users, users, seed)
    require((source.count or 0) <= len(drops), f"drops.count={source.count}, but {source.file} holds {len(drops)}")
    return drops[: source.count]


def _job(settings: TrainSettings, users: int) -> Job:
    for block in settings.shared:
        require(block in LINK_BLOCKS, f"shared takes {', '.join(LINK_BLOCKS)}, not {block!r}")
    objective = settings.objective
    is_own = objective.name == "custom" or objective.model_dump().get("_target_")
    has_scenarios_floor = objective.min_rate and "objective.min_rate" not in changed_settings(settings)
    if has_scenarios_floor and not (is_own or seeks_least_power(objective.name)):  # it outlived its objective
        warn(f"scenario={settings.scenario} sets objective.min_rate={objective.min_rate:g}; 0 removes that floor")
    return Job(
        build_model(settings, users),
        build_solver(settings.solver),
        build_objective(settings.objective, users),
        Impairments(**settings.errors.model_dump()),
        settings.seed,
        tuple(block for block in LINK_BLOCKS if block in settings.shared),
    )


def training_drops(settings: TrainSettings, model: LinkModule) -> Drops:
    """Those of `training.file`."""
    file = str(settings.training.file)
    return _read(file, settings.drops, model.stack.geometry, model.user_geometry, model.users, settings.seed)


def _shared_training(settings: TrainSettings, job: Job, drops: Drops) -> SharedTraining | None:
    training = settings.training
    if not job.shared:
        uses = "trains shared blocks, or is the prior of pilots; name them with shared=[...], or set pilots.slots"
        require(training.file is None or settings.pilots.slots, f"training.file {uses}")
        return None
    sizes = training.model_dump(include={"rounds", "steps", "batch_size"})
    if training.file:
        pool = training_drops(settings, job.model)
        with about(f"training.file={training.file}"):
            job.model.check_drops(pool)
            return SharedTraining.on_pool(job, pool, drops, training.validation_drops, **sizes)
    if settings.drops.file:
        advice = f"if {settings.drops.file} follows another law, give training.file"
        warn(f"the shared blocks train on drops sampled from scenario={settings.scenario}; {advice}")
    draw = sampler(settings.fading, job.model, settings.seed)
    validation = draw(Stream.VALIDATION_DROPS, range(training.validation_drops))
    job.model.check_drops(validation)
    return SharedTraining(job, functools.partial(draw, Stream.TRAINING_DROPS), validation, **sizes)


def _check_memory(settings: TrainSettings, job: Job, cost: Cost, count: int, at_once: int, on_host: bool) -> None:
    """Refuse a run of `count` drops, `at_once` at a time, that cannot fit in the host's memory."""
    is_correlated = settings.fading.name == "rayleigh" and not settings.drops.file
    channel_numbers = cost.explicit_numbers() if is_correlated else getattr(settings.fading, "paths", 0)
    iterations = getattr(job.solver, "iterations", None) or 1000 * getattr(job.solver, "effort", 1) ** 0.6
    needs = cost.design_needs(count, channel_numbers)
    needs |= cost.solving_needs(count, at_once, rows_per_drop(job), iterations, on_host)
    if is_correlated:
        needs |= cost.correlated_fading_needs()
    if job.shared:
        drops = max(settings.training.batch_size, settings.training.validation_drops)
        needs |= cost.shared_training_needs(drops, channel_numbers, on_host)
    require_memory(needs)


def assemble(settings: TrainSettings, device: str = "cpu", processes: int = 1) -> Plan:
    """Build and check everything that a link's run needs, reading its input files; nothing is written."""
    users = settings.link.users
    check_backend(settings.physics.backend, device)
    require_file(settings.drops, settings.training.file)
    drops = file_drops(settings.drops, base_geometry(settings, users), user_geometry(settings), users, settings.seed)
    if drops is not None:
        require(
            users in (drops.users, LinkSettings().users),
            f"link.users={users}, but {settings.drops.file} has {drops.users} users in each drop; "
            "if its axes are swapped, set drops.axes",
        )
        users = drops.users
    job = _job(settings, users)
    link = job.model.as_link()
    cost = Cost(link, getattr(settings.fading, "paths", 0) if drops is None else drops.paths)
    count = (settings.drops.count or cost.default_drops()) if drops is None else len(drops)
    wanted = settings.drops.batch_size or cost.solved_at_once(device, rows_per_drop(job))
    batch_size = min(wanted, math.ceil(count / processes))
    _check_memory(settings, job, cost, count, batch_size * processes, on_host=device == "cpu")
    if drops is None:
        drops = sampler(settings.fading, job.model, settings.seed)(Stream.DROPS, range(count))
    job.model.check_drops(drops)
    link.remark_on(drops)
    if settings.warm_start:
        design = load_design(settings.warm_start)
        with about(settings.warm_start):
            job = replace(job, warm=warm_variables(design, job.model, count))
    training = _shared_training(settings, job, drops)
    if training:
        require(training.batch_size >= processes, f"training.batch_size must be at least the {processes} processes")
    return Plan(settings, job, drops, batch_size, training)
