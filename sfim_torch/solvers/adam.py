"""One start, and a fixed number of joint Adam steps with cosine decay."""

from dataclasses import dataclass

from ..variables.view import Variables
from .ascent import LATE_FREEZE, Schedule, ascend, discrete_blocks
from .population import no_worse_than
from .problem import Problem, check_steps


@dataclass(frozen=True, kw_only=True)
class Adam:
    """Exactly `iterations` steps of Adam on every block, from one random start. The step sizes fall along a cosine.

    Attributes:
        iterations: the number of steps.
        phase_step, offset_step, power_step: the first step sizes, in radians, wavelengths and √(power budget).
    """

    iterations: int = 500
    phase_step: float = 0.3
    offset_step: float = 0.05
    power_step: float = 0.01

    def __post_init__(self) -> None:
        check_steps(self, self.phase_step, self.offset_step, self.power_step)

    def __call__(self, problem: Problem, start: Variables) -> Variables:
        sizes: dict[str, float] = {"offsets": self.offset_step, "power": self.power_step, "phases": self.phase_step}
        plateau = 0.6 if discrete_blocks(problem) else 0.0
        schedule = Schedule(self.iterations, sizes, plateau=plateau, lenient_until=0.5, frozen=LATE_FREEZE)
        problem.planned = self.iterations
        result = ascend(problem, start, schedule)
        return no_worse_than(start, problem, result) if problem.warm else result
