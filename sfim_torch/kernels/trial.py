"""Before the Triton kernels are trusted on a device, each is run there against the `batched` backend in float64."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..exceptions import one_line
from ..physics.rates import eased_rates
from ..shortcuts import Memo
from .adam import adam_move
from .autograd import run
from .batched import batched_field_at_users, batched_hop

TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-10}
_DROPS = 2
_USERS = 3
_PATHS = 6
_STREAMS = 5  # the streams and the points overrun a tile
_SOURCES = 66
_TARGETS = 71
_ANTENNAS = 3
_GAP = 1.7
_AREA = 0.3
_faults: Memo[str | None] = Memo()


class Case(NamedTuple):
    """Two functions that must agree on `inputs`, and in their gradients by the `free` ones."""

    name: str
    triton: Callable[..., Tensor]
    batched: Callable[..., Tensor]
    inputs: Sequence[Any]
    free: Sequence[Tensor]


def _double(values: Tensor) -> Tensor:
    """In float32, a GPU may be allowed to multiply matrices with 10 bits (TF32), which is no measure for a kernel."""
    return values.to(torch.promote_types(values.dtype, torch.float64))


def cases(device: torch.device, dtype: torch.dtype) -> Iterator[Case]:
    """One for every compiled form."""
    from .gpu.functions import TritonHop, TritonRates, TritonReception, adam_update

    random = torch.Generator().manual_seed(0)

    def draw(*shape: int, kind: torch.dtype = dtype) -> Tensor:
        return torch.rand(shape, dtype=kind, generator=random, device="cpu").to(device)

    def hop(name: str, from_xz: Tensor, *inputs: Tensor, moves: bool) -> Case:
        kernel = TritonHop(from_xz, target_xz, target_xz.new_tensor([_GAP, _AREA]), target_moves=moves)
        plain = partial(batched_hop, _double(from_xz), _double(target_xz), _GAP, _AREA)
        return Case(name, partial(run, kernel), plain, inputs, free=inputs if moves else inputs[:2])

    source_xz = draw(_SOURCES, 2)
    target_xz = draw(_TARGETS, 2)
    field = draw(_DROPS, _STREAMS, _SOURCES, kind=dtype.to_complex())
    phase = 6 * draw(_DROPS, _TARGETS)
    source_y = draw(_DROPS, _SOURCES)
    target_y = draw(_DROPS, _TARGETS)
    yield hop("rigid hop", source_xz, field, phase, source_y, target_y, moves=False)
    yield hop("hop", source_xz, field, phase, source_y, target_y, moves=True)
    feed_xz = draw(_ANTENNAS, 2)
    fed = draw(_DROPS, _STREAMS, _ANTENNAS, kind=field.dtype)
    yield hop("hop from a few antennas", feed_xz, fed, phase, draw(_DROPS, _ANTENNAS), target_y, moves=False)
    paths = draw(_DROPS, _USERS, _PATHS, 6) / 2
    fixed = draw(_DROPS, _USERS, _SOURCES, kind=field.dtype)
    given = (source_xz.expand(_DROPS, -1, -1), paths, fixed, field, source_y)
    reception = partial(run, TritonReception(1.1))
    yield Case("users' channel", reception, partial(batched_field_at_users, 1.1), given, free=(field, source_y))
    heard = [2 * draw(_TARGETS, _DROPS, _USERS, 1, _USERS, kind=field.dtype)]

    def plain(arriving: Tensor) -> Tensor:
        return eased_rates(arriving.squeeze(3), noise=1.5, easing=0.5)

    yield Case("formula for the rates", partial(run, TritonRates(1.5, 0.5)), plain, heard, free=heard)

    def updated(parameter: Tensor, grad: Tensor, means: Tensor, squares: Tensor) -> Tensor:
        state = torch.stack([parameter, means, squares])
        adam_update([state[0]], [grad], [state[1]], [state[2]], 0.3)
        return state

    def plainly_updated(parameter: Tensor, grad: Tensor, means: Tensor, squares: Tensor) -> Tensor:
        state = torch.stack([parameter, means, squares])
        state[0] += adam_move(grad, grad.square(), state[1], state[2], 0.3)
        return state

    yield Case("Adam update", updated, plainly_updated, list(draw(4, _STREAMS, _TARGETS)), free=())


def _results(function: Callable[..., Tensor], inputs: Sequence[Any], free: Sequence[Tensor]) -> list[Tensor]:
    out = function(*inputs)
    return [out.detach(), *(torch.autograd.grad(out, free, out.detach().roll(1, 1)) if free else ())]


@torch.enable_grad()
def errors_of(case: Case) -> list[float]:
    """Of the kernel's value and then of each gradient, relative to the largest element."""
    for value in case.inputs:
        value.requires_grad_(any(value is free for free in case.free))
    exact = _results(case.batched, list(map(_double, case.inputs)), case.free)
    pairs = zip(_results(case.triton, case.inputs, case.free), exact, strict=True)
    return [float((got - expected).abs().max() / expected.abs().max()) for got, expected in pairs]


def _fault(device: torch.device, dtype: torch.dtype) -> str | None:
    try:
        for case in cases(device, dtype):
            for error in errors_of(case):
                if not error <= TOLERANCE[dtype]:
                    return f"their {case.name} differs from that of the batched backend by {error:.2g}"
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # from an import, a compiler or a driver
        return one_line(error)[-300:]
    return None


def triton_fault(device: torch.device, dtype: torch.dtype) -> str | None:
    """Why the kernels cannot be used on `device` in this real precision; None if they can. It is found out once."""
    return _faults.get((device, dtype), partial(_fault, device, dtype))
