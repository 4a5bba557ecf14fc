"""The stages of `search`, for each kind of link. They were tuned on drops that no test or table uses."""

from dataclasses import dataclass, replace

from ...adapter.parameters import OwnParameters
from ...passes import SolverHints
from ...stack.blocks import LENS_STRENGTH, Offsets
from ...variables.space import Space
from ..ascent import Schedule

SETS = 15  # user sets in the first heat: all of them, for four users


@dataclass(frozen=True, kw_only=True)
class SearchPlan:
    """The stages in the order in which they run, at effort 1.

    Attributes:
        lens: the strength of the lenses that the user sets start from.
        semifinalists, finalists: the candidates that are kept after `heat` and after `semifinal`.
        refreeze: follows `grow` on discrete hardware.
        rounds, discrete_rounds: of regrowth, on continuous and on discrete hardware.
        lengthening: the stages grow as this power of an effort above 1.
        starts: the most in the first heat that begin as lenses.
        least_starts: random ones make the first heat up to this many.
        variants: the children in a round of regrowth, if they need not differ in their users.
        polishes_alone: whether the start with all users ends before the polish, unless it leads then.
        gentle: a climb in small steps from transparent layers, whose result competes with the finalists.
    """

    lens: float
    heat: Schedule
    scout: Schedule
    semifinalists: int
    semifinal: Schedule
    finalists: int
    grow: Schedule
    refreeze: Schedule
    rounds: int
    discrete_rounds: int
    polish: Schedule
    settle: Schedule
    lengthening: float
    starts: int = SETS
    least_starts: int = 6
    variants: int = 2
    polishes_alone: bool = False
    gentle: Schedule | None = None


CHEAP_PASSES = SearchPlan(
    lens=LENS_STRENGTH,
    heat=Schedule(30, plateau=0.7, delays={"power": 1.0}, easing_db=(3, 8), sharpness=(0, 0.3)),
    scout=Schedule(150, easing_db=(3, 18)),
    semifinalists=5,
    semifinal=Schedule(40, plateau=0.7, easing_db=(8, 14), sharpness=(0.2, 0.5)),
    finalists=2,
    grow=Schedule(90, easing_db=(10, 28), sharpness=(0.2, 1.0)),
    refreeze=Schedule(240, plateau=0.7, backoff_db=6, sharpness=(0.2, 1.0), frozen=(0, 1.25)),
    rounds=2,
    discrete_rounds=4,
    polish=Schedule(90, pace=0.4, plateau=0.2, easing_db=(20, 34), sharpness=(0.8, 1.0), frozen=(1, 1)),
    settle=Schedule(30, pace=0.03, plateau=0.0, easing_db=(34, 60), sharpness=(1.0, 1.0), frozen=(1, 1)),
    lengthening=0.25,
)

# Where a pass solves a dense system, regrowth gains nothing, so two candidates get one long climb: the race's winner
# from transparent layers, and the start with all users from lenses. Offsets that move before the phases have settled
# lose.
_LARGE: dict[str, float] = {"offsets": 0.04, "power": 0.015, "phases": 0.4}
COSTLY_PASSES = replace(
    CHEAP_PASSES,
    lens=0.0,
    heat=replace(CHEAP_PASSES.heat, sizes=_LARGE, delays={"power": 1.0, "offsets": 1.0}),
    scout=replace(CHEAP_PASSES.scout, sizes=_LARGE, delays={"offsets": 0.5}),
    semifinalists=2,
    semifinal=replace(CHEAP_PASSES.semifinal, steps=100, sizes=_LARGE, delays={"offsets": 0.4}),
    finalists=1,
    grow=replace(CHEAP_PASSES.grow, steps=700, sizes=_LARGE, plateau=0.4),
    refreeze=replace(CHEAP_PASSES.refreeze, backoff_db=0),
    rounds=0,
    discrete_rounds=0,
    polish=replace(CHEAP_PASSES.polish, steps=40, pace=0.1),
    settle=replace(CHEAP_PASSES.settle, steps=15),
    lengthening=0.6,
)

# Flexible arrays without any layers have few variables and many local optima, so many shapes get a short climb each.
FLEXIBLE_ARRAYS = replace(
    CHEAP_PASSES,
    starts=64,
    heat=Schedule(25, plateau=0.3, easing_db=(10, 20), sharpness=(0, 0.3)),
    semifinalists=8,
    semifinal=Schedule(30, plateau=0.3, pace=0.5, easing_db=(15, 25), sharpness=(0.2, 0.5)),
    grow=Schedule(60, plateau=0.3, pace=0.5, easing_db=(20, 30), sharpness=(0.2, 1.0)),
    variants=12,
)


# A user's own system may need a long climb, as a fit or a high SNR does, so the leader gets one at the end.
# Lenses and large steps may not suit it either: gaps that reflect have narrow resonances, which those would miss.
_GENTLE = Schedule(900, pace=0.2, plateau=0.2, easing_db=(10, 28), sharpness=(0.2, 1.0), frozen=(-0.5, 1.25))
UNKNOWN_SYSTEMS = replace(
    CHEAP_PASSES,
    polish=replace(CHEAP_PASSES.polish, steps=800, pace=0.6, plateau=0.4),
    settle=replace(CHEAP_PASSES.settle, steps=200, pace=0.1),
    polishes_alone=True,
    least_starts=16,
    gentle=_GENTLE,
    variants=4,
)

# If its users can be switched off, most of the gain comes from the race of their sets.
UNKNOWN_LINKS = replace(
    UNKNOWN_SYSTEMS,
    polish=replace(UNKNOWN_SYSTEMS.polish, steps=360),
    settle=CHEAP_PASSES.settle,
    gentle=replace(_GENTLE, steps=120, pace=0.3, plateau=0.7),
)


def plan_for(space: Space, hints: SolverHints) -> SearchPlan:
    offsets = space.find(Offsets)
    if offsets and offsets.flexible_arrays and "phases" not in space.blocks:
        return FLEXIBLE_ARRAYS
    if hints.is_costly:
        return COSTLY_PASSES
    if not hints.is_unknown:
        return CHEAP_PASSES
    own = space.find(OwnParameters)
    return UNKNOWN_LINKS if own and own.part.switches else UNKNOWN_SYSTEMS
