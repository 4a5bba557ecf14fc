"""MMSE beams for the digital precoder of a small bare array.

Such an array's channel is often nearly singular. Gradients would need thousands of steps to find the nulls, and the
nulls would then hold the antennas where they are. So in most stages `search` computes the beams from the channel, and
climbs only on each stream's power in the dual uplink. Every best precoder has that form.
"""

import torch
from torch import Tensor

from ..physics.power_control import precoder_for
from ..physics.rates import power_of, scaled
from ..variables.view import Variables
from .problem import Problem


def _measured_channel(problem: Problem, variables: Variables) -> Tensor:
    """[rows · F, streams, M], from passes in which each stream leaves from a single antenna."""
    power = variables.power
    parts = []
    streams, antennas = power.shape[-2:]
    amplitude = power[0, ..., 0].numel() ** -0.5  # an equal share of the budget
    # Row m sends from antenna m. Further rows of zeros fill up the last pass.
    probes = amplitude * torch.eye(antennas + streams, antennas, dtype=power.dtype, device=power.device)
    for first in range(0, antennas, streams):
        probe = probes[first : first + streams].expand_as(power)
        parts.append(problem.observe_nominal(variables._replace(power=probe)).received)
    received = torch.cat(parts, -1)[..., :antennas].to(torch.complex128).reshape(-1, streams, antennas)
    return scaled(received, received.real.new_full((), 1 / amplitude))


def with_mmse_beams(problem: Problem, variables: Variables, rows: Tensor | None = None) -> Variables:
    """`variables` with the precoder that takes their streams' powers for dual ones, in the mask `rows` or in all."""
    power = variables.power
    dual_powers = power_of(power).sum(-1).double().reshape(-1, power.shape[-2])
    precoder = precoder_for(_measured_channel(problem, variables), dual_powers)
    changed = variables._replace(power=precoder.to(power.dtype).view(power.shape))
    return changed if rows is None else variables.replaced(rows, changed)
