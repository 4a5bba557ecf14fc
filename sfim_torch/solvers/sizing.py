"""How much is worked on at once."""

import torch

from ..model.downlink import Downlink
from .problem import Solver

_WORKING_NUMBERS = 2**18  # drops × layers × atoms × users in one batch on the CPU
_DENSE_WORK = 8 * 520**3  # drops × unknowns³ for each thread: about a minute of `search`, for an interruption to lose
_WORKSPACE_BYTES = 2**30  # for the temporaries of one piece of the `batched` backend
_USED_SHARE = 0.8


def passes(model: Downlink) -> int:
    """How many times one evaluation calls the stack."""
    if not model.band:
        return 1
    return len(model.band.nodes(model.stack, model.users, model.transmitter.weights.dtype) or model.band)


def working_numbers(model: Downlink, paths: int = 6) -> int:
    """A measure of what an evaluation holds for one drop."""
    geometry, receivers = model.stack.geometry, model.users + len(model.sensing)
    if not model.band:
        return max(geometry.layers * geometry.atoms * model.users, receivers * paths)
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


def candidate_bytes(model: Downlink, paths: int) -> int:
    """What a solver holds for one candidate at its peak, rounded up from measurements on the CPU."""
    stack, geometry, users = model.stack, model.stack.geometry, model.users
    variables, receivers, feeds = (
        geometry.layers * geometry.atoms,
        users + len(model.sensing),
        users * geometry.antennas,
    )
    numbers = variables * (6 * users + 30) + 12 * feeds + 24 * users * stack.unknowns + 12 * receivers * paths
    numbers += (receivers - users) * (16 * users + 6 * stack.unknowns)
    if stack.backend == "reference":
        numbers += 24 * (stack.unknowns**2 or variables * geometry.atoms) + 8 * receivers * paths * stack.radiators
    if model.band:
        numbers = passes(model) * (numbers * geometry.antennas // users + 4 * receivers * paths * geometry.antennas)
        numbers += len(model.band) * (receivers * (8 * paths + 16 * users) + 24 * feeds)
    return numbers * model.transmitter.weights.element_size()


def free_bytes(device: torch.device) -> int | None:
    """What a GPU has left, with what torch holds there for reuse; None for other devices."""
    if device.type != "cuda":
        return None
    return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)


def drops_that_fit(model: Downlink, solver: Solver, paths: int) -> int | None:
    """How many the model's GPU has room for now; None on other devices."""
    if (free := free_bytes(model.transmitter.weights.device)) is None:
        return None
    return max(
        1, int(_USED_SHARE * (free - _WORKSPACE_BYTES)) // (rows_per_drop(solver) * candidate_bytes(model, paths))
    )


def rows_per_drop(solver: Solver) -> int:
    """The most candidates that `solver` holds for a drop at a time, if it says so."""
    return getattr(solver, "rows_per_drop", 1)
