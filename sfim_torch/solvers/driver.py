"""Who carries out a solver's steps: plain PyTorch, or Lightning."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .history import Snapshot


@dataclass(frozen=True)
class Driver:
    """How a solver differentiates, steps and reports. Lightning's module puts its own hooks here.

    `watch` gets the share of the work that is done, and a `Snapshot`.
    `calls_user` says that `backward` or `step` runs a user's callback, which could change the model.
    """

    backward: Callable[[Tensor], Any] = Tensor.backward
    step: Callable[..., Any] = lambda block, optimizer, **arguments: optimizer.step(**arguments)
    watch: Callable[[float, Snapshot], Any] = lambda progress, snapshot: None
    calls_user: bool = False
