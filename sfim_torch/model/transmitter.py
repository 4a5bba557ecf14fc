"""What the base station feeds its antennas, in units of √(power budget)."""

import math

import torch
from torch import Tensor, nn

from ..arguments import require_precision
from ..exceptions import require
from ..shortcuts import stock
from .part import Part
from .places import Place, is_held, update_

_ROUNDING = 8  # epsilons by which weights that were just projected may seem to exceed the budget


class Transmitter(Part):
    """A real parameter `weights` [D, ..., K, ...] whose squares sum to at most 1 in each drop.

    The excitation of one drop has the `shape` [K, M], or [F, K, M] if the link has an axis of F frequencies. The
    forward pass sends what `project_` would leave, so it never spends more than the budget.
    """

    _FIXED = ("shape", "users", "antennas", "signed")
    _BY_DROP = ("weights",)
    shape: tuple[int, ...]
    users: int
    antennas: int
    signed = True  # whether a weight may be negative

    def __init__(self, weights: Tensor, shape: tuple[int, ...]) -> None:
        super().__init__()
        self._fix(shape=shape, users=shape[-2], antennas=shape[-1])
        self.weights = nn.Parameter(weights)

    @property
    def frequencies(self) -> int:
        return math.prod(self.shape[:-2])

    def forward(self) -> Tensor:
        """The excitation, [D, *shape] complex: user k's stream on each antenna."""
        require_precision(self.weights.dtype)
        held = is_held(self, "weights")  # those are within the budget already
        return self.excitation_for(self.weights if held else self.within_budget(self.weights))

    def excitation_for(self, weights: Tensor) -> Tensor:
        raise NotImplementedError

    def weights_for(self, excitation: Tensor) -> Tensor:
        raise NotImplementedError

    def weights_in(self, excitation: Tensor) -> Tensor:
        """A view of the numbers in `excitation` that `excitation_for` takes from the weights."""
        raise NotImplementedError

    def equal_split(self) -> Tensor:
        """[1, *shape] complex: equal power for all users and frequencies, each user on its own antennas."""
        users = self.users
        owner = torch.arange(self.antennas) * users // self.antennas
        own = (owner == torch.arange(users)[:, None]).double()
        return self.spread((own / (own.sum(1, keepdim=True) * users).sqrt())[None].to(torch.complex128))

    def spread(self, excitation: Tensor) -> Tensor:
        """`excitation`, shared equally among the frequencies if it lacks their axis."""
        if excitation.ndim > len(self.shape):
            return excitation
        return (excitation * self.frequencies**-0.5)[:, None].expand(-1, *self.shape)

    def shares(self, weights: Tensor) -> Tensor:
        """[D, K]: each user's share of the budget."""
        by_stream = self.within_budget(weights).reshape(len(weights), self.frequencies, self.users, -1)
        return by_stream.square().sum(3).sum(1)

    def projected(self, weights: Tensor, slack: float = 0.0) -> Tensor:
        """`weights` scaled down to the budget, where they exceed it by more than the share `slack`."""
        flat = (weights if self.signed else weights.relu()).flatten(1)
        spent = flat.square().sum(1, keepdim=True)
        excess = torch.threshold(spent, 1 + slack, 1)  # 1 where the budget is kept
        return (flat / excess.sqrt()).view(weights.shape)

    def within_budget(self, weights: Tensor) -> Tensor:
        """`projected`, except that weights on the budget keep their value and their whole gradient."""
        return self.projected(weights, _ROUNDING * torch.finfo(weights.dtype).eps)

    @torch.no_grad()
    def project_(self) -> None:
        update_([Place(self, "weights")], [self.projected(self.weights)])


@stock
class PowerAllocation(Transmitter):
    """Antenna k carries user k. `weights` [D, K] are the amplitudes."""

    signed = False

    def __init__(self, drops: int, shape: tuple[int, ...]) -> None:
        users, antennas = shape[-2:]
        require(
            antennas == users,
            f"link.precoder=power needs one antenna for each user, not {antennas} for {users}; "
            "use link.precoder=digital for more antennas",
        )
        super().__init__(torch.full((drops, *shape[:-1]), 1 / math.sqrt(math.prod(shape[:-1]))), shape)

    def excitation_for(self, weights: Tensor) -> Tensor:
        return torch.diag_embed(weights).to(weights.dtype.to_complex())

    def weights_for(self, excitation: Tensor) -> Tensor:
        return excitation.diagonal(dim1=-2, dim2=-1).abs()

    def weights_in(self, excitation: Tensor) -> Tensor:
        return excitation.diagonal(dim1=-2, dim2=-1).real


@stock
class DigitalPrecoder(Transmitter):
    """A full precoding matrix. `weights` [D, K, M, 2] are its real and imaginary parts."""

    def __init__(self, drops: int, shape: tuple[int, ...]) -> None:
        users, antennas = shape[-2:]
        require(antennas >= users, f"link.antennas must be at least the {users} users, not {antennas}")
        super().__init__(torch.zeros(drops, *shape, 2), shape)
        self.weights.detach().copy_(self.weights_for(self.equal_split()))

    def excitation_for(self, weights: Tensor) -> Tensor:
        return torch.view_as_complex(weights.contiguous())

    def weights_for(self, excitation: Tensor) -> Tensor:
        return torch.view_as_real(excitation.to(excitation.dtype.to_complex()).resolve_conj())

    def weights_in(self, excitation: Tensor) -> Tensor:
        return torch.view_as_real(excitation)
