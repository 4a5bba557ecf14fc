"""Small models and their drops."""

import torch

import sfim_torch as sfim

BACKENDS = ["fused", "batched", "reference"]
_SECTOR = {"azimuth_deg": (30, 150), "zenith_deg": (60, 120)}
BROADSIDE = sfim.Multipath(
    **_SECTOR, **{f"scatter_{name}": span for name, span in _SECTOR.items()}, physical_signs=True
)


def small_geometry(**changes):
    return sfim.Geometry.regular(**{"layers": 3, "nx": 5, "nz": 4, "antennas": 2, "thickness": 6, **changes})


def small_link(architecture="sfim", users=3, precoder="power", power_dbm=40, **options):
    stack = sfim.Stack(small_geometry(nz=3, antennas=users), architecture, **options)
    return sfim.Downlink(stack, power_dbm=power_dbm, precoder=precoder)


def drops_for(model, count=4, seed=0):
    return sfim.sample_drops(count, model.stack.geometry, users=model.users, seed=seed)


def randomized(model, seed=0):
    """`model` with phases all round the circle, offsets inside their limits and unequal powers."""
    generator = torch.Generator().manual_seed(seed)
    for block, (low, high) in {"phases": (-7, 7), "offsets": (-0.45, 0.45), "power": (0.1, 0.4)}.items():
        for parameter in model.blocks().get(block, ()):
            parameter.data.copy_(low + (high - low) * torch.rand(parameter.shape, generator=generator))
    return model
