"""How many drops a GPU has room for."""

import torch

from ..model.cost import Cost
from ..model.module import LinkModule
from .problem import Solver

_WORKSPACE_BYTES = 2**30  # for the temporaries of one piece of the `batched` backend
_USED_SHARE = 0.8


def free_bytes(device: torch.device) -> int | None:
    """What a GPU has left, with what torch holds there for reuse; None for other devices."""
    if device.type != "cuda":
        return None
    return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)


def drops_that_fit(model: LinkModule, solver: Solver, paths: int) -> int | None:
    """How many the model's GPU has room for now; None on other devices."""
    link = model.as_link()
    if (free := free_bytes(link.like.device)) is None:
        return None
    each = rows_per_drop(solver, model) * Cost(link, paths).candidate_bytes()
    return max(1, int(_USED_SHARE * (free - _WORKSPACE_BYTES)) // each)


def rows_per_drop(solver: Solver, model: LinkModule) -> int:
    """The most candidates that `solver` holds for a drop at a time, if it says so."""
    rows = getattr(solver, "rows_per_drop", 1)
    return rows(model.as_space()) if callable(rows) else rows
