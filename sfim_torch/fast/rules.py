"""Whether a fast path applies. Every such decision about a model is made here; `shortcuts.py` has the principle.

A rule only looks at how the parts are built, so it imports their classes for the annotations alone. Whether given
tensors suit a kernel is left to `kernels.backends.choose`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from ..kernels.backends import Backend
from ..shortcuts import has_global_hooks, has_global_step_hooks, has_our_methods, has_own_hooks, is_stock

if TYPE_CHECKING:
    from ..link.link import Link
    from ..link.module import LinkModule
    from ..solvers.problem import Problem
    from ..stack.stack import Stack

PAPERS_MODEL = "diffraction"  # the only propagation model that the fast paths know
_LEAST_GRAPHED_STEPS = 8  # fewer would not pay for the recording


def _has_stock_surfaces(stack: Stack) -> bool:
    if stack.array is not None:
        return is_stock(stack.array)
    if not is_stock(*stack.layers):
        return False
    return is_stock(*[part for layer in stack.layers for part in (layer.layer_hop, layer.cell) if part is not None])


def _is_linear(stack: Stack) -> bool:
    return is_stock(stack) and _has_stock_surfaces(stack) and not any(layer.conserve_energy for layer in stack)


def changes_wave(stack: Stack) -> bool:
    """Whether a user's code may change the wave on its way through `stack`."""
    if is_stock(stack, *stack.surfaces):
        return False
    if not has_our_methods(stack, "forward", "transfer", "waves") or any(map(has_own_hooks, (stack, *stack.surfaces))):
        return True
    return not all(has_our_methods(layer, "forward", "arriving") for layer in stack)


def can_skip_stack_call(stack: Stack) -> bool:
    """Whether `stack.as_cascade` may stand in for a call of the stack on each tone."""
    return stack.PROPAGATION.name == PAPERS_MODEL and is_stock(stack)


def can_fuse_layers(stack: Stack, like: Tensor) -> bool:
    """Whether one CPU kernel may stand in for the layers' calls: each is a hop, the atoms' response and a loss."""
    if stack.backend not in ("auto", "fused") or not like.is_cpu or stack.array is not None:
        return False
    if not has_our_methods(stack, "waves") or not _has_stock_surfaces(stack):
        return False
    for layer in stack:
        if layer.backend != stack.backend or layer.conserve_energy or layer.held_moduli is not None:
            return False
        if not isinstance(layer.insertion_loss_db, int | float) or (layer.cell and not layer.cell.is_constant):
            return False
    return True


def can_interpolate_tones(stack: Stack) -> bool:
    """Whether each ray passes once through each layer, so that its phase follows the frequency by its length alone."""
    geometry = stack.geometry
    if stack.backend == "reference" or stack.PROPAGATION.name != PAPERS_MODEL or len(stack.layers) != geometry.layers:
        return False
    if not is_stock(geometry) or not _is_linear(stack):
        return False
    if any(layer.cell and layer.cell.is_dispersive for layer in stack):
        return False
    return all(layer.stands_at(geometry, index) for index, layer in enumerate(stack))


def can_skip_model_call(model: nn.Module, *methods: str) -> bool:
    """Whether one pass through the link may stand in for calls of the model and of these `methods`."""
    is_hooked = has_own_hooks(model) or has_global_hooks()
    return not is_hooked and has_our_methods(model, "__call__", "forward", *methods)


def receiver_backend(link: Link) -> Backend:
    """A kernel for the rates has no second derivatives, so it must not follow a user's own stack, which may."""
    return link.base.backend if is_stock(link.base, *link.user_stacks) else "reference"


def _reaches_points(link: Link) -> bool:
    """Whether the base station's field at the users is all there is to the link."""
    return link.base_sends and not link.user_stacks and is_stock(link.sender)


def is_matrix(link: Link) -> bool:
    """Whether it is known to be one matrix from the base station's antennas to users who are points."""
    return _reaches_points(link) and len(link.band) == 1 and _is_linear(link.base)


def is_linear_link(model: LinkModule) -> bool:
    """Whether what is received is known to be linear in what is sent."""
    link = model.as_link()
    return is_stock(model, link.sender) and all(map(_is_linear, link.stacks))


def can_solve_power_exactly(problem: Problem) -> bool:
    """Whether `ExactPower` may make the passes, for drops that each have powers of their own."""
    if not problem.objective.DECLARED.seeks_least_power or problem.errors or not is_stock(problem.model):
        return False
    link = problem.model.as_link()
    return is_matrix(link) and not link.floors()


def _repeats_one_pass(problem: Problem) -> bool:
    """Whether only the variables change from one step of an ascent to the next."""
    return is_stock(problem.model) and not problem.errors and not problem.calls_user


def can_replay(problem: Problem) -> bool:
    """Whether a `Replay` may make an ascent's passes. It has no gradient of `power_w`."""
    if not _repeats_one_pass(problem):
        return False
    link = problem.model.as_link()
    return _reaches_points(link) and can_fuse_layers(link.base, link.like) and problem.fills_budget


def can_graph(problem: Problem, steps: int) -> bool:
    """Whether each of an ascent's `steps` queues the same work on a GPU, so that a CUDA graph may repeat it."""
    if steps < _LEAST_GRAPHED_STEPS or not _repeats_one_pass(problem):
        return False
    link = problem.model.as_link()
    if not link.like.is_cuda or torch.version.hip or has_global_step_hooks() or torch.is_anomaly_enabled():
        return False
    if not problem.objective.DECLARED.is_one_formula or problem.objective.min_rate or link.sensing:
        return False
    return is_stock(problem.objective, link.sender) and all(map(_never_needs_host, link.stacks))


def _never_needs_host(stack: Stack) -> bool:
    """The coupled model's dense solver may make the host wait, and a loss that is a tensor may be on the host."""
    if not can_skip_stack_call(stack) or not _has_stock_surfaces(stack) or stack.backend == "reference":
        return False
    return all(layer.backend != "reference" and not isinstance(layer.insertion_loss_db, Tensor) for layer in stack)
