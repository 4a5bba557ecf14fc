"""Other powers and beams for a candidate's phases and offsets, which no gradient would lead to."""

import torch
from torch import Tensor

from ...transfers import sent
from ..population import Scored, best_of, scored
from ..problem import Problem
from ..textbook.channel import Array
from ..textbook.measuring import measured
from ..textbook.proposals import proposals
from .plans import SETS
from .users import LinkUsers, SystemUsers, every_set


def _with_best_of(problem: Problem, leader: Scored, block: str, values: Tensor) -> Scored:
    """`values` has the same number of rows for each drop. The model itself rates them, so that none can do harm."""
    drops = len(leader.scores)
    copies = type(leader.population)(*(x.repeat_interleave(len(values) // drops, 0) for x in leader.population))
    return best_of([leader, scored(problem, problem.project(copies._replace(**{block: values}), snap=False))], drops)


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
