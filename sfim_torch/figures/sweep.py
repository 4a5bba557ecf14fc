"""A figure's points and their settings."""

import hashlib
import itertools
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..exceptions import require
from ..plots.rows import assigned
from ..settings.composing import as_overrides, changed_settings, for_point, train_settings
from ..settings.overrides import PATHS, file_names, key_of, opened, spelt, subfolder
from ..settings.schema import FigureSettings, TrainSettings
from ..training.folder import identity
from ..training.targets import source_digest


class Point(NamedTuple):
    """One run of a figure, with its values of the figure's three axes (None for an axis that is not used).

    Attributes:
        tuned: its values of the settings in the figure's `tune`.
        trial: the run that tells how good those values are, on other drops.
    """

    panel: Any
    curve: Any
    x: Any
    settings: TrainSettings
    tuned: tuple[Any, ...] = ()
    trial: TrainSettings | None = None


def keys_of(axis: str | list[str] | None) -> list[str]:
    return [axis] if isinstance(axis, str) else axis or []


def digest_of(settings: TrainSettings) -> str:
    """The same for runs that give the same result."""
    leaves = identity(settings)
    for key in ("solver", "objective", "system"):
        if target := leaves.get(f"{key}._target_"):
            leaves[f"{key} source"] = source_digest(key, target)
    if "." in (estimator := leaves.get("pilots.estimator", "")):
        leaves["estimator source"] = source_digest("pilots.estimator", estimator)
    return hashlib.sha256(json.dumps(leaves, sort_keys=True).encode()).hexdigest()[:16]


def _place(settings: TrainSettings, out: Path) -> TrainSettings:
    """Name the folder after its settings and a digest, by which figures share points and redo changed ones."""
    digest = digest_of(settings)
    changes = {
        key: file_names(value) if key in PATHS else value
        for key, value in changed_settings(settings).items()
        if value is not None or key not in PATHS
    }
    named = out / "points" / f"{subfolder(as_overrides(changes)) or 'defaults'}_{digest}"
    folder = min(named.parent.glob(f"*{digest}"), default=named)  # a file may have been renamed, or a release older
    return settings.model_copy(update={"out": str(folder), "resume": True, "overwrite": False})


def _with_defaults(overrides: Sequence[str], defaults: Mapping[str, object]) -> TrainSettings:
    """The `defaults` count where `overrides` are silent; those of a solver only for one that is built in."""
    overrides = opened(overrides)
    given = set(map(key_of, overrides))
    skipped = ("solver.",) if "solver=custom" in overrides else ()
    kept = [f"{key}={value}" for key, value in defaults.items() if key not in given and not key.startswith(skipped)]
    return train_settings([*kept, *overrides])


def _axes(name: str, figure: FigureSettings) -> list[tuple[list[str], list[Any]]]:
    """The keys and the values of the panels, the curves and x, and then of each setting that is tuned."""
    require(figure.x or figure.kind != "sweep", f"figure.{name}.x must name the setting to sweep")
    axes = []
    for axis, values in (("panel", figure.panels), ("curve", figure.curves), ("x", figure.values)):
        keys = keys_of(getattr(figure, axis))
        require(values or not keys, f"figure.{name}.{axis} is set, but has no values")
        axes.append((keys, values if keys else [None]))
    if figure.tune:
        require(
            len(figure.tune_values) == len(figure.tune) and all(figure.tune_values),
            f"figure.{name}.tune_values needs a list of values for each setting in tune, as in [[0.5,1],[2,4,6]]",
        )
        axes += [([key], values) for key, values in zip(figure.tune, figure.tune_values, strict=True)]
    return axes


def swept_keys(name: str, figure: FigureSettings) -> list[str]:
    return [key for keys, _ in _axes(name, figure) for key in keys]


def _on_top(overrides: Sequence[str], more: Sequence[str]) -> list[str]:
    replaced = set(map(key_of, more))
    return [*(item for item in overrides if key_of(item) not in replaced), *more]


def points_of(
    name: str, figure: FigureSettings, base: Sequence[str], defaults: Mapping[str, object], out: Path
) -> list[Point]:
    """Every combination of the figure's axes and of the values to tune, each on top of the overrides `base`."""
    axes = _axes(name, figure)
    swept = swept_keys(name, figure)
    require(len(swept) == len(set(swept)), f"figure.{name} uses one setting on two axes")
    clash = set(swept) & set(map(key_of, figure.tune_settings))
    require(not clash, f"figure.{name}.tune_settings cannot set {', '.join(sorted(clash))}, which the figure varies")
    points = []
    for chosen in itertools.product(*(values for _, values in axes)):
        pairs = [(keys, value) for (keys, _), value in zip(axes, chosen, strict=True)]
        own = [f"{key}={spelt(value)}" for pair in pairs for key, value in assigned(*pair).items()]
        overrides = for_point("train", _on_top(base, own), swept)
        settings = _with_defaults(overrides, defaults)
        trial = None
        if figure.tune:
            on_other_drops = _on_top([f"seed={settings.seed + 1}"], figure.tune_settings)
            trial = _place(_with_defaults(_on_top(overrides, on_other_drops), defaults), out)
        name_of_own = settings.solver.model_dump().get("_target_")
        panel, curve, x, *tuned = (name_of_own if pair == (["solver"], "custom") else pair[1] for pair in pairs)
        points.append(Point(panel, curve, x, _place(settings, out), tuple(tuned), trial))
    return points
