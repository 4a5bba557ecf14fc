"""How much is worked on at once."""

from ..model.downlink import Downlink
from .problem import Solver

_WORKING_NUMBERS = 2**18  # drops × layers × atoms × users in one batch on the CPU


def batch_size(model: Downlink, device: str = "cpu") -> int:
    """A number of drops that keeps the device busy in modest memory."""
    geometry, scale = model.stack.geometry, 1 if device == "cpu" else 8
    return max(1, min(256 * scale, scale * _WORKING_NUMBERS // (geometry.layers * geometry.atoms * model.users)))


def rows_per_drop(solver: Solver) -> int:
    """The most candidates that `solver` holds for a drop at a time, if it says so."""
    return getattr(solver, "rows_per_drop", 1)
