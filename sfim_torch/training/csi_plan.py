"""The run of a link whose channels are estimated from pilots, or have aged."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..csi.accuracy import has_one_path, nmse_db
from ..csi.codebook import PILOTS_FILE
from ..csi.knowledge import Knowledge, acquired, check_acquiring, check_job, solved_on
from ..csi.mobility import Mobility
from ..csi.pilots import Pilots
from ..csi.refusals import ESTIMATORS, LINEAR_ESTIMATORS
from ..designs.design import load_design
from ..designs.evaluation import figures_in
from ..drops.drops import Drops
from ..exceptions import require, warn
from ..files.arrays import write_arrays
from ..files.atomic import write_json
from ..optimizing import solve_in_parts
from ..settings.schema import MobilitySettings, PilotSettings
from ..solvers.driver import Driver
from ..solvers.history import Outcome
from ..solvers.job import Job
from ..version import __version__
from .assembly import fading_law, training_drops
from .folder import ESTIMATES_FILE, RunFolder
from .plan import Finished, Plan
from .targets import load_target

_KNOWLEDGE = "knowledge"
_HEADLINES = ("expected_sum_rate", "net_sum_rate", "nmse_db", "direction_rmse")


def _prefixed(prefix: str, content: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): value for name, value in content.items() if name.startswith(prefix)}


@dataclass(eq=False)
class CsiPlan(Plan):
    """The first process estimates all drops before the work begins, and keeps them in the folder for the others."""

    pilots: Pilots | None
    mobility: Mobility | None
    _stored: tuple[Knowledge, dict[str, float]] | None = None

    @property
    def solves(self) -> bool:
        return not self.settings.pilots.only

    def reports(self) -> list[str]:
        lines = super().reports()
        if self.pilots:
            own = self.settings.pilots
            lines.append(
                f"Estimating from {own.slots} pilot slots, with codebook={own.codebook} and estimator={own.estimator}. "
                f"The prior is {self._prior_in_words()}"
            )
        if mobility := self.mobility:
            shape = f", and the offsets for that of {mobility.shape_delay_ms:g} ms" if mobility.has_slow_shape else ""
            lines.append(
                f"The users move at {mobility.speed_mps:g} m/s. The design is for the channel of "
                f"{mobility.delay_ms:g} ms ago{shape}"
            )
        return lines

    def _prior_in_words(self) -> str:
        settings = self.settings
        if settings.training.file:
            return f"learnt from training.file={settings.training.file}"
        if settings.drops.file:
            return "isotropic in front of the surface, since there is no training.file"
        return f"the law of the drops, fading={settings.fading.name}"

    def further_numbers(self) -> list[str]:
        own = self.settings.pilots
        names = ["nmse_db"]
        if self.pilots:
            names += ["pilot_snr_db", "codebook_seconds", "estimate_seconds"]
        if self.pilots and has_one_path(self.drops) and own.estimator not in LINEAR_ESTIMATORS:
            names += ["direction_rmse", "direction_bound"]
        if self.solves:
            names += ["expected_sum_rate", *(["net_sum_rate"] if self.pilots and own.coherence_symbols else [])]
        return names

    def begin_in(self, folder: RunFolder) -> None:
        if folder.summary.exists() or folder.load_progress(_KNOWLEDGE):
            return
        knowledge, facts = self._acquired(folder)
        arrays = {name: value.numpy() for name, value in knowledge.drops.tensors().items()}
        write_arrays(folder.path / ESTIMATES_FILE, arrays)
        if not self.solves:
            basics = {"version": __version__, "drops": len(self.drops), "solve_seconds": 0.0, "warnings": []}
            write_json(folder.summary, basics | self.input_facts() | self._entries(facts))
            return
        content = {f"fact.{name}": torch.tensor(x, dtype=torch.float64, device="cpu") for name, x in facts.items()}
        for name, drops in knowledge._asdict().items():
            content |= {f"{name}.{key}": value for key, value in (drops.tensors() if drops else {}).items()}
        folder.save_progress(_KNOWLEDGE, content)

    def _acquired(self, folder: RunFolder) -> tuple[Knowledge, dict[str, float]]:
        """With the numbers for the summary. The pilots are written to the `folder`."""
        pilots = self.pilots
        if pilots is None:
            knowledge, _ = acquired(self.job, self.drops, None, self.mobility)
            return knowledge, {"nmse_db": nmse_db(knowledge.drops, self.drops, self.job.model.stack.geometry)}
        began = time.perf_counter()
        stored = {"phase_rad": pilots.phase_rad, "offset_m": pilots.offset_m}
        has_codebook = time.perf_counter()
        knowledge, received = acquired(self.job, self.drops, pilots, self.mobility, designs=self.solves)
        facts = {"codebook_seconds": has_codebook - began, "estimate_seconds": time.perf_counter() - has_codebook}
        assert received is not None
        stored |= {"received": received} | ({"matrix": pilots.matrix()} if pilots.has_matrix else {})
        arrays = {name: value.numpy() for name, value in stored.items()} | {"scale": pilots.scale}
        write_arrays(folder.path / PILOTS_FILE, arrays)  # type: ignore[arg-type]
        return knowledge, facts | pilots.errors(knowledge.drops, self.drops)

    def _entries(self, facts: dict[str, float]) -> dict[str, Any]:
        return facts | ({"pilot_prior": self._prior_in_words()} if self.pilots else {})

    def _knowledge(self, folder: RunFolder) -> tuple[Knowledge, dict[str, float]]:
        if self._stored is None:
            content = folder.load_progress(_KNOWLEDGE)
            require(content, f"{folder.path} lacks the estimates; all nodes must share this folder")
            parts: list[Any] = [_prefixed(f"{name}.", content) for name in Knowledge._fields]
            knowledge = Knowledge(Drops(**parts[0]), Drops(**parts[1]) if parts[1] else None)
            self._stored = (knowledge, {name: float(x) for name, x in _prefixed("fact.", content).items()})
        return self._stored

    def solve(self, folder: RunFolder, job: Job, indices: Sequence[int], driver: Driver) -> Outcome:
        knowledge, _ = self._knowledge(folder)
        return solved_on(knowledge.take(indices), job, indices, partial(solve_in_parts, driver=driver))

    def finish(self, folder: RunFolder, outcome: Outcome, seconds: float) -> Finished:
        finished = super().finish(folder, outcome, seconds)
        knowledge, facts = self._knowledge(folder)
        summary = finished.summary | self._entries(facts)
        expected = figures_in(self.job.model, knowledge.drops, finished.pictured[""].variables(), only_rates=True)
        summary["expected_sum_rate"] = float(expected["rates"][finished.finite].sum(1).mean())
        if self.pilots and self.settings.pilots.coherence_symbols:
            summary["net_sum_rate"] = summary["mean_sum_rate"] * self.settings.pilots.data_share(self.drops.users)
        headlines = finished.headlines + [name for name in _HEADLINES if name in summary]
        return finished._replace(summary=summary, headlines=headlines)


def _pilots(plan: Plan, *, trains: bool = True) -> Pilots | None:
    settings = plan.settings
    own = settings.pilots
    if own.slots is None:
        require(not own.only, "pilots.only needs pilots.slots")
        if idle := [f"pilots.{key}" for key, value in own if value != getattr(PilotSettings(), key)]:
            verb = "has" if len(idle) == 1 else "have"
            warn(f"{', '.join(idle)} {verb} no effect without pilots.slots, so the channels are known exactly")
        return None
    users = plan.drops.users
    require(
        own.data_share(users) > 0,
        f"{own.slots} slots of {users} symbols leave nothing of pilots.coherence_symbols={own.coherence_symbols}",
    )
    estimator: Any = own.estimator
    if estimator not in ESTIMATORS:
        named = f"pilots.estimator={estimator} must be {', '.join(ESTIMATORS)}, or your own function as module.name"
        require("." in estimator, named)
        estimator = load_target("pilots.estimator", {"_target_": estimator}, leading=2)
    prior = None if settings.drops.file else fading_law(settings.fading)
    if settings.training.file:
        prior = training_drops(settings, plan.job.model)
    given = own.model_dump(include={"power_dbm", "codebook", "morph"})
    if not trains and own.codebook == "trained":
        given["codebook"] = "lens"
    return Pilots(plan.job.model, own.slots, **given, estimator=estimator, prior=prior, seed=settings.seed)


def with_csi(plan: Plan) -> Plan:
    """The `plan` of a link, with what its settings say of pilots and moving users."""
    settings = plan.settings
    pilots = _pilots(plan)
    mobility = None if settings.mobility == MobilitySettings() else Mobility(**settings.mobility.model_dump())
    if not (pilots or mobility):
        return plan
    if settings.pilots.only:
        check_acquiring(plan.job, plan.drops, pilots, mobility)
    else:
        warm_drops = load_design(settings.warm_start).drops if settings.warm_start else None
        check_job(plan.job, plan.drops, pilots, mobility, warm_drops)
    if pilots and callable(pilots.estimator):  # a wrong result is then refused before any file is touched
        trial = _pilots(plan, trains=False)
        acquired(plan.job, plan.drops[:1], trial, None, designs=not settings.pilots.only)
    return CsiPlan(**vars(plan), pilots=pilots, mobility=mobility)
