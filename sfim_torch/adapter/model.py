"""A `System` as the solvers see it."""

from collections.abc import Collection, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..arguments import number_of
from ..exceptions import SfimError, require, warn
from ..floors import Floor, QuantityFloor
from ..link.cost import free_bytes
from ..passes import ASKABLE_BLOCKS, Held, Model, PassResult, SolverHints
from ..physics.rates import Easing, easing_user_rates
from ..stack.impairments import Impairments
from ..system import System
from ..variables.places import replace_values
from ..variables.space import VariablePart
from ..variables.view import Variables
from .data import Data
from .finding import note_solve, own_parameters_of, stacks_of, start_of
from .parameters import OwnPart, PerDropPart, SharedParameters, SharedPart, holding_own, promoted
from .tracing import place_of

_BATCH_BYTES = 2**30
_MOST_DROPS = 256
_ACCELERATOR_SCALE = 16


class SystemCost(NamedTuple):
    """As `Cost`, from the `row_bytes` that one candidate took in the system's trial."""

    row_bytes: int
    device: torch.device
    is_dense: bool

    def solved_at_once(self, device: str = "cpu", rows_per_drop: int = 1) -> int:
        scale = 1 if device == "cpu" else _ACCELERATOR_SCALE
        most = 8 * torch.get_num_threads() if self.is_dense else _MOST_DROPS
        return max(1, scale * min(most, _BATCH_BYTES // (rows_per_drop * self.row_bytes)))

    def fitting_on_gpu(self, rows_per_drop: int) -> int | None:
        free = free_bytes(self.device)
        return None if free is None else max(1, free // (2 * rows_per_drop * self.row_bytes))


class SystemModel(Model):
    """`system`, for a job of `drops` drops in which the blocks and own parameters in `shared` are common to all.

    Attributes:
        stacks: by their names in the system.
        own_parts: hold the own parameters, for each drop or shared.
        shared_blocks: the blocks that `shared` stands for.
        example: the quantities of a few drops. `trial.py` sets it, and the next two.
        differentiable: the names of those that have a gradient.
        row_bytes: the memory that a solver takes for one candidate.
    """

    def __init__(self, system: System, drops: int, shared: Collection[str] = ()) -> None:
        super().__init__()
        self.system = system
        self.stacks = stacks_of(system)
        own = own_parameters_of(system)
        of_stacks = [parameter for stack in self.stacks.values() for parameter in stack.parameters()]
        tensors = [*of_stacks, *(parameter.value for parameter in own)]
        require(tensors, f"{type(system).__name__} has nothing to optimize: no stack that can change, and no parameter")
        kinds = sorted({f"{tensor.dtype.to_real()} on {tensor.device}" for tensor in tensors})
        require(len(kinds) == 1, f"the system's parameters must be alike, but some are {' and some '.join(kinds)}")
        self.shared_names = tuple(shared)
        self._check_shared([parameter.name for parameter in own])
        starts = {parameter.name: start_of(system, parameter, drops) for parameter in own}
        self.own_parts: Any = nn.ModuleList()
        for kind, is_shared in ((PerDropPart, False), (SharedPart, True)):
            members = [parameter for parameter in own if (parameter.name in shared) == is_shared]
            if not members:
                continue
            rows = [member.flattened(starts[member.name]) for member in members]
            part = kind(system, members, torch.cat([row.expand(max(map(len, rows)), -1) for row in rows], 1))
            part.others = [(other, starts[other.name][:1].clone()) for other in own if other not in members]
            self.own_parts.append(part)
        self._starts = {name: start.clone() for name, start in starts.items()}
        self.example: dict[str, Tensor] = {}
        self.differentiable: set[str] = set()
        self.row_bytes = 1

    def _check_shared(self, own: Sequence[str]) -> None:
        known = list(dict.fromkeys([*(ASKABLE_BLOCKS if self.stacks else ()), *own]))
        for name in self.shared_names:
            require(name in known, f"shared takes {', '.join(known)}, not {name!r}")

    @property
    def shared_blocks(self) -> tuple[str, ...]:
        own = {member.name for part in self.own_parts for member in part.members}
        present = self.as_space().blocks
        blocks = [name for name in ASKABLE_BLOCKS if name in self.shared_names and (name in present or name not in own)]
        return (*blocks, SharedParameters.NAME) if own & set(self.shared_names) else tuple(blocks)

    @property
    def module(self) -> nn.Module:
        return self.system

    @property
    def name(self) -> str:
        return type(self.system).__name__

    def variable_parts(self) -> Sequence[VariablePart]:
        return [*self.stacks.values(), *self.own_parts]

    def random_start(self, randoms: Iterable[np.random.Generator], indices: Sequence[int]) -> Variables:
        """The own parameters start from the system's values."""
        start = super().random_start(randoms, indices)
        like = self.as_space().like
        own = {}
        for part in self.own_parts:
            values = part.starts[[index % len(part.starts) for index in indices]].to(like)
            block = part.BLOCKS[0]([part])
            (own[block.NAME],) = block.projected([values], snap=True)
        return start._replace(**own)

    def prepare(self, drops: Data) -> Data:  # type: ignore[override]
        require(
            isinstance(drops, Data), "a Problem for a system comes from optimize or train, which hand it to a solver"
        )
        return drops.beside(self.as_space().like)

    def call(self, data: Data) -> Any:
        """What the system's `forward` returns for the variables in hand."""
        parts: Sequence[OwnPart] = self.own_parts
        rows = len(data)
        own = [pair for part in parts for pair in part.tensors(part.values.expand(rows, -1))]
        with holding_own(own):
            return self.system(data.content)

    def quantities(self, data: Data, variables: Variables, dtype: torch.dtype) -> dict[str, Tensor]:
        """Those of `variables`, computed in the precision `dtype`."""
        space = self.as_space()
        with promoted(self.system, dtype), space.holding(space.split(variables, dtype)):
            return as_numbers(self.call(self.prepare(data)), dtype)

    def run_pass(self, drops: Data, error: None, held: Held) -> PassResult:  # type: ignore[override]
        """The system is called when the first quantity is read, so that one call serves an eased step too."""
        differentiable = torch.is_grad_enabled()
        dtype = self.example_dtype
        values: dict[str, Tensor] = {}

        def called(easing: Easing | None) -> dict[str, Tensor]:
            with held, easing_user_rates(easing):
                return as_numbers(self.call(drops), dtype)

        def quantity(name: str, easing: Easing | None = None) -> Tensor:
            if not values:
                with torch.set_grad_enabled(differentiable):
                    values.update(called(easing))
            return values[name]

        def eased_rates(noise: float, easing: float) -> Tensor:
            if torch.is_grad_enabled():
                return quantity("rates", Easing(noise, easing, only_gradient=True))
            return called(Easing(noise, easing, only_gradient=False))["rates"]

        own = {name: partial(quantity, name) for name in self.example}
        return PassResult((self.variable_quantities(held) if self.stacks else {}) | own, eased_rates)

    @property
    def example_dtype(self) -> torch.dtype:
        return next(self.parameters()).dtype.to_real()

    def made_up_pass(self) -> PassResult:
        rows = len(next(iter(self.example.values())))
        start = self.variables().take(slice(1)).expand(rows)._asdict()
        values = {name: start[name] for name in ASKABLE_BLOCKS if name in start} | self.example
        return PassResult({name: value.clone().requires_grad_ for name, value in values.items()})

    def check_arguments(self, first: str, others: Sequence[str]) -> None:
        known = list(self.made_up_pass().quantities)
        for name in (first, *others):
            if name not in known:
                raise SfimError(f"the objective asks for {name}, but {self.name} gives only {', '.join(known)}")
        asked = {first, *others}
        require(
            not asked.isdisjoint(self.differentiable) or not asked <= set(self.example),
            f"{place_of(self.system.forward)}: no gradient reaches the system's stacks or parameters from "
            f"{' or '.join(sorted(asked))}; compute it with differentiable torch operations",
        )

    def check_errors(self, errors: Impairments) -> None:
        require(not errors, "errors.* cannot be combined with a system; draw the errors as part of its data")

    def remark_on(self, drops: Data) -> None:  # type: ignore[override]
        for stack in self.stacks.values():
            stack.remark_on_itself()
            if not all(layer.phase.requires_grad for layer in stack):
                warn("the solvers do not honour requires_grad=False on a stack: they change every phase and offset")

    def all_floors(self, min_rate: float) -> list[Floor]:
        floors = self.system.floors
        own = [QuantityFloor(name, number_of(f"floors[{name!r}]", least)) for name, least in floors.items()]
        return [*super().all_floors(min_rate), *own]

    def solver_hints(self) -> SolverHints:
        backends = {stack.backend for stack in self.stacks.values()}
        is_costly = any(stack.pass_cost().solved_for for stack in self.stacks.values())
        return SolverHints(backends.pop() if len(backends) == 1 else "auto", is_costly, is_unknown=True)

    def cost(self, drops: Data) -> SystemCost:  # type: ignore[override]
        return SystemCost(self.row_bytes, self.as_space().like.device, self.solver_hints().is_costly)

    def assign(self, variables: Variables) -> None:
        super().assign(variables)
        for part in self.own_parts:
            for member, value in part.tensors(part.values.detach()):
                replace_values(member.value, value)
                note_solve(self.system, member, self._starts[member.name])


def as_numbers(quantities: dict[str, Tensor], dtype: torch.dtype) -> dict[str, Tensor]:
    """With counts and truth values as real numbers."""
    return {name: x if x.is_floating_point() or x.is_complex() else x.to(dtype) for name, x in quantities.items()}
