"""Before the Triton kernels are trusted on a device, each is run there against the `batched` backend in float64."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..exceptions import one_line
from ..physics.rates import eased_rates
from ..shortcuts import Memo
from .autograd import run
from .batched import batched_hop, batched_reception

_TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-10}
_DROPS, _USERS, _STREAMS, _PATHS, _SOURCES, _TARGETS = 2, 3, 5, 6, 66, 71  # the last four each overrun a tile
_faults: Memo[str | None] = Memo()


class _Case(NamedTuple):
    """Two functions that must agree on `inputs`, and in their gradients by the `free` ones."""

    name: str
    triton: Callable[..., Tensor]
    batched: Callable[..., Tensor]
    inputs: Sequence[Any]
    free: Sequence[Tensor]


def _double(values: Tensor) -> Tensor:
    """In float32, a GPU may be allowed to multiply matrices with 10 bits (TF32), which is no measure for a kernel."""
    return values.to(torch.promote_types(values.dtype, torch.float64))


def _cases(device: torch.device, dtype: torch.dtype) -> Iterator[_Case]:
    """One for every compiled form."""
    from .gpu.functions import TritonHop, TritonRates, TritonReception

    random = torch.Generator().manual_seed(0)

    def draw(*shape: int, kind: torch.dtype = dtype) -> Tensor:
        return torch.rand(shape, dtype=kind, generator=random, device="cpu").to(device)

    xz, field = (draw(_SOURCES, 2), draw(_TARGETS, 2)), draw(_DROPS, _STREAMS, _SOURCES, kind=dtype.to_complex())
    inputs = (field, 6 * draw(_DROPS, _TARGETS), draw(_DROPS, _SOURCES), draw(_DROPS, _TARGETS))
    ours, theirs = (
        partial(run, TritonHop(*xz, xz[0].new_tensor([1.7, 0.3]))),
        partial(batched_hop, _double(xz[0]), _double(xz[1]), 1.7, 0.3),
    )
    yield _Case("rigid hop", ours, theirs, inputs, free=inputs[:2])
    yield _Case("hop", ours, theirs, inputs, free=inputs)
    paths, fixed = draw(_DROPS, _USERS, _PATHS, 6) / 2, draw(_DROPS, _USERS, _SOURCES, kind=field.dtype)
    given = (xz[0].expand(_DROPS, -1, -1), paths, fixed, field, inputs[2])
    ours, theirs = partial(run, TritonReception(1.1)), partial(batched_reception, 1.1)
    yield _Case("users' channel", ours, theirs, given, free=given[3:])
    heard = [2 * draw(_TARGETS, _DROPS, _USERS, 1, _USERS, kind=field.dtype)]

    def plain(arriving: Tensor) -> Tensor:
        return eased_rates(arriving.squeeze(3), noise=1.5, easing=0.5)

    yield _Case("formula for the rates", partial(run, TritonRates(1.5, 0.5)), plain, heard, free=heard)


def _results(function: Callable[..., Tensor], inputs: Sequence[Any], free: Sequence[Tensor]) -> list[Tensor]:
    out = function(*inputs)
    return [out.detach(), *torch.autograd.grad(out, free, out.detach().roll(1, 1))]


@torch.enable_grad()
def _fault(device: torch.device, dtype: torch.dtype) -> str | None:
    try:
        for name, ours, theirs, inputs, free in _cases(device, dtype):
            for value in free:
                value.requires_grad_()
            exact = _results(theirs, list(map(_double, inputs)), free)
            for got, expected in zip(_results(ours, inputs, free), exact, strict=True):
                error = float((got - expected).abs().max() / expected.abs().max())
                if not error <= _TOLERANCE[dtype]:
                    return f"their {name} differs from that of the batched backend by {error:.2g}"
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # from an import, a compiler or a driver
        return one_line(error)[-300:]
    return None


def triton_fault(device: torch.device, dtype: torch.dtype) -> str | None:
    """Why the kernels cannot be used on `device` in this real precision; None if they can. It is found out once."""
    return _faults.get((device, dtype), partial(_fault, device, dtype))
