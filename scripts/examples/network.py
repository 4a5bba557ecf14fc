"""A network that predicts phases, offsets and powers from the channel, trained through the cascade."""

import time

import torch
from torch import nn

import sfim_torch as sfim


class Predictor(nn.Module):
    def __init__(self, model: sfim.Downlink, width: int = 512) -> None:
        super().__init__()
        self.geometry = geometry = model.stack.geometry
        self.sizes = [geometry.layers * geometry.atoms] * 2 + [model.users]
        self.body = nn.Sequential(
            nn.Linear(2 * model.users * geometry.atoms + model.users, width),
            nn.GELU(),
            nn.Linear(width, width),
            nn.GELU(),
            nn.Linear(width, sum(self.sizes)),
        )
        self.register_buffer("lenses", model.stack.guiding_phases(1.2).float())

    def forward(self, drops: sfim.Drops) -> sfim.Variables:
        channel = drops.matrix(self.geometry).to(torch.complex64)  # [D, K, N]
        strength = channel.abs().square().mean(2, keepdim=True).sqrt()
        # A user's common phase does not change any rate, so the network is spared it.
        shape = channel / (strength * channel[..., 27:28].sgn())
        features = [torch.view_as_real(shape).flatten(1), 10 * (strength / strength.mean(1, keepdim=True) - 1)[..., 0]]
        phases, offsets, shares = self.body(torch.cat(features, 1)).split(self.sizes, 1)
        return sfim.Variables(
            offsets=self.geometry.max_offset * offsets.view(-1, *self.lenses.shape).tanh(),
            power=torch.diag_embed(shares.softmax(1).clamp(min=1e-12).sqrt()),
            phases=self.lenses + phases.view(-1, *self.lenses.shape),
        )


def main(steps: int = 4000, unseen: int = 64, solver=None) -> dict[str, float]:
    torch.manual_seed(0)
    geometry = sfim.Geometry.regular()
    model = sfim.Downlink(sfim.Stack(geometry))
    network = Predictor(model)
    optimizer = torch.optim.Adam(network.parameters(), maximize=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 2e-3, total_steps=steps)
    for step in range(steps):
        drops = sfim.sample_drops(64, geometry, seed=1 + step)  # seed 0 is kept for the test
        optimizer.zero_grad()
        model(drops, variables=network(drops)).sum(1).mean().backward()
        optimizer.step()
        schedule.step()

    drops = sfim.sample_drops(unseen, geometry, seed=0)
    results = {}
    for name, design_for in {
        "network": lambda: sfim.capture(model, drops, variables=network(drops)),
        "search": lambda: sfim.optimize(model, drops, solver=solver),
    }.items():
        began = time.perf_counter()
        results[name] = float(design_for()["rate_bps_hz"].sum(1).mean())
        print(f"{name}: {results[name]:.2f} bit/s/Hz on {unseen} unseen drops, in {time.perf_counter() - began:.2f} s")
    return results


if __name__ == "__main__":
    main()
