"""A figure's points and their settings."""

import hashlib
import itertools
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..exceptions import require
from ..settings.changes import as_overrides, changed_settings
from ..settings.composing import for_point, train_settings
from ..settings.overrides import PATHS, file_names, key_of, opened, spelt, subfolder
from ..settings.schema import FigureSettings, TrainSettings
from ..training.identity import identity
from ..training.targets import source_digest


class Point(NamedTuple):
    """One run of a figure, with its values of the figure's three axes (None for an axis that is not used)."""

    panel: Any
    curve: Any
    x: Any
    settings: TrainSettings


def keys_of(axis: str | list[str] | None) -> list[str]:
    return [axis] if isinstance(axis, str) else axis or []


def _place(settings: TrainSettings, out: Path) -> TrainSettings:
    """Name the folder after its settings and a digest, by which figures share points and redo changed ones."""
    leaves = identity(settings)
    for key in ("solver", "objective"):
        if target := leaves.get(f"{key}._target_"):
            leaves[f"{key} source"] = source_digest(key, target)
    digest = hashlib.sha256(json.dumps(leaves, sort_keys=True).encode()).hexdigest()[:16]
    changes = {
        key: file_names(value) if key in PATHS else value
        for key, value in changed_settings(settings).items()
        if value is not None or key not in PATHS
    }
    named = out / "points" / f"{subfolder(as_overrides(changes)) or 'defaults'}_{digest}"
    folder = min(named.parent.glob(f"*{digest}"), default=named)  # a file may have been renamed, or a release older
    return settings.model_copy(update={"out": str(folder), "resume": True, "overwrite": False})


def with_defaults(overrides: Sequence[str], defaults: Mapping[str, object]) -> TrainSettings:
    """The `defaults` count where `overrides` are silent; those of a solver only for one that is built in."""
    overrides = opened(overrides)
    given = set(map(key_of, overrides))
    skipped = ("solver.",) if "solver=custom" in overrides else ()
    kept = [f"{key}={value}" for key, value in defaults.items() if key not in given and not key.startswith(skipped)]
    return train_settings([*kept, *overrides])


def points_of(
    name: str, figure: FigureSettings, base: Sequence[str], defaults: Mapping[str, object], out: Path
) -> list[Point]:
    """Every combination of the figure's axes, each on top of the overrides `base`."""
    axes = {"panel": figure.panels, "curve": figure.curves, "x": figure.values}
    require(figure.x or figure.kind != "sweep", f"figure.{name}.x must name the setting to sweep")
    for axis, values in axes.items():
        require(values or not getattr(figure, axis), f"figure.{name}.{axis} is set, but has no values")
    keys = [keys_of(getattr(figure, axis)) for axis in axes]
    swept = [key for group in keys for key in group]
    require(len(swept) == len(set(swept)), f"figure.{name} uses one setting on two axes")
    points = []
    for chosen in itertools.product(*(v if k else [None] for k, v in zip(keys, axes.values(), strict=True))):
        own = [f"{key}={spelt(value)}" for group, value in zip(keys, chosen, strict=True) for key in group]
        overrides = for_point("train", [*(item for item in base if key_of(item) not in swept), *own], swept)
        settings = with_defaults(overrides, defaults)
        name_of_own = settings.solver.model_dump().get("_target_")
        panel, curve, x = (
            name_of_own if (k, v) == (["solver"], "custom") else v for k, v in zip(keys, chosen, strict=True)
        )
        points.append(Point(panel, curve, x, _place(settings, out)))
    return points
