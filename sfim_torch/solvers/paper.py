"""The paper's Algorithm 1: alternating projected gradient ascent."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..exceptions import require
from ..model.downlink import Downlink
from ..model.impairments import Impairments
from ..model.layer import Layer, Wave
from ..model.stack import Stack
from ..model.variables import Block, Variables
from .candidates import Candidates
from .gradient_projection import NormalizedPhaseAscent, ProjectedAscent
from .problem import Problem, check_steps

_SHARPNESS = 0.6  # one smoothing throughout, so that backtracking compares like with like


@contextmanager
def _complex_directions(stack: Stack, optimizer: Optimizer) -> Iterator[None]:
    """Have a backward pass leave conj(φ)·g, as (re, im), in the state of the phases' optimizer."""

    def watch(layer: Layer, _: Any, wave: Wave) -> None:
        state, (fr, fi) = optimizer.state[layer.phase], torch.view_as_real(wave.field.detach()).unbind(-1)

        def keep(grad: Tensor) -> None:
            gr, gi = torch.view_as_real(grad.resolve_conj()).unbind(-1)
            parts = (fr * gr + fi * gi, fr * gi - fi * gr)
            before = state.get("direction", (0, 0))  # from other tones
            state["direction"] = [sum(part.unbind(1), earlier) for part, earlier in zip(parts, before, strict=True)]

        state.pop("direction", None)
        wave.field.register_hook(keep)

    watch.only_watches = True  # type: ignore[attr-defined]
    with ExitStack() as hooks:
        for layer in () if stack.unknowns else stack:
            hooks.enter_context(layer.register_forward_hook(watch))
        yield
    for layer, phase in zip(stack, optimizer.param_groups[0]["params"], strict=True):
        if stack.unknowns:  # a load has no modulus that could change
            optimizer.state[phase]["direction"] = [torch.zeros_like(phase), phase.grad]
        elif layer.cell:  # turning the phase also changes the amplitude
            optimizer.state[phase]["direction"][1] = phase.grad


@dataclass(frozen=True, kw_only=True)
class Paper:
    """Each iteration updates the offsets, then the power, then the phases, each along a fresh gradient.

    Attributes:
        tolerance: a drop stops once an iteration changes its objective by no more than this.
        backtracking: find each step for each drop, from the given steps down; otherwise use them as they are.
        offset_step, power_step, phase_step: δ of each block, for offsets in wavelengths and amplitudes
            in √(power budget).
    """

    iterations: int = 100
    tolerance: float = 1e-6
    backtracking: bool = True
    offset_step: float = 10.0
    power_step: float = 10.0
    phase_step: float = 1.0

    def __post_init__(self) -> None:
        check_steps(self.iterations, self.phase_step, self.offset_step, self.power_step)

    def check(self, model: Downlink, errors: Impairments) -> None:
        """Refuse what the algorithm cannot do."""
        advice = "use solver=search or solver=adam"
        require(
            not model.stack.hardware.discrete,
            "solver=paper is continuous and cannot honour hardware.phase_bits, hardware.cell_states or "
            f"hardware.offset_levels; {advice}",
        )
        require(not errors, f"solver=paper needs an exact objective and cannot train under errors.*; {advice}")

    def _optimizer(self, block: Block, candidates: Candidates) -> Optimizer:
        step = {"offsets": self.offset_step, "power": self.power_step, "phases": self.phase_step}[block]
        rule = NormalizedPhaseAscent if block == "phases" else ProjectedAscent
        return rule(candidates.blocks[block], step, partial(candidates.project_, block), backtracking=self.backtracking)

    def __call__(self, problem: Problem, start: Variables) -> Variables:
        self.check(problem.model, problem.errors)
        candidates, problem.planned = problem.candidates(start, projected=True), self.iterations
        optimizers = {block: self._optimizer(block, candidates) for block in problem.blocks}

        def evaluate(only: Tensor) -> Tensor:
            return problem.merit(problem.observe(candidates, only), _SHARPNESS)

        with torch.no_grad():
            reception = problem.observe(candidates)
        active = reception.rates().isfinite().all(1)
        iterations = torch.zeros_like(active, dtype=torch.int64)
        for _ in range(self.iterations):
            problem.record(reception)
            with torch.no_grad():
                before = problem.merit(reception, _SHARPNESS)
            for block, optimizer in optimizers.items():
                candidates.zero_grad()
                with _complex_directions(problem.model.stack, optimizer) if block == "phases" else nullcontext():
                    merit = evaluate(active)
                    problem.backward(merit)
                problem.step(block, optimizer, evaluate=evaluate, merit=merit.detach(), active=active)
            with torch.no_grad():
                reception = problem.observe(candidates)
                iterations += active
                active = active & ((problem.merit(reception, _SHARPNESS) - before).abs() > self.tolerance)
            if not active.any():
                break
        problem.converged, problem.iterations = ~active, iterations
        return candidates.variables()
