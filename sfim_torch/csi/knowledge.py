"""From the true drops to those that the solver is given, and the solver's work on them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..drops.drops import Drops
from ..exceptions import about, require, warn
from ..operators.receiver import DigitalReceiver
from ..solvers.history import Outcome, Stop
from ..solvers.job import Job
from .mobility import Mobility
from .pilots import Pilots


class Knowledge(NamedTuple):
    """The `drops` for which the phases and powers are chosen, and those `for_shape` if the offsets have others."""

    drops: Drops
    for_shape: Drops | None = None

    def take(self, rows: Sequence[int] | slice) -> "Knowledge":
        return Knowledge(self.drops[rows], None if self.for_shape is None else self.for_shape[rows])


def check_acquiring(job: Job, drops: Drops, pilots: Pilots | None, mobility: Mobility | None) -> None:
    """Refuse, before any work, knowledge of the true `drops` that cannot be simulated."""
    if mobility:
        mobility.check_drops(drops)
    if pilots:
        pilots.check_drops(drops)
        require(not job.shared, "pilots do not go with shared: the codebook sets the phases and the shape of each slot")
        require(
            not job.impairments,
            "pilots do not go with errors.*: they are simulated on exact hardware, and make their own channel errors",
        )


def check_job(
    job: Job, drops: Drops, pilots: Pilots | None, mobility: Mobility | None, warm_drops: Drops | None
) -> None:
    """Also refuse a design that cannot be made from that knowledge. `warm_drops` are those of a warm start."""
    if pilots:
        pilots.check_model(job.model)
    check_acquiring(job, drops, pilots, mobility)
    if warm_drops is not None and warm_drops.overlaps(drops):
        warn(
            "the warm start holds some of the true drops. If it was optimized for them, it tells the solver more than "
            "the base station knows, and the rates are too high"
        )
    if isinstance(job.model.as_link().receiver, DigitalReceiver):
        warn(
            "the digital receiver is taken to know the true channel through the finished stack; only the layers, "
            "powers and precoders are chosen for the estimates"
        )


def acquired(
    job: Job, drops: Drops, pilots: Pilots | None, mobility: Mobility | None, *, designs: bool = True
) -> tuple[Knowledge, Tensor | None]:
    """What the base station knows of the true `drops`, and the last pilots that it received."""

    def known(delay_ms: float | None, *, earlier: bool) -> tuple[Drops, Tensor | None]:
        then = mobility.earlier(drops, job.model.stack.geometry, delay_ms, seed=job.seed) if mobility else drops
        if pilots is None:
            return then, None
        received = pilots.receive(then, earlier=earlier)
        estimates = pilots.estimate(received)
        if designs:
            with about("the result of pilots.estimator"):
                job.model.check_drops(estimates)
        return estimates, received

    latest, received = known(None, earlier=False)
    chooses_shape = designs and "offsets" in job.model.blocks() and "offsets" in job.per_drop
    if mobility and mobility.has_slow_shape and chooses_shape:
        return Knowledge(latest, known(mobility.shape_delay_ms, earlier=True)[0]), received
    return Knowledge(latest), received


def solved_on(
    knowledge: Knowledge, job: Job, indices: Sequence[int], solve: Callable[[Job, Drops, Sequence[int]], Outcome]
) -> Outcome:
    """`solve` for the drops with these `indices`. A slow shape comes from a whole design for its own, older drops."""
    if knowledge.for_shape is None:
        return solve(job, knowledge.drops, indices)
    first = solve(job, knowledge.for_shape, indices)
    with_shape = replace(job, shared=(*job.shared, "offsets"), common=None, warm=first.variables)
    second = solve(with_shape, knowledge.drops, range(len(indices)))
    stop = torch.where(first.stop == Stop.NON_FINITE, first.stop, second.stop)
    return second._replace(stop=stop, iterations=first.iterations + second.iterations)
