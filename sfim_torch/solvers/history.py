"""What a solver reached in each iteration, and what solving a batch of drops leaves."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..objectives import SUM_RATE, Headline
from ..passes import PassResult
from ..variables.view import Variables
from .goal import Goal, ranked, rates_in


class Snapshot(NamedTuple):
    """Each drop's leading candidate in one iteration.

    Attributes:
        rates: [D, K]; [D, 0] for a model without rates.
        power_w: gives the powers [D, K]; [D, 0] for a model without them.
        objectives: [D, 2], its objective and that of the drop's best candidate so far; [D, 0] for the sum rate.
    """

    rates: Tensor
    power_w: Callable[[], Tensor]
    objectives: Tensor
    headline: Headline

    def shown(self) -> Tensor:
        """[D]: the figure that `headline` describes."""
        return self.rates.sum(1) if self.headline is SUM_RATE else self.headline.sign * self.objectives[:, 0]


def _power_w(result: PassResult, rows: Tensor | slice, rates: Tensor) -> Tensor:
    power = result["power_w"][rows].detach() if "power_w" in result.quantities else None
    return power if power is not None and power.shape == rates.shape else rates[:, :0]


class History:
    """The `sum_rates` and `objectives` of the snapshots of `drops` drops, one for each iteration."""

    def __init__(self, goal: Goal, drops: int) -> None:
        self._goal = goal
        self._drops = drops
        self._headline = goal.objective.DECLARED.headline
        self.sum_rates: list[Tensor] = []
        self.objectives: list[Tensor] = []
        self._best_scores: Tensor | None = None

    def add(self, result: PassResult) -> Snapshot:
        """Of a drop's several rows, the one with the highest score leads; for the sum rate, that with the highest."""
        rates = rates_in(result)
        if self._headline is SUM_RATE:
            values = result.rates().sum(1)
            scores = values
        else:
            values = self._goal.bare(result)
            scores = self._goal.score([result]) if self._goal.floors else ranked(values)
        rates = values[:, None][:, :0] if rates is None else rates.detach()
        rows: Tensor | slice = slice(None)
        if (copies := len(scores) // self._drops) > 1:
            scores, leaders = scores.view(-1, copies).max(1)
            rows = leaders + torch.arange(0, len(values), copies, device=leaders.device)
            rates = rates[rows]
            values = values[rows]
        if self._headline is SUM_RATE:
            self.objectives.append(self.objectives[-1] if self.objectives else rates[:, :0])
            self.sum_rates.append(values)
        else:
            self.objectives.append(self._with_best(values.detach(), scores))
            self.sum_rates.append(rates.sum(1) if rates.shape[1] else values.detach())
        return Snapshot(rates, partial(_power_w, result, rows, rates), self.objectives[-1], self._headline)

    def _with_best(self, values: Tensor, scores: Tensor) -> Tensor:
        best = values
        if self._best_scores is not None:
            best = torch.where(scores >= self._best_scores, values, self.objectives[-1][:, 1])
            scores = torch.maximum(scores, self._best_scores)
        self._best_scores = scores
        return torch.stack([values, best], 1)


class Stop(IntEnum):
    """Why a drop stopped. The numbers are stored in design files."""

    ITERATION_LIMIT = 0
    CONVERGED = 1
    FIXED = 2
    NON_FINITE = 3


class Outcome(NamedTuple):
    """A solved batch, on the CPU.

    Attributes:
        history: [D, T + 1], each drop's sum rate after 0 to T iterations.
        objectives: [D, T + 1, 2 or 0], likewise those of a `Snapshot`.
    """

    variables: Variables
    stop: Tensor
    iterations: Tensor
    history: Tensor
    objectives: Tensor

    def take(self, rows: Tensor) -> "Outcome":
        return Outcome(self.variables.take(rows), *(values[rows] for values in self[1:]))

    def curves(self, headline: Headline) -> dict[str, Tensor]:
        """The content of history.npz: [D, T + 1] each, with the objective first."""
        curves = {}
        if self.objectives.shape[2]:
            latest, best = self.objectives.unbind(2)
            best = torch.cat([best[:, :-1], latest[:, -1:]], 1)  # the last entry is the design that is kept
            curves = {headline.name: headline.sign * latest, f"best_{headline.name}": headline.sign * best}
            curves["objective"] = latest
        return curves | {"sum_rate": self.history}


def _joined_histories(histories: Sequence[Tensor]) -> Tensor:
    """One that ended early holds its last value."""
    length = max(history.shape[1] for history in histories)
    steps = torch.arange(length, device="cpu")
    return torch.cat([history[:, steps.clamp(max=history.shape[1] - 1)] for history in histories])


def joined(outcomes: Sequence[Outcome]) -> Outcome:
    """One outcome from several. The objectives are NaN for a batch of an earlier release, which did not keep them."""
    variables, stops, iterations, histories, objectives = zip(*outcomes, strict=True)
    blocks = type(variables[0])(*(torch.cat(block) for block in zip(*variables, strict=True)))
    columns = max(each.shape[2] for each in objectives)
    filled = [each if each.shape[2] else each.new_full((*each.shape[:2], columns), torch.nan) for each in objectives]
    history = _joined_histories(histories)
    return Outcome(blocks, torch.cat(stops), torch.cat(iterations), history, _joined_histories(filled))
