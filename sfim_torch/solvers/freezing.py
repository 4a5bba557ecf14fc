"""Optimizing for discrete values: freeze the atoms nearest to one, and let the others make up for them."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..model.variables import Block
from .candidates import Candidates


class Freezer:
    """Holds a growing share of the variables in the discrete `blocks` on their allowed values."""

    def __init__(self, candidates: Candidates, blocks: Sequence[Block]) -> None:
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
                    frozen = (
                        distance <= distance.sort(1).values[:, count - 1 : count]
                    )  # kthvalue is not deterministic on CUDA
                    self._held.append((parameter, frozen, target))
        self.hold()

    @torch.no_grad()
    def hold(self) -> None:
        """Undo an optimizer's step on the frozen atoms."""
        for parameter, frozen, target in self._held:
            parameter.copy_(torch.where(frozen, target, parameter))
