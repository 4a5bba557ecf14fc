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

    xz = (draw(_SOURCES, 2), draw(_TARGETS, 2))
    field = draw(_DROPS, _STREAMS, _SOURCES, kind=dtype.to_complex())
    inputs = (field, 6 * draw(_DROPS, _TARGETS), draw(_DROPS, _SOURCES), draw(_DROPS, _TARGETS))
    plain_hop = partial(batched_hop, _double(xz[0]), _double(xz[1]), 1.7, 0.3)
    scalars = xz[0].new_tensor([1.7, 0.3])
    hop = partial(TritonHop, *xz, scalars)
    yield Case("rigid hop", partial(run, hop(target_moves=False)), plain_hop, inputs, free=inputs[:2])
    yield Case("hop", partial(run, hop(target_moves=True)), plain_hop, inputs, free=inputs)
    feed_xz = draw(_ANTENNAS, 2)
    fed = (draw(_DROPS, _STREAMS, _ANTENNAS, kind=field.dtype), inputs[1], draw(_DROPS, _ANTENNAS), inputs[3])
    feed = TritonHop(feed_xz, xz[1], scalars, target_moves=False)
    plain_feed = partial(batched_hop, _double(feed_xz), _double(xz[1]), 1.7, 0.3)
    yield Case("hop from a few antennas", partial(run, feed), plain_feed, fed, free=fed[:2])
    paths = draw(_DROPS, _USERS, _PATHS, 6) / 2
    fixed = draw(_DROPS, _USERS, _SOURCES, kind=field.dtype)
    given = (xz[0].expand(_DROPS, -1, -1), paths, fixed, field, inputs[2])
    ours = partial(run, TritonReception(1.1))
    theirs = partial(batched_field_at_users, 1.1)
    yield Case("users' channel", ours, theirs, given, free=given[3:])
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
