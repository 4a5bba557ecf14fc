"""The gradient of an ascent's step as a CUDA graph, and when that is known to be right."""

from typing import Self

import torch
from torch import Tensor

from ..graphs import Graph
from ..model.reception import Reception, easing_factors
from ..objectives import ProportionalFair, SumRate
from ..shortcuts import has_global_step_hooks, is_stock
from .candidates import Candidates
from .problem import Problem

_LEAST_STEPS = 8  # fewer would not pay for the recording
_OBJECTIVES = (SumRate, ProportionalFair)  # they take only the rates, and the same formula in every step


class GraphedGradient:
    """A pass and its backward pass, which leaves the objective's gradient in the `candidates`.

    The `Reception` and those gradients are good until the next call, which overwrites them.
    """

    @classmethod
    def of(cls, problem: Problem, candidates: Candidates, steps: int) -> Self | None:
        """For an ascent of that many `steps`; None unless each is known to launch the same kernels."""
        if steps < _LEAST_STEPS or not problem.space.like.is_cuda or torch.version.hip:
            return None
        if problem.calls_user or has_global_step_hooks() or torch.is_anomaly_enabled():
            return None
        objective = problem.goal.objective
        if type(objective) not in _OBJECTIVES or not is_stock(objective) or problem.goal.floors or problem.errors:
            return None
        if not (is_stock(problem.model) and problem.model.as_link().is_repeatable()):
            return None
        return cls(problem, candidates)

    def __init__(self, problem: Problem, candidates: Candidates) -> None:
        self._problem = problem
        self._candidates = candidates
        self._graph: Graph[Reception] = Graph(problem.space.like, count=2)

    def __call__(self, easing_db: float | None, backoff_db: float) -> Reception:
        """The arguments are those of `Reception.rates`."""
        return self._graph(self._differentiate, easing_factors(easing_db, backoff_db))

    def _differentiate(self, noise: Tensor, easing: Tensor) -> Reception:
        reception = self._problem.observe(self._candidates)
        merit = self._problem.goal.objective.value(reception.eased_rates(noise, easing))
        self._problem.differentiate(merit, self._candidates)
        reception.rates()  # it keeps them for the history, so they must be part of the graph
        return reception
