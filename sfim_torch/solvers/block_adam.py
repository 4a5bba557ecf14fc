"""Adam for one block, followed by that block's projection."""

from array import array
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, _foreach_add_, _foreach_div, _foreach_mul, _foreach_mul_, _foreach_sqrt, nn
from torch.optim import Optimizer

from ..kernels.backends import choose
from ..model.variables import Block
from ..shortcuts import has_step_hooks
from .candidates import Candidates
from .problem import Problem

_BETAS = (0.9, 0.95)
_EPSILON = 1e-12
_OFF_AMPLITUDE = 1e-6
_CONSTANTS = array("d", [*_BETAS, _EPSILON, _OFF_AMPLITUDE])
_LEVEL_PACE = 5  # the step of the total amplitude's logarithm, over that of the split
_FLOORED_LEVEL_PACE = 12  # with floors, whose least power may lie many tens of dB below the budget

Tensors = list[Tensor] | tuple[Tensor, ...]


class _Moments(NamedTuple):
    """Adam's running sums of the gradients and of their squares, and the size of the next step."""

    means: Tensors
    squares: Tensors
    step: float


class BlockAdam(Optimizer):
    """Adam that ascends, on parameters [D, ...], and then calls `project`.

    `torch.optim.Adam` rounds the last elements of a tensor differently from the others, which would make
    a drop depend on its place in the batch. This one uses only exactly rounded operations, or, if it is
    `fused`, a CPU kernel that treats all elements alike.
    """

    def __init__(self, parameters: list[nn.Parameter], step: float, project: Callable[[], None], fused: bool) -> None:
        super().__init__(parameters, {"lr": step})
        self._project, self._fused = project, fused

    def _moments(self, name: str, grads: Tensors, squares: Tensors) -> _Moments:
        """The two moments called `name`, in the shapes of these tensors."""
        group = self.param_groups[0]
        state = self.state[group["params"][0]].setdefault(name, {})
        if not state:
            state.update(
                step=0, mean=[x.new_zeros(x.shape) for x in grads], square=[x.new_zeros(x.shape) for x in squares]
            )
        state["step"] += 1
        # Running sums stand for the running means; their factors (1 − β) are part of the bias corrections.
        first, second = ((1 - beta) / (1 - beta ** state["step"]) for beta in _BETAS)
        return _Moments(state["mean"], state["square"], step=group["lr"] * first / second**0.5)

    def _moves(self, grads: Tensors, squares: Tensors, name: str = "moments") -> Tensors:
        """Adam's moves for `grads` and their `squares`."""
        means, spreads, size = self._moments(name, grads, squares)
        for moment, beta, latest in zip((means, spreads), _BETAS, (grads, squares), strict=True):
            _foreach_mul_(moment, beta)
            _foreach_add_(moment, latest)
        roots = _foreach_sqrt(spreads)
        _foreach_add_(roots, _EPSILON)
        return _foreach_mul(_foreach_div(means, roots), size)

    def _update(self, parameters: Tensors, grads: Tensors) -> None:
        _foreach_add_(parameters, self._moves(grads, _foreach_mul(grads, grads)))

    def _update_fused(self, parameters: Tensors, grads: Tensors) -> None:
        from ..kernels.fused.updates import adam_update

        adam_update(parameters, grads, *self._moments("moments", grads, grads), _CONSTANTS)

    def step(self, closure: Any = None) -> Any:
        if has_step_hooks(self):
            return self._step_with_hooks(closure)
        return self._step(closure)

    step.hooked = True  # type: ignore[attr-defined]  # torch's wrapper for the hooks takes as long as the update

    def _step(self, closure: Any) -> Any:
        with torch.no_grad():
            result = closure() if closure else None
            parameters = self.param_groups[0]["params"]
            fused = self._fused and all(map(Tensor.is_contiguous, parameters))
            (self._update_fused if fused else self._update)(parameters, [x.grad for x in parameters])
            self._project()
        return result

    _step_with_hooks = Optimizer.profile_hook_step(_step)


class PowerAdam(BlockAdam):
    """Adam on the sphere of full power, where every SINR is highest for a given split.

    The gradient's outward part is removed, and a drop's weights share one scale, or Adam would push the
    users toward equal power. An amplitude may at most halve in a step, because a user at zero has no
    gradient and could never return.
    """

    def __init__(self, weights: nn.Parameter, step: float, *, signed: bool, fused: bool = False) -> None:
        super().__init__([weights], step, lambda: None, fused)
        self._signed = signed

    def _update_fused(self, parameters: Tensors, grads: Tensors) -> None:
        from ..kernels.fused.updates import sphere_update

        flat = grads[0].flatten(1)
        means, squares, step = self._moments("moments", [flat], [flat[:, :1]])
        sphere_update(parameters[0], grads[0], means[0], squares[0], step, _CONSTANTS, self._signed)

    def _update(self, parameters: Tensors, grads: Tensors) -> None:
        weights = parameters[0].flatten(1)
        weights.copy_(self._turned(weights, grads[0].flatten(1)))

    def _turned(self, weights: Tensor, grad: Tensor) -> Tensor:
        grad = grad - weights * (grad * weights).sum(1, keepdim=True)
        moved = weights + self._moves([grad], [grad.square().mean(1, keepdim=True)])[0]
        if not self._signed:
            moved = torch.maximum(moved, weights / 2)
        moved = torch.nn.functional.hardshrink(moved, _OFF_AMPLITUDE)
        return moved / _norm(moved)


class LevelAdam(PowerAdam):
    """`PowerAdam` on the split, and Adam on the logarithm of the total, for an objective that may want less power.

    Its steps are relative, so it finds a best level that lies far below the budget. Each of the senders, who have that
    many `budgets`, has its own split and level.
    """

    def __init__(self, weights: nn.Parameter, step: float, *, signed: bool, budgets: int, pace: float) -> None:
        super().__init__(weights, step, signed=signed)
        self._budgets, self._pace = budgets, pace

    def _update(self, parameters: Tensors, grads: Tensors) -> None:
        senders = len(parameters[0]) * self._budgets
        weights, grad = parameters[0].view(senders, -1), grads[0].reshape(senders, -1)
        level, rise = _norm(weights), (grad * weights).sum(1, keepdim=True)
        move = self._pace * self._moves([rise], [rise * rise], "level")[0]
        growth = torch.where(move > 0, 1 + move, 1 / (1 - move))
        weights.copy_(self._turned(weights / level, grad * level) * (level * growth).clamp(max=1))


def _norm(weights: Tensor) -> Tensor:
    return weights.square().sum(1, keepdim=True).sqrt().clamp(min=1e-12)


def adam_optimizers(problem: Problem, candidates: Candidates, steps: Mapping[Block, float]) -> dict[Block, Optimizer]:
    """An Adam for each free block, with the given `steps` in wavelengths, √(budget) and radians."""
    blocks, space = candidates.blocks, problem.space
    fused = choose(space.backend, blocks["power"][0]) == "fused"
    pace = _FLOORED_LEVEL_PACE if problem.goal.trades_power else _LEVEL_PACE
    level = partial(LevelAdam, budgets=space.budgets, pace=pace)
    power = partial(PowerAdam, fused=fused) if problem.fills_budget else level
    spread = space.power_parts**0.5  # each part has its share of the amplitude, and of the step
    makers: dict[Block, Callable[[float], Optimizer]] = {
        "offsets": lambda step: BlockAdam(blocks["offsets"], step, lambda: candidates.project_("offsets"), fused),
        "power": lambda step: power(blocks["power"][0], step / spread, signed=space.signed_power),
        "phases": lambda step: BlockAdam(blocks["phases"], step, lambda: None, fused),  # angles keep |φ| = 1
    }
    return {block: makers[block](steps[block]) for block in problem.blocks}
