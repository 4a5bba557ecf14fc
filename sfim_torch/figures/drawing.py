"""The work of sfim-figures: run every point, then write each figure and its data."""

import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from ..designs.cautions import seeks_least_power
from ..exceptions import require
from ..files.tables import write_table
from ..plots.curves import Layout
from ..plots.rows import assigned, break_evens, distinct, name_of
from ..settings.composing import searched
from ..settings.schema import FigureSettings, FiguresSettings, TrainSettings
from ..solutions.solution import load_result
from ..stack.propagation import PAPERS_MODEL
from ..training.folder import RunFolder, locked
from ..training.run import Run, execute
from .claims import Claim, fits_claims, measure_claims
from .output import write_curves, write_shapes
from .planning import Planned, planned, remark_on_overrides
from .recipes import SUFFIX, Drawn, Recipe, versions, write_recipe
from .sweep import Point, keys_of
from .table import rows_of

_BAR = "{desc} |{bar}| {n} of {total} runs, {elapsed}"  # they differ too much in length for an estimate


class Report(NamedTuple):
    """What the command says at its end, of the figures of these `names` in `out`. It `is_rough` with `quick=true`."""

    out: Path
    names: list[str]
    claims: list[Claim]
    findings: list[str]
    warnings: list[str]
    is_rough: bool = False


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
    downlink = downlink and not (settings.pilots.slots or settings.mobility.speed_mps)
    return downlink and settings.physics.model == PAPERS_MODEL and not seeks_least_power(settings.objective.name)


def _warnings(name: str, figure: FigureSettings, points: Sequence[Point], runs: Sequence[Run]) -> list[str]:
    """One line for the figure, with the warnings of the last point that has any."""
    warned = [(point, run) for point, run in zip(points, runs, strict=True) if run.summary["warnings"]]
    if not warned:
        return []
    point, run = warned[-1]
    axes = ((figure.panel, point.panel), (figure.curve, point.curve), (figure.x, point.x))
    place = (
        " ".join(f"{key}={value}" for axis, at in axes for key, value in assigned(keys_of(axis), at).items())
        or "its point"
    )
    text = " ".join(run.summary["warnings"])
    return [f"{len(warned)} of {len(runs)} points of {name} have warnings in their summary.json. At {place}: {text}"]


def check_folder(out: Path, names: Sequence[str]) -> None:
    """Refuse to replace files that are not ours."""
    own = [out / f"{name}.{kind}" for name in (*names, "claims") for kind in ("pdf", "png", "csv")]
    is_ours = (out / "points").is_dir() or any(out.glob(f"*{SUFFIX}"))
    foreign = [] if is_ours else [path.name for path in own if path.exists()]
    require(not foreign, f"{out} holds {', '.join(foreign)}, but not from sfim-figures; choose another out")


def write_figure(stem: Path, drawn: Drawn, layout: Layout, points: Path) -> list[str]:
    """Write its picture and its table. With `break_even`, it gives a line for each place where a curve does."""
    if drawn.point:
        write_shapes(stem, load_result(points / drawn.point), drawn.figure.drop, layout.texts, layout.size)
        return []
    write_curves(stem, drawn.rows, layout, drawn.figure.tune)
    if not layout.break_even:
        return []
    baseline = name_of(layout.curve, next(row.curve for row in drawn.rows if row.curve == layout.baseline))
    lines = []
    for row in break_evens(drawn.rows, logarithmic=layout.x_scale == "log"):
        curve = ", ".join(filter(None, [name_of(layout.curve, row.curve), name_of(layout.panel, row.panel)]))
        lines.append(f"{curve} breaks even with {baseline} at about {'+'.join(layout.x)}={row.x:.2g}")
    return lines or [
        f"No curve of {stem.name} breaks even with {baseline} between these values of {'+'.join(layout.x)}"
    ]


def _drawn(plan: Planned, chosen: Sequence[Point], runs: Sequence[Run]) -> Drawn:
    drawn = Drawn(figure=plan.figure, facts=plan.facts)
    if plan.figure.kind == "shapes":
        return drawn.model_copy(update={"point": runs[0].folder.name})
    rows = rows_of(plan.figure, chosen, runs)
    rows += [row._replace(panel=panel) for panel in distinct(row.panel for row in rows) for row in plan.own]
    return drawn.model_copy(update={"rows": rows})


def draw_figures(settings: FiguresSettings, overrides: Sequence[str]) -> Report:
    """Write the figures to `settings.out`."""
    out = Path(settings.out).expanduser()
    require(settings.figure, "figure=[] leaves nothing to draw")
    plans = {
        name: planned(name, figure, overrides, out, quick=settings.quick) for name, figure in settings.figure.items()
    }
    check_folder(out, list(plans))
    written = {(out / f"{name}.csv").resolve() for name in plans}
    for name, plan in plans.items():
        replaced = [file for file in plan.figure.files if Path(file).expanduser().resolve() in written]
        require(
            not replaced, f"figure.{name}.files names a table that this command writes; copy it, or choose another out"
        )
    for line in dict.fromkeys(line for plan in plans.values() for line in plan.reports):
        print(line, file=sys.stderr)
    for name, plan in plans.items():
        remark_on_overrides(name, plan.figure, overrides)

    report = Report(out, list(plans), [], [], [], settings.quick)
    common = partial(Recipe, versions=versions(), overrides=list(overrides), searched=searched(), quick=settings.quick)
    tables = {}
    counts = [len(candidates) for plan in plans.values() for candidates in plan.places]
    total = len(counts) + sum(count for count in counts if count > 1)  # a run for each place, and the trials
    with locked(out), tqdm(total=total, bar_format=_BAR, leave=False) as bar:
        # With these, config= can go on after an interruption. A finished figure keeps its own until it is replaced.
        for name in plans:
            if not (out / f"{name}{SUFFIX}").exists():
                write_recipe(out, name, common(figure=settings.figure[name]))
        for name, plan in plans.items():
            bar.set_description_str(name)
            figure = plan.figure
            chosen = [_best(candidates, bar) for candidates in plan.places]
            runs = [_finished(point.settings, bar) for point in chosen]
            drawn = _drawn(plan, chosen, runs)
            write_recipe(out, name, common(figure=settings.figure[name]).model_copy(update={"drawn": drawn}))
            report.findings.extend(write_figure(out / name, drawn, plan.layout, out / "points"))
            report.warnings.extend(_warnings(name, figure, chosen, runs))
            axes = tuple(map(keys_of, (figure.panel, figure.curve, figure.x)))
            papers = all(_is_papers_link(point.settings) for point in chosen)
            if papers and figure.kind in ("sweep", "convergence") and fits_claims(name, axes, figure.metric):
                tables[name] = [row for row in drawn.rows if row.drops is not None]
        report.claims.extend(measure_claims(tables) if tables else [])
        if report.claims:
            write_table(out / "claims.csv", Claim._fields, report.claims)
    return report
