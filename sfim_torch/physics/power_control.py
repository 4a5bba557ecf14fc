"""The least power that gives every single-antenna user one SINR, on a fixed channel.

The noise at each user is 1, and so is the power budget. Where the budget is too small for that SINR, all users get the
highest SINR that they can have together.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .rates import amplitude_of, contracted, power_of, scaled

_BELOW_BALANCE = 1 - 1e-7  # at the highest common SINR itself, the linear system is singular if there is no noise
_LEAST_GAIN = 1e-30  # of a user whom no path reaches
_SETTLED = 1e-7  # the relative change in a round, below which the alternation ends
_MOST_ROUNDS = 100


def _solved(matrix: Tensor, right: Tensor) -> Tensor:
    """matrix⁻¹ · right for real [D, n, n] and [D, n, m], by Gauss–Jordan elimination.

    The matrices here need no pivoting. LAPACK's batched solver would round a drop by its place in the batch.
    """
    table = torch.cat([matrix, right], 2)
    size = matrix.shape[1]
    is_pivot = torch.eye(size, dtype=torch.bool, device=matrix.device)[:, :, None]
    for index in range(size):
        column = table[:, :, :1]
        rest = table[:, :, 1:]
        row = (rest[:, index] / column[:, index])[:, None]
        table = torch.where(is_pivot[index], row, rest - column * row)
    return table


def _powers_for(gains: Tensor, sinr: Tensor) -> Tensor:
    """[D, K]: the solution p of p_k·g_kk/sinr − Σ_{i≠k} p_i·g_ki = 1, for `gains` [D, K, K] and `sinr` [D, K or 1]."""
    own = torch.eye(gains.shape[1], dtype=torch.bool, device=gains.device)
    matrix = torch.where(own, gains / sinr[..., None], -gains)
    return _solved(matrix, torch.ones_like(gains[:, :, :1])).squeeze(2)


def _sinrs(gains: Tensor, powers: Tensor) -> Tensor:
    """[D, K], at these `powers` [D, K]."""
    own = torch.eye(gains.shape[1], dtype=torch.bool, device=gains.device)
    arriving = gains * powers[:, None]
    return arriving.diagonal(dim1=1, dim2=2) / (arriving.masked_fill(own, 0).sum(2) + 1)


def _whole_budget(powers: Tensor) -> Tensor:
    return powers / powers.sum(1, keepdim=True)


class _Dual:
    """The uplink that is dual to a downlink with the `channel` [D, K, M]: the same users send, to the same antennas.

    It needs the same total power for the same SINRs, and its best combiners are the downlink's best beams.
    Its gains are the transpose of the downlink's. A beam is a mix of the users' channels, so K dimensions suffice.
    """

    def __init__(self, channel: Tensor) -> None:
        self._channel = channel
        gram = contracted(channel.mT, channel.mH)
        # A complex matrix A acts on [real parts; imaginary parts] as this real one does.
        self._gram = torch.cat([torch.cat([gram.real, -gram.imag], 2), torch.cat([gram.imag, gram.real], 2)], 1)

    def mixes(self, powers: Tensor) -> Tensor:
        """[D, 2K, K]: X = (H·Hᴴ + diag(1/powers))⁻¹, real parts over imaginary. Hᴴ·X are the MMSE combiners."""
        drops, users = powers.shape
        identity = torch.eye(2 * users, users, dtype=powers.dtype, device=powers.device)
        return _solved(self._gram + torch.diag_embed((1 / powers).repeat(1, 2)), identity.expand(drops, -1, -1))

    def gains(self, mixes: Tensor) -> Tensor:
        """[D, K, K]: at user k, of the beam for user i at unit power.

        H·Hᴴ·X has the amplitudes, and the diagonal of Xᴴ·H·Hᴴ·X the beams' powers.
        """
        users = mixes.shape[2]
        amplitudes = (self._gram[:, :, None] * mixes.mT.contiguous()[:, None]).sum(3)
        norms = (mixes * amplitudes).sum(1, keepdim=True).clamp(min=_LEAST_GAIN**2)
        return (amplitudes[:, :users].square() + amplitudes[:, users:].square()) / norms

    def beams(self, mixes: Tensor) -> Tensor:
        """[D, K, M]: the combiners as beams of unit power. That for a user whom no path reaches uses all antennas."""
        beams = contracted(torch.complex(*mixes.chunk(2, 1)), self._channel.conj())
        beams = beams.masked_fill((self._channel == 0).all(2, keepdim=True), 1)
        return scaled(beams, power_of(beams).sum(2, keepdim=True).clamp(min=_LEAST_GAIN**2).rsqrt())


def _reachable(gains: Tensor) -> Tensor:
    return gains + _LEAST_GAIN * torch.eye(gains.shape[1], dtype=gains.dtype, device=gains.device)


def _next_powers(gains: Tensor, powers: Tensor, sinr: float) -> tuple[Tensor, Tensor]:
    """The least powers for `sinr`, if the budget allows, and the SINR [D, 1] that all users then have.

    Elsewhere it asks for the SINR that the last `powers` would give the worst user, which can always be had, and
    spends the whole budget. Repeating that raises the common SINR to its highest.
    """
    worst = _BELOW_BALANCE * _sinrs(gains, _whole_budget(powers)).amin(1, keepdim=True)
    least = _powers_for(gains, torch.full_like(worst, sinr))
    feasible = (least.amin(1, keepdim=True) > 0) & (least.sum(1, keepdim=True) <= 1)
    return torch.where(feasible, least, _whole_budget(_powers_for(gains, worst))), torch.where(feasible, sinr, worst)


class LeastPower(NamedTuple):
    """`beams` [D, K, M] of unit power, the `amplitudes` [D, K] at which to send them, and the `dual_powers` [D, K]."""

    beams: Tensor
    amplitudes: Tensor
    dual_powers: Tensor


@torch.no_grad()
def _alternate(channel: Tensor, sinr: float, digital: bool, guess: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Take in turn the MMSE combiners for the dual powers, and the dual powers that those combiners need.

    Gives the beams, their common SINR and the dual powers.
    """
    drops, users, _ = channel.shape
    dual = _Dual(channel) if digital else None
    gains = power_of(channel)
    powers = gains.new_full((drops, users), 1 / users) if guess is None else guess
    for _ in range(_MOST_ROUNDS):
        if dual:
            mixes = dual.mixes(powers)
            gains = dual.gains(mixes)
        new_powers, reached = _next_powers(_reachable(gains).mT, powers, sinr)
        if guess is not None:
            break
        changes = ((new_powers - powers).abs() > _SETTLED * powers).any(1, keepdim=True)
        if not changes.any():
            break
        powers = torch.where(changes, new_powers, powers)  # a drop that has settled waits for the others, unchanged
    own_antennas = torch.eye(users, dtype=channel.dtype, device=channel.device).expand(drops, -1, -1)
    beams = dual.beams(mixes) if dual else own_antennas
    return beams, reached, powers if guess is None else new_powers


def least_power(channel: Tensor, sinr: float, *, digital: bool, guess: Tensor | None = None) -> LeastPower:
    """The amplitudes are differentiable in the `channel`, with the beams held fixed.

    The beams are the best ones, so the total power still has its true gradient.

    Args:
        channel: [D, K, M] complex, from each antenna to each user, in double precision.
        digital: whether the sender mixes its antennas. Otherwise user k's beam is antenna k.
        guess: the dual powers of a channel that differs little. One round from them gives beams that are nearly
            the best, and it never waits for a GPU.
    """
    beams, reached, dual_powers = _alternate(channel, sinr, digital, guess)
    gains = power_of(contracted(channel.mT, beams.mT) if digital else channel)
    powers = _powers_for(_reachable(gains), reached)
    return LeastPower(beams, amplitude_of(torch.where(reached < sinr, _whole_budget(powers), powers)), dual_powers)


def precoder_for(channel: Tensor, dual_powers: Tensor) -> Tensor:
    """[D, K, M]: the precoder that gives the users their SINRs of the dual uplink at `dual_powers` [D, K].

    It spends the same total power, and no precoder gives those SINRs with less.
    """
    dual = _Dual(channel)
    dual_powers = dual_powers.clamp(min=_LEAST_GAIN)
    mixes = dual.mixes(dual_powers)
    gains = _reachable(dual.gains(mixes))
    return scaled(dual.beams(mixes), amplitude_of(_powers_for(gains, _sinrs(gains.mT, dual_powers)))[..., None])
