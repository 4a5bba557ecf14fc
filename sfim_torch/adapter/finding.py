"""The stacks and the own parameters of a system, and the values that those start from."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..exceptions import SfimError, require
from ..stack.layer import Surface
from ..stack.stack import Stack
from ..system import System
from ..variables.places import Place

_LAST_SOLVE = "_last_solve"  # a system's attribute: by parameter, its start and the result that it was then given
_CONTAINERS = (nn.Module, nn.ParameterList, nn.ParameterDict)


class OwnParameter(NamedTuple):
    """The parameter `name` of a system. It has several `places` if modules share it. `shape` is that of one drop."""

    name: str
    places: list[Place]
    shape: tuple[int, ...]
    is_complex: bool

    @property
    def value(self) -> Tensor:
        return self.places[0].value

    @property
    def size(self) -> int:
        """How many real numbers it has for one drop."""
        return math.prod(self.shape) * (2 if self.is_complex else 1)

    def flattened(self, value: Tensor) -> Tensor:
        """[rows, size] real."""
        return (torch.view_as_real(value.resolve_conj()) if self.is_complex else value).reshape(len(value), -1)

    def unflattened(self, numbers: Tensor) -> Tensor:
        numbers = numbers.clone(memory_format=torch.contiguous_format)
        if self.is_complex:
            return torch.view_as_complex(numbers.view(len(numbers), *self.shape, 2))
        return numbers.view(len(numbers), *self.shape)


def stacks_of(system: System) -> dict[str, Stack]:
    """By their names in the system, such as `stack` or `stations.0`."""
    stacks = {name: module for name, module in system.named_modules() if isinstance(module, Stack)}
    surfaces = {surface for stack in stacks.values() for surface in stack.surfaces}
    for name, module in system.named_modules():
        is_loose = isinstance(module, Surface) and module not in surfaces
        require(not is_loose, f"the layer {name} is in no Stack, which would keep it within the hardware's limits")
    return stacks


def own_parameters_of(system: System) -> list[OwnParameter]:
    found: dict[int, OwnParameter] = {}
    for name, parameter in system.named_parameters(remove_duplicate=False):
        path, _, attribute = name.rpartition(".")
        module = system.get_submodule(path)
        if not parameter.requires_grad or (isinstance(module, Surface) and attribute in ("phase", "offset")):
            continue
        if type(module).__module__.startswith("torch.nn.modules") and type(module) not in _CONTAINERS:
            raise SfimError(
                f"the parameter {name} is part of torch's {type(module).__name__}, and so has no axis for the drops. "
                "Keep it fixed with requires_grad_(False), or write it as a parameter whose first axis has length 1"
            )
        require(parameter.ndim, f"the parameter {name} needs a first axis of length 1, which stands for the drops")
        own = OwnParameter(name, [], tuple(parameter.shape[1:]), parameter.is_complex())
        found.setdefault(id(parameter), own).places.append(Place(module, attribute))
    return list(found.values())


def start_of(system: System, parameter: OwnParameter, drops: int) -> Tensor:
    """Its values, with one row or one for each drop. A solver's result is no start: that solve's own start is kept."""
    value = parameter.value.detach()
    start, result = vars(system).get(_LAST_SOLVE, {}).get(parameter.name, (value, None))
    rows = len(value)
    if result is not None and torch.equal(result.to(value), value):
        value = start.to(value)
        rows = len(value)
    elif result is not None and rows == len(result):  # a result that the user has changed
        rows = 1
    held = [len(stack.surfaces[0].like) for stack in stacks_of(system).values()]
    require(
        rows in (1, drops, *held),
        f"the parameter {parameter.name} has shape {list(value.shape)}, but its first axis must be the {drops} drops, "
        f"or have length 1, as in {[1, *value.shape]}",
    )
    require(value.isfinite().all(), f"the parameter {parameter.name} must start from finite values")
    return value if len(value) == drops else value[:1]


def note_solve(system: System, parameter: OwnParameter, start: Tensor) -> None:
    """`parameter` now holds the result of a solve from `start`."""
    solves = vars(system).setdefault(_LAST_SOLVE, {})
    solves[parameter.name] = (start.to("cpu", copy=True), parameter.value.detach().to("cpu", copy=True))
