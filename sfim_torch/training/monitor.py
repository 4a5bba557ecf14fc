"""What a run tells its loggers. No failure of theirs stops the run."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import torch
from lightning.fabric.loggers import Logger
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor

from ..designs.design import Design
from ..exceptions import one_line, warn
from ..settings.overrides import flattened
from ..settings.schema import TrainSettings

_MAX_CURVE_POINTS = 1000
_MAX_USER_CURVES = 16
_BINS = 20


class Monitor:
    """Logs the batch in progress, and at the end the whole run."""

    def __init__(self, settings: TrainSettings, loggers: Sequence[Logger]) -> None:
        self._settings, self._loggers, self._iterations = settings, list(loggers), 0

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
            scalars = {"live/sum_rate": float(rates.sum(1).nanmean())}
            for name, values in (("live_user_rate", rates), ("live_power_w", power_w())):
                means = values.nanmean(0)[:_MAX_USER_CURVES].tolist()
                scalars |= {f"{name}/user_{user}": mean for user, mean in enumerate(means)}
            self._log(scalars, self._iterations)
        self._iterations += 1

    def validated(self, round_: int, score: float) -> None:
        self._log({"validation/objective": score}, round_)

    def finished(self, design: Design, history: Tensor, summary: Mapping[str, float]) -> None:
        """Log the mean over all drops against the iteration, the results, the settings and some pictures."""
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
