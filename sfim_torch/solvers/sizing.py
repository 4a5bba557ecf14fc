"""How much is worked on at once."""

import torch

from ..model.downlink import Downlink
from .problem import Solver

_WORKING_NUMBERS = 2**18  # drops × layers × atoms × users in one batch on the CPU
_DENSE_WORK = 8 * 520**3  # drops × unknowns³ for each thread: about a minute of `search`, for an interruption to lose


def batch_size(model: Downlink, device: str = "cpu") -> int:
    """A number of drops that keeps the device busy in modest memory."""
    geometry, scale = model.stack.geometry, 1 if device == "cpu" else 8
    most = min(256 * scale, scale * _WORKING_NUMBERS // (geometry.layers * geometry.atoms * model.users))
    if unknowns := model.stack.unknowns:
        most = min(most, (torch.get_num_threads() if device == "cpu" else 16) * max(1, _DENSE_WORK // unknowns**3))
    return max(1, most)


def rows_per_drop(solver: Solver) -> int:
    """The most candidates that `solver` holds for a drop at a time, if it says so."""
    return getattr(solver, "rows_per_drop", 1)
