"""sfim-figures."""

import sys

from ..exceptions import require, warn
from ..settings.composing import validated
from ..settings.overrides import key_of
from ..settings.schema import FiguresSettings
from .shell import Point, launch, reporting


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
    claims, notes = draw_figures(settings, overrides)
    if claims:
        for row in [("Claim", "Unit", "Paper", "Measured", ""), *claims]:
            print("{:<60}{:<10}{:<12}{:<10}{}".format(*row))
        print("One default, fading.scatter_loss_db=10, was fitted to the paper's gains; see docs/model.md.")
        if settings.quick:
            print("With quick=true these values are rough, and do not test the claims.")
    for note in notes:
        print(f"Warning: {note}", file=sys.stderr)
    print(f"Figures and their data: {settings.out} ({', '.join(settings.figure)}; each as .pdf, .png and .csv)")


def main() -> None:
    with reporting("figures", "Finished points are kept: run the same command again to go on."):
        launch("figures", _task)


if __name__ == "__main__":
    main()
