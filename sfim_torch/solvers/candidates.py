"""Variables as parameters that torch optimizers can step, and the freezing of discrete ones."""

import math
from collections.abc import Collection, Sequence

import torch
from torch import Tensor, nn

from ..variables.places import Holding
from ..variables.space import Space
from ..variables.view import Variables


class Candidates:
    """A solver's own copy of some variables. The model's parameters are never touched.

    Attributes:
        blocks: real parameters, grouped and shaped as the model's, with a row for each candidate.
            Only those of the `free` blocks take a gradient.
    """

    @torch.no_grad()
    def __init__(self, space: Space, variables: Variables, free: Collection[str], projected: bool) -> None:
        values = space.split(variables, space.like.dtype)
        self.blocks = {
            block: [nn.Parameter(x.detach().clone(memory_format=torch.contiguous_format), block in free) for x in group]
            for block, group in (space.clamped(values) if projected else values).items()
        }
        self._rows = max(map(len, variables))
        self._space = space
        self._projected = projected
        self._parameters = [parameter for block in free for parameter in self.blocks[block]]
        self._held = space.holding(self.blocks, clamp=False) if projected else None

    def __len__(self) -> int:
        return self._rows

    def __repr__(self) -> str:
        return f"Candidates(rows={len(self)})"

    def parameters(self) -> list[nn.Parameter]:
        """Those of the free blocks."""
        return list(self._parameters)

    def held(self, only: Tensor | None = None) -> Holding:
        """The context in which they stand in for the model's parameters, with no power outside the mask `only`."""
        if only is None:
            return self._held or self._space.holding(self.blocks)
        return self._space.holding(self._space.silenced(self.blocks, only), clamp=not self._projected)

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
    def projected(self, block: str, *, snap: bool = False) -> Sequence[Tensor]:
        return self._space.blocks[block].projected(self.blocks[block], snap=snap)

    @torch.no_grad()
    def project_(self, *blocks: str, snap: bool = False) -> None:
        """Move `blocks`, by default all, inside their limits; with `snap`, also onto discrete values."""
        for block in blocks or self.blocks:
            self._space.blocks[block].project_(self.blocks[block], snap=snap)


class Freezer:
    """Holds a growing share of the variables in the discrete `blocks` on allowed values; the rest adapt to them."""

    def __init__(self, candidates: Candidates, blocks: Sequence[str]) -> None:
        self._candidates = candidates
        self._blocks = blocks
        self._held: list[tuple[nn.Parameter, Tensor, Tensor]] = []
        self._complete = False

    def __bool__(self) -> bool:
        return bool(self._blocks)

    @torch.no_grad()
    def grow(self, share: float) -> None:
        """Freeze the nearest `share` of each layer. Frozen atoms are at distance 0, so they stay frozen."""
        if self._complete or share <= 0:
            return
        self._complete = share >= 1
        self._held = []
        for block in self._blocks:
            targets = self._candidates.projected(block, snap=True)
            for parameter, target in zip(self._candidates.blocks[block], targets, strict=True):
                if count := math.floor(min(share, 1) * parameter.shape[1]):
                    distance = (parameter - target).abs()
                    farthest = distance.sort(1).values[:, count - 1 : count]  # kthvalue is not deterministic on CUDA
                    self._held.append((parameter, distance <= farthest, target))
        self.hold()

    @torch.no_grad()
    def hold(self) -> None:
        """Undo an optimizer's step on the frozen atoms."""
        for parameter, frozen, target in self._held:
            parameter.copy_(torch.where(frozen, target, parameter))
