"""sfim-eval."""

from pathlib import Path

from omegaconf import open_dict

from ..exceptions import SfimError, require
from ..settings.composing import validated
from ..settings.overrides import key_of
from ..settings.schema import RERATING_KEYS, EvalSettings
from .shell import Point, launch, reporting
from .sweeps import add_result, stored_rows

_FROM_THE_DESIGN = ("architecture", "stack", "user")  # a scenario sets these too
_FOR_NEW_DROPS = ("scenario", "fading", "solver", "objective")


def _task(point: Point) -> None:
    given = list(map(key_of, point.overrides))
    for key in given:
        fixed = key.split(".")[0] in (*_FROM_THE_DESIGN, "link") and key not in RERATING_KEYS
        require(not fixed, f"{key} cannot be set here: it comes from the design")
    with open_dict(point.config):
        for key in RERATING_KEYS:  # a scenario, given for its drops, must not change the link
            group, name = key.split(".")
            if key not in given and group not in given:
                del point.config[group][name]
        if not any(key.partition(".")[0] == "objective" for key in given):  # nor the objective
            point.config.objective = None
        elif "objective" in given and "objective.min_rate" not in given and point.config.get("objective"):
            point.config.objective.min_rate = 0.0
    settings = validated(EvalSettings, point.config, without=_FROM_THE_DESIGN)
    for_solving = [key for key in given if key.split(".")[0] in _FOR_NEW_DROPS]
    if for_solving and not (settings.drops.count or settings.drops.file):
        hint = f". To rate the design in another link, set {', '.join(RERATING_KEYS)}" if "scenario" in given else ""
        raise SfimError(f"{', '.join(for_solving)} applies only to new drops; give drops.count or drops.file{hint}")
    out = Path(settings.out).expanduser()
    if point.job is not None:
        stored_rows(out)
        settings.out += f"/{point.job}"
    from ..training.assessment import assess
    from .report import print_summary

    summary, folder = assess(settings, for_solving, given)
    if point.job is not None:
        add_result(out, point.job, point.swept, summary, folder)
    print_summary(summary, folder)


def main() -> None:
    with reporting("eval"):
        launch("eval", _task)


if __name__ == "__main__":
    main()
