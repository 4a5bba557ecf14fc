"""The unit of an objective: how much of it is worth one bit/s/Hz.

A floor's penalty is weighed against the objective in that unit, so that a design does not depend on whether the
objective is in watts or milliwatts, in bits or in nats.

For 1000 times the sum rate, the unit is 1000. For minus the power P of one user, it is about P, because one more
bit/s/Hz takes about as much power again.
"""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from ..model.floors import DB_A_LOG
from ..model.sensing import GAIN
from ..physics.rates import amplitude_of, power_of


def _slopes(function: Callable[..., Tensor], arguments: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The gradient of `function` by each of its `arguments`."""
    with torch.inference_mode(False), torch.enable_grad():
        leaves = {name: value.detach().clone().requires_grad_() for name, value in arguments.items()}
        total = function(**leaves).sum()
        if not total.requires_grad:
            return {name: torch.zeros_like(value) for name, value in leaves.items()}
        return dict(zip(leaves, torch.autograd.grad(total, list(leaves.values()), materialize_grads=True), strict=True))


def _by_log_power(name: str, values: Tensor, slope: Tensor) -> Tensor:
    """[D]: how much the objective changes through one quantity, if the logarithm of the power changes by 1."""
    if name == GAIN:
        change = DB_A_LOG * slope.abs()
    elif values.is_complex():  # an amplitude
        change = amplitude_of(power_of(values)) * amplitude_of(power_of(slope)) / 2
    else:
        change = (values * slope).abs()
    return change.flatten(1).sum(1)


@torch.no_grad()
def unit_of(function: Callable[..., Tensor], arguments: Mapping[str, Tensor], yield_of_power: Tensor | float) -> Tensor:
    """[D]: the most that the objective `function` gains from one user's bit/s/Hz, and what the power for it costs.

    Args:
        arguments: the `rates`, and the other quantities that `function` takes.
        yield_of_power: [D], by how much the floors' margins grow together if the logarithm of the power grows by 1.
    """
    slopes = _slopes(function, arguments)
    unit = slopes.pop("rates").abs().amax(1)
    for name, slope in slopes.items():
        unit = unit + _by_log_power(name, arguments[name], slope) / yield_of_power
    return torch.where((unit > 0) & unit.isfinite(), unit, 1)
