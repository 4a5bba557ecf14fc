"""Adam for one block, followed by that block's projection."""

from array import array
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..adapter.parameters import OwnParameters
from ..graphs import Graph
from ..kernels.adam import BETAS, EPSILON, adam_move
from ..kernels.backends import Backend, choose
from ..link.transmitter import Power, Transmitter
from ..shortcuts import has_step_hooks
from .candidates import Candidates
from .problem import Problem

_OTHER_STEP = 0.05  # for a block that a schedule does not name; variables are of order 1
_OWN_PACE = 4  # the step of a system's own parameters over their size, in steps of a link's powers
_OFF_AMPLITUDE = 1e-6
_CONSTANTS = array("d", [*BETAS, EPSILON, _OFF_AMPLITUDE])
_LEVEL_PACE = 5  # the step of the total amplitude's logarithm, over that of the split
_FLOORED_LEVEL_PACE = 12  # with floors, whose least power may lie many tens of dB below the budget

Tensors = list[Tensor]


class BlockAdam(Optimizer):
    """Adam that ascends, on parameters [D, ...], and then calls `project`.

    `torch.optim.Adam` rounds the last elements of a tensor differently from the others, which would make
    a drop depend on its place in the batch. This one uses only exactly rounded operations, or a kernel of its
    `backend` that treats all elements alike.
    """

    def __init__(
        self, parameters: list[nn.Parameter], step: float, project: Callable[[], None], backend: Backend
    ) -> None:
        super().__init__(parameters, {"lr": step})
        self._project = project
        self._backend = backend
        self._graph: Graph[None] | None = None

    def use_graph(self) -> None:
        """Make its steps a CUDA graph. That pays if the gradients stay in the same memory from step to step."""
        self._graph = Graph(self.param_groups[0]["params"][0], count=1)

    def _state(self, name: str) -> dict[str, Any]:
        return self.state[self.param_groups[0]["params"][0]].setdefault(name, {})

    def _next_size(self) -> float:
        """The learning rate, with Adam's bias corrections.

        `adam_move` keeps running sums of the gradient and its square. (1 − β)/(1 − βᵗ) turns each into Adam's mean.
        """
        state = self._state("moments")
        state["step"] = state.get("step", 0) + 1
        of_mean = (1 - BETAS[0]) / (1 - BETAS[0] ** state["step"])
        of_square = (1 - BETAS[1]) / (1 - BETAS[1] ** state["step"])
        return self.param_groups[0]["lr"] * of_mean / of_square**0.5

    def _moments(self, name: str, grads: Tensors, squares: Tensors) -> tuple[Tensors, Tensors]:
        """The running sums called `name`, of the gradients and of their squares, in the shapes of these tensors."""
        state = self._state(name)
        if "mean" not in state:
            state["mean"] = [x.new_zeros(x.shape) for x in grads]
            state["square"] = [x.new_zeros(x.shape) for x in squares]
        return state["mean"], state["square"]

    def _move(self, name: str, grad: Tensor, grad_squared: Tensor, size: float | Tensor) -> Tensor:
        """Adam's move for one tensor, whose moments are called `name`."""
        (means,), (squares,) = self._moments(name, [grad], [grad_squared])
        return adam_move(grad, grad_squared, means, squares, size)

    def _update(self, parameters: Tensors, grads: Tensors, size: float | Tensor) -> None:
        means, squares = self._moments("moments", grads, grads)
        backend = self._backend if all(map(Tensor.is_contiguous, parameters)) else "batched"
        if backend == "fused":
            from ..kernels.fused.updates import adam_update

            adam_update(parameters, grads, means, squares, float(size), _CONSTANTS)
        elif backend == "triton":
            from ..kernels.gpu import functions

            functions.adam_update(parameters, grads, means, squares, size)
        else:  # the plain form of the two kernels above
            for parameter, grad, mean, square in zip(parameters, grads, means, squares, strict=True):
                parameter += adam_move(grad, grad * grad, mean, square, size)

    def step(self, closure: Any = None) -> Any:
        if has_step_hooks(self):
            return self._step_with_hooks(closure)
        return self._step(closure)

    step.hooked = True  # type: ignore[attr-defined]  # torch's wrapper for the hooks takes as long as the update

    def _step(self, closure: Any) -> Any:
        with torch.no_grad():
            result = closure() if closure else None
            parameters = self.param_groups[0]["params"]
            grads = [parameter.grad for parameter in parameters]

            def advance(size: float | Tensor) -> None:
                self._update(parameters, grads, size)
                self._project()

            if self._graph:
                self._graph(advance, [self._next_size()], grads)
            else:
                advance(self._next_size())
        return result

    _step_with_hooks = Optimizer.profile_hook_step(_step)


class PowerAdam(BlockAdam):
    """Adam on the sphere of full power, where every SINR is highest for a given split.

    The gradient's outward part is removed, and a drop's weights share one scale, or Adam would push the
    users toward equal power. An amplitude may at most halve in a step, because a user at zero has no
    gradient and could never return.
    """

    def __init__(self, weights: nn.Parameter, step: float, *, signed: bool, backend: Backend = "batched") -> None:
        super().__init__([weights], step, lambda: None, backend)
        self._signed = signed

    def _update(self, parameters: Tensors, grads: Tensors, size: float | Tensor) -> None:
        weights = parameters[0]
        if self._backend == "fused" and weights.is_contiguous():
            from ..kernels.fused.updates import sphere_update

            state = self._state("moments")
            if "mean" not in state:
                self._moments("moments", [weights.flatten(1)], [weights.flatten(1)[:, :1]])
            (means,) = state["mean"]
            (squares,) = state["square"]
            sphere_update(weights, grads[0], means, squares, float(size), _CONSTANTS, self._signed)
        else:
            weights.flatten(1).copy_(self._turned(weights.flatten(1), grads[0].flatten(1), size))

    def _turned(self, weights: Tensor, grad: Tensor, size: float | Tensor) -> Tensor:
        grad = grad - weights * (grad * weights).sum(1, keepdim=True)
        moved = weights + self._move("moments", grad, grad.square().mean(1, keepdim=True), size)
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
        self._budgets = budgets
        self._pace = pace

    def _update(self, parameters: Tensors, grads: Tensors, size: float | Tensor) -> None:
        senders = len(parameters[0]) * self._budgets
        weights = parameters[0].view(senders, -1)
        grad = grads[0].reshape(senders, -1)
        level = _norm(weights)
        rise = (grad * weights).sum(1, keepdim=True)
        move = self._pace * self._move("level", rise, rise * rise, size)
        growth = torch.where(move > 0, 1 + move, 1 / (1 - move))
        weights.copy_(self._turned(weights / level, grad * level, size) * (level * growth).clamp(max=1))


class OwnAdam(BlockAdam):
    """Adam for a system's own parameters, in steps that are in proportion to each parameter's size.

    Those that have limits climb along them, and share one scale for the same reason as in `PowerAdam`.
    """

    def __init__(self, values: nn.Parameter, step: float, block: OwnParameters) -> None:
        super().__init__([values], step, partial(block.project_, [values], snap=False), "batched")
        self._block = block

    def _update(self, parameters: Tensors, grads: Tensors, size: float | Tensor) -> None:
        (values,) = parameters
        sizes = self._block.sizes(values)
        grad = grads[0].nan_to_num(0, 0, 0)  # the root of a power of 0 has no gradient
        grad = self._block.along_limits(values, grad, sizes) * sizes
        square = grad * grad
        if self._block.is_limited:
            limited = self._block.limited(values)
            square = torch.where(limited > 0, (square * limited).sum(1, keepdim=True) / limited.sum(), square)
        values += sizes * self._move("moments", grad, square, size)


def _norm(weights: Tensor) -> Tensor:
    return weights.square().sum(1, keepdim=True).sqrt().clamp(min=1e-12)


def adam_optimizers(
    problem: Problem, candidates: Candidates, steps: Mapping[str, float], *, graphed: bool
) -> dict[str, BlockAdam]:
    """An Adam for each free block, with the given `steps` in wavelengths, √(budget) and radians."""
    blocks = problem.space.blocks
    backend = choose(problem.model.solver_hints().backend, next(iter(candidates.blocks.values()))[0])
    optimizers: dict[str, BlockAdam] = {}
    for name in problem.blocks:
        block = blocks[name]
        parameters = candidates.blocks[name]
        step = steps.get(name, _OTHER_STEP)
        if isinstance(block, Power):
            optimizers[name] = _power_adam(problem, block.sender, parameters[0], step, backend)
        elif isinstance(block, OwnParameters):
            optimizers[name] = OwnAdam(parameters[0], _OWN_PACE * steps["power"], block)
        else:
            optimizers[name] = BlockAdam(parameters, step, partial(block.project_, parameters, snap=False), backend)
        if graphed:
            optimizers[name].use_graph()
    return optimizers


def _power_adam(
    problem: Problem, sender: Transmitter, weights: nn.Parameter, step: float, backend: Backend
) -> PowerAdam:
    step /= sender.frequencies**0.5  # each tone has its share of the amplitude, and of the step
    if problem.fills_budget:
        return PowerAdam(weights, step, signed=sender.is_digital, backend=backend)
    pace = _FLOORED_LEVEL_PACE if problem.goal.trades_power else _LEVEL_PACE
    return LevelAdam(weights, step, signed=sender.is_digital, budgets=sender.senders, pace=pace)
