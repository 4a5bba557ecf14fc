"""What a sender feeds its antennas, in units of √(power budget), and the block `power` that it registers."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ..arguments import require_precision
from ..physics.rates import power_of
from ..shortcuts import stock
from ..variables.block import Block, Tensors
from ..variables.places import held_names
from ..variables.space import VariablePart
from ..variables.view import by_row

_ROUNDING = 8  # epsilons by which weights that were just projected may seem to exceed the budget


def by_stream(values: Tensor, power: Tensor) -> Tensor:
    """`values` [D, K·S], shaped to broadcast over a block `power`."""
    return values.reshape(len(values), *[1] * (power.ndim - 3), -1, 1)


def stream_shares(power: Tensor) -> Tensor:
    """[D, K·S]: each stream's share of a budget in a block `power`."""
    return power_of(power).sum(-1).reshape(len(power), -1, power.shape[-2]).sum(1)


class Power(Block):
    """The weights of a link's `sender`. Its view is the excitation."""

    NAME = "power"
    PARAMETER = "weights"
    IS_COMPLEX = True

    def __init__(self, parts: "Sequence[Transmitter]") -> None:
        super().__init__(parts)
        self.sender = parts[0]
        self.shape = self.sender.shape

    def conformed(self, view: Tensor) -> Tensor:
        if view.is_floating_point():  # as from a network under autocast, it may be in half precision
            view = view.to(torch.promote_types(view.dtype, torch.float32))
        return self.sender.spread(view) if view.shape[1:] == self.shape[-2:] else view

    def split(self, view: Tensor, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
        return [self.sender.weights_for(view).to(device, dtype)]

    def join(self, tensors: Tensors, zeros: Tensor) -> Tensor:
        return self.sender.excitation_for(tensors[0].expand(len(zeros), *tensors[0].shape[1:]).clone())

    def clamped(self, tensors: Tensors) -> Tensors:
        return [self.sender.within_budget(tensors[0])]

    def projected(self, tensors: Tensors, *, snap: bool) -> Tensors:
        return [self.sender.projected(tensors[0])]

    def silenced(self, tensors: Tensors, only: Tensor) -> Tensors:
        return [tensors[0] * by_row(only, tensors[0])]

    def start(self, randoms: Sequence[np.random.Generator], like: Tensor) -> Tensor:
        return self.sender.equal_split().to(like.device, like.dtype.to_complex())


class Transmitter(VariablePart):
    """What the sending end feeds its antennas: a real parameter `weights`, with a row for each drop.

    The excitation of one drop has the `shape` [K·S, M], or [F, K·S, M] if the link has an axis of F frequencies: the S
    streams of each of K `users`, on the M antennas of their sender. In the downlink, one sender has all streams. In the
    uplink there are K `senders`, and `weights` has an axis for them after that of the drops.

    Each sender's squared weights sum to at most 1. The forward pass sends what `project_` would leave, so it never
    spends more than a budget.
    """

    BLOCKS = (Power,)
    _FIXED = ("shape", "users", "senders", "antennas", "is_digital")
    _BY_DROP = ("weights",)
    shape: tuple[int, ...]
    users: int
    senders: int
    antennas: int
    is_digital = True  # whether it mixes the streams, with weights that may be negative

    def __init__(self, drops: int, shape: tuple[int, ...], users: int, senders: int) -> None:
        super().__init__()
        self._fix(shape=shape, users=users, senders=senders, antennas=shape[-1])
        start = self.weights_for(self.equal_split()).to(torch.get_default_dtype())
        self.weights = nn.Parameter(start.expand(drops, *start.shape[1:]).contiguous())

    @property
    def frequencies(self) -> int:
        return math.prod(self.shape[:-2])

    @property
    def streams(self) -> int:
        """Of all users."""
        return self.shape[-2]

    def forward(self) -> Tensor:
        """The excitation, [D, *shape] complex."""
        require_precision(self.weights.dtype)
        held = "weights" in held_names(self)  # those are within the budget already
        return self.excitation_for(self.weights if held else self.within_budget(self.weights))

    def excitation_for(self, weights: Tensor) -> Tensor:
        raise NotImplementedError

    def weights_for(self, excitation: Tensor) -> Tensor:
        raise NotImplementedError

    def weights_in(self, excitation: Tensor) -> Tensor:
        """A view of the numbers in a single sender's `excitation` that `excitation_for` takes from the weights."""
        raise NotImplementedError

    def _by_sender(self, excitation: Tensor) -> Tensor:
        """With the senders' axis of `weights`, if there is one."""
        return excitation if self.senders == 1 else excitation.unflatten(-2, (self.senders, -1)).movedim(-3, 1)

    def _all_streams(self, by_sender: Tensor) -> Tensor:
        """The inverse of `_by_sender`."""
        return by_sender if self.senders == 1 else by_sender.movedim(1, -3).flatten(-3, -2)

    def equal_split(self) -> Tensor:
        """[1, *shape] complex: equal power for all streams and frequencies, each stream on its own antennas."""
        streams = self.streams // self.senders
        antenna = torch.arange(self.antennas, device="cpu")
        stream = torch.arange(streams, device="cpu")[:, None]
        if streams <= self.antennas:
            own = (antenna * streams // self.antennas == stream).double()
        else:  # they have to share
            own = (stream % self.antennas == antenna).double()
        of_one_sender = own / (own.sum(1, keepdim=True) * streams).sqrt()
        return self.spread(of_one_sender.repeat(self.senders, 1)[None].to(torch.complex128))

    def spread(self, excitation: Tensor) -> Tensor:
        """`excitation`, shared equally among the frequencies if it lacks their axis."""
        if excitation.ndim > len(self.shape):
            return excitation
        return (excitation * self.frequencies**-0.5)[:, None].expand(-1, *self.shape)

    def spent(self, excitation: Tensor) -> Tensor:
        """[D, senders]: the share of each budget that `excitation` takes, on any number of frequencies."""
        parts = torch.view_as_real(self._by_sender(excitation))
        return parts.reshape(len(excitation), self.senders, -1).square().sum(2)

    def divided(self, excitation: Tensor, divisors: Tensor) -> Tensor:
        """`excitation` with each sender's amplitudes over its one of the `divisors` [D, senders]."""
        of_streams = by_stream(divisors.repeat_interleave(self.streams // self.senders, 1), excitation)
        return torch.view_as_complex(torch.view_as_real(excitation) / of_streams[..., None])

    def at_full_power(self, excitation: Tensor) -> Tensor:
        """`excitation`, scaled so that each sender who sends at all spends the whole budget."""
        return self.divided(excitation, self.spent(excitation).sqrt().clamp(min=1e-12))

    def at_most_full_power(self, excitation: Tensor) -> Tensor:
        """`excitation`, scaled down for each sender who spends more than the budget."""
        return self.divided(excitation, self.spent(excitation).sqrt().clamp(min=1))

    def shares(self, weights: Tensor) -> Tensor:
        """[D, K]: the share of a budget that goes to each user's streams."""
        weights = self.within_budget(weights)
        if self.senders > 1:
            return weights.flatten(2).square().sum(2)
        return weights.reshape(len(weights), self.frequencies, self.users, -1).square().sum(3).sum(1)

    def projected(self, weights: Tensor, slack: float = 0.0) -> Tensor:
        """`weights` scaled down to each budget, where they exceed it by more than the share `slack`."""
        flat = (weights if self.is_digital else weights.relu()).flatten(1 if self.senders == 1 else 2)
        spent = flat.square().sum(-1, keepdim=True)
        divisor = torch.threshold(spent, 1 + slack, 1).sqrt()  # √spent where that is too much, and otherwise 1
        return (flat / divisor).view(weights.shape)

    def within_budget(self, weights: Tensor) -> Tensor:
        """`projected`, except that weights on the budget keep their value and their whole gradient."""
        return self.projected(weights, _ROUNDING * torch.finfo(weights.dtype).eps)


@stock
class PowerAllocation(Transmitter):
    """A direct sender: each stream has an antenna of its own. `weights` [D, ..., streams] are the amplitudes."""

    is_digital = False

    def excitation_for(self, weights: Tensor) -> Tensor:
        return self._all_streams(torch.diag_embed(weights).to(weights.dtype.to_complex()))

    def weights_for(self, excitation: Tensor) -> Tensor:
        return self._by_sender(excitation).diagonal(dim1=-2, dim2=-1).abs()

    def weights_in(self, excitation: Tensor) -> Tensor:
        return excitation.diagonal(dim1=-2, dim2=-1).real


@stock
class DigitalPrecoder(Transmitter):
    """A full precoding matrix. `weights` [D, ..., streams, M, 2] are its real and imaginary parts."""

    def excitation_for(self, weights: Tensor) -> Tensor:
        return self._all_streams(torch.view_as_complex(weights.contiguous()))

    def weights_for(self, excitation: Tensor) -> Tensor:
        return torch.view_as_real(self._by_sender(excitation.to(excitation.dtype.to_complex()).resolve_conj()))

    def weights_in(self, excitation: Tensor) -> Tensor:
        return torch.view_as_real(excitation)
