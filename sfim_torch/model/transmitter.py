"""What the base station feeds its antennas, in units of √(power budget)."""

import math

import torch
from torch import Tensor, nn

from ..exceptions import require

_ROUNDING = 8  # epsilons by which weights that were just projected may seem to exceed the budget


class Transmitter(nn.Module):
    """A real parameter `weights` [D, K, ...] whose squares sum to at most 1 in each drop.

    With subcarriers, `tones` is (F,), and that axis follows D here and in the excitation; otherwise it is ().

    The forward pass sends what `project_` would leave, so it never spends more than the budget.
    """

    signed = True  # whether a weight may be negative
    within_limits = False  # as in `Layer`

    def __init__(self, weights: Tensor, users: int, antennas: int, tones: tuple[int, ...]) -> None:
        super().__init__()
        self.weights, self.users, self.antennas, self.tones = nn.Parameter(weights), users, antennas, tones

    def forward(self) -> Tensor:
        """The excitation, [D, K, M] complex: user k's stream on each antenna."""
        return self.excitation_for(self.weights if self.within_limits else self.sent(self.weights))

    def excitation_for(self, weights: Tensor) -> Tensor:
        raise NotImplementedError

    def weights_for(self, excitation: Tensor) -> Tensor:
        raise NotImplementedError

    def weights_in(self, excitation: Tensor) -> Tensor:
        """A view of the numbers in `excitation` that `excitation_for` takes from the weights."""
        raise NotImplementedError

    def equal_split(self) -> Tensor:
        """[1, K, M] complex: equal power for all users and tones, each user on its own antennas."""
        users = self.users
        owner = torch.arange(self.antennas) * users // self.antennas
        own = (owner == torch.arange(users)[:, None]).double()
        return self.spread((own / (own.sum(1, keepdim=True) * users).sqrt())[None].to(torch.complex128))

    def spread(self, excitation: Tensor) -> Tensor:
        """`excitation`, shared equally among the tones if it is for the carrier alone."""
        if not self.tones or excitation.ndim > 3:
            return excitation
        return (excitation * self.tones[0] ** -0.5)[:, None].expand(-1, *self.tones, -1, -1)

    def shares(self, weights: Tensor) -> Tensor:
        """[D, K]: each user's share of the budget."""
        shares = self.sent(weights)[..., None].flatten(2 + len(self.tones)).square().sum(-1)
        return shares.sum(1) if self.tones else shares

    def projected(self, weights: Tensor, slack: float = 0.0) -> Tensor:
        """`weights` scaled down to the budget, where they exceed it by more than the share `slack`."""
        flat = (weights if self.signed else weights.relu()).flatten(1)
        spent = flat.square().sum(1, keepdim=True)
        return (flat / torch.where(spent > 1 + slack, spent, 1).sqrt()).view(weights.shape)

    def sent(self, weights: Tensor) -> Tensor:
        """`projected`, except that weights on the budget keep their value and their whole gradient."""
        return self.projected(weights, _ROUNDING * torch.finfo(weights.dtype).eps)

    @torch.no_grad()
    def project_(self) -> None:
        self.weights.copy_(self.projected(self.weights))


class PowerAllocation(Transmitter):
    """Antenna k carries user k. `weights` [D, K] are the amplitudes."""

    signed = False

    def __init__(self, drops: int, users: int, antennas: int, tones: tuple[int, ...] = ()) -> None:
        require(
            antennas == users,
            f"link.precoder=power needs one antenna for each user, not {antennas} for {users}; "
            "use link.precoder=digital for more antennas",
        )
        weights = torch.full((drops, *tones, users), 1 / math.sqrt(users * math.prod(tones)))
        super().__init__(weights, users, antennas, tones)

    def excitation_for(self, weights: Tensor) -> Tensor:
        return torch.diag_embed(weights).to(weights.dtype.to_complex())

    def weights_for(self, excitation: Tensor) -> Tensor:
        return excitation.diagonal(dim1=-2, dim2=-1).abs()

    def weights_in(self, excitation: Tensor) -> Tensor:
        return excitation.diagonal(dim1=-2, dim2=-1).real


class DigitalPrecoder(Transmitter):
    """A full precoding matrix. `weights` [D, K, M, 2] are its real and imaginary parts."""

    def __init__(self, drops: int, users: int, antennas: int, tones: tuple[int, ...] = ()) -> None:
        require(antennas >= users, f"link.antennas must be at least the {users} users, not {antennas}")
        super().__init__(torch.zeros(drops, *tones, users, antennas, 2), users, antennas, tones)
        self.weights.data.copy_(self.weights_for(self.equal_split()))

    def excitation_for(self, weights: Tensor) -> Tensor:
        return torch.view_as_complex(weights.contiguous())

    def weights_for(self, excitation: Tensor) -> Tensor:
        return torch.view_as_real(excitation.to(excitation.dtype.to_complex()).resolve_conj())

    def weights_in(self, excitation: Tensor) -> Tensor:
        return torch.view_as_real(excitation)
