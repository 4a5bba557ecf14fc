"""Solvers for the reference curves of a figure: zero forcing and random phases."""

import numpy as np

from ..exceptions import require
from ..fast.rules import is_matrix
from ..transfers import sent
from ..variables.view import Variables
from .problem import Problem, Solver
from .textbook.channel import Array, power_of, unit_rows
from .textbook.closed_forms import NEVER_SERVED, water_filling
from .textbook.measuring import channel_matrix

_POWER_ONLY: tuple[str, ...] = ("power",)
_LEAST_SINGULAR_VALUE = 1e-6  # of a channel whose rows have unit norm; it may be in single precision


def random_phases(problem: Problem, start: Variables, search: Solver) -> Variables:
    """The start's random phases and flat layers, with the best powers or precoder for them."""
    require("phases" in problem.space.blocks, "it needs layers")
    problem.blocks = _POWER_ONLY
    if not problem.blocks:  # the least powers follow from the phases
        return start
    return start._replace(power=search(problem, start).power)


def _matrix(problem: Problem, start: Variables) -> Array:
    """[D, K, M]."""
    require(
        is_matrix(problem.model.as_link()), "zero forcing is for a downlink on one carrier, to users with one antenna"
    )
    return channel_matrix(problem, start)[:, 0]


def zero_forcing(problem: Problem, start: Variables) -> Variables:
    """A digital precoder that nulls the interference at all users, with water-filling over them."""
    channel = _matrix(problem, start)
    require(not problem.goal.floors, "zero forcing with water-filling cannot keep a floor on rates or gains")
    beams = np.linalg.pinv(channel).swapaxes(1, 2) * channel.any(2, keepdims=True)
    cost = power_of(beams).sum(2)  # the power that gives a user an SNR of 1
    cost = np.where(cost > 0, cost, NEVER_SERVED)
    return start._replace(power=sent(beams * np.sqrt(water_filling(cost, np.ones(1)) / cost)[..., None], start.power))


def inseparable_drops(problem: Problem, start: Variables) -> int:
    """In how many drops the channel's rank is below the number of users whom it reaches."""
    channel = _matrix(problem, start)
    ranks = (np.linalg.svd(unit_rows(channel), compute_uv=False) > _LEAST_SINGULAR_VALUE).sum(1)
    return int((ranks < channel.any(2).sum(1)).sum())
