"""Refusing a job that cannot fit in memory, before it starts."""

from collections.abc import Mapping

import torch

from ..exceptions import require
from ..machine import usable_bytes
from ..settings.schema import TrainSettings
from ..solvers.job import Job
from ..solvers.sizing import candidate_bytes, rows_per_drop


def require_memory(needs: Mapping[str, float]) -> None:
    """`needs` holds bytes under the advice that would lower them; the advice for the largest is given."""
    total, usable = sum(needs.values()), usable_bytes()
    advice = max(needs, key=lambda key: needs[key])
    require(
        total <= usable,
        f"this job needs about {total / 1e9:.3g} GB and {usable / 1e9:.3g} GB is free; {advice}",
    )


def check_memory(settings: TrainSettings, job: Job, count: int, at_once: int, paths: int, device: str) -> None:
    """Estimate the host's peak for `count` drops, `at_once` at a time. The factors are measured, rounded up."""
    geometry, users = job.model.stack.geometry, job.model.users
    atoms, variables = geometry.atoms, geometry.layers * geometry.atoms
    real = job.model.transmitter.weights.element_size()
    unknowns, backend = job.model.stack.unknowns, settings.physics.backend
    tones, feeds = len(job.model.subcarrier_hz), users * geometry.antennas
    candidate = candidate_bytes(job.model, paths) * (device == "cpu")
    factors = unknowns**2 * (24 + 8 * torch.get_num_threads() if backend in ("auto", "fused") else 100)
    rayleigh = settings.fading.name == "rayleigh" and not settings.drops.file
    channel = 100 * users * (atoms if rayleigh else getattr(settings.fading, "paths", 0))
    iterations = getattr(job.solver, "iterations", None) or 1000 * getattr(job.solver, "effort", 1) ** 0.6
    smaller = "drops.batch_size" if at_once > 1 else "stack.nx, stack.nz, stack.layers, link.users or link.subcarriers"
    training = settings.training
    require_memory(
        {
            "lower drops.count": count * (60 * variables + channel + 80 * feeds),
            "lower drops.count or link.subcarriers": count * (tones - 1) * 80 * feeds,
            "lower drops.count or solver.iterations": count * iterations * 4 * real,
            f"lower {smaller}": at_once * rows_per_drop(job.solver) * candidate,
            "lower stack.nx, stack.nz or stack.layers, since the coupled model solves a dense system": factors,
            "lower stack.nx and stack.nz, since correlated fading needs an N × N matrix": 64 * atoms**2 * rayleigh,
            "lower training.batch_size or training.validation_drops": bool(job.shared)
            * max(training.batch_size, training.validation_drops)
            * (candidate + channel),
        }
    )
