"""What a solver reached in each iteration."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.reception import Reception
from ..objectives import SUM_RATE, Headline, headline_of
from .goal import Goal


class Snapshot(NamedTuple):
    """Each drop's leading candidate in one iteration.

    Attributes:
        rates: [D, K].
        power_w: gives the powers [D, K].
        objectives: [D, 2], its objective and that of the drop's best candidate so far; [D, 0] for the sum rate.
    """

    rates: Tensor
    power_w: Callable[[], Tensor]
    objectives: Tensor
    headline: Headline

    def shown(self) -> Tensor:
        """[D]: the figure that `headline` describes."""
        return self.rates.sum(1) if self.headline is SUM_RATE else self.headline.sign * self.objectives[:, 0]


class History:
    """The `sum_rates` and `objectives` of the snapshots of `drops` drops, one for each iteration."""

    def __init__(self, goal: Goal, drops: int) -> None:
        self._goal = goal
        self._drops = drops
        self._headline = headline_of(goal.objective)
        self.sum_rates: list[Tensor] = []
        self.objectives: list[Tensor] = []
        self._best_scores: Tensor | None = None

    def add(self, reception: Reception) -> Snapshot:
        """Of a drop's several rows, the one with the highest score leads; for the sum rate, that with the highest."""
        rates = reception.rates().detach()
        plain = self._headline is SUM_RATE
        totals = rates.sum(1)
        copies = len(rates) // self._drops
        scores = totals if plain else self._goal.score([reception])
        rows: Tensor | slice = slice(None)
        if copies > 1:
            scores, leaders = scores.view(-1, copies).max(1)
            rows = leaders + torch.arange(0, len(rates), copies, device=leaders.device)
            rates = rates[rows]
            totals = totals[rows]
        objectives = rates[:, :0] if plain else self._with_best(self._goal.bare(reception)[rows].detach(), scores)
        self.sum_rates.append(totals)
        self.objectives.append(objectives)
        return Snapshot(rates, lambda: reception.power_w[rows], objectives, self._headline)

    def _with_best(self, values: Tensor, scores: Tensor) -> Tensor:
        best = values
        if self._best_scores is not None:
            best = torch.where(scores >= self._best_scores, values, self.objectives[-1][:, 1])
            scores = torch.maximum(scores, self._best_scores)
        self._best_scores = scores
        return torch.stack([values, best], 1)
