"""The work of sfim-figures: run every point, then write each figure and its data."""

import math
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from omegaconf import DictConfig
from tqdm import tqdm

from ..batches import slices
from ..designs.cautions import seeks_least_power
from ..exceptions import SfimError, about, require, warn
from ..files.tables import write_table
from ..settings.composing import compose
from ..settings.overrides import key_of
from ..settings.schema import FigureSettings, FiguresSettings, TrainSettings
from ..solutions.solution import load_result
from ..stack.propagation import PAPERS_MODEL, STACKS, propagation_of
from ..training.folder import RunFolder, locked
from ..training.plan import Plan
from ..training.run import Run, execute, prepare
from .claims import Claim, fits_claims, measure_claims
from .output import layout_of, write_curves, write_shapes
from .sweep import Point, keys_of, points_of, swept_keys
from .table import check_point, check_table, rows_of

_QUICK_DROPS = 12
_QUICK_ITERATIONS = 25
_BAR = "{desc} |{bar}| {n} of {total} runs, {elapsed}"  # they differ too much in length for an estimate


def _chooses_system(keys: Iterable[str]) -> bool:
    return not {"system", "system._target_"}.isdisjoint(keys)


def _defaults(figure: FigureSettings, base: DictConfig, quick: bool) -> dict[str, object]:
    """Where a figure's points differ from `sfim-train`, unless the overrides, which gave `base`, say otherwise."""
    own = {key_of(item): item.partition("=")[2] for item in figure.settings}
    models = [base.physics.model, own.get("physics.model"), *figure.values, *figure.curves, *figure.panels]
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


def _remark_on_overrides(name: str, figure: FigureSettings, overrides: Sequence[str]) -> None:
    swept = swept_keys(name, figure)
    if unused := [item for item in overrides if key_of(item) in swept]:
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


def _finished(settings: TrainSettings, bar: tqdm) -> Run:
    folder = RunFolder(settings.out)
    if not folder.summary.exists():
        execute(settings, announce=False)
    bar.update()
    return Run(folder.path, folder.read_summary())


def _best(candidates: Sequence[Point], bar: tqdm) -> Point:
    """The one whose trial, on other drops, reaches the highest mean objective."""
    if len(candidates) == 1:
        return candidates[0]
    return max(candidates, key=lambda point: _finished(point.trial or point.settings, bar).summary["mean_objective"])


def _is_papers_link(settings: TrainSettings) -> bool:
    """Whether the paper's claims are about it."""
    downlink = settings.link.direction == "downlink" and settings.stack.layers > 0 and not settings.user.has_end
    downlink = downlink and settings.system.is_link
    return downlink and settings.physics.model == PAPERS_MODEL and not seeks_least_power(settings.objective.name)


def _warnings(name: str, figure: FigureSettings, points: Sequence[Point], runs: Sequence[Run]) -> list[str]:
    """One line for the figure, with the warnings of the last point that has any."""
    warned = [(point, run) for point, run in zip(points, runs, strict=True) if run.summary["warnings"]]
    if not warned:
        return []
    point, run = warned[-1]
    axes = ((figure.panel, point.panel), (figure.curve, point.curve), (figure.x, point.x))
    place = " ".join(f"{key}={value}" for axis, value in axes for key in keys_of(axis)) or "its point"
    text = " ".join(run.summary["warnings"])
    return [f"{len(warned)} of {len(runs)} points of {name} have warnings in their summary.json. At {place}: {text}"]


def draw_figures(settings: FiguresSettings, overrides: Sequence[str]) -> tuple[list[Claim], list[str]]:
    """Write the figures to `settings.out`. Gives the paper's claims, if any was measured, and warnings."""
    out = Path(settings.out).expanduser()
    base = compose("train", overrides)
    figures = {name: _without_x(name, _thinned(f) if settings.quick else f) for name, f in settings.figure.items()}
    require(figures, "figure=[] leaves nothing to draw")
    points = {}
    for name, figure in figures.items():
        if figure.panel == "physics.conserve_energy" and not propagation_of(base.physics.model).has_hops:
            figures[name] = figure.model_copy(update={"panel": None, "panels": []})  # such a model has no energy cap
        points[name] = points_of(name, figures[name], overrides, _defaults(figure, base, settings.quick), out)
    layouts = {name: layout_of(name, figure, points[name]) for name, figure in figures.items()}
    checked = {name: _checked(name, figure, points[name]) for name, figure in figures.items()}
    own = [out / f"{name}.{kind}" for name in (*figures, "claims") for kind in ("pdf", "png", "csv")]
    foreign = [] if (out / "points").is_dir() else [path.name for path in own if path.exists()]
    require(not foreign, f"{out} holds {', '.join(foreign)}, but not from sfim-figures; choose another out")

    for report in dict.fromkeys(report for _, reports in checked.values() for report in reports):
        print(report, file=sys.stderr)
    for name, figure in figures.items():
        _remark_on_overrides(name, figure, overrides)
    tables = {}
    notes = []
    counts = [len(candidates) for places, _ in checked.values() for candidates in places]
    total = len(counts) + sum(count for count in counts if count > 1)  # a run for each place, and the trials
    with locked(out), tqdm(total=total, bar_format=_BAR, leave=False) as bar:
        for name, figure in figures.items():
            bar.set_description_str(name)
            layout = layouts[name]
            chosen = [_best(candidates, bar) for candidates in checked[name][0]]
            runs = [_finished(point.settings, bar) for point in chosen]
            if figure.kind == "shapes":
                write_shapes(out / name, load_result(runs[0].folder), figure.drop, layout.texts, layout.size)
            else:
                rows = rows_of(figure, chosen, runs)
                write_curves(out / name, rows, layout, figure.tune)
                axes = tuple(map(keys_of, (figure.panel, figure.curve, figure.x)))
                papers = all(_is_papers_link(point.settings) for point in chosen)
                if papers and figure.kind != "cdf" and fits_claims(name, axes, figure.metric):
                    tables[name] = rows
            notes += _warnings(name, figure, chosen, runs)
        claims = measure_claims(tables) if tables else []
        if claims:
            write_table(out / "claims.csv", Claim._fields, claims)
    return claims, notes
