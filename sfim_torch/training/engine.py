"""Lightning's Trainer, set up for variables that belong to single drops, on a device that is known to work."""

import inspect
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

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

from ..devices import (
    NO_ANSWER,
    NO_MPS,
    advice_on_torch,
    cuda_fault,
    cuda_fault_seen_apart,
    cuda_hidden_unless,
    gpu_count,
)
from ..exceptions import SfimError, require, require_type, warn
from ..files.atomic import write_torch
from ..settings.schema import TrainerSettings
from .cluster import ShardedDDP, cluster_environment, gathered
from .targets import load_target

_NO_GPU = "no GPU is in sight"
_NO_MPS = f"trainer.accelerator: {NO_MPS}; use cpu"
_FIXED = {"max_epochs": 1, "enable_model_summary": False, "use_distributed_sampler": False}
_OF_LENGTH = {"max_steps", "min_steps", "min_epochs", "fast_dev_run", "overfit_batches", "limit_train_batches"}
_OF_GRADIENTS = {"accumulate_grad_batches", "gradient_clip_val", "gradient_clip_algorithm"}
_OWNED = {*_FIXED, *_OF_LENGTH, *_OF_GRADIENTS, "enable_checkpointing", "plugins", "default_root_dir", "barebones"}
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


class _Choice(NamedTuple):
    """The Trainer's `accelerator` and `devices`.

    Attributes:
        shown_cards: the GPU of each process on this machine, if a launcher shows them fewer than one for each.
            Lightning would refuse such a list as `devices`.
    """

    accelerator: str
    devices: int | str | list[int]
    shown_cards: list[torch.device] | None = None


def _requested_gpus(devices: int | str | list[int]) -> tuple[list[int] | None, bool]:
    """The GPUs that `trainer.devices` asks for, or None for all; and whether it gives only their number."""
    text = ",".join(map(str, devices)) + "," if isinstance(devices, list) else str(devices).strip()
    if text in ("auto", "-1"):
        return None, False
    numbers = [word.strip() for word in text.removesuffix(",").split(",")]
    advice = "give a number of devices, a list of GPUs such as [0,2], or -1 for all"
    require(all(map(str.isdigit, numbers)) and text != "0", f"trainer.devices={devices}: {advice}")
    return (list(map(int, numbers)), False) if "," in text else (list(range(int(text))), True)


def _cause_for_cpu(settings: TrainerSettings, backend: str, cards: int | None, needed: list[int]) -> str | None:
    """Why the `needed` ones of the `cards` in sight cannot do the work; None if they can."""
    if cards == 0:
        return _NO_GPU
    if backend == "fused":
        return "physics.backend=fused runs on the CPU only"
    if cards is None:
        return f"the GPU cannot be used ({NO_ANSWER})"
    if max(needed) >= cards:
        return f"trainer.devices={settings.devices} is more than the GPUs in sight, {cards}"
    # Each process may start CUDA only on its own GPU, since a cluster's cards often admit one process each.
    fault = cuda_fault(needed[0]) if len(needed) == 1 else cuda_fault_seen_apart(tuple(needed))
    return f"the GPU cannot be used ({fault}). {advice_on_torch()}" if fault else None


def _common_cause(causes: list[str | None]) -> str | None:
    """Of all the processes, by their rank: if one cannot use its GPU, none does."""
    if len(set(causes)) == 1:
        return causes[0]
    rank = next(rank for rank, cause in enumerate(causes) if cause)
    return f"for process {rank} {causes[rank]}"


def _chosen_accelerator(settings: TrainerSettings, backend: str) -> _Choice:
    """`auto` takes CUDA if that works for every process. Lightning's own would take a GPU untried, and also mps."""
    name = settings.accelerator
    if name not in ("auto", "cuda", "gpu"):
        return _Choice(name, settings.devices)
    requested, is_number = _requested_gpus(settings.devices)
    cards = gpu_count()
    indices = requested or list(range(cards or 1))
    processes = len(indices)
    on_gpu = _Choice("cuda", settings.devices)
    environment = cluster_environment(processes, settings.num_nodes)
    if environment.creates_processes_externally and processes * settings.num_nodes > 1:
        if cards and cards < processes:  # as srun --gpus-per-task shows each task only its own
            indices = [index % cards for index in indices]
            on_gpu = _Choice("cuda", 1, [torch.device("cuda", index) for index in indices])
        own = indices[environment.local_rank() % processes]
        own_cause = _cause_for_cpu(settings, backend, cards, [own])
        cause = _common_cause(gathered(own_cause, environment, processes, settings.num_nodes))
    else:
        cause = _cause_for_cpu(settings, backend, cards, indices)
        if requested is None:  # all GPUs give way to one process, which uses all cores
            processes = 1
    if cause is None:
        return on_gpu
    require(name == "auto", f"trainer.accelerator={name}: {cause}; trainer.accelerator=cpu works without a GPU")
    if cause != _NO_GPU:
        warn(f"this runs on the CPU, because {cause}")
    elif not is_number and settings.devices != "auto":
        warn(f"this runs on the CPU, because {cause} for trainer.devices={settings.devices}")
    return _Choice("cpu", processes)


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
        choice = _chosen_accelerator(settings, backend)
        with cuda_hidden_unless(torch.device("cpu" if choice.accelerator == "cpu" else "cuda")):
            return _trainer_on(choice, options, out)
    except SfimError:
        raise
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise SfimError(f"trainer.*: {' '.join(str(error).split())}") from None


def _trainer_on(choice: _Choice, options: dict[str, Any], out: Path) -> Trainer:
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
