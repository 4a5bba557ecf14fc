"""MMSE beams for the digital precoder of a small bare array.

Such an array's channel is often nearly singular. Gradients would need thousands of steps to find the nulls, and the
nulls would then hold the antennas where they are. So in most stages `search` computes the beams from the channel, and
climbs only on each stream's power.
"""

import torch
from torch import Tensor

from ..model.variables import Variables
from ..physics.power_control import mmse_beams
from ..physics.rates import amplitude_of, power_of, scaled
from .problem import Problem


def _measured_channel(problem: Problem, variables: Variables) -> Tensor:
    """[rows · F, streams, M], from passes in which each stream leaves from a single antenna."""
    power, parts = variables.power, []
    streams, antennas = power.shape[-2:]
    amplitude = power[0, ..., 0].numel() ** -0.5  # an equal share of the budget
    probes = amplitude * torch.eye(antennas + streams, antennas, dtype=power.dtype, device=power.device)
    for first in range(0, antennas, streams):
        probe = probes[first : first + streams].expand_as(power)
        parts.append(problem.observe_nominal(variables._replace(power=probe)).received)
    received = torch.cat(parts, -1)[..., :antennas].to(torch.complex128).reshape(-1, streams, antennas)
    return scaled(received, received.real.new_full((), 1 / amplitude))


def with_mmse_beams(problem: Problem, variables: Variables, rows: Tensor) -> Variables:
    """`variables` in which each stream keeps its power, but takes the MMSE beam in the mask `rows`. Differentiable."""
    power = variables.power
    shares = power_of(power).sum(-1).double().reshape(-1, power.shape[-2])
    beams = scaled(mmse_beams(_measured_channel(problem, variables), shares), amplitude_of(shares)[..., None])
    return variables.replaced(rows, variables._replace(power=beams.to(power.dtype).view(power.shape)))
