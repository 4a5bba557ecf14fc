"""Solving a batch in as many parts as the device's memory needs. No drop's result depends on the parts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch

from ..drops.drops import Drops
from ..exceptions import is_out_of_memory, warn
from ..link.cost import Cost
from ..link.module import LinkModule
from .history import Driver, Outcome, Snapshot, joined
from .job import Job
from .problem import Solver

_WORKSPACE_BYTES = 2**30  # for the temporaries of one piece of the `batched` backend
_USED_SHARE = 0.8


def free_bytes(device: torch.device) -> int | None:
    """What a GPU has left, with what torch holds there for reuse; None for other devices."""
    if device.type != "cuda":
        return None
    return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)


def drops_that_fit(model: LinkModule, solver: Solver, paths: int) -> int | None:
    """How many the model's GPU has room for now; None on other devices."""
    link = model.as_link()
    if (free := free_bytes(link.like.device)) is None:
        return None
    each = rows_per_drop(solver, model) * Cost(link, paths).candidate_bytes()
    return max(1, int(_USED_SHARE * (free - _WORKSPACE_BYTES)) // each)


def rows_per_drop(solver: Solver, model: LinkModule) -> int:
    """The most candidates that `solver` holds for a drop at a time, if it says so."""
    rows = getattr(solver, "rows_per_drop", 1)
    return rows(model.as_space()) if callable(rows) else rows


def solve_in_parts(job: Job, drops: Drops, indices: Sequence[int], driver: Driver) -> Outcome:
    """`job.solve`, on as many drops at a time as should fit, and on half as many whenever they do not."""
    size = min(len(drops), drops_that_fit(job.model, job.solver, drops.paths) or len(drops))
    done = 0
    outcomes: list[Outcome] = []

    def watch(first: int, count: int, progress: float, snapshot: Snapshot) -> None:
        driver.watch((first + progress * count) / len(drops), snapshot)

    while count := min(size, len(drops) - done):
        rows = slice(done, done + count)
        try:
            outcomes.append(job.solve(drops[rows], indices[rows], replace(driver, watch=partial(watch, done, count))))
            done += count
        except (MemoryError, RuntimeError) as error:
            if count == 1 or not is_out_of_memory(error):
                raise
            size = count // 2
            warn(f"{count} drops at a time ran out of memory, so they are solved {size} at a time")
    return joined(outcomes)
