"""Hybrid beamforming, for a reference curve: a few RF chains reach every antenna through ideal phase shifters."""

import numpy as np
import torch
from torch import Tensor

from ..drops.sampling import Stream, generator
from ..exceptions import require
from ..transfers import sent
from ..variables.view import Variables
from .ascent import cosine_decay
from .population import Scored, fittest, scored
from .problem import Problem, Solver, climbing
from .search.switching import with_textbook_power

_STARTS = 6
_STEPS = 300
_PHASE_STEPS = (0.1, 0.03)  # radians, in each of two climbs
_MIX_PACE = 0.2  # the step of the digital part, over that of the phases
_EASING_DB = (20.0, 30.0)


def _network(phases: Tensor) -> Tensor:
    """[rows, 1, chains, M]: what each chain feeds the antennas, at unit power."""
    return torch.polar(torch.full_like(phases, phases.shape[-1] ** -0.5), phases)


def _first_phases(digital: Tensor, chains: int, seed: int) -> Tensor:
    """[D · starts, 1, chains, M]: near the phases of the first `digital` beams, and of random mixes of them all.

    A chain that no stream needs then helps the others to shape their amplitudes.
    """
    beams = digital.flatten(1, -2)
    random = generator(seed, Stream.SEARCH)
    mixes = random.normal(size=(_STARTS, chains, beams.shape[1], 2)) @ [1, 1j]
    mixes[: _STARTS // 2] *= np.geomspace(0.01, 0.3, _STARTS // 2)[:, None, None]
    mixes[: _STARTS // 2] += np.eye(chains, beams.shape[1])
    scatter = sent(random.normal(0, 0.2, (_STARTS, chains, beams.shape[2])), beams.real)
    return ((sent(mixes, beams) @ beams[:, None]).angle() + scatter).flatten(0, 1)[:, None]


def _with_best_mix(problem: Problem, candidates: Variables, network: Tensor) -> Scored:
    """The precoder of `candidates`, or the textbook's, among those that the `network` can send."""
    span = torch.linalg.qr(network.mH.cpu().to(torch.complex128)).Q.mH.resolve_conj()
    beams = candidates.power.reshape(len(network), 1, -1, network.shape[-1])
    nearest = (beams @ sent(span.mH.resolve_conj(), beams) @ sent(span, beams)).view(candidates.power.shape)
    leaders = scored(problem, candidates._replace(power=problem.model.transmitter.at_full_power(nearest)))
    return with_textbook_power(problem, leaders, span=span.numpy())


@climbing()
def _climbed(problem: Problem, candidates: Variables, phases: Tensor, step: float) -> tuple[Variables, Tensor]:
    """Adam on the network's `phases` and on the digital mix of its chains together."""
    beams = candidates.power.reshape(len(phases), 1, -1, phases.shape[-1])
    mix = (beams @ torch.linalg.pinv(_network(phases))).detach().clone().requires_grad_()
    phases = phases.clone().requires_grad_()
    optimizer = torch.optim.Adam([{"params": [phases]}, {"params": [mix]}], betas=(0.9, 0.95), maximize=True)

    def current() -> Variables:
        power = (mix @ _network(phases)).view(candidates.power.shape)
        return candidates._replace(power=problem.model.transmitter.at_full_power(power))

    for progress in np.arange(_STEPS) / _STEPS:
        for group, pace in zip(optimizer.param_groups, (1, _MIX_PACE), strict=True):
            group["lr"] = step * pace * cosine_decay(progress, plateau=0.5)
        result = problem.observe(current())
        easing = {"easing_db": float(np.interp(progress, (0, 1), _EASING_DB))}
        optimizer.zero_grad()
        problem.merit(result, progress, unit=problem.unit(result, progress, **easing), **easing).sum().backward()
        optimizer.step()
    with torch.no_grad():
        return current(), phases.detach()


def hybrid_precoder(problem: Problem, start: Variables, search: Solver, chains: int) -> Variables:
    """The precoder F·W of a digital array, in which all entries of F [M, `chains`] have the same size.

    F is the same on all tones, and the budget is on the whole product.
    """
    require(problem.model.as_link().base_sends, "hybrid beamforming is for the downlink")
    require(problem.fills_budget, "hybrid beamforming is for an objective of the rates alone")
    digital = search(problem, start)
    if chains >= digital.power.shape[-1]:
        return digital
    phases = _first_phases(digital.power, chains, problem.seed)
    candidates = Variables(*(value.repeat_interleave(_STARTS, 0) for value in digital))
    found = _with_best_mix(problem, candidates, _network(phases))
    for step in _PHASE_STEPS:
        candidates, phases = _climbed(problem, found.population, phases, step)
        found = _with_best_mix(problem, candidates, _network(phases))
    return fittest(*found, len(problem.drops), 1).population
