"""How much is worked on at once."""

import torch

from ..model.downlink import Downlink
from .problem import Solver

_WORKING_NUMBERS = 2**18  # drops × layers × atoms × users in one batch on the CPU
_DENSE_WORK = 8 * 520**3  # drops × unknowns³ for each thread: about a minute of `search`, for an interruption to lose


def passes(model: Downlink) -> int:
    """How many times one evaluation calls the stack."""
    if not model.band:
        return 1
    return len(model.band.nodes(model.stack, model.users, model.transmitter.weights.dtype) or model.band)


def working_numbers(model: Downlink, paths: int = 6) -> int:
    """A measure of what an evaluation holds for one drop."""
    geometry, receivers = model.stack.geometry, model.users + len(model.sensing)
    if not model.band:
        return geometry.layers * geometry.atoms * model.users
    on_tones = len(model.band) * (receivers * (model.users + paths // 4) + model.users * geometry.antennas // 2)
    return passes(model) * geometry.layers * geometry.atoms * geometry.antennas + on_tones


def batch_size(model: Downlink, device: str = "cpu", paths: int = 6) -> int:
    """A number of drops, with `paths` paths to a user, that keeps the device busy in modest memory."""
    scale = 1 if device == "cpu" else 8
    most = min(256 * scale, scale * _WORKING_NUMBERS // working_numbers(model, paths))
    if unknowns := model.stack.unknowns:
        work = unknowns**3 * passes(model)
        most = min(most, (torch.get_num_threads() if device == "cpu" else 16) * max(1, _DENSE_WORK // work))
    return max(1, most)


def rows_per_drop(solver: Solver) -> int:
    """The most candidates that `solver` holds for a drop at a time, if it says so."""
    return getattr(solver, "rows_per_drop", 1)
