"""Activation checkpointing calls a module again in the backward pass, when a link's contexts have ended."""

import torch

from ..exceptions import SfimError

_backward_pass_id = vars(torch)["_C"]._current_graph_task_id  # noqa: SLF001


class RecomputationGuard:
    """Refuses to repeat a call outside the context that it was made in, which would give a wrong gradient."""

    def __init__(self, context: str) -> None:
        self._context = context
        self._in_last_call = False
        self._in_any_graph = False

    def note_call(self, in_context: bool) -> None:
        if _backward_pass_id() == -1:
            self._in_last_call = in_context  # a reentrant checkpoint makes its first call without a graph
            if in_context and torch.is_grad_enabled():
                self._in_any_graph = True
        elif not in_context and (self._in_last_call or self._in_any_graph):
            raise SfimError(
                f"a layer is computed again in the backward pass, as by torch.utils.checkpoint, and no longer has "
                f"{self._context}. Remove the checkpoint, or put it around the whole call of the model"
            )
