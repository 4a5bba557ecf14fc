"""From a figure's settings to its checked points, before any work."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import DictConfig

from ..batches import slices
from ..exceptions import SfimError, SfimWarning, about, require, warn
from ..plots.curves import Layout
from ..plots.rows import Each, Row
from ..settings.composing import compose
from ..settings.overrides import as_given, key_of, spelt
from ..settings.schema import FigureSettings
from ..stack.propagation import STACKS, propagation_of
from ..training.plan import Plan
from ..training.run import prepare
from .output import Facts, facts_of, layout_of
from .own_curves import own_rows
from .sweep import Point, keys_of, points_of, swept_keys
from .table import check_point, check_table

_QUICK_DROPS = 12
_QUICK_ITERATIONS = 25


def _chooses_system(keys: Iterable[str]) -> bool:
    return not {"system", "system._target_"}.isdisjoint(keys)


def _defaults(figure: FigureSettings, base: DictConfig, quick: bool) -> dict[str, object]:
    """Where a figure's points differ from `sfim-train`, unless the overrides, which gave `base`, say otherwise."""
    own = {key_of(item): item.partition("=")[2] for item in figure.settings}
    models = [base.physics.model, own.get("physics.model")]
    for value in (*figure.values, *figure.curves, *figure.panels):
        models += value if isinstance(value, list) else [value]
    defaults: dict[str, object] = {"solver": "paper", "trainer.logger": "false", "trainer.enable_progress_bar": "false"}
    drops = min(kind.PROPAGATION.figure_drops for name, kind in STACKS.items() if name in models)
    if base.system.name != "link" or _chooses_system(own):  # the paper's algorithm is for the paper's link
        defaults["solver"] = "search"
        if quick:
            defaults["solver.iterations"] = _QUICK_ITERATIONS
        return defaults | own  # a system has its own number of drops
    if _chooses_system(key for axis in (figure.x, figure.curve, figure.panel) for key in keys_of(axis)):
        defaults["solver"] = "search"
    defaults |= {"drops.count": drops} | own
    if quick:
        defaults |= {"solver.iterations": _QUICK_ITERATIONS, "drops.count": _QUICK_DROPS}
    if base.drops.file or own.get("drops.file"):
        del defaults["drops.count"]
    return defaults


def remark_on_overrides(name: str, figure: FigureSettings, overrides: Sequence[str]) -> None:
    swept = swept_keys(name, figure)
    if unused := [as_given(item) for item in overrides if key_of(item) in swept]:
        warn(f"figure {name} has its own values in place of {' '.join(unused)}")
    keys = {*map(key_of, (*overrides, *figure.settings)), *swept}
    if not keys & {"solver", "solver._target_"} and not _chooses_system(keys):
        warn(
            "sfim-figures uses solver=paper, the paper's Algorithm 1, unless you choose one. "
            "solver=search, the default of sfim-train, reaches far higher rates"
        )


def _without_x(name: str, figure: FigureSettings) -> FigureSettings:
    """Only a sweep has a setting along its x axis. In another kind, one value of x is one more override."""
    if figure.kind == "sweep" or not figure.x or len(figure.values) < 2:
        return figure
    warn(f"figure {name} does not sweep {'+'.join(keys_of(figure.x))} with kind={figure.kind}; use curve or panel")
    return figure.model_copy(update={"x": None, "values": []})


def _thinned(figure: FigureSettings) -> FigureSettings:
    """The first, middle and last values of x, and the first and last of each setting that is tuned."""
    count = len(figure.values)
    values = [value for index, value in enumerate(figure.values) if index in (0, count // 2, count - 1)]
    ends = [each[:: max(1, len(each) - 1)] for each in figure.tune_values]
    return figure.model_copy(update={"values": values, "tune_values": ends})


def _usable(name: str, figure: FigureSettings, candidates: Sequence[Point]) -> list[tuple[Point, Plan]]:
    """The `candidates` that can be run. Some may be refused, as when their layers could touch, but not all."""
    kept = []
    refusals = []
    for point in candidates:
        try:
            plan, _ = prepare(point.settings)
        except SfimError as error:
            refusals.append((point, error))
            continue
        kept.append((point, plan))
        if point.trial:
            require(
                not prepare(point.trial)[0].drops.overlaps(plan.drops),
                f"it would choose {' and '.join(figure.tune)} on drops that it also reports; "
                f"give figure.{name}.tune_settings another seed or drops.file",
            )
    if not kept:
        raise refusals[0][1]
    if refusals:
        point, refusal = refusals[0]
        values = ", ".join(f"{key}={value}" for key, value in zip(figure.tune, point.tuned, strict=True))
        warn(f"figure {name} leaves out {len(refusals)} of a point's candidates, such as {values}: {refusal}")
    return kept


def _checked(name: str, figure: FigureSettings, points: Sequence[Point]) -> tuple[list[list[Point]], list[str]]:
    """The candidates for each place in the figure, and the lines that say what they read from files.

    The candidates for one place differ only in their tuned values. Without `tune`, each point stands alone.
    """
    check_table(name, figure)
    if figure.kind == "shapes" and len(points) > 1 and not figure.tune:
        warn(f"figure {name} has {len(points)} points, but kind=shapes draws only the first")
    places = []
    reports = []
    idle = swept_keys(name, figure)
    with about(f"figure {name}"):
        for rows in slices(len(points), math.prod(map(len, figure.tune_values)) if figure.tune else 1):
            planned = _usable(name, figure, points[rows])
            places.append([point for point, _ in planned])
            for _, plan in planned:
                check_point(name, figure, plan)
                require(figure.drop < len(plan.drops), f"drop={figure.drop}, but there are {len(plan.drops)} drops")
                reports += plan.reports()
                idle = [key for key in idle if plan.ignores(key)]
        require(
            not idle,
            f"it varies {' and '.join(idle)}, for which the system never asks its argument setup, so nothing would "
            f"change; set figure.{name}.x or figure.{name}.curve to another key, or to null",
        )
    return places, reports


def _with_values_for_each(
    name: str, figure: FigureSettings, points: Callable[[FigureSettings], list[Point]]
) -> FigureSettings:
    """On an axis of several settings, a list gives each its own value, unless all of them can take the whole list."""
    lists = {}
    for axis, key in (("x", "values"), ("curve", "curves"), ("panel", "panels")):
        keys = keys_of(getattr(figure, axis))
        if len(keys) > 1 and any(isinstance(value, list) for value in getattr(figure, key)):
            lists[key] = keys

    def for_each(key: str) -> list[Any]:
        return [Each(x) if isinstance(x, list) and len(x) == len(lists[key]) else x for x in getattr(figure, key)]

    refusal = None
    for count in range(len(lists) + 1) if lists else ():
        for chosen in itertools.combinations(lists, count):
            read = figure.model_copy(update={key: for_each(key) for key in chosen})
            try:
                with warnings.catch_warnings(action="ignore", category=SfimWarning):
                    for point in points(read.model_copy(update={"tune": [], "tune_settings": []})):
                        prepare(point.settings)
            except SfimError as error:
                refusal = error
                continue
            for key in (key for key in lists if key not in chosen and any(isinstance(x, Each) for x in for_each(key))):
                warn(
                    f"{' and '.join(lists[key])} each take a whole list of figure.{name}.{key}. To give each its own "
                    "value, add a setting that takes no list, such as stack.layers"
                )
            return read
    for key, keys in lists.items():
        wrong = [x for x in getattr(figure, key) if isinstance(x, list) and len(x) != len(keys)]
        require(
            not wrong,
            f"figure.{name}.{key}: {spelt(wrong[:1])[1:-1]} needs a value for each of {', '.join(keys)} ({refusal})",
        )
    return figure.model_copy(update={key: for_each(key) for key in lists})


class Planned(NamedTuple):
    """A figure that is ready to be run.

    Attributes:
        figure: its settings as they take effect.
        places: as `_checked` gives them, with its `reports`.
        own: the rows from the user's files.
    """

    figure: FigureSettings
    facts: Facts
    layout: Layout
    places: list[list[Point]]
    reports: list[str]
    own: list[Row]


def planned(name: str, given: FigureSettings, overrides: Sequence[str], out: Path, *, quick: bool) -> Planned:
    base = compose("train", overrides)
    figure = _without_x(name, _thinned(given) if quick else given)
    if figure.panel == "physics.conserve_energy" and not propagation_of(base.physics.model).has_hops:
        figure = figure.model_copy(update={"panel": None, "panels": []})  # such a model has no energy cap
    points_for = partial(points_of, name, base=overrides, defaults=_defaults(given, base, quick), out=out)
    figure = _with_values_for_each(name, figure, points_for)
    points = points_for(figure)
    own = own_rows(name, figure)
    facts = facts_of(figure, points, own)
    return Planned(figure, facts, layout_of(name, figure, facts), *_checked(name, figure, points), own)
