"""One run, from settings to a finished folder. An error that comes from the machine is told in one line."""

import re
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import dropwhile
from pathlib import Path
from typing import Any, NoReturn

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger
from torch.multiprocessing.spawn import ProcessException

from ..designs.cautions import seeks_least_power
from ..designs.design import Design, load_design
from ..devices import cause_in, cuda_hidden_unless
from ..exceptions import RESUME_ADVICE, SfimError, one_line, require, warn
from ..machine import quota_shared
from ..settings.composing import checked_overrides, train_settings
from ..settings.schema import TrainSettings
from ..solutions.solution import Solution, load_solution
from .cluster import quiet_lightning
from .engine import make_trainer
from .folder import RunFolder, locked
from .plan import Plan
from .run_module import RunModule
from .system_plan import plan_for

_LOST_PEER = re.compile("by peer|Connection (closed|reset)|Broken pipe|remote process exited|ncclRemoteError")
_GPU_FAILURE = re.compile("(CUDA|HIP) (driver )?(error|out of memory)|NCCL|cu(solver|FFT) error")
_TIED_TO_THE_CPU = re.compile("to be on the same device|can't convert cuda")  # a user's own tensors, or NumPy


class GpuError(SfimError):
    """The GPU could not do what the CPU may be able to."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause}. {RESUME_ADVICE}, and with trainer.accelerator=cpu if the cause remains")
        self.cause = cause

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return GpuError, (self.cause,)


def _cause_in_traceback(text: str) -> str:
    """The whole message of the last exception, which follows the indented lines of its frames."""
    lines = text.rpartition("Traceback (most recent call last):\n")[2].strip("\n").splitlines()
    message = "\n".join(dropwhile(lambda line: line.startswith(" "), lines))
    return cause_in(re.sub(r"^[\w.]*SfimError: ", "", message))


def _raise_if_from_machine(error: Exception, trainer: Trainer) -> None:
    if not isinstance(error, RuntimeError | TypeError):
        return
    cause = cause_in(str(error))
    if trainer.world_size > 1 and _LOST_PEER.search(cause):
        raise SfimError(f"another process has ended, and its own output says why ({cause}). {RESUME_ADVICE}") from error
    if _GPU_FAILURE.search(cause):
        raise GpuError(cause) from error
    if trainer.strategy.root_device.type == "cuda" and _TIED_TO_THE_CPU.search(cause):
        raise GpuError(f"{cause}; code of your own must keep its tensors on the device of its arguments") from error


@dataclass(frozen=True, repr=False)
class Run:
    """A finished run: its `folder`, and the content of its summary.json."""

    folder: Path
    summary: dict[str, Any]

    def __repr__(self) -> str:
        key = "mean_power_dbm" if seeks_least_power(self.summary.get("objective")) else "mean_sum_rate"
        key = next((name for name in (key, "mean_objective", "nmse_db") if name in self.summary), key)
        return f"Run(folder={str(self.folder)!r}, {key}={self.summary.get(key, float('nan')):.3f})"

    def __getitem__(self, key: object) -> NoReturn:
        raise SfimError("a run has folder, summary and design; write run.summary[...] or run.design[...]")

    @property
    def design(self) -> Design:
        return load_design(self.folder)

    @property
    def solution(self) -> Solution:
        """A system's, in place of the design."""
        return load_solution(self.folder)


def prepare(settings: TrainSettings, *, has_begun: bool = False, **pieces: Any) -> tuple[Plan, Trainer]:
    """Make every check that can be made before any work, but not the folder's if the run `has_begun` in it."""
    folder = RunFolder(settings.out)
    folder.keep_feed(settings)
    with quiet_lightning():
        trainer = make_trainer(settings.trainer, settings.physics.backend, folder.path, **pieces)
    device = type(trainer.accelerator).__name__.removesuffix("Accelerator").lower()
    plan = plan_for(settings, device, trainer.num_devices * trainer.num_nodes)
    if _leads(trainer) and not has_begun:
        folder.check(settings)
    return plan, trainer


def _moved_to_cpu(settings: TrainSettings, trainer: Trainer) -> TrainSettings | None:
    """The settings with which a run goes on after its GPU has failed; None if it cannot, or the user chose the GPU."""
    alone_on_gpu = trainer.world_size == 1 and trainer.strategy.root_device.type == "cuda"
    if not alone_on_gpu or settings.trainer.accelerator != "auto" or settings.physics.backend == "triton":
        return None
    on_cpu = settings.trainer.model_copy(update={"accelerator": "cpu", "devices": 1})
    return settings.model_copy(update={"trainer": on_cpu})


def _leads(trainer: Trainer) -> bool:
    return trainer.node_rank == 0 and trainer.local_rank == 0


def _fit(trainer: Trainer, module: RunModule, folder: RunFolder) -> None:
    try:
        with quiet_lightning(), cuda_hidden_unless(trainer.strategy.root_device), quota_shared(trainer.num_devices):
            trainer.fit(module)
    except ProcessException as error:
        raise SfimError(f"process {error.error_index} failed: {_cause_in_traceback(str(error))}") from None
    except SystemExit:  # how Lightning ends on Ctrl-C and SIGTERM
        raise KeyboardInterrupt from None
    except Exception as error:
        if not folder.summary.exists():
            _raise_if_from_machine(error, trainer)
            raise
        warn(f"the run is finished and stored, but a logger or callback then failed ({one_line(error)})")
    finally:
        for process in getattr(trainer.strategy.launcher, "procs", []):
            process.kill()


@torch.inference_mode(False)
def execute(settings: TrainSettings, *, announce: bool = True, swept: Sequence[str] = (), **pieces: Any) -> Run | None:
    """Do the run, or what is left of it. Of several processes only the first returns it.

    With `announce`, it first says what was read from files. `swept` are the keys that a sweep varies.
    """
    plan, trainer = prepare(settings, **pieces)
    folder = RunFolder(settings.out)
    leads = _leads(trainer)
    with locked(folder.path) if leads else nullcontext():
        if leads:
            folder.prepare(settings, plan.resolved())
            for report in plan.reports() if announce else ():
                print(report, file=sys.stderr)
            plan.begin_in(folder)
        if plan.solves and not (settings.resume and folder.summary.exists()):
            try:
                _fit(trainer, RunModule(plan, folder, swept), folder)
            except GpuError as error:
                on_cpu = _moved_to_cpu(settings, trainer)
                if on_cpu is None:
                    raise
                warn(f"this continues on the CPU, because the GPU could not do it ({error.cause})")
                plan, trainer = prepare(on_cpu, has_begun=True, **pieces)
                _fit(trainer, RunModule(plan, folder, swept), folder)
    if not leads:
        return None
    require(folder.summary.exists(), f"the run stopped early; continue it with resume=true out={folder.path}")
    return Run(folder.path, folder.read_summary())


def _listed(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def train(
    overrides: Sequence[str] = (),
    *,
    callbacks: Callback | Sequence[Callback] | None = None,
    logger: Logger | Sequence[Logger] | bool | None = None,
) -> Run:
    """What `sfim-train` does, given the same overrides, such as `["solver=adam", "out=runs/a"]`.

    Lightning `callbacks` and a `logger`, or several, are added to those of the settings;
    `logger=False` turns all logging off.

    Returns:
        The run, with its `folder`, its `summary`, and its `design` or `solution`.
    """
    settings = train_settings(checked_overrides(overrides))
    if isinstance(logger, bool):
        settings.trainer.logger = (settings.trainer.logger or True) if logger else False
        logger = None
    run = execute(settings, callbacks=_listed(callbacks), loggers=_listed(logger)) or Run(Path(settings.out), {})
    for message in run.summary.get("warnings", ()):
        warn(message)
    return run
