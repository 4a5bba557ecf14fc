"""Solvers for the reference curves of a figure: zero forcing, a digital precoder, and random phases."""

from contextlib import suppress

import torch
from torch import Tensor

from ..exceptions import SfimError, require
from ..fast.rules import is_matrix
from ..physics.rates import power_of
from ..variables.view import Variables
from .problem import Problem, Solver

_POWER_ONLY: tuple[str, ...] = ("power",)
_NEVER_SERVED = 1e30  # the cost of a user who has no channel


def random_phases(problem: Problem, start: Variables, search: Solver) -> Variables:
    """The start's random phases and flat layers, with the best powers or precoder for them."""
    require("phases" in problem.space.blocks, "it needs layers")
    problem.blocks = _POWER_ONLY
    if not problem.blocks:  # the least powers follow from the phases
        return start
    return start._replace(power=search(problem, start).power)


def _water_filling(floors: Tensor) -> Tensor:
    """[D, K] powers that sum to 1 and maximize Σ log(1 + p/floor)."""
    counts = torch.arange(1, floors.shape[1] + 1, device=floors.device)
    level = ((1 + floors.sort(1).values.cumsum(1)) / counts).amin(1, keepdim=True)
    return (level - floors).clamp(min=0)


@torch.enable_grad()
def _channel(problem: Problem, like: Tensor) -> Tensor:
    """[D, K, M]: `Link.matrix`, whose field for each antenna would be too costly with thousands of antennas.

    Row k is the derivative of user k's amplitude by its own beam, so one pass with K fields gives all rows.
    """
    link = problem.model.as_link()
    beams = torch.ones_like(like, requires_grad=True)
    amplitudes = link.band.transfer(link.base, link.channels(problem.drops).base, beams, None)
    (slopes,) = torch.autograd.grad(amplitudes.diagonal(dim1=2, dim2=3).real.sum(), beams)
    return slopes.conj().to(torch.complex128)


@torch.no_grad()
def zero_forcing(problem: Problem, start: Variables) -> Variables:
    """A digital precoder that nulls the interference at all users, with water-filling over them."""
    link = problem.model.as_link()
    require(is_matrix(link), "zero forcing is for a downlink on one carrier, to users with one antenna")
    require(not problem.goal.floors, "zero forcing with water-filling cannot keep a floor on rates or gains")
    channel = _channel(problem, start.power)
    beams = torch.linalg.pinv(channel) * channel.any(2)[:, None]  # [D, M, K]
    cost = power_of(beams).sum(1)  # the power that gives a user an SNR of 1
    cost = torch.where(cost > 0, cost, _NEVER_SERVED)
    precoder = beams * (_water_filling(cost) / cost).sqrt()[:, None]
    return start._replace(power=precoder.mT.to(start.power.dtype))


def digital_precoder(problem: Problem, start: Variables, search: Solver) -> Variables:
    """`search`, which also starts from zero forcing where that applies. At a very high SNR it would stay below it."""
    with suppress(SfimError):
        start = zero_forcing(problem, start)
        problem.warm = True
    return search(problem, start)
