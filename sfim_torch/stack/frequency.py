"""The frequency at which layers and stacks work during a call."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

from ..exceptions import SfimError

_RATIO: ContextVar[float | None] = ContextVar("frequency_ratio", default=None)
_backward_pass_id = vars(torch)["_C"]._current_graph_task_id  # noqa: SLF001


def current_frequency_ratio() -> float:
    """The frequency in hand over the carrier."""
    return _RATIO.get() or 1.0


@contextmanager
def at_frequency(ratio: float) -> Iterator[None]:
    """A context in which they work at this multiple of the carrier. All lengths stay in the carrier's wavelengths."""
    token = _RATIO.set(ratio)
    try:
        yield
    finally:
        _RATIO.reset(token)


class RecomputationGuard:
    """Activation checkpointing calls a layer again in the backward pass, when `at_frequency` or a `Holding` has ended.

    That would give a wrong gradient, so it is refused.
    """

    def __init__(self) -> None:
        self._in_last_call: set[str] = set()
        self._in_any_graph: set[str] = set()

    def note_call(self, is_held: bool) -> None:
        contexts = {"the variables that stood in for its parameters"} if is_held else set()
        if _RATIO.get() is not None:
            contexts.add("its tone's frequency")
        if _backward_pass_id() == -1:
            self._in_last_call = contexts  # a reentrant checkpoint makes its first call without a graph
            if torch.is_grad_enabled():
                self._in_any_graph |= contexts
        elif lost := (self._in_last_call | self._in_any_graph) - contexts:
            raise SfimError(
                f"a layer is computed again in the backward pass, as by torch.utils.checkpoint, and no longer has "
                f"{max(lost)}. Remove the checkpoint, or put it around the whole call of the model"
            )
