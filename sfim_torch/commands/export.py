"""sfim-export."""

from typing import Any

from ..exceptions import about, require
from ..settings.composing import validated
from ..settings.schema import ExportSettings
from .shell import Point, launch, reporting


def _task(point: Point) -> None:
    settings = validated(ExportSettings, point.config)
    from ..designs.design import Design
    from ..solutions.solution import Solution, load_result

    result: Any = load_result(settings.design)
    if settings.stack is not None:
        require(isinstance(result, Solution), "stack chooses among a system's stacks, and this is a link's design")
        with about(settings.design):
            result = result.stacks[settings.stack]
    if isinstance(result, Design):
        paths = result.save(settings.to, overwrite=settings.overwrite, drop=settings.drop)
    else:
        require(settings.drop is None, "drop chooses among a link's drops, and this is a system's solution")
        result.save(settings.to, overwrite=settings.overwrite)
        paths = []
    unit = ", in millimetres" if settings.to.lower().endswith(".stl") else ""
    print(f"Wrote {', '.join([settings.to, *map(str, paths[1:])])}{unit}")


def main() -> None:
    with reporting("export"):
        launch("export", _task)


if __name__ == "__main__":
    main()
