"""A checked run that is ready to start, and how its result is written."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from ..designs.capture import objective_values, rating_of
from ..designs.design import Design
from ..designs.summary import summarize_objective, summary_of, write_rates
from ..optimizing import solve_in_parts
from ..settings.schema import TrainSettings
from ..solutions.solution import Solution
from ..solvers.driver import Driver
from ..solvers.history import Outcome
from ..solvers.job import Job
from ..solvers.shared import SharedTraining
from .folder import RunFolder


class Finished(NamedTuple):
    """A run's stored `result`, and what its loggers are told of it.

    Attributes:
        finite: [D] mask of the drops that stayed finite.
        headlines: the keys of the `summary` that are logged as results.
        pictured: the designs whose layers are drawn, by a prefix for their tags.
        by_user: values [D, K] to show as histograms.
    """

    result: Design | Solution
    summary: dict[str, Any]
    finite: Tensor
    headlines: list[str]
    pictured: dict[str, Design]
    by_user: dict[str, Tensor]


@dataclass(eq=False)
class Plan:
    """That of a link. `SystemPlan` is that of any other system."""

    settings: TrainSettings
    job: Job
    drops: Any
    batch_size: int
    training: SharedTraining | None

    def reports(self) -> list[str]:
        """The lines that say what was read from files."""
        cell = self.job.model.stack.hardware.cell
        return list(filter(None, [self.drops.report, cell.report if cell else None]))

    @property
    def solves(self) -> bool:
        """Whether anything is left to do after `begin_in`."""
        return True

    def further_numbers(self) -> list[str]:
        """The names of those in the summary that do not follow from the design."""
        return []

    def ignores(self, key: str) -> bool:
        """Whether the setting `key` is known to have no effect."""
        return False

    def input_facts(self) -> dict[str, int]:
        """The summary's entries on drops from a traced file."""
        return {"paths_behind_surface": self.drops.paths_behind} if self.drops.labels else {}

    def resolved(self) -> TrainSettings:
        """A copy of the settings with the values that they left open."""
        settings = self.settings.model_copy(deep=True)
        settings.link.users = self.drops.users
        settings.link.antennas = self.job.model.stack.geometry.antennas
        settings.user.antennas = self.job.model.as_link().user_antennas
        settings.drops.count = len(self.drops)
        settings.drops.batch_size = self.batch_size
        return settings

    def begin_in(self, folder: RunFolder) -> None:
        """Refuse to go on with work in `folder` that was done for other drops. A link's follow from its settings."""

    def solve(self, folder: RunFolder, job: Job, indices: Sequence[int], driver: Driver) -> Outcome:
        """One batch of the drops."""
        return solve_in_parts(job, self.drops[indices], indices, driver)

    def curves(self, outcome: Outcome) -> dict[str, Tensor]:
        """The content of history.npz."""
        return outcome.curves(self.job.objective.DECLARED.headline)

    def finish(self, folder: RunFolder, outcome: Outcome, seconds: float) -> Finished:
        """Write the result and its tables. The model is left holding it."""
        rating = rating_of(self.job, self.drops, outcome)
        design = rating.design
        summary = summary_of(rating, seconds) | summarize_objective(objective_values(self.job, rating)[rating.finite])
        design.save(folder.design, overwrite=True)
        write_rates(folder.path / "rates.csv", rating)
        self.job.model.assign(outcome.variables)
        optimized = f"mean_{self.job.objective.DECLARED.headline.name}"
        headlines = [optimized, "mean_sum_rate", "output_power_ratio", "solve_seconds"]
        by_user = {"rate": design["rate_bps_hz"], "power_w": design["power_w"]}
        return Finished(design, summary | self.input_facts(), rating.finite, headlines, {"": design}, by_user)
