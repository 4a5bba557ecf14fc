"""The block updates of the paper's Algorithm 1, with a step size for each drop."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..model.variables import by_row

_MAX_HALVINGS = 20


class ProjectedAscent(Optimizer):
    """x ← project(x + δ·gradient).

    With `backtracking`, each drop tries twice its last accepted δ, at most `step`, and halves it until
    its merit rises; if it never does, the drop stays where it was. Otherwise δ is always `step`.
    """

    def __init__(
        self, parameters: list[nn.Parameter], step: float, project: Callable[[], None], *, backtracking: bool
    ) -> None:
        super().__init__(parameters, {"lr": step})
        self._project = project
        self._backtracking = backtracking

    def _move(self, parameter: Tensor, size: Tensor) -> Tensor:
        assert parameter.grad is not None
        return size * parameter.grad

    @torch.no_grad()
    def step(  # type: ignore[override]
        self, closure: Any = None, *, evaluate: Callable[[Tensor], Tensor], merit: Tensor, active: Tensor
    ) -> None:
        """Update the drops in the mask `active`. `evaluate(mask)` gives the merit of the drops in a mask."""
        if closure:
            closure()
        parameters = self.param_groups[0]["params"]
        largest = self.param_groups[0]["lr"]
        state = self.state[parameters[0]]
        size = (2 * state.get("size", torch.full_like(merit, largest))).clamp(max=largest)
        origins = [parameter.clone() for parameter in parameters]
        pending = active

        def settle(kept: list[Tensor], changed: Tensor) -> None:
            for parameter, value in zip(parameters, kept, strict=True):
                parameter.copy_(torch.where(by_row(changed, parameter), parameter, value))

        for _ in range(_MAX_HALVINGS):
            accepted = [parameter.clone() for parameter in parameters]
            for parameter, origin in zip(parameters, origins, strict=True):
                parameter.copy_(origin + self._move(parameter, by_row(size, parameter)))
            self._project()
            settle(accepted, pending)
            if not self._backtracking:
                return
            pending = pending & ~(evaluate(pending) >= merit)
            if not pending.any():
                break
            size = torch.where(pending, size / 2, size)
        settle(origins, ~pending)
        state["size"] = torch.where(pending, largest, size)


class NormalizedPhaseAscent(ProjectedAscent):
    """φ ← φ + δ·g/|g| for each atom, then φ ← φ/|φ|, carried out on the angles.

    g is the complex ascent direction. The imaginary part of conj(φ)·g is the derivative by the angle, and its real
    part that by the modulus, which `state[phase]["by_modulus"]` must hold.
    """

    def _move(self, parameter: Tensor, size: Tensor) -> Tensor:
        assert parameter.grad is not None
        radial = self.state[parameter]["by_modulus"]
        tangential = parameter.grad
        length = (radial.square() + tangential.square()).sqrt()
        # atan2(y, x) by its half-angle form: torch's atan2 rounds differently at the end of a tensor.
        x = length + size * radial
        y = size * tangential
        return 2 * (y / ((x.square() + y.square()).sqrt() + x + torch.finfo(x.dtype).tiny)).atan()
