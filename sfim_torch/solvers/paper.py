"""The paper's Algorithm 1: alternating projected gradient ascent."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..exceptions import require
from ..passes import Model, PassResult
from ..stack.blocks import Phases
from ..stack.impairments import Impairments
from ..variables.view import Variables, by_row
from .candidates import Candidates
from .population import no_worse_than
from .problem import Problem, check_steps, climbing

_SHARPNESS = 0.6  # one smoothing throughout, so that backtracking compares like with like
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


def _differentiate_by_coefficients(
    problem: Problem, candidates: Candidates, merit_of: Callable[[], Tensor], optimizer: Optimizer
) -> Tensor:
    """The merit, whose derivatives by the atoms' moduli are left in the state of the phases' optimizer."""
    phases = candidates.blocks["phases"]
    moduli = [torch.ones_like(phase, requires_grad=True) for phase in phases]
    block = problem.space.find(Phases)
    assert block is not None
    with block.holding_moduli(moduli):
        merit = merit_of()
    problem.differentiate(merit, candidates)
    for phase, modulus in zip(phases, moduli, strict=True):
        optimizer.state[phase]["by_modulus"] = torch.zeros_like(phase) if modulus.grad is None else modulus.grad
    return merit


@dataclass(frozen=True, kw_only=True)
class Paper:
    """Each iteration updates the offsets, then the power, then the phases, each along a fresh gradient.

    Attributes:
        iterations: the most that a drop takes.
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
        check_steps(self, self.phase_step, self.offset_step, self.power_step)

    def check(self, model: Model, errors: Impairments) -> None:
        """Refuse what the algorithm cannot do."""
        advice = "use solver=search or solver=adam"
        require(
            not model.as_space().discrete,
            "solver=paper is continuous and cannot honour hardware.phase_bits, hardware.cell_states or "
            f"hardware.offset_levels; {advice}",
        )
        require(not errors, f"solver=paper needs an exact objective and cannot train under errors.*; {advice}")

    def _optimizer(self, block: str, candidates: Candidates) -> Optimizer:
        step = {"offsets": self.offset_step, "power": self.power_step, "phases": self.phase_step}.get(block, 1.0)
        rule = NormalizedPhaseAscent if block == "phases" else ProjectedAscent
        return rule(candidates.blocks[block], step, partial(candidates.project_, block), backtracking=self.backtracking)

    @climbing()
    def __call__(self, problem: Problem, start: Variables) -> Variables:
        self.check(problem.model, problem.errors)
        candidates = problem.candidates(start, projected=True)
        problem.planned = self.iterations
        optimizers = {block: self._optimizer(block, candidates) for block in problem.blocks}

        goal = problem.goal
        unit = None  # these two stay the same through an iteration, for the same reason as the smoothing

        def merit_of(result: PassResult) -> Tensor:
            return goal.merit(result, _SHARPNESS, unit=unit)

        def evaluate(only: Tensor) -> Tensor:
            return merit_of(problem.observe(candidates, only))

        with torch.no_grad():
            result = problem.observe(candidates)
        active = result.rates().isfinite().all(1) if "rates" in result.quantities else goal.bare(result).isfinite()
        iterations = torch.zeros_like(active, dtype=torch.int64)
        for _ in range(self.iterations):
            problem.record(result)
            with torch.no_grad():
                goal = problem.goal
                unit = goal.unit(result, _SHARPNESS)
                before = merit_of(result)
            for block, optimizer in optimizers.items():
                if block == "phases":
                    merit = _differentiate_by_coefficients(problem, candidates, partial(evaluate, active), optimizer)
                else:
                    merit = evaluate(active)
                    problem.differentiate(merit, candidates)
                problem.step(block, optimizer, evaluate=evaluate, merit=merit.detach(), active=active)
            with torch.no_grad():
                result = problem.observe(candidates)
                iterations += active
                active = active & ((merit_of(result) - before).abs() > self.tolerance)
            if not active.any():
                break
        problem.converged = ~active
        problem.iterations = iterations
        if not (problem.warm and problem.goal.floors):
            return candidates.variables()
        # The merit can rise while a floor that the start met is missed.
        return no_worse_than(start, problem, candidates.variables())
