"""What solving a batch of drops leaves."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.variables import Variables


class Stop(IntEnum):
    """Why a drop stopped. The numbers are stored in design files."""

    ITERATION_LIMIT = 0
    CONVERGED = 1
    FIXED = 2
    NON_FINITE = 3


class Outcome(NamedTuple):
    """A solved batch, on the CPU. `history` [D, T + 1] is each drop's sum rate after 0 to T iterations."""

    variables: Variables
    stop: Tensor
    iterations: Tensor
    history: Tensor

    def take(self, rows: Tensor) -> "Outcome":
        return Outcome(self.variables.take(rows), self.stop[rows], self.iterations[rows], self.history[rows])


def joined(outcomes: Sequence[Outcome]) -> Outcome:
    """One outcome from several; a history that ended early holds its last value."""
    length = max(outcome.history.shape[1] for outcome in outcomes)
    variables, stops, iterations, histories = zip(*outcomes, strict=True)
    padded = [torch.cat([h, h[:, -1:].expand(-1, length - h.shape[1])], 1) for h in histories]
    blocks = Variables(*(torch.cat(block) for block in zip(*variables, strict=True)))
    return Outcome(blocks, torch.cat(stops), torch.cat(iterations), torch.cat(padded))
