"""A system's trial on a few drops. It refuses what the solvers would get wrong, and learns what they need to know."""

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..exceptions import SfimError, require, warn
from ..system import System
from ..variables.view import Variables
from .data import Data
from .model import SystemModel, as_numbers
from .parameters import OwnPart
from .probing import probe_limits, probe_switches
from .tracing import Trace, blamed, differ, first_mixing, place_of

_ROWS = 7  # it is prime and seldom a size, so that a mixed-up axis shows
_FEWER_ROWS = 3
_ADVICE = f". In this trial the data and every parameter had {_ROWS} rows, one for each drop"
_STACK_NUMBERS = 40  # that a solver holds for each atom, beside the fields


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """A context in which torch's and NumPy's global random numbers follow from `seed`. Both are put back afterwards."""
    numpy_state = np.random.get_state()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        np.random.seed(seed % 2**32)
        try:
            yield
        finally:
            np.random.set_state(numpy_state)


def _scattered(model: SystemModel, seed: int) -> Variables:
    """Variables that differ from row to row, inside their limits."""
    randoms = [np.random.default_rng([seed, row]) for row in range(_ROWS)]
    start = model.random_start(randoms, [0] * _ROWS)
    own = {}
    for part in model.own_parts:
        block = part.BLOCKS[0]([part])
        values = getattr(start, block.NAME)
        noise = torch.from_numpy(randoms[0].uniform(0, 0.3, values.shape)).to(values)
        own[block.NAME] = values + noise * block.sizes(values)
    return model.project(start._replace(**own))


class _Pass:
    """One traced call of the system, which `returned` something for these `data` and `variables`."""

    def __init__(self, model: SystemModel, data: Data, variables: Variables, seed: int = 0, advice: str = "") -> None:
        space = model.as_space()
        self.variables = type(variables)(*(value.detach().requires_grad_() for value in variables))
        self.trace = Trace()
        self.saved_bytes = 0
        data = model.prepare(data)
        before = [tensor.clone() for tensor in data.tensors()]
        saving = torch.autograd.graph.saved_tensors_hooks(self._note_saved, lambda tensor: tensor)
        with space.holding(space.split(self.variables)), seeded(seed), saving, blamed(advice), self.trace:
            self.returned = model.call(data)
        is_kept = not any(map(differ, before, data.tensors()))
        require(is_kept, f"{place_of(model.system.forward)}: forward changes its data, which every step uses again")

    def _note_saved(self, tensor: Tensor) -> Tensor:
        if tensor.ndim and len(tensor) % _ROWS == 0:
            self.saved_bytes += tensor.nbytes
        return tensor.detach()

    def row(self, row: int) -> dict[str, Tensor]:
        return {name: value[row].detach() for name, value in self.returned.items()}


def _check_shapes(model: SystemModel, done: _Pass, rows: int, first: _Pass) -> None:
    """`done` had that many `rows`. Beyond those, its shapes must be the ones of the `first` pass."""
    at_forward = place_of(model.system.forward)
    if not isinstance(done.returned, Mapping) or not done.returned:
        given = "an empty dict" if isinstance(done.returned, Mapping) else f"a {type(done.returned).__name__}"
        raise SfimError(f'{at_forward}: forward must return a dict of tensors, such as {{"rates": rates}}, not {given}')
    require(set(done.returned) == set(first.returned), f"{at_forward}: forward must always give the same quantities")
    for name, value in done.returned.items():
        subject = f"{done.trace.origin(value) or at_forward}: the quantity {name!r}"
        is_name = isinstance(name, str) and name.isidentifier() and name.isascii()
        require(is_name, f"{subject} needs a name that an objective can ask for, such as power_w")
        require(isinstance(value, Tensor), f"{subject} must be a tensor, not a {type(value).__name__}")
        given = f"{subject} has shape {list(value.shape)} for {rows} drops"
        require(value.shape[:1] == (rows,), f"{given}, but its first axis must be the drops")
        is_same = value.shape[1:] == first.returned[name].shape[1:]
        require(
            is_same,
            f"{given}, and {list(first.returned[name].shape)} for {_ROWS}; only its first axis may be the drops",
        )
        for special, axes, shape in (("rates", 2, "[drops, users]"), ("value", 1, "[drops]")):
            if name == special:
                require(value.ndim == axes and value.numel(), f"{given}, but must be {shape}")
                require(value.is_floating_point(), f"{subject} must hold real numbers, not {value.dtype}")


def _changed(first: Mapping[str, Tensor], second: Mapping[str, Tensor]) -> list[str]:
    return [name for name in first if differ(first[name], second[name])]


def _check_rows_apart(model: SystemModel, data: Data, first: _Pass, fewer: _Pass) -> None:
    """Refuse a `forward` in which a drop depends on the data, the variables or the number of the others."""
    advice = "reduce over the other axes only, as in sum(1), and keep the first"
    others = _scattered(model, 1)
    for row in (0, 1, _ROWS - 1):
        is_kept = torch.arange(_ROWS, device=others[0].device) == row
        second = _Pass(model, _cycled(data, [row] * _ROWS), others.replaced(is_kept, first.variables))
        if names := _changed(first.row(row), second.row(row)):
            place = first_mixing(first.trace.steps, second.trace.steps, _ROWS, row) or place_of(model.system.forward)
            raise SfimError(f"{place}: forward mixes the drops, so one drop's {names[0]} depends on others; {advice}")
    if _changed(first.row(0), _Pass(model, _cycled(data, range(_ROWS)), first.variables, seed=1).row(0)):
        warn(
            f"{place_of(model.system.forward)}: forward draws random numbers, so its result is one draw, and cannot be "
            "repeated; put them in the data"
        )
    elif names := _changed(first.row(0), fewer.row(0)):
        place = first.trace.origin(first.returned[names[0]]) or place_of(model.system.forward)
        raise SfimError(f"{place}: forward mixes the drops, so one drop's {names[0]} depends on how many there are")


def _leaves_of(tensors: Collection[Tensor]) -> Iterator[Tensor]:
    """The tensors by which they have a gradient."""
    seen = set()
    nodes: list[Any] = [tensor.grad_fn for tensor in tensors]
    while nodes:
        node = nodes.pop()
        if node is not None and node not in seen:
            seen.add(node)
            nodes += [following for following, _ in node.next_functions]
            if hasattr(node, "variable"):
                yield node.variable


def _check_gradients(model: SystemModel, done: _Pass) -> None:
    at_forward = place_of(model.system.forward)
    registered = {id(parameter): name for name, parameter in model.system.named_parameters()}
    attributes = [vars(module) | dict(module.named_buffers(recurse=False)) for module in model.system.modules()]
    plain = {id(value): name for own in attributes for name, value in own.items() if isinstance(value, Tensor)}
    for leaf in _leaves_of(done.returned.values()):
        require(
            id(leaf) not in registered,
            f"{at_forward}: forward uses {registered.get(id(leaf))} as it was kept or computed earlier, and so would "
            "not see the values that a solver tries; read it from its module in each call",
        )
        require(
            not isinstance(leaf, nn.Parameter),
            f"{at_forward}: forward uses a parameter of shape {list(leaf.shape)} that is no part of the system, and so "
            "would never be optimized; keep stacks in an nn.ModuleList and parameters in an nn.ParameterList, not in "
            "a plain list, and write nn.Parameter(x / 2), not nn.Parameter(x) / 2; or fix it with "
            "requires_grad_(False)",
        )
        require(
            id(leaf) not in plain,
            f"{at_forward}: {plain.get(id(leaf))} has requires_grad, but is no nn.Parameter, and so would never be "
            "optimized; make it one, or detach it",
        )


def _remark_on_idle_parts(model: SystemModel, done: _Pass) -> None:
    """Note the stacks and own parameters on which no quantity depends."""
    outputs = [value for value in done.returned.values() if value.requires_grad]
    if not outputs:
        return
    with seeded(0), blamed():  # random weights, so that no two parts of a quantity cancel
        weights = [torch.randn(value.shape, dtype=value.dtype, device="cpu").to(value.device) for value in outputs]
        grads = torch.autograd.grad(outputs, done.variables, weights, materialize_grads=True)
    by_block = dict(zip(done.variables._fields, grads, strict=True))
    idle = []
    first = 0
    for name, stack in model.stacks.items():
        own = slice(first, first + len(stack.surfaces))
        if list(stack.parameters()) and not (by_block["phases"][:, own].any() or by_block["offsets"][:, own].any()):
            idle.append(name)
        first = own.stop
    for part in model.own_parts:
        idle += [member.name for member, grad in part.tensors(by_block[part.block_name]) if not grad.any()]
    if idle:
        warn(f"{place_of(model.system.forward)}: no gradient reached {' or '.join(idle)} in a trial; is it used?")


def _check_floors(model: SystemModel) -> None:
    floors = model.system.floors
    require(isinstance(floors, Mapping), "a system's floors must be a dict of least values, by the quantities' names")
    for name in floors:
        is_real = name in model.example and model.example[name].is_floating_point()
        require(is_real, f"floors has {name!r}, which is no real quantity; forward gives {', '.join(model.example)}")


def _check_limits_apart(part: OwnPart) -> None:
    """Refuse a `project_` that mixes the drops, or ties shared parameters to others."""
    at_project = place_of(part.system.project_)
    random = np.random.default_rng(0)
    size = 10 * float(part.starts.abs().max()) + 10
    first, second = torch.from_numpy(random.uniform(0, size, (2, _ROWS, part.starts.shape[1]))).to(part.values)
    for row in (0, _ROWS - 1):
        second = 2 * second
        second[row] = first[row]
        traces = (Trace(), Trace())
        results = [
            part.changed(values, partial(_traced, trace, part.limit_))
            for values, trace in zip((first, second), traces, strict=True)
        ]
        if differ(results[0][row], results[1][row]):
            place = first_mixing(traces[0].steps, traces[1].steps, _ROWS, row) or at_project
            raise SfimError(f"{place}: project_ mixes the drops; limit each row on its own, as in norm(dim=1)")
    others = part.others
    part.others = [(other, 3 * row + 1) for other, row in others]
    is_tied = differ(part.changed(first, part.limit_), results[0])
    part.others = others
    require(not is_tied, f"{at_project}: project_ ties shared parameters to others; share all of them, or none")


def _traced(trace: Trace, method: Callable[[], None]) -> None:
    with blamed(_ADVICE), trace:
        method()


@torch.no_grad()
def _check_stacks_left_alone(model: SystemModel) -> None:
    """A limit on a stack's values in the system's `project_` would not reach the solvers' copies."""
    if not model.stacks or type(model.system).project_ is System.project_:
        return
    parameters = [x for stack in model.stacks.values() for surface in stack.surfaces for x in surface.parameters(False)]
    kept = [(parameter, parameter.clone()) for parameter in model.system.parameters()]
    try:
        for parameter in parameters:
            parameter.copy_(torch.linspace(-3, 3, parameter.shape[1], device=parameter.device))
        for stack in model.stacks.values():
            stack.project_()
        before = [_as_angles(parameter) for parameter in parameters]
        with blamed():
            model.system.project_()
        is_changed = any(map(differ, before, map(_as_angles, parameters)))
    finally:
        for parameter, value in kept:
            parameter.data = value
    advice = "give the stack a Hardware, or use a parameter of your own"
    require(not is_changed, f"{place_of(model.system.project_)}: project_ may not limit a stack's values; {advice}")


def _remark_on_idle_limits(model: SystemModel) -> None:
    """Limits that do not work in place, or have another name, would leave the solvers without any."""
    system = model.system
    if not model.own_parts or any(part.limited.any() for part in model.own_parts):
        return
    if type(system).project_ is not System.project_:
        warn(
            f"{place_of(system.project_)}: project_ changed no parameter in a trial, so they have no limits; it must "
            "work in place, as in self.weights.clamp_(min=0)"
        )
    elif callable(method := getattr(system, "project", None)):
        warn(f"{place_of(method)}: the solvers call project_, not project, so the parameters have no limits")


def _as_angles(values: Tensor) -> Tensor:
    """The same for phases that are whole turns apart."""
    return torch.stack([values.cos(), values.sin()])


def _cycled(data: Data, indices: Any) -> Data:
    return data[[index % len(data) for index in indices]]


@torch.inference_mode(False)
@torch.enable_grad()
def tried(system: System, data: Data, shared: Collection[str] = ()) -> SystemModel:
    """The model of `system` for a job on `data`. The system itself is left as it is."""
    model = SystemModel(system, len(data), shared)
    model.as_space().check_solvable()
    _check_stacks_left_alone(model)
    for part in model.own_parts:
        _check_limits_apart(part)
        probe_limits(part)
    _remark_on_idle_limits(model)
    variables = _scattered(model, 0)
    first = _Pass(model, _cycled(data, range(_ROWS)), variables, advice=_ADVICE)
    _check_shapes(model, first, _ROWS, first)
    fewer = _Pass(model, _cycled(data, range(_FEWER_ROWS)), variables.take(slice(_FEWER_ROWS)))
    _check_shapes(model, fewer, _FEWER_ROWS, first)
    _check_rows_apart(model, data, first, fewer)
    _check_gradients(model, first)
    model.example = {name: x.detach() for name, x in as_numbers(first.returned, variables[0].dtype).items()}
    model.differentiable = {name for name, value in first.returned.items() if value.requires_grad}
    _check_floors(model)
    _remark_on_idle_parts(model, first)
    held = itertools.chain(data[0].tensors(), (_STACK_NUMBERS * [value[0] for value in variables]))
    model.row_bytes = 3 * first.saved_bytes // _ROWS + sum(tensor.nbytes for tensor in held)
    if "rates" in model.example:
        probe_switches(model, data)
    return model
