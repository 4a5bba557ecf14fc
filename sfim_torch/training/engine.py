"""Lightning's Trainer, set up for variables that belong to single drops."""

import inspect
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import (
    BaseFinetuning,
    BatchSizeFinder,
    Checkpoint,
    GradientAccumulationScheduler,
    LearningRateFinder,
    ModelPruning,
    ProgressBar,
    StochasticWeightAveraging,
    WeightAveraging,
)
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only

from ..devices import NO_MPS, cuda_hidden_unless
from ..exceptions import SfimError, require, require_type
from ..files.atomic import write_torch
from ..settings.schema import TrainerSettings
from .accelerator import Choice, chosen_accelerator
from .cluster import ShardedDDP, cluster_environment
from .targets import load_target

_NO_MPS = f"trainer.accelerator: {NO_MPS}; use cpu"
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
# These callbacks take over a module's weights, optimizers or batches, which in a run belong to the solver.
_TAKING_OVER = (
    WeightAveraging,
    StochasticWeightAveraging,
    ModelPruning,
    BaseFinetuning,
    BatchSizeFinder,
    LearningRateFinder,
    GradientAccumulationScheduler,
)


class _AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_torch(Path(path), checkpoint)


class _EventLogger(TensorBoardLogger):
    def save(self) -> None:
        """No hparams.yaml: the run folder has config.yaml."""


def _pieces(key: str, setting: Any, given: Sequence[Any], kind: type, out: Path) -> list[Any]:
    """The callbacks or loggers: those that `setting` names, as one target, a list or a mapping, and those `given`."""
    specs = setting if isinstance(setting, list) else []
    if isinstance(setting, dict):
        by_name = all(isinstance(value, dict) for value in setting.values())
        specs = list(setting.values()) if by_name else [setting]
    pieces = [*(load_target(f"trainer.{key}", spec, save_dir=str(out)) for spec in specs), *given]
    for piece in pieces:
        require_type(f"each of trainer.{key}", piece, kind)
    return pieces


def make_trainer(
    settings: TrainerSettings,
    backend: str,
    out: Path,
    callbacks: Sequence[Callback] = (),
    loggers: Sequence[Logger] = (),
) -> Trainer:
    """Nothing is written or started yet."""
    options = settings.model_dump(exclude={"enable_progress_bar", "logger", "callbacks"})
    for name in options:
        require(name in inspect.signature(Trainer.__init__).parameters, f"unknown setting trainer.{name}")
        advice = "solver.iterations, solver.effort and drops.count set the amount of work"
        require(name not in _OWNED, f"trainer.{name} cannot be set, since the run controls it; {advice}")
    strategy = options.pop("strategy", "auto")
    require(strategy in ("auto", "ddp", "ddp_spawn"), f"trainer.strategy={strategy}: only DDP can shard drops")
    options |= _FIXED | {"default_root_dir": out}
    events = [_EventLogger(out, "tensorboard", "", default_hp_metric=False, flush_secs=2)] if settings.logger else []
    options["logger"] = [*events, *_pieces("logger", settings.logger, loggers, Logger, out)] or False
    options["callbacks"] = _pieces("callbacks", settings.callbacks, callbacks, Callback, out)
    for callback in options["callbacks"]:
        require(
            not isinstance(callback, _TAKING_OVER),
            f"the callback {type(callback).__name__} has no meaning in a run, where the solver gives each batch of "
            "drops variables of its own; it suits a Trainer of your own, with a subclass of SfimModule",
        )
    for name, kind in (("enable_checkpointing", Checkpoint), ("enable_progress_bar", ProgressBar)):
        options[name] = any(isinstance(callback, kind) for callback in options["callbacks"])  # never Lightning's own
    require(options["accelerator"] != "mps", _NO_MPS)
    try:
        choice = chosen_accelerator(settings, backend)
        with cuda_hidden_unless(torch.device("cpu" if choice.accelerator == "cpu" else "cuda")):
            return _trainer_on(choice, options, out)
    except SfimError:
        raise
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise SfimError(f"trainer.*: {' '.join(str(error).split())}") from None


def _trainer_on(choice: Choice, options: dict[str, Any], out: Path) -> Trainer:
    options = options | {"accelerator": choice.accelerator, "devices": choice.devices}
    trainer = Trainer(**options, plugins=[_AtomicCheckpoints(), LightningEnvironment()])
    require(not isinstance(trainer.accelerator, MPSAccelerator), _NO_MPS)
    devices = len(choice.shown_cards) if choice.shown_cards else trainer.num_devices
    if devices * trainer.num_nodes == 1:
        # Lightning would silence the loggers of a lone task that SLURM has numbered.
        rank_zero_only.rank = 0  # type: ignore[attr-defined]
        return trainer
    require(
        not hasattr(sys, "ps1") and not sys.flags.interactive,
        "several devices cannot be started from a notebook or an interactive session; "
        "run sfim-train, or call train from a script",
    )
    environment = cluster_environment(devices, trainer.num_nodes)
    # Spawning, unlike running the command again, also works in a sweep and from Python.
    ddp = ShardedDDP(out, spawn=not environment.creates_processes_externally, cards=choice.shown_cards)
    return Trainer(**options, strategy=ddp, plugins=[_AtomicCheckpoints(), environment])
