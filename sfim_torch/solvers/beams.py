"""MMSE beams for the digital precoder of a small bare array.

Such an array's channel is often nearly singular. Gradients would need thousands of steps to find the nulls, and the
nulls would then hold the antennas where they are. So in most stages `search` computes the beams from the channel, and
climbs only on each stream's power in the dual uplink. Every best precoder has that form.
"""

from torch import Tensor

from ..physics.power_control import precoder_for
from ..physics.rates import power_of
from ..variables.view import Variables
from .problem import Problem
from .textbook.measuring import probed_channel


def with_mmse_beams(problem: Problem, variables: Variables, rows: Tensor | None = None) -> Variables:
    """`variables` with the precoder that takes their streams' powers for dual ones, in the mask `rows` or in all."""
    power = variables.power
    dual_powers = power_of(power).sum(-1).double().reshape(-1, power.shape[-2])
    precoder = precoder_for(probed_channel(problem, variables).flatten(0, 1), dual_powers)
    changed = variables._replace(power=precoder.to(power.dtype).view(power.shape))
    return changed if rows is None else variables.replaced(rows, changed)
