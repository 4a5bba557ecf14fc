"""The paper's Algorithm 1: alternating projected gradient ascent."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..exceptions import require
from ..model.impairments import Impairments
from ..model.module import LinkModule
from ..model.reception import Reception
from ..model.variables import Block, Variables
from .candidates import Candidates
from .gradient_projection import NormalizedPhaseAscent, ProjectedAscent
from .population import no_worse_than
from .problem import Problem, check_steps, climbing

_SHARPNESS = 0.6  # one smoothing throughout, so that backtracking compares like with like


def _differentiate_by_coefficients(
    problem: Problem, candidates: Candidates, merit_of: Callable[[], Tensor], optimizer: Optimizer
) -> Tensor:
    """The merit, whose derivatives by the atoms' moduli are left in the state of the phases' optimizer."""
    phases = candidates.blocks["phases"]
    moduli = [torch.ones_like(phase, requires_grad=True) for phase in phases]
    with problem.space.holding_moduli(moduli):
        merit = merit_of()
    problem.differentiate(merit, candidates)
    for phase, modulus in zip(phases, moduli, strict=True):
        optimizer.state[phase]["by_modulus"] = torch.zeros_like(phase) if modulus.grad is None else modulus.grad
    return merit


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
        check_steps(self, self.phase_step, self.offset_step, self.power_step)

    def check(self, model: LinkModule, errors: Impairments) -> None:
        """Refuse what the algorithm cannot do."""
        advice = "use solver=search or solver=adam"
        require(
            not model.as_space().discrete,
            "solver=paper is continuous and cannot honour hardware.phase_bits, hardware.cell_states or "
            f"hardware.offset_levels; {advice}",
        )
        require(not errors, f"solver=paper needs an exact objective and cannot train under errors.*; {advice}")

    def _optimizer(self, block: Block, candidates: Candidates) -> Optimizer:
        step = {"offsets": self.offset_step, "power": self.power_step, "phases": self.phase_step}[block]
        rule = NormalizedPhaseAscent if block == "phases" else ProjectedAscent
        return rule(candidates.blocks[block], step, partial(candidates.project_, block), backtracking=self.backtracking)

    @climbing()
    def __call__(self, problem: Problem, start: Variables) -> Variables:
        self.check(problem.model, problem.errors)
        candidates = problem.candidates(start, projected=True)
        problem.planned = self.iterations
        optimizers = {block: self._optimizer(block, candidates) for block in problem.blocks}

        unit = None  # it stays the same through an iteration, for the same reason as the smoothing

        def merit_of(reception: Reception) -> Tensor:
            return problem.merit(reception, _SHARPNESS, unit=unit)

        def evaluate(only: Tensor) -> Tensor:
            return merit_of(problem.observe(candidates, only))

        with torch.no_grad():
            reception = problem.observe(candidates)
        active = reception.rates().isfinite().all(1)
        iterations = torch.zeros_like(active, dtype=torch.int64)
        for _ in range(self.iterations):
            problem.record(reception)
            with torch.no_grad():
                unit = problem.unit(reception, _SHARPNESS)
                before = merit_of(reception)
            for block, optimizer in optimizers.items():
                if block == "phases":
                    merit = _differentiate_by_coefficients(problem, candidates, partial(evaluate, active), optimizer)
                else:
                    merit = evaluate(active)
                    problem.differentiate(merit, candidates)
                problem.step(block, optimizer, evaluate=evaluate, merit=merit.detach(), active=active)
            with torch.no_grad():
                reception = problem.observe(candidates)
                iterations += active
                active = active & ((merit_of(reception) - before).abs() > self.tolerance)
            if not active.any():
                break
        problem.converged = ~active
        problem.iterations = iterations
        if not (problem.warm and problem.goal.floors):
            return candidates.variables()
        # The merit can rise while a floor that the start met is missed.
        return no_worse_than(start, problem, candidates.variables())
