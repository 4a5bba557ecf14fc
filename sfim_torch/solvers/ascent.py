"""The joint ascent that `adam`, `search` and the training of shared blocks are made of."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from torch import Tensor

from ..fast.rules import can_graph
from ..graphs import Graph
from ..passes import PassResult, easing_factors
from ..variables.view import Variables
from .beams import with_mmse_beams
from .block_adam import adam_optimizers
from .candidates import Candidates, Freezer
from .goal import lenient_share
from .problem import Problem, climbing

LATE_FREEZE = (-0.7, 1.3)  # `Schedule.frozen` for a lone ascent: climb, then freeze, then refit
_STEP_SIZES: dict[str, float] = {"offsets": 0.05, "power": 0.015, "phases": 0.3}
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

    With the defaults, the sum rate and continuous hardware, only the `sizes` and their decay have any effect.

    Attributes:
        sizes: each block's largest step, in wavelengths, √(power budget) and radians.
        pace: multiplies every optimizer's step.
        plateau: the share before the steps start to decay.
        delays: for a block, the share before it starts to move.
        block_pace: for a block, a further factor on its step.
        backoff_db: how much noise is added at first; it fades out before the end.
        easing_db: the SNR above which interference is discounted; see `PassResult.rates`.
        sharpness: from 0 to 1. At 1, a smoothed objective such as `MaxMin` and the floors' barriers are nearly exact.
        lenient_until: up to this sharpness, missing a floor on a target's gain costs less than it finally will.
        frozen: the share of discrete variables that are held on allowed values; values beyond 0 and 1 saturate.
        freezes: the blocks to which that applies; by default all.
    """

    steps: int
    sizes: Mapping[str, float] = field(default_factory=_STEP_SIZES.copy)
    pace: float = 1.0
    plateau: float = 0.6
    delays: Mapping[str, float] = field(default_factory=dict)
    block_pace: Mapping[str, float] = field(default_factory=dict)
    backoff_db: float = 0.0
    easing_db: tuple[float, float] | None = None
    sharpness: tuple[float, float] = (0.0, 1.0)
    lenient_until: float = 0.0
    frozen: tuple[float, float] = (0.0, 0.0)
    freezes: Collection[str] | None = None


def discrete_blocks(problem: Problem) -> list[str]:
    """The free blocks whose values the hardware restricts to a set."""
    return [name for name in problem.space.discrete if name in problem.blocks]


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

    Args:
        adjust: for shared training. It may change that gradient before each step, and also gets `Problem.unit`.
        strict: for `search`. A mask of the rows that `Schedule.lenient_until` does not apply to.
        dual: for `search`. A mask of the rows whose precoder is computed from the channel, as in `beams.py`.
    """
    candidates = problem.candidates(start, projected=True)
    graphed = dual is None and can_graph(problem, schedule.steps)
    observe = problem.observer(candidates) if dual is None else partial(_dual_pass, problem, candidates, dual)
    gradient = (_GraphedGradient if graphed else _Gradient)(problem, candidates, observe)
    optimizers = adam_optimizers(problem, candidates, schedule.sizes, graphed=graphed)
    freezes = candidates.blocks if schedule.freezes is None else schedule.freezes
    freezer = Freezer(candidates, [block for block in discrete_blocks(problem) if block in freezes])
    blocks = problem.space.blocks
    delays = {
        name: schedule.delays.get(name, schedule.delays.get(blocks[name].waits_with(), 0.0)) for name in optimizers
    }
    if strict is not None:
        strict_shares = strict[:, None].to(problem.space.like.dtype)  # 1 where the full price is asked from the start
    for step in range(schedule.steps):
        progress = step / schedule.steps
        if freezer and step % _FREEZE_EVERY == 0:
            freezer.grow(_ramp(schedule.frozen, progress))
        sharpness = _ramp(schedule.sharpness, progress)
        share = lenient_share(sharpness, schedule.lenient_until)
        result = gradient.compute(
            sharpness,
            price_share=share if strict is None else strict_shares.clamp(min=share),
            easing_db=None if schedule.easing_db is None else _ramp(schedule.easing_db, progress),
            backoff_db=schedule.backoff_db * max(0.0, 1 - progress / _BACKOFF_SHARE),
        )
        problem.record(result)
        if adjust:
            adjust(candidates, gradient.unit)
        pace = schedule.pace * cosine_decay(progress, schedule.plateau)
        for block, optimizer in optimizers.items():
            if progress >= delays[block]:
                optimizer.param_groups[0]["lr"] = optimizer.defaults["lr"] * pace * schedule.block_pace.get(block, 1.0)
                problem.step(block, optimizer)
        freezer.hold()
    if freezer and schedule.frozen[1] >= 1:
        candidates.project_(*(block for block in candidates.blocks if block != "power"), snap=True)
    return candidates.variables()


def _dual_pass(problem: Problem, candidates: Candidates, dual: Tensor) -> PassResult:
    return problem.observe(with_mmse_beams(problem, problem.space.join(candidates.blocks), dual))


class _Gradient:
    """Leaves the gradient of the merit in the `candidates`.

    Attributes:
        unit: the objective's. Adam needs only its size, so unless there are floors to weigh, the first step's is kept.
    """

    def __init__(self, problem: Problem, candidates: Candidates, observe: Callable[[], PassResult]) -> None:
        self._problem = problem
        self._candidates = candidates
        self._observe = observe
        self._goal = problem.goal
        self.unit: Tensor | None = None

    def compute(self, sharpness: float, price_share: float | Tensor, **easing: Any) -> PassResult:
        """Gives the pass. The arguments are those of `Problem.merit`."""
        if self._problem.calls_user:  # a callback may have changed the model's floors
            self._goal = self._problem.goal
        result = self._observe()
        if self.unit is None or self._goal.floors:
            self.unit = self._goal.unit(result, sharpness, **easing)
        merit = self._goal.merit(result, sharpness, price_share, self.unit, **easing)
        self._problem.differentiate(merit, self._candidates)
        return result


class _GraphedGradient(_Gradient):
    """The same as a CUDA graph, where `can_graph` allows it. Each call overwrites the last one's results."""

    def __init__(self, problem: Problem, candidates: Candidates, observe: Callable[[], PassResult]) -> None:
        super().__init__(problem, candidates, observe)
        self._graph: Graph[PassResult] = Graph(problem.space.like, count=2)

    def compute(self, sharpness: float, price_share: float | Tensor, **easing: Any) -> PassResult:
        return self._graph(self._differentiate, easing_factors(**easing))

    def _differentiate(self, noise: Tensor, easing: Tensor) -> PassResult:
        result = self._observe()
        self._problem.differentiate(self._goal.objective.value(result.eased_rates(noise, easing)), self._candidates)
        result.rates()  # it keeps them for the history, so they must be part of the graph
        return result
