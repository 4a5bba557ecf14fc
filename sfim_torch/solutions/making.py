"""From a system's solved job to its `Solution`, and back to variables."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..adapter.data import Data
from ..adapter.model import SystemModel
from ..arguments import in_double_precision
from ..batches import slices
from ..designs.storing import as_array
from ..exceptions import require
from ..passes import PassResult
from ..solvers.goal import Goal
from ..solvers.history import Outcome
from ..solvers.job import Job
from ..system import in_precision
from ..variables.view import Variables
from .contents import packed
from .energy import EnergyMeter
from .solution import Solution
from .stacks import stack_fields


def _joined(parts: Sequence[Mapping[str, Tensor]]) -> dict[str, Tensor]:
    return {name: in_precision(torch.cat([part[name].cpu() for part in parts]), torch.float64) for name in parts[0]}


def _measured(
    model: SystemModel, data: Data, variables: Variables, dtype: torch.dtype
) -> tuple[dict[str, Tensor], dict[str, dict[str, Tensor]]]:
    """The quantities, and each stack's figures on energy."""
    quantities = []
    flows = []
    for rows in slices(len(data), model.cost(data).solved_at_once()):
        meter = EnergyMeter(model.stacks)
        with meter.listening():
            quantities.append(model.quantities(data[rows], variables.take(rows), dtype))
        flows.append({name: meter.figures(name) for name in model.stacks})
    return _joined(quantities), {name: _joined([flow[name] for flow in flows]) for name in model.stacks}


def _objective_values(job: Job, values: Mapping[str, Tensor], dtype: torch.dtype) -> Tensor:
    like = job.model.as_space().like
    result = PassResult({name: partial(in_precision, value.to(like.device), dtype) for name, value in values.items()})
    return Goal(job.objective, job.model.all_floors(job.objective.min_rate)).value(result).to("cpu", torch.float64)


def _stalled(job: Job, outcome: Outcome) -> Tensor:
    """[D] mask of the drops whose objective stayed exactly the same through several iterations."""
    curves = outcome.curves(job.objective.DECLARED.headline)
    curve = curves.get("objective", outcome.history)
    return (outcome.iterations > 1) & (curve == curve[:, :1]).all(1)


def _stacks(model: SystemModel, variables: Variables, flows: Mapping[str, Mapping[str, Tensor]]) -> dict[str, Any]:
    stored = {}
    first = 0
    for name, stack in model.stacks.items():
        own = slice(first, first + len(stack.surfaces))
        fields = stack_fields(stack, variables.offsets[:, own], variables.phases[:, own])
        stored[name] = fields | {key: as_array(values) for key, values in flows[name].items()}
        first = own.stop
    return stored


@torch.no_grad()
def solution_of(job: Job, data: Data, outcome: Outcome) -> Solution:
    """The variables are moved onto their limits and rated in float64. The system is left holding them."""
    model: SystemModel = job.model
    space = model.as_space()
    variables = space.buildable(outcome.variables).cpu()
    quantities, flows = in_double_precision(partial(_measured, model, data, variables), space.like.dtype)
    values = variables._asdict() | quantities
    parameters: dict[str, Tensor] = {}
    for part in model.own_parts:
        parameters |= {member.name: value for member, value in part.tensors(getattr(variables, part.block_name))}
    names = {id(parameter): name for name, parameter in model.system.named_parameters()}
    state: dict[str, Tensor] = {}
    for block, tensors in space.split(variables, torch.float64).items():
        pairs = zip(space.parameters()[block], tensors, strict=True)
        state |= {names[id(parameter)]: tensor for parameter, tensor in pairs if id(parameter) in names}
    floors: dict[str, float] = {}
    for floor in model.all_floors(job.objective.min_rate):
        floors[floor.quantity] = max(floor.least[0], floors.get(floor.quantity, floor.least[0]))
    tree = {
        "system": model.name,
        "shared": model.shared_names,
        "quantity": quantities,
        "parameter": parameters,
        "stack": _stacks(model, variables, flows),
        "state": state,
        "data": data.content,
        "floor": floors,
        "objective": in_double_precision(partial(_objective_values, job, values), space.like.dtype),
        "stop_reason": outcome.stop,
        "iterations": outcome.iterations,
        "stalled": _stalled(job, outcome),
    }
    model.assign(variables)
    return Solution(packed(tree))


def warm_variables(solution: Solution, model: SystemModel, count: int) -> Variables:
    """The variables of `solution` as a start for `count` drops of `model`. A layer that it held rigid starts flat."""
    rows = solution.num_drops
    require(rows == 1 or rows >= count, f"the warm start has {rows} drops; it needs 1, or at least this job's {count}")
    stored = solution.state_dict()
    names = {id(parameter): name for name, parameter in model.system.named_parameters()}

    def stored_as(parameter: Tensor) -> Tensor:
        name = names[id(parameter)]
        shape = list(parameter.shape[1:])
        value = stored.get(name, torch.zeros(rows, *shape, device="cpu") if name.endswith(".offset") else None)
        require(value is not None, f"the warm start has no {name}; it is a solution of {solution.system}")
        assert value is not None
        is_alike = list(value.shape[1:]) == shape and value.is_complex() == parameter.is_complex()
        require(
            is_alike, f"the warm start has a {name} of shape {list(value.shape[1:])} for a drop; this job needs {shape}"
        )
        return in_precision(value[:count], torch.float64)

    space = model.as_space()
    values = {name: [stored_as(x) for x in group if id(x) in names] for name, group in space.parameters().items()}
    for part in model.own_parts:
        values[part.block_name] = [torch.cat([own.flattened(stored_as(own.value)) for own in part.members], 1)]
    return space.join(values)
