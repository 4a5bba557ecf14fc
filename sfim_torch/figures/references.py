"""Sum rates with no metasurface: a digital array under zero forcing or WMMSE, on a design's drops."""

from dataclasses import replace

import torch
from torch import Tensor

from ..designs.design import Design
from ..designs.features import FEATURES
from ..exceptions import warn
from ..operators.channel import UserChannel
from ..physics.rates import energy_of, power_of, rate_of, signal_and_interference, user_rates
from ..solvers.user_sets import every_set

_WMMSE_ITERATIONS = 200
_WMMSE_SETS = 4
_EVERY_SET_UP_TO = 10  # users


def _water_filling(floors: Tensor) -> Tensor:
    """[D, K] powers that sum to 1 and maximize Σ log(1 + p/floor)."""
    levels = (1 + floors.sort(1).values.cumsum(1)) / torch.arange(1, floors.shape[1] + 1, device="cpu")
    return (levels.amin(1, keepdim=True) - floors).clamp(min=0)


def zero_forcing(channel: Tensor) -> Tensor:
    """[D, K] rates of all-user zero forcing with water-filling; `channel` [D, K, M] has unit power and noise."""
    return user_rates(channel @ _zero_forcing_beams(channel))


def _zero_forcing_beams(channel: Tensor) -> Tensor:
    beams = torch.linalg.pinv(channel) * channel.any(2)[:, None]
    cost = power_of(beams).sum(1)
    cost = torch.where(cost > 0, cost, 1e30)
    return beams * (_water_filling(cost) / cost).sqrt()[:, None]


def _promising_sets(channel: Tensor) -> Tensor:
    """[sets, D, K] masks of users: those that do best under zero forcing, and all users."""
    count, users, _ = channel.shape

    def worth(masks: Tensor) -> Tensor:
        return torch.stack([zero_forcing(channel * mask[..., None]).sum(1) for mask in masks])

    if users <= _EVERY_SET_UP_TO:
        sets = every_set(users)[:, None].expand(-1, count, -1)
    else:  # add the best user, one at a time
        grown, singles = (
            [torch.zeros(count, users, dtype=torch.bool, device="cpu")],
            torch.eye(users, dtype=torch.bool, device="cpu"),
        )
        for _ in range(users):
            trials = worth(grown[-1] | singles[:, None]).masked_fill(grown[-1].T, -1)
            grown.append(grown[-1] | singles[trials.argmax(0)])
        sets = torch.stack(grown[1:])
    best = worth(sets).argsort(0, descending=True)[:_WMMSE_SETS]
    return torch.cat([sets[best, torch.arange(count, device="cpu")], torch.ones_like(sets[:1])])


def wmmse(channel: Tensor) -> Tensor:
    """[D, K] rates of weighted MMSE precoding: the best from several starts, and never worse than a start.

    At a high SNR the iteration crawls, so it starts from zero forcing on the best sets of users, as well as from
    regularized zero forcing. The power constraint is folded into the noise term.
    """
    count, users, _ = channel.shape
    channel = torch.linalg.qr(channel.mH).R.mH  # only the span of the users' channels matters
    identity = torch.eye(users, dtype=channel.dtype, device="cpu")
    starts = [_zero_forcing_beams(channel * mask[..., None]) for mask in _promising_sets(channel)]
    beams = torch.cat([*starts, channel.mH @ torch.linalg.inv(channel @ channel.mH + users * identity)])
    channel = channel.repeat(len(starts) + 1, 1, 1)
    gram, best = channel @ channel.mH, channel.real.new_zeros(len(channel), users)
    for _ in range(_WMMSE_ITERATIONS):
        received = channel @ beams / energy_of(beams).sqrt().clamp(min=1e-150)[:, None, None]
        signal, interference = signal_and_interference(received)
        sinr = signal / (1 + interference)
        best = torch.where(rate_of(sinr).sum(1, keepdim=True) > best.sum(1, keepdim=True), rate_of(sinr), best)
        equalizer = received.diagonal(dim1=1, dim2=2) / (1 + interference + signal)
        weight = (1 + sinr) * power_of(equalizer)
        system = weight[..., None] * gram + weight.sum(1)[:, None, None].clamp(min=1e-150) * identity
        beams = channel.mH @ torch.linalg.solve(system, torch.diag_embed((1 + sinr) * equalizer))
    best = best.view(-1, count, users)
    return best[best.sum(2).argmax(0), torch.arange(count, device="cpu")]


def reference_rates(design: Design) -> dict[str, Tensor]:
    """[D] sum rates of the bare antennas, and of an array with an antenna in place of each atom."""
    model = design.described_model()
    if any(feature.is_used(model) for feature in FEATURES):
        warn(
            "the reference curves are left out: they are for isotropic elements and plane waves on one carrier, "
            "in a downlink through layers to users with one antenna, without targets"
        )
        return {}
    geometry, like = design.geometry, design["noise_w"]
    scale = float(design["max_power_w"] / design["noise_w"]) ** 0.5
    full = UserChannel.of(design.drops, geometry, like, scale).matrix()
    if design.drops.channel is None:
        antennas = UserChannel.of(design.drops, replace(geometry, atom_xz=geometry.antenna_xz), like, scale).matrix()
    else:  # an explicit channel is known only at the atoms, so the nearest ones stand in
        from scipy.optimize import linear_sum_assignment

        antennas = full[..., linear_sum_assignment(torch.cdist(geometry.antenna_xz, geometry.outer_xz))[1]]
    return {
        f"{array}, {name}": precode(channel).sum(1)
        for array, channel in (("No metasurface", antennas), ("Digital array", full))
        for name, precode in (("ZF", zero_forcing), ("WMMSE", wmmse))
    }
