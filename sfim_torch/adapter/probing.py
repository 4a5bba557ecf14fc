"""What a system's own parameters do, found by trying values. A wrong guess here can only make a solver weaker."""

import itertools
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from ..system import System
from .data import Data
from .model import SystemModel
from .parameters import OwnParameters, OwnPart, PerDropPart, Switches
from .tracing import blamed

_FAR = 1e3  # times a parameter's size
_OFF_VALUES = (0.0, -20.0)  # of an amplitude or a power, and of a logit
_OFF_SHARE = 1e-4  # of a user's rate


def _size(values: Tensor) -> float:
    return float(values.square().mean().sqrt())


def probe_limits(part: OwnPart) -> None:
    """Find which parameters have limits, and how large each is."""
    start = part.starts[:1].to(part.values)
    noise = torch.from_numpy(np.random.default_rng(0).normal(size=(4, start.shape[1]))).to(start)
    far = _FAR * (1 + start.abs()) * torch.cat([noise, -noise])
    probes = torch.cat([start, start + noise / _FAR, far])
    with blamed():
        inside = part.changed(probes, part.limit_)
    with suppress(RuntimeError, TypeError):
        part.takes_double = part.changed(probes.double(), part.limit_).dtype == torch.float64
    limited = []
    for index, (before, after) in enumerate(zip(part.by_member(probes), part.by_member(inside), strict=True)):
        limited += [not torch.equal(before, after)] * before.shape[1]
        after = after.nan_to_num(0, 0, 0)
        part.least_sizes[index] = _size(after[0]) or min(1.0, _size(after[2:])) or 1.0
    part.limited = torch.tensor(limited, device="cpu")


def _declared(part: OwnPart, users: int) -> Switches:
    """From the system's `switch_off_`."""
    start = part.starts[:1].to(part.values) + 1e-3  # so that an entry that starts at 0 changes too
    each = torch.eye(users, dtype=torch.bool, device=start.device)
    with blamed(f". It was given a mask [{users}, {users}], and parameters with as many rows"):
        changed = part.changed(start.expand(users, -1), lambda: part.system.switch_off_(each))
    entries = changed != start
    return Switches(entries.cpu(), changed.gather(0, entries.int().argmax(0, keepdim=True))[0].cpu())


def _guessed(part: OwnPart, users: int) -> Iterator[Switches]:
    """Along an axis that has an entry for each user: in one parameter, or in all that have such an axis."""
    count = len(part.members)
    groups = [[index] for index in range(count)] + ([list(range(count))] if count > 1 else [])
    for off, group, choice in itertools.product(_OFF_VALUES, groups, range(3)):
        masks = []
        for index, member in enumerate(part.members):
            mask = torch.zeros(users, *member.shape, 2 if member.is_complex else 1, dtype=torch.bool, device="cpu")
            axes = [axis for axis, length in enumerate(member.shape, 1) if length == users]
            if index in group and choice < len(axes):
                mask.diagonal(dim1=0, dim2=axes[choice]).fill_(True)
            masks.append(mask.flatten(1))
        entries = torch.cat(masks, 1)
        if entries.any():
            yield Switches(entries, torch.full(entries.shape[1:], off, device="cpu"))


@torch.no_grad()
def _silences(model: SystemModel, data: Data, switches: Switches) -> bool:
    """Whether each switch takes its user's rate away in the first drop, and leaves another user's."""
    users = len(switches.entries)
    start = model.random_start([np.random.default_rng(0)], [0]).expand(users + 1)
    values = getattr(start, OwnParameters.NAME).clone()
    values[1:] = torch.where(switches.entries.to(values.device), switches.off.to(values), values[1:])
    variables = model.project(start._replace(**{OwnParameters.NAME: values}))
    try:
        rates = model.quantities(data[[0] * (users + 1)], variables, values.dtype)["rates"]
    except (RuntimeError, ValueError):  # such as a matrix that is now singular
        return False
    is_off = rates[1:].diagonal() <= _OFF_SHARE * rates[0]
    return bool(is_off.all() and (rates[1:].amax(1) > 0).all())


def probe_switches(model: SystemModel, data: Data) -> None:
    """Find how the system's users are switched off, if they can be."""
    users = model.example["rates"].shape[1]
    for part in model.own_parts:
        if not isinstance(part, PerDropPart) or users < 2:
            continue
        if type(model.system).switch_off_ is System.switch_off_:
            part.switches = next((each for each in _guessed(part, users) if _silences(model, data, each)), None)
        elif (declared := _declared(part, users)).entries.any():
            part.switches = declared
