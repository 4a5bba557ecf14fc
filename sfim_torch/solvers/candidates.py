"""Variables as parameters that torch optimizers can step."""

from collections.abc import Collection
from functools import partial

import torch
from torch import Tensor, nn

from ..model.downlink import Downlink
from ..model.holding import Holding
from ..model.variables import Block, Variables, by_row


class Candidates:
    """A solver's own copy of some variables. The model's parameters are never touched.

    Attributes:
        blocks: real parameters, grouped and shaped as those of `Downlink.blocks`, with a row for each candidate.
            Only those of the `free` blocks take a gradient.
    """

    @torch.no_grad()
    def __init__(self, model: Downlink, variables: Variables, free: Collection[Block], projected: bool) -> None:
        self._model, self._mechanics = model, model.stack.mechanics
        blocks = model.split(variables, model.transmitter.weights.dtype)
        self.blocks = {
            block: [
                nn.Parameter(x.detach().clone(memory_format=torch.contiguous_format), block in free) for x in values
            ]
            for block, values in (model.clamped(blocks) if projected else blocks).items()
        }
        self._parameters = [parameter for block in free for parameter in self.blocks[block]]
        self._hold = partial(model.holding, within_limits=projected)
        self._held = self._hold(self.blocks) if projected else None

    def __len__(self) -> int:
        return self.blocks["power"][0].shape[0]

    def __repr__(self) -> str:
        return f"Candidates(rows={len(self)})"

    def parameters(self) -> list[nn.Parameter]:
        """Those of the free blocks."""
        return list(self._parameters)

    def held(self, only: Tensor | None = None) -> Holding:
        """The context in which they stand in for the model's parameters, with no power outside the mask `only`."""
        if only is None:
            return self._held or self._hold(self.blocks)
        weights = self.blocks["power"][0]
        return self._hold({**self.blocks, "power": [weights * by_row(only, weights)]})

    def zero_grad(self) -> None:
        for parameter in self._parameters:
            parameter.grad = None

    @torch.no_grad()
    def variables(self) -> Variables:
        """A copy of their present values."""
        return self._model.join(self.blocks)

    @torch.no_grad()
    def projected(self, block: Block, *, snap: bool = False) -> list[Tensor]:
        return self._model.projected(block, self.blocks[block], snap=snap)

    @torch.no_grad()
    def project_(self, *blocks: Block, snap: bool = False) -> None:
        """Move `blocks`, by default all, inside their limits; with `snap`, also onto discrete values."""
        for block in blocks or self.blocks:
            if block == "offsets":  # the one that every step projects
                self._mechanics.project_(self.blocks[block], snap=snap)
                continue
            for parameter, value in zip(self.blocks[block], self.projected(block, snap=snap), strict=True):
                parameter.copy_(value)
