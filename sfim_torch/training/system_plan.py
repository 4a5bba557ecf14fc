"""The run of a system other than the built-in link."""

import hashlib
import inspect
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor

from ..adapter.data import Data
from ..adapter.model import SystemModel
from ..adapter.tracing import blamed, place_of
from ..adapter.trial import seeded, tried
from ..drops.sampling import Stream, generator
from ..exceptions import SfimError, about, require, warn
from ..kernels.backends import check_backend
from ..machine import require_memory
from ..objectives import Objective
from ..optimizing import own_objective, rows_per_drop
from ..settings.choices import ObjectiveSettings
from ..settings.composing import changed_settings
from ..settings.overrides import flattened
from ..settings.schema import TRAIN_SETTINGS, TrainSettings
from ..solutions.making import solution_of, warm_variables
from ..solutions.solution import load_solution
from ..solutions.summary import drop_values, summarize, write_tables
from ..solvers.history import Outcome
from ..solvers.job import Job
from ..solvers.shared import SharedTraining
from ..system import System
from .assembly import assemble, build_objective, build_solver, require_file
from .csi_plan import with_csi
from .folder import RunFolder
from .plan import Finished, Plan
from .setup import Setup
from .targets import find_target

_DEFAULT_DROPS = 64
_OF_THE_LINK = ("link.direction", "link.streams", "link.subcarriers", "link.bandwidth_mhz")
_LEFT_OUT = (*_OF_THE_LINK, "user.", "sensing.", "errors.", "pilots.", "mobility.", "training.file")
_ON_REQUEST = ("architecture", "scenario", "stack", "link", "hardware", "physics", "fading", "drops")
_OF_THE_RUN = ("drops.count", "drops.batch_size")
_STORED_COPIES = 6  # of each drop's data and variables, while a solution is made and written


@dataclass(eq=False)
class SystemPlan(Plan):
    setup: Setup

    def reports(self) -> list[str]:
        return list(dict.fromkeys(self.setup.reports))

    def ignores(self, key: str) -> bool:
        return _is_idle(key, self.setup)

    def resolved(self) -> TrainSettings:
        settings = self.settings.model_copy(deep=True)
        settings.drops.count = len(self.drops)
        settings.drops.batch_size = self.batch_size
        return settings

    def begin_in(self, folder: RunFolder) -> None:
        folder.check_data(hashlib.sha256(b"".join(self.drops.row_bytes())).hexdigest())

    def curves(self, outcome: Outcome) -> dict[str, Tensor]:
        curves = super().curves(outcome)
        return curves if "rates" in self.job.model.example else {n: x for n, x in curves.items() if n != "sum_rate"}

    def finish(self, folder: RunFolder, outcome: Outcome, seconds: float) -> Finished:
        with seeded(self.settings.seed):
            solution = solution_of(self.job, self.drops, outcome)
        summary = summarize(solution, seconds)
        solution.save(folder.solution, overwrite=True)
        write_tables(folder.path, solution)
        means = [name for name, x in drop_values(solution).items() if x.ndim == 1 and summary[name] is not None]
        pictured = {f"{name}_": stack.as_design() for name, stack in solution.stacks.items()}
        by_user = {"rate": solution["rates"][solution.finite]} if "rates" in solution else {}
        return Finished(solution, summary, solution.finite, [*means, "solve_seconds"], pictured, by_user)


def _built(settings: TrainSettings, setup: Setup) -> System:
    arguments = dict(settings.system.model_extra or {})
    target = arguments.pop("_target_", None)
    if settings.system.name == "link" and not target:
        raise SfimError(f"unknown setting system.{next(iter(arguments), '_target_')}; the built-in link has none")
    system = find_target("system", target)
    name = settings.system.name
    subject = f"system._target_={target}" if name in ("link", "custom") else f"system={name}"
    if callable(system) and not isinstance(system, System):
        signature = inspect.signature(system)
        if "setup" in signature.parameters:
            arguments["setup"] = setup
        try:
            signature.bind(**arguments)
        except TypeError as error:
            keys = ", ".join(f"system.{key}" for key in signature.parameters if key != "setup") or "none"
            raise SfimError(f"{subject} does not fit its settings ({error}); it takes {keys}") from None
        with seeded(settings.seed), about(subject), blamed(refusals=False):
            system = system(**arguments)
        arguments = {}
    require(isinstance(system, System), f"{subject} must give an sfim.System, not a {type(system).__name__}")
    require(not arguments, f"{subject} is built already, and takes no further settings")
    return system.double() if str(settings.trainer.precision).startswith("64") else system


def _sampled(system: System, count: int, seed: int, *, is_exact: bool = True) -> Data:
    with seeded(seed), blamed(refusals=False):
        content = system.sample(count, seed)
    with about(place_of(system.sample)):
        data = Data.of(content)
        require(len(data) == count or not is_exact, f"sample was asked for {count} drops, and gave {len(data)}")
    return data


def _seed_in(seed: int, stream: Stream, index: int) -> int:
    return int(generator(seed, stream, index).integers(2**31))


def _training_drops(system: System, seed: int, batch_size: int, indices: range) -> Data:
    """Each round's drops are sampled together, so that they do not depend on the number of processes."""
    data = _sampled(system, batch_size, _seed_in(seed, Stream.TRAINING_DROPS, indices[0] // batch_size))
    return data[[index % batch_size for index in indices]]


def _shared_training(settings: TrainSettings, job: Job, data: Data, processes: int) -> SharedTraining | None:
    if not job.shared:
        return None
    training = settings.training
    system = job.model.system
    require(training.batch_size >= processes, f"training.batch_size must be at least the {processes} processes")
    require(not settings.drops.file, "a system cannot combine shared with drops.file; give optimize its training_drops")
    validation = _sampled(system, training.validation_drops, _seed_in(settings.seed, Stream.VALIDATION_DROPS, 0))
    require(
        not validation.overlaps(data),
        f"{place_of(system.sample)}: sample gives some of the reported drops for another seed too, so shared would "
        "train on them; results are reported only on unseen drops. If equal drops are meant to recur, put a random "
        "number for each into the data",
    )
    draw: Any = partial(_training_drops, system, settings.seed, training.batch_size)
    return SharedTraining(job, draw, validation, **training.model_dump(include={"rounds", "steps", "batch_size"}))  # type: ignore[arg-type]


def _objective(settings: ObjectiveSettings, model: SystemModel) -> Objective:
    if settings.name == "system" and not settings.model_extra and settings.weights is None:
        return own_objective(model, settings.min_rate)
    return build_objective(settings, model.example["rates"].shape[1] if "rates" in model.example else 1)


def _refuse_left_out(settings: TrainSettings) -> None:
    for key, value in flattened(settings.model_dump()).items():
        is_set = key.startswith(_LEFT_OUT) and value != TRAIN_SETTINGS[key].default
        advice = "; in Python, optimize yours for the estimates of sfim.Pilots" if key.startswith("pilots.") else ""
        refusal = f"{key} is a setting of the built-in link, and cannot be combined with another system"
        require(not is_set, refusal + advice)


def _is_idle(key: str, setup: Setup) -> bool:
    section = key.partition(".")[0]
    return section in _ON_REQUEST and key not in _OF_THE_RUN and setup.asked.isdisjoint((key, section))


def _remark_on_idle_settings(settings: TrainSettings, setup: Setup, name: str) -> None:
    if idle := [key for key in changed_settings(settings) if _is_idle(key, setup)]:
        verb = "has" if len(idle) == 1 else "have"
        warn(f"{', '.join(idle)} {verb} no effect: {name} does not ask its argument setup for that")


def _assemble_system(settings: TrainSettings, device: str, processes: int) -> SystemPlan:
    _refuse_left_out(settings)
    check_backend(settings.physics.backend, device)
    require_file(settings.drops)
    setup = Setup(settings)
    system = _built(settings, setup)
    count = settings.drops.count or _DEFAULT_DROPS
    data = _sampled(system, count, settings.seed, is_exact=not settings.drops.file)
    model = tried(system, data, settings.shared)
    solver = build_solver(settings.solver)
    job = Job(model, solver, _objective(settings.objective, model), seed=settings.seed, shared=model.shared_blocks)
    model.remark_on(data)
    _remark_on_idle_settings(settings, setup, model.name)
    wanted = settings.drops.batch_size or model.cost(data).solved_at_once(device, rows_per_drop(job))
    batch_size = min(wanted, math.ceil(len(data) / processes))
    of_a_drop = sum(tensor.nbytes for tensor in (*data[0].tensors(), *job.start([0])))
    solving = batch_size * processes * rows_per_drop(job) * model.row_bytes if device == "cpu" else 0
    advice = "lower drops.batch_size" if batch_size > 1 else "make the system smaller"
    require_memory({"lower drops.count": _STORED_COPIES * len(data) * of_a_drop, advice: solving})
    if settings.warm_start:
        solution = load_solution(settings.warm_start)
        with about(settings.warm_start):
            job = replace(job, warm=warm_variables(solution, model, len(data)))
    return SystemPlan(settings, job, data, batch_size, _shared_training(settings, job, data, processes), setup)


def plan_for(settings: TrainSettings, device: str = "cpu", processes: int = 1) -> Plan:
    """Build and check everything that a run needs, reading its input files; nothing is written."""
    if settings.system.is_link:
        return with_csi(assemble(settings, device, processes))
    return _assemble_system(settings, device, processes)
