"""What solving a batch of drops leaves."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.variables import Variables
from ..objectives import Headline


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
    return torch.cat(
        [history[:, torch.arange(length, device="cpu").clamp(max=history.shape[1] - 1)] for history in histories]
    )


def joined(outcomes: Sequence[Outcome]) -> Outcome:
    """One outcome from several. The objectives are NaN for a batch of an earlier release, which did not keep them."""
    variables, stops, iterations, histories, objectives = zip(*outcomes, strict=True)
    blocks = Variables(*(torch.cat(block) for block in zip(*variables, strict=True)))
    columns = max(each.shape[2] for each in objectives)
    filled = [each if each.shape[2] else each.new_full((*each.shape[:2], columns), torch.nan) for each in objectives]
    return Outcome(
        blocks, torch.cat(stops), torch.cat(iterations), _joined_histories(histories), _joined_histories(filled)
    )
