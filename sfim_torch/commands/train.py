"""sfim-train."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

from ..exceptions import RESUME_ADVICE, about
from ..settings.composing import compose, for_point, searching, sweeper_of, validated
from ..settings.overrides import key_of, subfolder
from ..settings.schema import TrainSettings
from .shell import Point, command_line, launch, reporting
from .sweeps import add_result, stored_rows, sweep_points, swept_keys


def _check_sweep(config_name: str, overrides: Sequence[str], *, grid: bool) -> Path | None:
    """Check every point before the first one runs. If each has an `out` of its own, gives the folder above them."""
    overrides = [item for item in overrides if not key_of(item).startswith("hydra")]
    points = sweep_points(overrides, grid=grid)
    swept = swept_keys(overrides)
    complete = [for_point(config_name, point, swept) for point in points]
    every = [validated(TrainSettings, compose(config_name, point)) for point in complete]
    outs = {Path(settings.out).expanduser().resolve() for settings in every}
    named = all("out" in map(key_of, point) for point in complete)
    each_has_its_own = named and len(points) > 1 and len(outs) == len(points)
    above = Path(os.path.commonpath(list(outs))) if each_has_its_own else None
    for folder in [above] if above else outs:
        stored_rows(folder)
    from ..training.run import prepare

    for point, settings in zip(points, every, strict=True):
        varied = [item for item in point if key_of(item) in swept]
        settings.out = str(Path(settings.out, "" if above else subfolder(varied if grid else ["0", *varied])))
        with about(" ".join(varied) or "sweep"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            prepare(settings)
    return above


def main() -> None:
    with reporting("train", f"{RESUME_ADVICE}."):
        line = command_line("train")
        above = None
        grid = True
        if line.sweep and line.runs:
            config_name = line.flags.get("--config-name") or "train"
            with searching(line.places):
                grid, more = sweeper_of(config_name, line.overrides, swept_keys(line.overrides))
                above = _check_sweep(config_name, [*more, *line.overrides], grid=grid)

        def task(point: Point) -> float | None:
            settings = validated(TrainSettings, point.config)
            out = Path(settings.out).expanduser()
            if point.job is not None and not above:  # a sweeper that samples may draw one point twice
                settings.out = str(out / subfolder(point.swept if grid else [str(point.job), *point.swept]))
            from ..training.run import execute
            from .report import print_summary

            if not (run := execute(settings, swept=list(map(key_of, point.swept)))):
                return None
            if point.job is not None:
                add_result(above or out, point.job, point.swept, run.summary, run.folder)
            print_summary(run.summary, run.folder)
            if settings.pilots.only:
                return -run.summary["nmse_db"]  # a sweeper maximizes this
            return run.summary.get("mean_objective", run.summary.get("mean_sum_rate"))

        launch("train", task)


if __name__ == "__main__":
    main()
