"""The joint ascent that `adam`, `search` and the training of shared blocks are made of."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..model.reception import Reception
from ..model.variables import BLOCKS, Block, Variables
from .beams import with_mmse_beams
from .block_adam import adam_optimizers
from .candidates import Candidates
from .freezing import Freezer
from .goal import lenient_share
from .graphed import GraphedGradient
from .problem import Problem, climbing

LATE_FREEZE = (-0.7, 1.3)  # `Schedule.frozen` for a lone ascent: climb, then freeze, then refit
_STEP_SIZES: dict[Block, float] = {"offsets": 0.05, "power": 0.015, "phases": 0.3}
_FREEZE_EVERY = 4
_BACKOFF_SHARE = 0.8


def _ramp(span: tuple[float, float], progress: float) -> float:
    return span[0] + (span[1] - span[0]) * progress


def cosine_decay(progress: float, plateau: float) -> float:
    """1 until `plateau`, then half a cosine down to 0 at `progress` = 1."""
    return 1.0 if progress <= plateau else (1 + math.cos(math.pi * (progress - plateau) / (1 - plateau))) / 2


@dataclass(frozen=True)
class Schedule:
    """How one ascent runs. Shares are of its `steps`; pairs are values at its start and its end.

    Attributes:
        sizes: each block's largest step, in wavelengths, √(power budget) and radians.
        pace: multiplies every optimizer's step.
        plateau: the share before the steps start to decay.
        delays: for a block, the share before it starts to move.
        block_pace: for a block, a further factor on its step.
        backoff_db: how much noise is added at first; it fades out before the end.
        easing_db: the SNR above which interference is discounted; see `Reception.rates`.
        sharpness: of the objective's smoothing.
        lenient_until: the sharpness up to which a lenient floor asks less than its full price.
        frozen: the share of discrete variables that are frozen; values beyond 0 and 1 saturate.
        freezes: the blocks to which that applies.
    """

    steps: int
    sizes: Mapping[Block, float] = field(default_factory=_STEP_SIZES.copy)
    pace: float = 1.0
    plateau: float = 0.6
    delays: Mapping[Block, float] | None = None
    block_pace: Mapping[Block, float] | None = None
    backoff_db: float = 0.0
    easing_db: tuple[float, float] | None = None
    sharpness: tuple[float, float] = (0.0, 1.0)
    lenient_until: float = 0.0
    frozen: tuple[float, float] = (0.0, 0.0)
    freezes: Collection[Block] = BLOCKS


def discrete_blocks(problem: Problem) -> list[Block]:
    """The free blocks whose values the hardware restricts to a set."""
    discrete = problem.space.discrete
    return [block for block in problem.blocks if block in discrete]


@climbing()
def ascend(
    problem: Problem,
    start: Variables,
    schedule: Schedule,
    adjust: Callable[[Candidates, Tensor | None], None] | None = None,
    strict: Tensor | None = None,
    dual: Tensor | None = None,
) -> Variables:
    """`start` after `schedule.steps` steps of every free block along one common gradient.

    `adjust` may change that gradient before each step; it also gets `Problem.unit`. The rows of the mask `strict` get
    no leniency, and those of the mask `dual` hold dual powers, as in `with_mmse_beams`.
    """
    candidates = problem.candidates(start, projected=True)
    graphed = GraphedGradient.of(problem, candidates, schedule.steps) if dual is None else None
    optimizers = adam_optimizers(problem, candidates, schedule.sizes, graphed=graphed is not None)
    freezer = Freezer(candidates, [block for block in discrete_blocks(problem) if block in schedule.freezes])
    delays = schedule.delays or {}
    block_pace = schedule.block_pace or {}

    def observe_dual() -> Reception:
        return problem.observe(with_mmse_beams(problem, problem.space.join(candidates.blocks), dual))

    observe = problem.observer(candidates) if dual is None else observe_dual

    def differentiate(sharpness: float, **easing: Any) -> tuple[Reception, Tensor | None]:
        """Leave the merit's gradient in the candidates. Gives the pass, and the objective's unit."""
        if graphed:
            return graphed(**easing), None
        reception = observe()
        share = lenient_share(sharpness, schedule.lenient_until)
        shares = share if strict is None else strict[:, None].to(start.phases.dtype).clamp(min=share)
        unit = problem.unit(reception, sharpness, **easing)
        merit = problem.merit(reception, sharpness, price_share=shares, unit=unit, **easing)
        problem.differentiate(merit, candidates)
        return reception, unit

    for step in range(schedule.steps):
        progress = step / schedule.steps
        if freezer and step % _FREEZE_EVERY == 0:
            freezer.grow(_ramp(schedule.frozen, progress))
        reception, unit = differentiate(
            _ramp(schedule.sharpness, progress),
            easing_db=schedule.easing_db and _ramp(schedule.easing_db, progress),
            backoff_db=schedule.backoff_db * max(0.0, 1 - progress / _BACKOFF_SHARE),
        )
        problem.record(reception)
        if adjust:
            adjust(candidates, unit)
        pace = schedule.pace * cosine_decay(progress, schedule.plateau)
        for block, optimizer in optimizers.items():
            if progress >= delays.get(block, 0.0):
                optimizer.param_groups[0]["lr"] = optimizer.defaults["lr"] * pace * block_pace.get(block, 1.0)
                problem.step(block, optimizer)
        freezer.hold()
    if freezer and schedule.frozen[1] >= 1:
        candidates.project_(*(block for block in candidates.blocks if block != "power"), snap=True)
    return candidates.variables()
