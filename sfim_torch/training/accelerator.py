"""Where a run computes. `auto` takes CUDA if that works, and otherwise the CPU."""

from typing import Any

import torch
from lightning.pytorch.accelerators import CUDAAccelerator

from ..devices import advice_on_torch, cuda_fault, cuda_fault_seen_apart
from ..exceptions import require, warn
from ..settings.schema import TrainerSettings
from .cluster import cluster_environment


def _fault(indices: list[int], nodes: int) -> str | None:
    """Each process may start CUDA only on its own GPU, since a cluster's cards often admit one process each."""
    if len(indices) * nodes == 1:
        return cuda_fault(indices)
    environment = cluster_environment(len(indices), nodes)
    if environment.creates_processes_externally:
        return cuda_fault([indices[environment.local_rank() % len(indices)]])
    return cuda_fault_seen_apart(tuple(indices))


def chosen_accelerator(settings: TrainerSettings, backend: str) -> dict[str, Any]:
    """The Trainer's `accelerator` and `devices`. Lightning's own `auto` would take a GPU untried, and also mps."""
    name, devices = settings.accelerator, settings.devices
    if name not in ("auto", "cuda", "gpu") or not (cards := torch.cuda.device_count()):
        return {"accelerator": "cpu" if name == "auto" else name, "devices": devices}
    count = int(str(devices)) if str(devices).isdigit() else None  # otherwise they are listed, or are all there are
    if backend == "fused":
        cause = "physics.backend=fused runs on the CPU only"
    elif count and count > cards:
        cause = f"trainer.devices={count} is more than the GPUs in sight, {cards}"
    else:
        indices = list(range(cards)) if devices == "auto" else CUDAAccelerator.parse_devices(devices) or []
        if (fault := _fault(indices, settings.num_nodes)) is None:
            return {"accelerator": "cuda", "devices": devices}
        cause = f"the GPU cannot be used ({fault}). {advice_on_torch()}"
    require(name == "auto", f"trainer.accelerator={name}: {cause}; trainer.accelerator=cpu works without a GPU")
    warn(f"this runs on the CPU, because {cause}")
    return {"accelerator": "cpu", "devices": len(devices) if isinstance(devices, list) else count or 1}
