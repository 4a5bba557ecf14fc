"""Who carries out a solver's steps: plain PyTorch, or Lightning.

Solvers own their variables. They step `Candidates` with one optimizer for each block, through a `Driver`, which is
Lightning's under `sfim-train` and plain PyTorch under `optimize`. Lightning wants its optimizers in advance, so it gets
one place for each block, which the solver's present optimizer takes. Lightning's hooks are skipped if no callback or
profiler would hear them, but its steps are still counted, so that `global_step` is the same either way.
"""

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
