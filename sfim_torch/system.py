"""The base class of a user's own system."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from .exceptions import SfimError
from .variables.places import replace_values


class System(nn.Module):
    """Any module that is built from stacks. It gets the solvers, the run folder and the figures.

    Its stacks may be anywhere in it. Every other parameter is *its own*, and is optimized too, unless it has
    `requires_grad=False`. The first axis of an own parameter is the drops, or has length 1. Only `forward` is needed.

    The solvers start an own parameter, real or complex, from its value, and take steps in proportion to its size. They
    start each stack afresh unless there is a `warm_start`, keep it within its own hardware's limits, and optimize it
    even if it is frozen.

    Attributes:
        floors: the least values that some of its quantities must reach, by their names. The solvers suit a quantity
            in dB or bit/s/Hz.
    """

    floors: Mapping[str, float] = {}

    def forward(self, data: Any) -> dict[str, Tensor]:
        """Its quantities by name, each [D, ...]. Row d may depend only on row d of `data` and of the parameters.

        `data` is a `Drops`, a tensor, or a tuple or dict of them, each with the D drops first. Without an objective,
        the solvers maximize the quantity `value` [D] if there is one, and otherwise the sum of `rates` [D, K].

        The data keep their own precision, so cast them to that of the parameters, which `trainer.precision` sets.
        """
        raise SfimError(f"{type(self).__name__} needs a method forward(self, data) that returns its quantities")

    def sample(self, count: int, seed: int) -> Any:
        """The `data` of `count` drops, which must follow from `seed`. The commands need it."""
        raise SfimError(f"{type(self).__name__} needs a method sample(self, count, seed) that returns its data")

    def project_(self) -> None:
        """Move its own parameters inside their limits, in place and row by row. Each stack has its own `project_`.

        It may not change a stack.
        """

    def switch_off_(self, users: Tensor) -> None:
        """Change its own parameters, in place, so that the `users` in the mask [D, K] get no power.

        `search` then tries sets of users. It is not needed if a parameter has an axis for the users, and a user's
        rate is 0 where that user's entries are 0, or −20 as for a logit.
        """

    def double(self) -> Self:
        """Unlike torch's, it converts complex parameters and buffers too."""
        return self._apply(lambda tensor: in_precision(tensor, torch.float64))

    def float(self) -> Self:
        """As `double`."""
        return self._apply(lambda tensor: in_precision(tensor, torch.float32))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any, **options: Any) -> None:
        """Its parameters take their number of drops from what is loaded, as a stack's do."""
        for name, own in self.named_parameters():
            given = state_dict.get(prefix + name)
            if isinstance(given, Tensor) and given.shape != own.shape and given.shape[1:] == own.shape[1:]:
                replace_values(own, given.to(own))
        super()._load_from_state_dict(state_dict, prefix, *arguments, **options)


def in_precision(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """A real or complex `tensor` in the precision of the real `dtype`. Whole numbers stay as they are."""
    if tensor.is_complex():
        return tensor.to(dtype.to_complex())
    return tensor.to(dtype) if tensor.is_floating_point() else tensor
