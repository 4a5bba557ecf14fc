"""Adam for one block, followed by that block's projection."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..model.variables import Block
from .candidates import Candidates
from .problem import Problem

_BETAS = (0.9, 0.95)
_EPSILON = 1e-12
_OFF_AMPLITUDE = 1e-6
_LEVEL_PACE = 5  # the step of the total amplitude's logarithm, over that of the split


class BlockAdam(Optimizer):
    """Adam that ascends, on parameters [D, ...], and then calls `project`.

    `torch.optim.Adam` rounds the last elements of a tensor differently from the others, which would make
    a drop depend on its place in the batch. This one uses only exactly rounded operations.
    """

    def __init__(self, parameters: list[nn.Parameter], step: float, project: Callable[[], None]) -> None:
        super().__init__(parameters, {"lr": step})
        self._project = project

    def _move(self, grad: Tensor, square: Tensor, name: str = "moments") -> Tensor:
        """Adam's move for `grad` and its `square`; both are overwritten. Each `name` has its own moments."""
        group = self.param_groups[0]
        state = self.state[group["params"][0]].setdefault(name, {})
        if not state:
            state.update(step=0, mean=torch.zeros_like(grad), square=torch.zeros_like(square))
        state["step"] += 1
        # Running sums stand for the running means; their factors (1 − β) are part of the bias corrections.
        first, second = ((1 - beta) / (1 - beta ** state["step"]) for beta in _BETAS)
        state["mean"].mul_(_BETAS[0]).add_(grad)
        state["square"].mul_(_BETAS[1]).add_(square)
        root = torch.sqrt(state["square"], out=square).add_(_EPSILON)
        return torch.div(state["mean"], root, out=grad).mul_(group["lr"] * first / second**0.5)

    def _update(self, parameters: list[Tensor], grad: Tensor) -> None:
        moves = self._move(grad, grad * grad).split([parameter.shape[1] for parameter in parameters], 1)
        for parameter, move in zip(parameters, moves, strict=True):
            parameter.add_(move)

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        result = closure() if closure else None
        parameters = self.param_groups[0]["params"]
        self._update(parameters, torch.cat([parameter.grad.flatten(1) for parameter in parameters], 1))
        self._project()
        return result


class PowerAdam(BlockAdam):
    """Adam on the sphere of full power, where every SINR is highest for a given split.

    The gradient's outward part is removed, and a drop's weights share one scale, or Adam would push the
    users toward equal power. An amplitude may at most halve in a step, because a user at zero has no
    gradient and could never return.
    """

    def __init__(self, weights: nn.Parameter, step: float, *, signed: bool) -> None:
        super().__init__([weights], step, lambda: None)
        self._signed = signed

    def _update(self, parameters: list[Tensor], grad: Tensor) -> None:
        weights = parameters[0].view_as(grad)
        weights.copy_(self._turned(weights, grad))

    def _turned(self, weights: Tensor, grad: Tensor) -> Tensor:
        grad = grad - weights * (grad * weights).sum(1, keepdim=True)
        moved = weights + self._move(grad, grad.square().mean(1, keepdim=True))
        if not self._signed:
            moved = torch.maximum(moved, weights / 2)
        moved = torch.nn.functional.hardshrink(moved, _OFF_AMPLITUDE)
        return moved / _norm(moved)


class LevelAdam(PowerAdam):
    """`PowerAdam` on the split, and Adam on the logarithm of the total, for an objective that may want less power.

    Its steps are relative, so it finds a best level that lies far below the budget.
    """

    def _update(self, parameters: list[Tensor], grad: Tensor) -> None:
        weights = parameters[0].view_as(grad)
        level, rise = _norm(weights), (grad * weights).sum(1, keepdim=True)
        move = _LEVEL_PACE * self._move(rise, rise * rise, "level")
        growth = torch.where(move > 0, 1 + move, 1 / (1 - move))
        weights.copy_(self._turned(weights / level, grad * level) * (level * growth).clamp(max=1))


def _norm(weights: Tensor) -> Tensor:
    return weights.square().sum(1, keepdim=True).sqrt().clamp(min=1e-12)


def adam_optimizers(problem: Problem, candidates: Candidates, steps: Mapping[Block, float]) -> dict[Block, Optimizer]:
    """An Adam for each free block, with the given `steps` in wavelengths, √(budget) and radians."""
    blocks, power = candidates.blocks, PowerAdam if problem.fills_budget else LevelAdam
    tones = len(problem.model.subcarrier_hz)  # each has its share of the amplitude, and of the step
    makers: dict[Block, Callable[[float], Optimizer]] = {
        "offsets": lambda step: BlockAdam(blocks["offsets"], step, lambda: candidates.project_("offsets")),
        "power": lambda step: power(blocks["power"][0], step / tones**0.5, signed=problem.model.transmitter.signed),
        "phases": lambda step: BlockAdam(blocks["phases"], step, lambda: None),  # angles keep |φ| = 1
    }
    return {block: makers[block](steps[block]) for block in problem.blocks}
