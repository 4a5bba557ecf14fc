"""Refusing a job that cannot fit in memory, before it starts."""

from ..link.cost import Cost
from ..machine import require_memory
from ..settings.schema import TrainSettings
from ..solvers.job import Job
from ..solvers.sizing import rows_per_drop


def check_memory(settings: TrainSettings, job: Job, count: int, at_once: int, paths: int, device: str) -> None:
    """Estimate the host's peak for `count` drops, `at_once` at a time. The factors are measured, rounded up."""
    link = job.model.as_link()
    cost = Cost(link, paths)
    atoms = max(len(stack.geometry.outer_xz) for stack in link.stacks)
    candidate = cost.candidate_bytes() if device == "cpu" else 0
    rayleigh = settings.fading.name == "rayleigh" and not settings.drops.file
    channel_numbers = cost.explicit_numbers() if rayleigh else getattr(settings.fading, "paths", 0)
    iterations = getattr(job.solver, "iterations", None) or 1000 * getattr(job.solver, "effort", 1) ** 0.6
    needs = cost.design_needs(count, channel_numbers) | {
        "lower drops.count or solver.iterations": count * iterations * 4 * link.like.element_size(),
        cost.batch_advice(at_once): at_once * rows_per_drop(job.solver, job.model) * candidate,
        f"lower stack.nx, stack.nz or stack.layers, since {link.base.PROPAGATION.label} solves a dense system": (
            cost.workspace_bytes
        ),
    }
    if rayleigh:
        needs["lower stack.nx and stack.nz, since correlated fading needs an N × N matrix"] = 64 * atoms**2
    if job.shared:
        drops = max(settings.training.batch_size, settings.training.validation_drops)
        each = candidate + cost.channel_bytes(channel_numbers)
        needs["lower training.batch_size or training.validation_drops"] = drops * each
    require_memory(needs)
