"""Variables as parameters that torch optimizers can step."""

from collections.abc import Collection

import torch
from torch import Tensor, nn

from ..model.places import Holding
from ..model.space import Space
from ..model.variables import Block, Blocks, Variables, by_row


class Candidates:
    """A solver's own copy of some variables. The model's parameters are never touched.

    Attributes:
        blocks: real parameters, grouped and shaped as the model's, with a row for each candidate.
            Only those of the `free` blocks take a gradient.
    """

    @torch.no_grad()
    def __init__(self, space: Space, variables: Variables, free: Collection[Block], projected: bool) -> None:
        values = space.split(variables, space.like.dtype)
        self.blocks = {
            block: [nn.Parameter(x.detach().clone(memory_format=torch.contiguous_format), block in free) for x in group]
            for block, group in (space.clamped(values) if projected else values).items()
        }
        self._space = space
        self._projected = projected
        self._parameters = [parameter for block in free for parameter in self.blocks[block]]
        self._held = space.holding(self.blocks, clamp=False) if projected else None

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
            return self._held or self._space.holding(self.blocks)
        weights = self.blocks["power"][0]
        blocks: Blocks = {**self.blocks, "power": [weights * by_row(only, weights)]}
        return self._space.holding(blocks, clamp=not self._projected)

    def zero_grad(self) -> None:
        for parameter in self._parameters:
            parameter.grad = None

    def complete_grads(self) -> None:
        """Give a gradient of 0 to the parameters that a pass did not use, as when a hook ignores a layer."""
        for parameter in self._parameters:
            if parameter.grad is None:
                parameter.grad = torch.zeros_like(parameter)

    @torch.no_grad()
    def variables(self) -> Variables:
        """A copy of their present values."""
        return self._space.join(self.blocks)

    @torch.no_grad()
    def projected(self, block: Block, *, snap: bool = False) -> list[Tensor]:
        return self._space.projected(block, self.blocks[block], snap=snap)

    @torch.no_grad()
    def project_(self, *blocks: Block, snap: bool = False) -> None:
        """Move `blocks`, by default all, inside their limits; with `snap`, also onto discrete values."""
        for block in blocks or self.blocks:
            self._space.project_(block, self.blocks[block], snap=snap)
