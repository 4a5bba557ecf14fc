"""What a run tells its loggers. No failure of theirs stops the run."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from lightning.fabric.loggers import Logger
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from ..exceptions import one_line, warn
from ..objectives import SUM_RATE
from ..settings.composing import as_overrides, changed_settings
from ..settings.overrides import GROUPS, flattened
from ..settings.schema import TrainSettings
from ..solvers.history import Snapshot
from ..transfers import Mailbox
from .plan import Finished

_MAX_USERS_SHOWN = 16
_MAX_LAYERS_SHOWN = 8
_BINS = 20
_MAX_CURVE_POINTS = 1000
_USUAL_COLUMNS = ("architecture", "solver.name", "physics.model", "stack.layers")


def _user_tags(group: str, users: int) -> list[str]:
    return [f"{group}/user_{user + 1}_of_{users}" for user in range(min(users, _MAX_USERS_SHOWN))]


def _add_settings(
    writer: SummaryWriter, settings: Mapping[str, Any], first: Sequence[str], results: Mapping[str, float]
) -> None:
    """HParams opens on five columns, and prefers those that are marked as differing: here the keys in `first`."""
    from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

    shown = [key for key in dict.fromkeys([*first, *_USUAL_COLUMNS]) if key in settings][:5]
    summaries = hparams(dict(settings), dict(results))
    plugin = summaries[0].value[0].metadata.plugin_data
    table = HParamsPluginData.FromString(plugin.content)
    for column in table.experiment.hparam_infos:
        column.differs = column.name in shown
    plugin.content = table.SerializeToString()
    for summary in summaries:
        writer.file_writer.add_summary(summary)  # type: ignore[attr-defined]


def _add_pictures(writer: SummaryWriter, finished: Finished) -> None:
    from ..plots.design import plot_one_layer, shown_end
    from ..plots.style import rasterized

    ends = {}
    for prefix, design in finished.pictured.items():
        ends[prefix] = shown_end(design, 0)
        if design.user_geometry:
            ends[f"{prefix}user_1_"] = shown_end(design, 0, user=0)
    for prefix, end in ends.items():
        for layer, offsets in enumerate(end.offsets[:_MAX_LAYERS_SHOWN]):
            name = end.title(layer).lower().replace(" ", "_")
            for quantity, shown in (("offsets", offsets.any()), ("phases", end.phases)):
                if shown:
                    picture = rasterized(plot_one_layer(end, layer, quantity))
                    writer.add_image(f"drop_0/{prefix}{quantity}_{name}", picture, dataformats="HWC")
    for name, by_user in finished.by_user.items():
        # Bins from 0 to the largest value: those fitted to values that differ by rounding alone would have no width.
        edges = torch.linspace(0, 1.001 * float(by_user.max()) or 1.0, _BINS + 1, dtype=torch.float64, device="cpu")
        for tag, values in zip(_user_tags(f"final_{name}", by_user.shape[1]), by_user.T, strict=False):
            writer.add_histogram(tag, values, bins=edges.tolist())
    writer.flush()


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
            self._loggers = [other for other in self._loggers if other is not logger]
            warn(f"a logger failed and gets no more data ({one_line(error)}); the results are not affected")

    def log(self, scalars: Mapping[str, float], step: int) -> None:
        for logger in self._loggers:
            with self._guarded(logger):
                logger.log_metrics(dict(scalars), step)

    def begin(self) -> None:
        """Other drops are now in hand."""
        self._best = None

    def watch(self, snapshot: Snapshot) -> None:
        """Called in each iteration."""
        if self._loggers and self._iterations % self._settings.trainer.log_every_n_steps == 0:
            sums = snapshot.rates.sum(1)
            users = snapshot.rates.shape[1]
            self._best = sums if self._best is None or len(self._best) != len(sums) else self._best.fmax(sums)
            curves = {"best_sum_rate": self._best, "sum_rate": sums} if users else {}
            headline = snapshot.headline
            if headline is not SUM_RATE:
                latest, best = (headline.sign * snapshot.objectives.to(sums)).unbind(1)
                curves = {f"best_{headline.name}": best, headline.name: latest} | curves
            names = [f"live/{name}" for name in curves]
            power_w = snapshot.power_w().to(sums)
            names += [*_user_tags("live_user_rate", users), *_user_tags("live_power_w", power_w.shape[1])]
            means = [values.nanmean(0)[:_MAX_USERS_SHOWN] for values in (snapshot.rates, power_w)]
            live = torch.cat([torch.stack(list(curves.values())).nanmean(1), *means])
            step = self._iterations
            self._mailbox.post(live, lambda values: self.log(dict(zip(names, values, strict=True)), step))
        self._iterations += 1

    def finished(self, finished: Finished, histories: Mapping[str, Tensor]) -> None:
        """Log the mean over all drops against the iteration, the results, the settings and some pictures."""
        self._mailbox.deliver(wait=True)
        every = dict(histories)
        if (history := histories.get("sum_rate")) is not None:
            # A candidate that breaks a limit or a floor can have a higher rate than the design that is kept.
            every["best_sum_rate"] = history.cummax(1).values.clamp(max=history[:, -1:])
        last = next(iter(every.values())).shape[1] - 1
        curves = {f"all_drops/{name}": values.nanmean(0).tolist() for name, values in every.items()}
        shown = torch.linspace(0, last, min(last + 1, _MAX_CURVE_POINTS), device="cpu")
        for iteration in shown.round().long().tolist():
            self.log({tag: curve[iteration] for tag, curve in curves.items()}, iteration)
        leaves = flattened(self._resolved.model_dump())
        settings = {key: value if isinstance(value, int | float) else str(value) for key, value in leaves.items()}
        results = {f"result/{key}": finished.summary[key] for key in finished.headlines}
        for logger in self._loggers:
            with self._guarded(logger):
                logger.log_metrics(results, last)
                if not isinstance(logger, TensorBoardLogger):
                    logger.log_hyperparams(settings)
                    continue
                changes = changed_settings(self._settings)
                overview = {"(changed)": " ".join(as_overrides(changes)) or "nothing"}
                _add_settings(logger.experiment, overview | settings, [*overview, *self._swept, *changes], results)
                _add_pictures(logger.experiment, finished)
