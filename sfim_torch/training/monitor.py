"""What a run tells its loggers. No failure of theirs stops the run."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial

import torch
from lightning.fabric.loggers import Logger
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from ..designs.design import Design
from ..exceptions import one_line, warn
from ..objectives import SUM_RATE
from ..settings.composing import as_overrides, changed_settings
from ..settings.overrides import GROUPS, flattened
from ..settings.schema import TrainSettings
from ..solvers.history import Snapshot
from ..transfers import Mailbox
from .board import MAX_USERS_SHOWN, add_pictures, add_settings, user_tags

_MAX_CURVE_POINTS = 1000


class Monitor:
    """Logs the batch in progress, and at the end the whole run. TensorBoard sorts by name, so `best_` comes first."""

    def __init__(
        self, settings: TrainSettings, resolved: TrainSettings, loggers: Sequence[Logger], swept: Sequence[str]
    ) -> None:
        self._settings = settings
        self._resolved = resolved
        self._loggers = list(loggers)
        self._iterations = 0
        self._mailbox = Mailbox()
        self._swept = [key if key not in GROUPS else f"{key}.name" for key in swept]
        self._best: Tensor | None = None

    @contextmanager
    def _guarded(self, logger: Logger) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._loggers.remove(logger)
            warn(f"a logger failed and gets no more data ({one_line(error)}); the results are not affected")

    def _log(self, scalars: Mapping[str, float], step: int) -> None:
        for logger in list(self._loggers):
            with self._guarded(logger):
                logger.log_metrics(dict(scalars), step)

    def begin(self) -> None:
        """Other drops are now in hand."""
        self._best = None

    def watch(self, snapshot: Snapshot) -> None:
        """Called in each iteration."""
        if self._loggers and self._iterations % self._settings.trainer.log_every_n_steps == 0:
            headline = snapshot.headline
            sums = snapshot.rates.sum(1)
            users = snapshot.rates.shape[1]
            self._best = sums if self._best is None or len(self._best) != len(sums) else self._best.fmax(sums)
            curves = {"best_sum_rate": self._best, "sum_rate": sums}
            if headline is not SUM_RATE:
                latest, best = (headline.sign * snapshot.objectives.to(sums)).unbind(1)
                curves = {f"best_{headline.name}": best, headline.name: latest} | curves
            names = [f"live/{name}" for name in curves]
            names += [*user_tags("live_user_rate", users), *user_tags("live_power_w", users)]
            means = [values.nanmean(0)[:MAX_USERS_SHOWN] for values in (snapshot.rates, snapshot.power_w())]
            live = torch.cat([torch.stack(list(curves.values())).nanmean(1), *means])
            self._mailbox.post(live, partial(self._log_live, self._iterations, names))
        self._iterations += 1

    def _log_live(self, step: int, names: Sequence[str], values: list[float]) -> None:
        self._log(dict(zip(names, values, strict=True)), step)

    def validated(self, round_: int, score: float) -> None:
        self._log({"validation/objective": score}, round_)

    def finished(self, design: Design, histories: Mapping[str, Tensor], summary: Mapping[str, float]) -> None:
        """Log the mean over all drops against the iteration, the results, the settings and some pictures."""
        self._mailbox.deliver(wait=True)
        history = histories["sum_rate"]
        # A candidate that breaks a limit or a floor can have a higher rate than the design that is kept.
        best = history.cummax(1).values.clamp(max=history[:, -1:])
        last = history.shape[1] - 1
        every = {**histories, "best_sum_rate": best}
        curves = {f"all_drops/{name}": values.nanmean(0).tolist() for name, values in every.items()}
        shown = torch.linspace(0, last, min(last + 1, _MAX_CURVE_POINTS), device="cpu")
        for iteration in shown.round().long().tolist():
            self._log({tag: curve[iteration] for tag, curve in curves.items()}, iteration)
        leaves = flattened(self._resolved.model_dump())
        settings = {key: value if isinstance(value, int | float) else str(value) for key, value in leaves.items()}
        keys = (f"mean_{next(iter(histories))}", "mean_sum_rate", "output_power_ratio", "solve_seconds")
        results = {f"result/{key}": summary[key] for key in keys}
        for logger in list(self._loggers):
            with self._guarded(logger):
                logger.log_metrics(results, last)
                if not isinstance(logger, TensorBoardLogger):
                    logger.log_hyperparams(settings)
                    continue
                changes = changed_settings(self._settings)
                overview = {"(changed)": " ".join(as_overrides(changes)) or "nothing"}
                add_settings(logger.experiment, overview | settings, [*overview, *self._swept, *changes], results)
                add_pictures(logger.experiment, design)
