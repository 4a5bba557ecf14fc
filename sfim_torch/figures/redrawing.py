"""The work of `sfim-figures config=FOLDER`: draw a folder's figures again, from their recipes."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..exceptions import SfimError, require, warn
from ..settings.composing import plain_errors, searched, searching, validated_tree
from ..settings.overrides import key_of, value_of
from ..settings.schema import FigureSettings, FiguresSettings
from ..training.folder import locked
from .drawing import Report, check_folder, draw_figures, write_figure
from .output import LOOKS, layout_of
from .own_curves import own_rows
from .recipes import Drawn, Recipe, read_recipes, versions, write_recipe

_DESCRIBED = {
    "legend": ("curve", "curves", "references", "files"),
    "panel_titles": ("panel", "panels", "rerate"),
    "x_label": ("x", "kind", "x_metric"),
    "y_label": ("metric", "kind"),
}


def _changed(name: str, figure: FigureSettings, given: dict[str, Any]) -> FigureSettings:
    changes = {key.split(".", 2)[2]: value for key, value in given.items() if key.startswith(f"figure.{name}.")}
    for words, keys in _DESCRIBED.items():  # the recipe's words for what has changed would now be wrong
        if any(key in changes and changes[key] != getattr(figure, key) for key in keys):
            changes.setdefault(words, FigureSettings.model_fields[words].default)
    tree = {"out": ".", "quick": False, "figure": {name: figure.model_dump() | changes}}
    return validated_tree(FiguresSettings, tree).figure[name]


def _chosen(folder: Path, given: dict[str, Any]) -> dict[str, Recipe]:
    recipes = read_recipes(folder)
    names = given.get("figure", list(recipes))
    names = list(map(str, names if isinstance(names, list) else [names]))
    require(names, "figure=[] leaves nothing to draw")
    for name in (*names, *(key.split(".")[1] for key in given if key.startswith("figure."))):
        require(name in recipes, f"{folder} has no figure {name}; it has {', '.join(recipes)}")
    return {name: recipes[name] for name in names}


def _needs_points(name: str, recipe: Recipe, folder: Path, given: dict[str, Any]) -> bool:
    """Whether it cannot be drawn from what is stored: it was never finished, or more than its looks are to change."""
    if recipe.drawn is None or (recipe.drawn.point and not (folder / "points" / recipe.drawn.point).is_dir()):
        return True
    own = [key for key in given if not key.startswith("figure.") or key.startswith(f"figure.{name}.")]
    return any(
        key not in ("config", "out", "figure") and key.removeprefix(f"figure.{name}.") not in LOOKS for key in own
    )


def _remark_on_files(name: str, drawn: Drawn) -> None:
    """They need not be there, but a user who has corrected one expects to see that."""
    with suppress(SfimError):
        stored = {(row.x, row.y) for row in drawn.rows if row.drops is None and not isinstance(row.x, list)}
        if stored != {(row.x, row.y) for row in own_rows(name, drawn.figure) if not isinstance(row.x, list)}:
            warn(
                f"figure {name} keeps its stored numbers, though its files have changed; give figure.{name}.files again"
            )


def redraw(folder: Path, overrides: Sequence[str]) -> Report:
    """The `overrides` go on top of each recipe."""
    with plain_errors("figures"):
        given = {key_of(item): value_of(item) for item in overrides}
    recipes = _chosen(folder, given)
    out = Path(str(given.get("out") or folder)).expanduser()
    figures = {name: _changed(name, recipe.figure, given) for name, recipe in recipes.items()}
    stored = {}
    groups: dict[str, list[str]] = {}  # the figures that one command made, which share the paper's claims
    for name, recipe in recipes.items():
        if recipe.drawn and not _needs_points(name, recipe, folder, given):
            drawn = recipe.drawn.model_copy(update={"figure": _changed(name, recipe.drawn.figure, given)})
            stored[name] = (drawn, layout_of(name, drawn.figure, drawn.facts))
            _remark_on_files(name, drawn)
        else:
            groups.setdefault(repr((recipe.overrides, recipe.searched, recipe.quick)), []).append(name)
    check_folder(out, list(recipes))

    report = Report(out, list(recipes), [], [], [])
    for names in groups.values():
        recipe = recipes[names[0]]
        if others := [f"{name} {then}" for name, then in recipe.versions.items() if versions().get(name) != then]:
            warn(f"the recipe was made with {', '.join(others)}, so points that are solved now may differ")
        new = [
            item for item in overrides if key_of(item).split(".")[0] not in ("config", *FiguresSettings.model_fields)
        ]
        kept = [item for item in recipe.overrides if key_of(item) not in given]
        tree = {
            "out": str(out),
            "quick": given.get("quick", recipe.quick),
            "figure": {name: figures[name] for name in names},
        }
        with searching(list(dict.fromkeys([*searched(), *recipe.searched]))):
            done = draw_figures(validated_tree(FiguresSettings, tree), kept + new)
        report = report._replace(
            claims=report.claims + done.claims,
            findings=report.findings + done.findings,
            warnings=report.warnings + done.warnings,
            is_rough=report.is_rough or done.is_rough,
        )
    with locked(out):
        for name, (drawn, layout) in stored.items():
            write_recipe(out, name, recipes[name].model_copy(update={"figure": figures[name], "drawn": drawn}))
            report.findings.extend(write_figure(out / name, drawn, layout, folder / "points"))
    return report
