"""Solving a batch in as many parts as the device's memory needs. No drop's result depends on the parts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from ..drops.drops import Drops
from ..exceptions import is_out_of_memory, warn
from .driver import Driver
from .history import Snapshot
from .job import Job
from .outcome import Outcome, joined
from .sizing import drops_that_fit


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
