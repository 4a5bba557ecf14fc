"""sfim-figures."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

from ..exceptions import require, warn
from ..settings.composing import searching, validated
from ..settings.overrides import key_of, value_of
from ..settings.schema import FiguresSettings
from .shell import CommandLine, Point, command_line, launch, reporting

if TYPE_CHECKING:  # it loads torch, which must wait until its threads are set
    from ..figures.drawing import Report


def _task(point: Point) -> None:
    own = FiguresSettings.model_fields
    require(point.job is None, "sfim-figures is a sweep already; use figure=custom, not -m")
    settings = validated(FiguresSettings, point.config, without=[str(key) for key in point.config if key not in own])
    given = set(map(key_of, point.overrides))
    for name, figure in settings.figure.items():
        if f"figure.{name}.x" in given and f"figure.{name}.values" not in given:
            warn(f"figure.{name}.x is set but not figure.{name}.values, so {figure.x} takes the values {figure.values}")
    from ..figures.drawing import draw_figures

    overrides = [item for item in point.overrides if key_of(item).split(".")[0] not in own]
    _print(draw_figures(settings, overrides))


def _print(report: "Report") -> None:
    if report.claims:
        for row in [("Claim", "Unit", "Paper", "Measured", ""), *report.claims]:
            print("{:<60}{:<10}{:<12}{:<10}{}".format(*row))
        print("One default, fading.scatter_loss_db=10, was fitted to the paper's gains; see docs/model.md.")
        if report.is_rough:
            print("With quick=true these values are rough, and do not test the claims.")
    for finding in report.findings:
        print(f"{finding}.")
    for note in report.warnings:
        print(f"Warning: {note}", file=sys.stderr)
    print(f"Figures and their data: {report.out} ({', '.join(report.names)}; each as .pdf, .png and .csv)")


def _folder_to_redraw(line: CommandLine) -> Path | None:
    """The folder that `config=` names, if it holds figures. That of a run has a config.yaml, which Hydra is given."""
    named = [Path(str(value_of(item))).expanduser() for item in line.overrides if key_of(item) == "config"]
    for path in named:
        require(not path.name.endswith(".recipe.json"), f"config= takes a recipe's folder: write config={path.parent}")
    if len(named) != 1 or not line.runs or line.sweep or not named[0].is_dir():
        return None
    if any(named[0].glob("*.recipe.json")):
        return named[0]
    advice = "run the command that made it once more, which keeps its points"
    require(not (named[0] / "points").is_dir(), f"{named[0]} is of an earlier release, and has no recipes; {advice}")
    return None


def main() -> None:
    with reporting("figures", "Finished points are kept: run the same command again to go on."):
        line = command_line("figures")
        if folder := _folder_to_redraw(line):
            from ..figures.redrawing import redraw

            with searching(line.places):
                _print(redraw(folder, line.overrides))
        else:
            launch("figures", _task)


if __name__ == "__main__":
    main()
