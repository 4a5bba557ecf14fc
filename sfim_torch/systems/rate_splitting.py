"""Rate splitting: the downlink, with one more antenna for a stream that every user decodes."""

import dataclasses
import math

import torch
from torch import Tensor, nn

import sfim_torch as sfim

_FIRST_COMMON_SHARE = 0.1  # of the power. With none, the common stream would have no gradient


class RateSplitting(sfim.System):
    """Each user decodes the common stream with all private ones as noise, removes it, and then decodes its own.

    The common stream has the rate of the worst user, which is shared out among the users. The data is `Drops`.

    Attributes:
        private, common: [D, K] and [D, 1], the streams' amplitudes in units of √(power budget).
        shares: [D, K], each user's part of the common rate.
    """

    def __init__(self, setup: sfim.Setup | None = None) -> None:
        super().__init__()
        self.setup = setup = setup or sfim.Setup(["system=rate_splitting"])
        self.amplitude = 10 ** ((setup.power_dbm - setup.noise_dbm) / 20)  # of the whole budget, over the noise's
        users = setup.users
        geometry = setup.geometry()
        if geometry.antennas != users or not geometry.layers:
            raise sfim.SfimError(f"it needs layers, and just one antenna for each of {users} users; it adds one more")
        # The downlink's antennas stay where they are, and the new one continues their line.
        feed = geometry.antenna_xz
        step = feed[-1] - feed[-2] if users > 1 else feed.new_tensor([0, 0.5])
        self.stack = setup.stack(dataclasses.replace(geometry, antenna_xz=torch.cat([feed, feed[-1:] + step])))
        private = math.sqrt((1 - _FIRST_COMMON_SHARE) / users)
        self.private = nn.Parameter(torch.full((1, users), private, device="cpu"))
        self.common = nn.Parameter(torch.full((1, 1), math.sqrt(_FIRST_COMMON_SHARE), device="cpu"))
        self.shares = nn.Parameter(torch.full((1, users), 1 / users, device="cpu"))

    def sample(self, count: int, seed: int) -> sfim.Drops:
        return self.setup.drops(count, seed, self.stack.geometry)

    def forward(self, drops: sfim.Drops) -> dict[str, Tensor]:
        amplitudes = torch.cat([self.private, self.common], 1)
        received = self.amplitude * self.stack(drops, torch.diag_embed(amplitudes + 0j))  # [D, K, K + 1]
        power = torch.view_as_real(received).square().sum(3)
        common_sinr = power[..., -1] / (1 + power[..., :-1].sum(2))
        common_rate = common_sinr.amin(1).log1p() / math.log(2)
        private_rates = sfim.user_rates(received[..., :-1])
        return {
            "rates": private_rates + self.shares * common_rate[:, None],
            "private_rates": private_rates,
            "common_rate": common_rate,
            "common_power_share": self.common[:, 0].square().expand_as(common_rate),
        }

    @torch.no_grad()
    def project_(self) -> None:
        self.private.clamp_(min=0)
        self.common.clamp_(min=0)
        norm = torch.cat([self.private, self.common], 1).norm(dim=1, keepdim=True).clamp(min=1)
        self.private.div_(norm)
        self.common.div_(norm)
        self.shares.clamp_(min=1e-9)
        self.shares.div_(self.shares.sum(1, keepdim=True))

    @torch.no_grad()
    def switch_off_(self, users: Tensor) -> None:
        """They lose their private streams, but still decode the common one."""
        self.private[users] = 0
