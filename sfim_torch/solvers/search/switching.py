"""Other powers and beams for a candidate's phases and offsets, which no gradient would lead to."""

import torch
from torch import Tensor

from ...transfers import sent
from ..population import Scored, interleave, scored
from ..problem import Problem
from ..textbook.channel import Array
from ..textbook.measuring import measured
from ..textbook.proposals import proposals
from .plans import SETS
from .users import LinkUsers, SystemUsers, every_set

_SAME_SCORE = 1e-6


def _with_best_of(problem: Problem, leader: Scored, block: str, values: Tensor) -> Scored:
    """`values` has the same number of rows for each drop. The model itself rates them, so that none can do harm."""
    drops = len(leader.scores)
    copies = type(leader.population)(*(x.repeat_interleave(len(values) // drops, 0) for x in leader.population))
    tried = scored(problem, problem.project(copies._replace(**{block: values}), snap=False))
    scores = torch.cat([leader.scores[:, None], tried.scores.view(drops, -1)], 1)
    # Several may be the same design. The earliest then wins, so that rounding does not choose among them.
    handicaps = _SAME_SCORE * scores.abs().nan_to_num(0, 0) * torch.arange(scores.shape[1], device=scores.device)
    rows = (scores - handicaps).argmax(1) + torch.arange(0, scores.numel(), scores.shape[1], device=scores.device)
    return Scored(interleave([leader.population, tried.population], drops).take(rows), scores.flatten()[rows])


@torch.no_grad()
def with_textbook_power(
    problem: Problem, leader: Scored, *, iterates: bool = True, span: Array | None = None
) -> Scored:
    """A link's `leader`, one row for each drop, with the textbook's powers and beams wherever those score higher."""
    power = leader.population.power
    link = measured(problem, leader.population, span)
    serves_all = problem.objective.serves_all
    beams = proposals(link.channel, link.beams_in(power), SETS, serves_all=serves_all, iterates=iterates)
    if not problem.model.transmitter.is_digital:
        beams = abs(beams)
    return _with_best_of(problem, leader, LinkUsers.block, link.power_for(beams, power))


@torch.no_grad()
def with_best_set(problem: Problem, leader: Scored, users: SystemUsers) -> Scored:
    """A system's `leader`, with each set of its users wherever that scores higher. It needs few users."""
    if 2**users.streams - 1 > SETS or problem.objective.serves_all:
        return leader
    sets = sent(every_set(users.streams), leader.scores, torch.bool)
    own = getattr(leader.population, users.block)
    values = users.serving(own.repeat_interleave(len(sets), 0), sets.repeat(len(own), 1))
    return _with_best_of(problem, leader, users.block, values)
