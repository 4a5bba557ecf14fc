"""Powers, the energy cap and user rates."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor

from ..arguments import tensor_of
from ..exceptions import require

SERVED_RATE = 0.01  # bit/s/Hz
_LEAST_W = 1e-33
_LEAST_RATE = 1e-15
_MOST_RATE = 100


def dbm_to_watts(dbm: float) -> float:
    return 10 ** (dbm / 10 - 3)


def watts_to_dbm(watts: float) -> float:
    return 10 * math.log10(watts) + 30


def total_dbm(power_w: Tensor) -> Tensor:
    """[D]: the sum of `power_w` [D, K] in dBm. No power at all counts as −300 dBm."""
    return 10 * (power_w.sum(-1) + _LEAST_W).log10() + 30


def power_of(values: Tensor) -> Tensor:
    """|values|² as re² + im², which has a gradient at zero."""
    re, im = torch.view_as_real(values.resolve_conj()).square().unbind(-1)
    return re + im


def amplitude_of(power: Tensor) -> Tensor:
    """√power, with a gradient of 0 where it is 0. The plain root has none there."""
    reached = power > 0
    return torch.where(reached, power, 1).sqrt() * reached


def energy_of(field: Tensor) -> Tensor:
    """[D]: Σ|field|² over the streams and atoms of `field` [D, S, N]."""
    return torch.view_as_real(field.resolve_conj()).flatten(1).square().sum(1)


def largest_gain(field_out: Tensor, field_in: Tensor) -> Tensor:
    """[D]: the most power out over power in of any mix of the streams, [D, S, ·], that are not 0 in `field_in`."""
    used = field_in.any(2, keepdim=True)
    inverse = torch.linalg.pinv(field_in.nan_to_num(0, 0, 0), rtol=1e-6)
    transfer = torch.linalg.qr(inverse).R @ (field_out * used)  # Q keeps the norm, and has a row for every antenna
    return torch.linalg.matrix_norm(transfer.nan_to_num(0, 0, 0), 2).square()


def scaled(values: Tensor, factor: Tensor) -> Tensor:
    """Complex `values` times a real `factor`, rounded alike in every element, which a complex product is not."""
    return torch.view_as_complex(torch.view_as_real(values) * factor[..., None])


def contracted(left: Tensor, right: Tensor) -> Tensor:
    """leftᵀ · right, [..., P, Q], for complex `left` [..., I, P] and `right` [..., I, Q].

    It is in real arithmetic, because a complex product or a batched `matmul` is rounded by its place in the batch.
    """
    a, b = torch.view_as_real(left.resolve_conj()).unsqueeze(-2).unbind(-1)
    c, d = torch.view_as_real(right.resolve_conj()).unsqueeze(-3).unbind(-1)
    return torch.complex((a * c - b * d).sum(-3), (a * d + b * c).sum(-3))


def cap_energy(field_out: Tensor, field_in: Tensor) -> Tensor:
    """`field_out` · min(1, ‖field_in‖/‖field_out‖), with Frobenius norms for each drop."""
    taken = energy_of(field_in)
    given = energy_of(field_out)
    amplifies = given > taken
    scale = (torch.where(amplifies, taken, 1) / torch.where(amplifies, given, 1)).sqrt()
    return scaled(field_out, scale[:, None, None])


def rate_of(sinr: Tensor) -> Tensor:
    return sinr.log1p() * (1 / math.log(2))


def sinr_for(rate: float) -> float:
    return math.expm1(min(rate, _MOST_RATE) * math.log(2))


def log_sinr_of(rates: Tensor) -> Tensor:
    """The natural logarithm of the SINR that gives these `rates`. It is finite at a rate of 0."""
    nats = rates * math.log(2) + _LEAST_RATE
    return nats + (-(-nats).expm1()).log()


def may_differ(number: float | Tensor, value: float) -> bool:
    """Whether `number` may be other than `value`. A tensor is not read, because the host would wait for its device."""
    return isinstance(number, Tensor) or number != value


def eased_rates(received: Tensor, noise: float | Tensor, easing: float | Tensor) -> Tensor:
    """`user_rates`, with a user's interference divided by max(1, `easing` · its signal).

    That divisor takes no part in the gradient.
    """
    power = power_of(received)
    others = 1 - torch.eye(power.shape[-1], dtype=power.dtype, device=power.device)
    signal = power.diagonal(dim1=-2, dim2=-1)
    interference = (power * others).sum(-1)
    if may_differ(easing, 0):
        interference = interference / (signal.detach() * easing).clamp(min=1)
    return rate_of(signal / (interference + noise))


class Easing(NamedTuple):
    """A factor on the `noise` and an `easing`, as in `eased_rates`. With `only_gradient`, the values stay true."""

    noise: float
    easing: float
    only_gradient: bool


_EASING: ContextVar[Easing | None] = ContextVar("easing", default=None)


@contextmanager
def easing_user_rates(easing: Easing | None) -> Iterator[None]:
    """A context in which a solver eases its climb on the `user_rates` of a user's own system."""
    token = _EASING.set(easing)
    try:
        yield
    finally:
        _EASING.reset(token)


def user_rates(received: Tensor, noise: float | Tensor = 1.0) -> Tensor:
    """log2(1 + SINR) in bit/s/Hz, with `SINR_k = |R_kk|² / (Σ_{i≠k} |R_ki|² + noise)`.

    Args:
        received: [D, K, K] complex, the amplitude at user k of the stream meant for user i. More leading axes are kept.
        noise: noise power in the units of `|received|²`. A tensor [D, K] may add each user's jamming.

    Returns:
        [D, K].
    """
    if not (isinstance(received, Tensor) and received.is_complex()):
        received = tensor_of("received", received, torch.complex128)
    is_square = received.ndim >= 2 and received.shape[-2] == received.shape[-1]
    require(is_square, f"received must have shape [drops, users, users], not {list(received.shape)}")
    lengths = zip(tensor_of("noise", noise).shape[::-1], received.shape[-2::-1], strict=False)
    require(all(own == users or 1 in (own, users) for own, users in lengths), "noise must fit [drops, users]")
    power = noise if isinstance(noise, Real | Tensor) else tensor_of("noise", noise)
    easing = None if torch.compiler.is_compiling() else _EASING.get()
    if easing is None or not may_differ(power, 0):
        return eased_rates(received, power, 0.0)
    fixed_power = power.detach() if isinstance(power, Tensor) else power
    eased = eased_rates(received, power * easing.noise, easing.easing / fixed_power)
    if not easing.only_gradient:
        return eased
    return eased_rates(received.detach(), fixed_power, 0.0) + (eased - eased.detach())


def successive_sinrs(columns: Tensor) -> Tensor:
    """[..., S]: each stream's SINR behind an MMSE combiner, against unit noise and the streams before it.

    `columns` [..., S, A] are the streams as A antennas get them. The products of 1 + SINR are the determinants
    det(I + X·Xᴴ) of the first streams. This is Gram–Schmidt on X stacked on I. It never forms X·Xᴴ, in which single
    precision would lose a weak stream beside a strong one.
    """
    rest = torch.view_as_real(columns.resolve_conj())
    sinrs = []
    for _ in range(columns.shape[-2]):
        # Each column also has a 1 in a row of its own, which is left out until its turn.
        first = rest[..., :1, :, :]
        rest = rest[..., 1:, :, :]
        sinr = first.square().flatten(-2).sum(-1)
        sinrs.append(sinr)
        if not rest.shape[-3]:
            break
        turned = torch.stack([-first[..., 1], first[..., 0]], -1)  # j times the first
        along = (first * rest).flatten(-2).sum(-1) / (1 + sinr)
        across = (turned * rest).flatten(-2).sum(-1) / (1 + sinr)
        rest = rest - along[..., None, None] * first - across[..., None, None] * turned
        rest = torch.cat([rest, -torch.stack([along, across], -1).unsqueeze(-2)], -2)
    return torch.cat(sinrs, -1)
