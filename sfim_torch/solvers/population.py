"""Several candidates for each drop, stored drop by drop in one `Variables`."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..variables.view import Variables
from .problem import Problem


class Scored(NamedTuple):
    population: Variables
    scores: Tensor


def scored(problem: Problem, population: Variables) -> Scored:
    """Each candidate takes the powers that just meet the floors, if its score is then no lower."""
    scores = problem.score(population)
    trimmed = problem.with_least_power(population)
    if trimmed is population:
        return Scored(population, scores)
    new_scores = problem.score(trimmed)
    return Scored(population.replaced(new_scores >= scores, trimmed), torch.maximum(scores, new_scores))


def interleave(groups: Sequence[Variables], drops: int) -> Variables:
    """One population from several, each with any number of candidates for each of `drops` drops."""
    tables = [torch.cat([part.unflatten(0, (drops, -1)) for part in parts], 1) for parts in zip(*groups, strict=True)]
    return type(groups[0])(*(table.flatten(0, 1) for table in tables))


def fittest(population: Variables, scores: Tensor, drops: int, keep: int) -> Scored:
    """The `keep` best candidates of each drop, best first and ties to the earlier, with their scores."""
    table = scores.view(drops, -1)
    order = table.argsort(dim=1, descending=True, stable=True)[:, :keep]
    rows = (order + torch.arange(0, len(scores), table.shape[1], device=order.device)[:, None]).flatten()
    return Scored(population.take(rows), scores[rows])


def best_of(groups: Sequence[Scored], drops: int, keep: int = 1) -> Scored:
    """`fittest` over several scored populations."""
    scores = torch.cat([score.view(drops, -1) for _, score in groups], 1).flatten()
    return fittest(interleave([population for population, _ in groups], drops), scores, drops, keep)


def no_worse_than(start: Variables, problem: Problem, result: Variables) -> Variables:
    """Each drop's `result`, or its warm `start` where that scores higher."""
    return best_of([scored(problem, result), scored(problem, start)], len(problem.drops)).population


def without_last(population: Variables, drops: int) -> tuple[Variables, Variables]:
    """`population` less each drop's last candidate, and those candidates."""
    tables = [block.unflatten(0, (drops, -1)) for block in population]
    others = type(population)(*(table[:, :-1].flatten(0, 1) for table in tables))
    return others, type(population)(*(table[:, -1] for table in tables))
