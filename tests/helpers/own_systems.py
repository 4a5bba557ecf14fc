"""Systems as users write them."""

import math

import torch
from torch import nn

import sfim_torch as sfim


class Restated(sfim.System):
    """The built-in downlink."""

    def __init__(self, setup, price=0.0):
        super().__init__()
        self.setup = setup
        self.price = price
        self.stack = setup.stack()
        self.scale = 10 ** ((setup.power_dbm - setup.noise_dbm) / 20)
        self.amplitudes = nn.Parameter(torch.full((1, setup.users), 1 / math.sqrt(setup.users)))

    def sample(self, count, seed):
        return self.setup.drops(count, seed, self.stack.geometry)

    def forward(self, drops):
        received = self.scale * self.stack(drops) * self.amplitudes[:, None]
        spent = self.amplitudes.square().sum(1)
        return {"rates": sfim.user_rates(received), "received": received, "cost": self.price + spent}

    @torch.no_grad()
    def project_(self):
        self.amplitudes.clamp_(min=0)
        self.amplitudes.div_(self.amplitudes.norm(dim=1, keepdim=True).clamp(min=1))


class Nearest(sfim.System):
    """No stack and no rates: the point in the unit ball that is nearest to each drop's."""

    def __init__(self, size=3, dtype=torch.float32):
        super().__init__()
        self.point = nn.Parameter(torch.full((1, size), 0.1, dtype=dtype))

    def sample(self, count, seed):
        generator = torch.Generator().manual_seed(seed)
        return 0.5 + torch.randn(count, self.point.shape[1], generator=generator, dtype=self.point.dtype)

    def forward(self, wanted):
        miss = self.point - wanted
        return {"value": -(miss * miss.conj()).real.sum(1), "first": self.point[:, 0].real}

    @torch.no_grad()
    def project_(self):
        self.point.div_(self.point.norm(dim=1, keepdim=True).clamp(min=1))


def small_setup(*overrides):
    sizes = ["stack.nx=4", "stack.nz=3", "stack.layers=2", "stack.thickness=4", "link.users=3", "link.power_dbm=40"]
    return sfim.Setup([*sizes, *overrides])
