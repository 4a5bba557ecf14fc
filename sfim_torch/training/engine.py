"""Lightning's Trainer, set up for variables that belong to single drops."""

import inspect
import logging
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import DDPStrategy

from ..exceptions import SfimError, require, require_type
from ..files.atomic import write_torch
from ..settings.schema import TrainerSettings
from .targets import load_target

_FIXED = {
    "max_epochs": 1,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
}
_OWNED = {
    *_FIXED,
    "max_steps",
    "min_steps",
    "min_epochs",
    "enable_checkpointing",
    "plugins",
    "default_root_dir",
    "barebones",
}
_OWNED |= {"fast_dev_run", "overfit_batches", "limit_train_batches", "accumulate_grad_batches"}
_OWNED |= {"gradient_clip_val", "gradient_clip_algorithm"}


class _ShardedDDP(DDPStrategy):
    """Lightning's processes and collectives, without the wrapper that would average every gradient."""

    def setup_environment(self) -> None:
        if self._start_method == "spawn":  # a fresh process, which ends with the run
            self._quiet = quiet_lightning()
            self._quiet.__enter__()
        super().setup_environment()

    def configure_ddp(self) -> None:
        """Each process keeps its own drops' variables; shared blocks are all-reduced by hand."""


class _AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_torch(Path(path), checkpoint)


class _EventLogger(TensorBoardLogger):
    def save(self) -> None:
        """No hparams.yaml: the run folder has config.yaml."""


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners, and its advice on data loaders, which here hold only indices."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric", "torch.multiprocessing")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(number of training batches|LeafSpec|`srun` command is available).*")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def _environment() -> Any:
    """Who starts the processes: torchrun, srun with several tasks, or else Lightning itself."""
    if TorchElasticEnvironment.detect():
        return TorchElasticEnvironment()
    if SLURMEnvironment.detect() and int(os.environ["SLURM_NTASKS"]) > 1:
        return SLURMEnvironment(auto_requeue=False)
    return LightningEnvironment()


def _pieces(key: str, setting: Any, given: Sequence[Any], kind: type, out: Path) -> list[Any]:
    """The callbacks or loggers: those that `setting` names, as one target, a list or a mapping, and those `given`."""
    specs = setting if isinstance(setting, list) else [setting] if isinstance(setting, dict) else []
    if isinstance(setting, dict) and all(isinstance(value, dict) for value in setting.values()):
        specs = list(setting.values())
    pieces = [*(load_target(f"trainer.{key}", spec, save_dir=str(out)) for spec in specs), *given]
    for piece in pieces:
        require_type(f"each of trainer.{key}", piece, kind)
    return pieces


def make_trainer(
    settings: TrainerSettings, out: Path, callbacks: Sequence[Callback] = (), loggers: Sequence[Logger] = ()
) -> Trainer:
    """Nothing is written or started yet."""
    options = settings.model_dump(exclude={"enable_progress_bar", "logger", "callbacks"})
    for name in options:
        require(name in inspect.signature(Trainer.__init__).parameters, f"unknown setting trainer.{name}")
        advice = "solver.iterations, solver.effort and drops.count set the amount of work"
        require(name not in _OWNED, f"trainer.{name} cannot be set, since the run controls it; {advice}")
    strategy = options.pop("strategy", "auto")
    require(strategy in ("auto", "ddp", "ddp_spawn"), f"trainer.strategy={strategy}: only DDP can shard drops")
    if options["accelerator"] == "auto":  # Lightning would also take Apple's GPUs, which lack float64
        options["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    options |= _FIXED | {"default_root_dir": out}
    events = [_EventLogger(out, "tensorboard", "", default_hp_metric=False, flush_secs=2)] if settings.logger else []
    options["logger"] = [*events, *_pieces("logger", settings.logger, loggers, Logger, out)] or False
    options["callbacks"] = _pieces("callbacks", settings.callbacks, callbacks, Callback, out)
    for name, kind in (("enable_checkpointing", Checkpoint), ("enable_progress_bar", ProgressBar)):
        options[name] = any(isinstance(callback, kind) for callback in options["callbacks"])  # never Lightning's own
    try:
        trainer = Trainer(**options, plugins=[_AtomicCheckpoints(), _environment()])
        if trainer.num_devices * trainer.num_nodes > 1:
            environment = _environment()
            # Spawning, unlike running the command again, also works in a sweep and from Python.
            ddp = _ShardedDDP(start_method="popen" if environment.creates_processes_externally else "spawn")
            trainer = Trainer(**options, strategy=ddp, plugins=[_AtomicCheckpoints(), environment])
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise SfimError(f"trainer.*: {' '.join(str(error).split())}") from None
    return trainer
