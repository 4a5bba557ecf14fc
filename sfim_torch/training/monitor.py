"""What a run tells its loggers. No failure of theirs stops the run."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial

import torch
from lightning.fabric.loggers import Logger
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from ..designs.design import Design
from ..exceptions import one_line, warn
from ..settings.overrides import flattened
from ..settings.schema import TrainSettings
from ..transfers import Mailbox

_MAX_CURVE_POINTS = 1000
_MAX_USER_CURVES = 16
_BINS = 20


class Monitor:
    """Logs the batch in progress, and at the end the whole run."""

    def __init__(self, settings: TrainSettings, loggers: Sequence[Logger]) -> None:
        self._settings, self._loggers, self._iterations = settings, list(loggers), 0
        self._mailbox = Mailbox()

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

    def watch(self, rates: Tensor, power_w: Callable[[], Tensor]) -> None:
        """Called in each iteration with the rates [D, K], and a function that gives the powers [D, K]."""
        if self._loggers and self._iterations % self._settings.trainer.log_every_n_steps == 0:
            means = [values.nanmean(0)[:_MAX_USER_CURVES] for values in (rates, power_w())]
            live = torch.cat([rates.sum(1).nanmean()[None], *means])
            self._mailbox.post(live, partial(self._log_live, self._iterations))
        self._iterations += 1

    def _log_live(self, step: int, values: list[float]) -> None:
        users = range(len(values) // 2)
        names = [f"{name}/user_{user}" for name in ("live_user_rate", "live_power_w") for user in users]
        self._log(dict(zip(["live/sum_rate", *names], values, strict=True)), step)

    def validated(self, round_: int, score: float) -> None:
        self._log({"validation/objective": score}, round_)

    def finished(self, design: Design, history: Tensor, summary: Mapping[str, float]) -> None:
        """Log the mean over all drops against the iteration, the results, the settings and some pictures."""
        self._mailbox.deliver(wait=True)
        curve, last = history.nanmean(0).tolist(), history.shape[1] - 1
        for iteration in torch.linspace(0, last, min(last + 1, _MAX_CURVE_POINTS)).round().long().tolist():
            self._log({"all_drops/sum_rate": curve[iteration]}, iteration)
        leaves = flattened(self._settings.model_dump())
        settings = {key: value if isinstance(value, int | float) else str(value) for key, value in leaves.items()}
        results = {f"result/{key}": summary[key] for key in ("mean_sum_rate", "output_power_ratio", "solve_seconds")}
        for logger in list(self._loggers):
            with self._guarded(logger):
                if isinstance(logger, TensorBoardLogger):
                    logger.log_hyperparams(settings, results)
                    _draw(logger, design)
                else:
                    logger.log_hyperparams(settings)
                    logger.log_metrics(results, last)


def _draw(logger: TensorBoardLogger, design: Design) -> None:
    from ..plots.design import plot_layers
    from ..plots.style import rasterized

    writer = logger.experiment
    for quantity in ("offsets", "phases"):
        writer.add_image(f"drop_0/{quantity}", rasterized(plot_layers(design, 0, [quantity])), dataformats="HWC")
    for name, key in (("rate", "rate_bps_hz"), ("power_w", "power_w")):
        # Bins from 0 to the largest value: those fitted to values that differ by rounding alone would have no width.
        edges = torch.linspace(0, 1.001 * float(design[key].max()) or 1.0, _BINS + 1, dtype=torch.float64)
        for user, values in enumerate(design[key].T[:_MAX_USER_CURVES]):
            writer.add_histogram(f"final_{name}/user_{user}", values, bins=edges.tolist())
    writer.flush()
