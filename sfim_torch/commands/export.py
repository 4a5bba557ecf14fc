"""sfim-export."""

from ..settings.composing import validated
from ..settings.schema import ExportSettings
from .shell import Point, launch, reporting


def _task(point: Point) -> None:
    settings = validated(ExportSettings, point.config)
    from ..designs.design import load_design

    load_design(settings.design).save(settings.to, overwrite=settings.overwrite)
    print(f"Wrote {settings.to}")


def main() -> None:
    with reporting("export"):
        launch("export", _task)


if __name__ == "__main__":
    main()
