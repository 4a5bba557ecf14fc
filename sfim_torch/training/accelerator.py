"""Where a run computes. `auto` takes CUDA if that works for every process, and otherwise the CPU."""

from typing import NamedTuple

import torch

from ..devices import NO_ANSWER, advice_on_torch, cuda_fault, cuda_fault_seen_apart, gpu_count
from ..exceptions import require, warn
from ..settings.schema import TrainerSettings
from .cluster import cluster_environment, gathered

_NO_GPU = "no GPU is in sight"


class Choice(NamedTuple):
    """The Trainer's `accelerator` and `devices`.

    Attributes:
        shown_cards: the GPU of each process on this machine, if a launcher shows them fewer than one for each.
            Lightning would refuse such a list as `devices`.
    """

    accelerator: str
    devices: int | str | list[int]
    shown_cards: list[torch.device] | None = None


class _Request(NamedTuple):
    """What `trainer.devices` asks for: a `number` of devices, `listed` GPUs, or with neither all that there are."""

    number: int | None = None
    listed: list[int] | None = None

    @classmethod
    def of(cls, devices: int | str | list[int]) -> "_Request":
        text = ",".join(map(str, devices)) + "," if isinstance(devices, list) else str(devices).strip()
        if text in ("auto", "-1"):
            return cls()
        numbers = [word.strip() for word in text.removesuffix(",").split(",")]
        advice = "give a number of devices, a list of GPUs such as [0,2], or -1 for all"
        is_usable = all(map(str.isdigit, numbers)) and text != "0"
        require(is_usable, f"trainer.devices={devices}: {advice}")
        return cls(listed=list(map(int, numbers))) if "," in text else cls(number=int(text))

    def indices(self, cards: int) -> list[int]:
        return self.listed or list(range(self.number or cards or 1))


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
    return fault and f"the GPU cannot be used ({fault}). {advice_on_torch()}"


def _common_cause(causes: list[str | None]) -> str | None:
    """Of all the processes, by their rank: if one cannot use its GPU, none does."""
    if len(set(causes)) == 1:
        return causes[0]
    rank = next(rank for rank, cause in enumerate(causes) if cause)
    return f"for process {rank} {causes[rank]}"


def chosen_accelerator(settings: TrainerSettings, backend: str) -> Choice:
    """Lightning's own `auto` would take a GPU untried, and also mps."""
    name = settings.accelerator
    if name not in ("auto", "cuda", "gpu"):
        return Choice(name, settings.devices)
    request = _Request.of(settings.devices)
    cards = gpu_count()
    indices = request.indices(cards or 0)
    processes = len(indices)
    on_gpu = Choice("cuda", settings.devices)
    environment = cluster_environment(processes, settings.num_nodes)
    if environment.creates_processes_externally and processes * settings.num_nodes > 1:
        if cards and cards < processes:  # as srun --gpus-per-task shows each task only its own
            indices = [index % cards for index in indices]
            on_gpu = Choice("cuda", 1, [torch.device("cuda", index) for index in indices])
        own = indices[environment.local_rank() % processes]
        own_cause = _cause_for_cpu(settings, backend, cards, [own])
        cause = _common_cause(gathered(own_cause, environment, processes, settings.num_nodes))
    else:
        cause = _cause_for_cpu(settings, backend, cards, indices)
        if request == _Request():  # all GPUs give way to one process, which uses all cores
            processes = 1
    if cause is None:
        return on_gpu
    require(name == "auto", f"trainer.accelerator={name}: {cause}; trainer.accelerator=cpu works without a GPU")
    names_gpus = request.number is None and settings.devices != "auto"
    if cause != _NO_GPU:
        warn(f"this runs on the CPU, because {cause}")
    elif names_gpus:
        warn(f"this runs on the CPU, because {cause} for trainer.devices={settings.devices}")
    return Choice("cpu", processes)
