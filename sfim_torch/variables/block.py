"""A block: variables of one kind, which a solver steps together."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .places import Place

Tensors = Sequence[Tensor]


class Block:
    """The parameter `PARAMETER` of those `parts` of a model that register this class in their `BLOCKS`.

    Its values have two forms. The model holds real `tensors`, one for each of the `places`. The `view` is a single
    tensor [D, *shape], which goes by the `NAME` in `Variables`. By default it is one parameter without limits.

    Attributes:
        is_discrete: whether the hardware restricts its values to a set.
    """

    NAME: ClassVar[str]
    PARAMETER: ClassVar[str]
    IS_COMPLEX: ClassVar[bool] = False  # whether the view may be
    is_discrete = False

    def __init__(self, parts: Sequence[Any]) -> None:
        (part,) = parts
        self.places = [Place(part, self.PARAMETER)]
        self.shape = tuple(self.places[0].value.shape[1:])

    def conformed(self, view: Tensor) -> Tensor:
        """A caller's `view`, with any short form written out."""
        return view

    def split(self, view: Tensor, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
        """The tensors for a `view`, differentiably."""
        return [view.to(device, dtype)]

    def join(self, tensors: Tensors, zeros: Tensor) -> Tensor:
        """The view of `tensors`. It has as many rows as `zeros` [D, 1], which fill what no parameter holds."""
        return tensors[0].expand(len(zeros), *self.shape).clone()

    def clamped(self, tensors: Tensors) -> Tensors:
        """What the forward pass makes of `tensors`, with the true gradient; on a limit, that from inside."""
        return tensors

    def projected(self, tensors: Tensors, *, snap: bool) -> Tensors:
        """`tensors` moved inside their limits; with `snap`, also onto discrete values."""
        return self.clamped(tensors)

    def project_(self, tensors: Tensors, *, snap: bool) -> None:
        """`projected`, in place."""
        projected = self.projected(tensors, snap=snap)
        if projected is not tensors:
            for tensor, value in zip(tensors, projected, strict=True):
                tensor.copy_(value)

    def stored(self, tensors: Tensors) -> Tensors:
        """Projected `tensors` as a design holds them."""
        return tensors

    def silenced(self, tensors: Tensors, only: Tensor) -> Tensors:
        """`tensors` with values that make the rows outside the mask `only` cheap to compute."""
        return tensors

    def start(self, randoms: Sequence[np.random.Generator], like: Tensor) -> Tensor:
        """A view to start from, with one row or with a row from each generator."""
        return self.places[0].value.detach()[:1]

    def waits_with(self) -> str:
        """The block whose delay at the start of an ascent it shares."""
        return self.NAME

    def check_limits(self) -> None:
        """Refuse limits that would leave a solver nothing to do with them."""
