"""What a folder keeps of each figure: the recipe that made it, and all that is needed to draw it again."""

import json
import platform
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from ..exceptions import SfimError, about, one_line
from ..files.atomic import write_text
from ..files.text import read_text
from ..plots.rows import Each, Look, ReferenceCurve, Rerated, Row
from ..settings.schema import FigureSettings
from ..version import __version__
from .output import Facts

SUFFIX = ".recipe.json"
_PACKAGES = ("torch", "numpy", "scipy", "numba", "lightning", "hydra-core", "matplotlib")


class Drawn(BaseModel):
    """A finished figure.

    Attributes:
        figure: its settings as they took effect, which `quick` may have thinned.
        rows: its table. With `kind=shapes` there is none, and `point` names the run under `points/` that is drawn.
    """

    figure: FigureSettings
    facts: Facts
    point: str | None = None
    rows: list[Row] = []


class Recipe(BaseModel):
    """`overrides` are those for every point, and `searched` the places in which they look for a user's own choices."""

    recipe_version: Literal[1] = 1
    versions: dict[str, str]
    overrides: list[str]
    searched: list[str]
    quick: bool
    figure: FigureSettings
    drawn: Drawn | None = None


def versions() -> dict[str, str]:
    return {"sfim_torch": __version__, "python": platform.python_version()} | {
        name: version(name) for name in _PACKAGES
    }


def _tagged(value: Any) -> Any:
    """A value on one of a figure's axes, as JSON that says what it is."""
    if isinstance(value, ReferenceCurve):
        return {"reference": [value.name, value.label, value.look]}
    if isinstance(value, Rerated):
        return {"rerated": [_tagged(value.panel), value.model]}
    if isinstance(value, list | dict):
        return {"each" if isinstance(value, Each) else "value": value}
    return value


def _untagged(value: Any) -> Any:
    match value:
        case {"reference": [str(name), str(label), [str(colour), str(marker), str(dashes)]]}:
            return ReferenceCurve(name, label, Look(colour, marker, dashes))
        case {"rerated": [panel, str(model)]}:
            return Rerated(_untagged(panel), model)
        case {"each": list(values)}:
            return Each(values)
        case {"value": plain}:
            return plain
    return value


def _on_axes(rows: Sequence[Row], change: Any) -> list[Row]:
    return [row._replace(panel=change(row.panel), curve=change(row.curve), x=change(row.x)) for row in rows]


def write_recipe(folder: Path, name: str, recipe: Recipe) -> None:
    """It has a line for each entry, and for each row of the table."""
    entries = recipe.model_dump(exclude={"drawn"})
    lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    if drawn := recipe.drawn:
        head = json.dumps(drawn.model_dump(exclude={"rows"})).removesuffix("}")
        rows = ",".join(f"\n    {json.dumps(row)}" for row in _on_axes(drawn.rows, _tagged))
        lines.append(f'  "drawn": {head}, "rows": [{rows}]}}')
    write_text(folder / f"{name}{SUFFIX}", "{\n" + ",\n".join(lines) + "\n}\n")


def read_recipes(folder: Path) -> dict[str, Recipe]:
    """By the names of their figures."""
    recipes = {}
    for path in sorted(folder.glob(f"*{SUFFIX}")):
        with about(path):
            try:
                recipe = Recipe.model_validate(json.loads(read_text(path)))
            except ValidationError as error:
                fault = error.errors()[0]
                where = ".".join(map(str, fault["loc"]))
                raise SfimError(f"it is damaged, or of a later release ({where}: {fault['msg']})") from None
            except (json.JSONDecodeError, RecursionError) as error:
                raise SfimError(f"it is damaged ({one_line(error)})") from None
        if recipe.drawn:
            recipe.drawn.rows = _on_axes(recipe.drawn.rows, _untagged)
        recipes[path.name.removesuffix(SUFFIX)] = recipe
    return recipes
