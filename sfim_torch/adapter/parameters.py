"""A system's own parameters as a block. The solvers see each drop's values as one row of real numbers."""

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from ..link.transmitter import Transmitter
from ..shortcuts import Constants
from ..system import System, in_precision
from ..variables.block import Block, Tensors
from ..variables.places import Holding
from ..variables.space import VariablePart
from .finding import OwnParameter

_MOST_PROBED = 4096  # entries of the limits' Jacobian, for one row
_AHEAD = 1e-3  # of a parameter's size: how far along the gradient the limits are probed
_DIFFERENCE = 1e-7  # likewise, the step of the finite differences


class Switches(NamedTuple):
    """User k is switched off if the `entries[k]` of a row, a mask [K, n], take the values in `off` [n]."""

    entries: Tensor
    off: Tensor


def promoted(system: System, dtype: torch.dtype) -> Holding:
    """A context in which the buffers and fixed parameters of `system` are in float64, if `dtype` is."""
    values = []
    for module in system.modules() if dtype == torch.float64 else ():
        for kind in ("_buffers", "_parameters"):
            own = vars(module)[kind]
            constants = {name: x for name, x in own.items() if x is not None and not x.requires_grad}
            values += [(own, name, in_precision(x, dtype)) for name, x in constants.items()]
    return Holding.of_entries(values)


class OwnPart(VariablePart):
    """Some `members` of a system's own parameters, side by side in `values` [rows, n].

    Attributes:
        starts: [1 or D, n].
        limited: [n] mask of the numbers that the system's `project_` may change.
        least_sizes: for each member, how large its numbers are taken to be, until they grow.
        takes_double: whether `project_` works in float64.
        switches: None if no way is known to switch a user off.
        others: the own parameters that are no members, each with one row.
    """

    def __init__(self, system: System, members: Sequence[OwnParameter], starts: Tensor) -> None:
        super().__init__()
        self._fix(system=system)  # no submodule of this one
        self.members = members
        self.starts = starts.cpu()
        self.values = nn.Parameter(starts[:1].clone())
        self.limited = torch.zeros(starts.shape[1], dtype=torch.bool, device="cpu")
        self.least_sizes = [1.0] * len(members)
        self.takes_double = False
        self.switches: Switches | None = None
        self.others: list[tuple[OwnParameter, Tensor]] = []
        self.constants = Constants()

    system: System

    @property
    def block_name(self) -> str:
        return self.BLOCKS[0].NAME

    def by_member(self, values: Tensor) -> Sequence[Tensor]:
        return values.split([member.size for member in self.members], -1)

    def tensors(self, values: Tensor) -> list[tuple[OwnParameter, Tensor]]:
        """Each member with its rows of `values`, in its own shape."""
        pairs = zip(self.members, self.by_member(values), strict=True)
        return [(member, member.unflattened(numbers)) for member, numbers in pairs]

    @torch.no_grad()
    def changed(self, values: Tensor, change: Callable[[], object]) -> Tensor:
        """What a method of the system that works in place makes of `values`."""
        tensors = self.tensors(values.detach())
        for other, row in self.others:
            row = in_precision(row.to(values.device), values.dtype)
            tensors.append((other, row.repeat_interleave(len(values), 0)))
        with promoted(self.system, values.dtype), holding_own([(own, nn.Parameter(x)) for own, x in tensors]):
            change()
            return torch.cat([member.flattened(member.value) for member in self.members], 1)

    def limit_(self) -> None:
        """The system's limits, after those of any link inside it."""
        for module in self.system.modules():
            if isinstance(module, Transmitter):
                module.weights.copy_(module.projected(module.weights))
        self.system.project_()


def holding_own(tensors: Sequence[tuple[OwnParameter, Tensor]]) -> Holding:
    """A context in which the `tensors` are the system's parameters, also to `parameters()` and to an assignment."""
    places = [(place, tensor) for own, tensor in tensors for place in own.places]
    return Holding.of_entries([(vars(place.module)["_parameters"], place.name, tensor) for place, tensor in places])


class OwnParameters(Block):
    """Those that each drop has for itself. Nothing is known of their meaning, their unit or their limits."""

    NAME: ClassVar[str] = "own"
    PARAMETER = "values"

    def __init__(self, parts: Sequence[OwnPart]) -> None:
        super().__init__(parts)
        self.part = parts[0]
        self.is_limited = bool(self.part.limited.any())

    def waits_with(self) -> str:
        return "power" if self.part.switches else self.NAME

    def projected(self, tensors: Tensors, *, snap: bool) -> Tensors:
        """The system's limits work in place, so the gradient passes through them unchanged."""
        (values,) = tensors
        if not self.is_limited:
            return tensors
        given = values if self.part.takes_double else values.to(self.part.values.dtype)
        inside = self.part.changed(given, self.part.limit_).to(values.dtype)
        inside = torch.where(inside.isfinite().all(1, keepdim=True), inside, values.detach())  # as from 0/0
        return [inside + (values - values.detach())]

    @torch.no_grad()
    def project_(self, tensors: Tensors, *, snap: bool) -> None:
        super().project_(tensors, snap=snap)

    def limited(self, like: Tensor) -> Tensor:
        """[n]: 1 for the numbers that have limits, and otherwise 0."""
        return self.part.constants.get("limited", like, self.part.limited.double)

    def sizes(self, values: Tensor) -> Tensor:
        """[rows, n]: the root mean square of each parameter, to which its steps are in proportion."""
        if switches := self.part.switches:  # a logit that is switched off says nothing of the others' size
            off = self.part.constants.get("off", values, switches.off.double)
            values = values * ((values - off).abs() >= off.abs() / 2)
        sizes = []
        for numbers, least in zip(self.part.by_member(values), self.part.least_sizes, strict=True):
            sizes.append(numbers.square().mean(1, keepdim=True).sqrt().clamp(min=least).expand_as(numbers))
        return torch.cat(sizes, 1)

    def along_limits(self, values: Tensor, grad: Tensor, sizes: Tensor) -> Tensor:
        """The gradient of the merit of the projected `values`, where `grad` is that of the merit itself.

        A step along `grad` that is then scaled back into a budget would drift toward equal shares. The projection's
        Jacobian J comes from finite differences, just ahead of `values`. With many numbers, J·grad stands in for
        Jᵀ·grad, as is exact for a projection to the nearest point.
        """
        part = self.part
        if not (self.is_limited and part.takes_double):
            return grad
        limited = self.limited(values)
        pushed = (grad * limited).double()
        length = pushed.square().sum(1, keepdim=True).sqrt().clamp(min=1e-300)
        size = (sizes * limited).amax(1, keepdim=True).double()
        ahead = values.double() + _AHEAD * size * pushed / length
        count = int(part.limited.sum())
        if count * values.shape[1] > _MOST_PROBED:
            inside, moved = part.changed(torch.cat([values.double(), ahead]), part.limit_).chunk(2)
            along = (moved - inside) * length / (_AHEAD * size)
        else:
            axes = part.constants.get("axes", ahead, lambda: part.limited.double().diag()[part.limited])
            probes = torch.cat([ahead[:, None], ahead[:, None] + _DIFFERENCE * size[:, None] * axes], 1)
            moved = part.changed(probes.flatten(0, 1), part.limit_).view_as(probes)
            slopes = ((moved[:, 1:] - moved[:, :1]) * pushed[:, None]).sum(2) / (_DIFFERENCE * size)
            along = (slopes[..., None] * axes).sum(1)
        is_smooth = along.square().sum(1, keepdim=True).sqrt() < 2 * count * length  # an angle that wraps is not
        return torch.where(is_smooth & (limited > 0), along.to(grad.dtype), grad)


class SharedParameters(OwnParameters):
    """Those that are common to all drops."""

    NAME = "own_shared"


class PerDropPart(OwnPart):
    BLOCKS = (OwnParameters,)


class SharedPart(OwnPart):
    BLOCKS = (SharedParameters,)
