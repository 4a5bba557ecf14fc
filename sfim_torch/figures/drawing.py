"""The work of sfim-figures: run every point, then write each figure and its data."""

import sys
from collections.abc import Sequence
from pathlib import Path

import torch
from omegaconf import DictConfig
from tqdm import tqdm

from ..designs.design import Design
from ..exceptions import about, optional, require, warn
from ..files.tables import write_table
from ..model.propagation import PAPERS_MODEL, STACKS, propagation_of
from ..plots.curves import Row, Texts, plot_curves
from ..plots.design import plot_layers
from ..plots.ends import shown_end
from ..plots.style import entitle, save
from ..settings.composing import compose
from ..settings.overrides import key_of
from ..settings.schema import FigureSettings, FiguresSettings, TrainSettings
from ..training.folder import RunFolder, locked
from ..training.run import Run, execute, prepare
from .captions import texts_of
from .claims import Claim, fits_claims, measure_claims
from .metrics import metric_named
from .sweep import Point, keys_of, points_of
from .table import check_point, check_table, rows_of

_QUICK_DROPS, _QUICK_ITERATIONS = 12, 25


def _defaults(figure: FigureSettings, base: DictConfig, quick: bool) -> dict[str, object]:
    """Where a figure's points differ from `sfim-train`, unless the overrides, which gave `base`, say otherwise."""
    own = {key_of(item): item.partition("=")[2] for item in figure.settings}
    models = [base.physics.model, own.get("physics.model"), *figure.values, *figure.curves, *figure.panels]
    defaults: dict[str, object] = {"solver": "paper", "trainer.logger": "false", "trainer.enable_progress_bar": "false"}
    drops = min(kind.PROPAGATION.figure_drops for name, kind in STACKS.items() if name in models)
    defaults |= {"drops.count": drops} | own
    if quick:
        defaults |= {"solver.iterations": _QUICK_ITERATIONS, "drops.count": _QUICK_DROPS}
    if base.drops.file or own.get("drops.file"):
        del defaults["drops.count"]
    return defaults


def _remark_on_solver(figure: FigureSettings, overrides: Sequence[str]) -> None:
    chosen = {
        *map(key_of, (*overrides, *figure.settings)),
        *keys_of(figure.x),
        *keys_of(figure.curve),
        *keys_of(figure.panel),
    }
    if not chosen & {"solver", "solver._target_"}:
        warn(
            "sfim-figures uses solver=paper, the paper's Algorithm 1, unless you choose one. "
            "solver=search, the default of sfim-train, reaches far higher rates"
        )


def _without_cap(figure: FigureSettings) -> FigureSettings:
    """A model without hops needs no panel for the energy cap."""
    return (
        figure.model_copy(update={"panel": None, "panels": []}) if figure.panel == "physics.conserve_energy" else figure
    )


def _thinned(figure: FigureSettings) -> FigureSettings:
    values = figure.values
    return figure.model_copy(update={"values": [values[i] for i in sorted({0, len(values) // 2, len(values) - 1})]})


def _finished(point: Point) -> Run:
    folder = RunFolder(point.settings.out)
    if not folder.summary.exists():
        execute(point.settings, announce=False)
    return Run(folder.path, folder.read_summary())


def _draw_shapes(stem: Path, design: Design, drop: int, texts: Texts) -> None:
    """The base station's surfaces, and in files of their own those of each user whose end can move."""
    users = range(design.drops.users) if any(design.get("user_motion", ())) else ()
    for user in (None, *users):
        end, rows = shown_end(design, drop, user), []
        own = stem if user is None else stem.with_name(f"{stem.name}_user_{user + 1}")
        corner = torch.cat(end.geometry.surface_xz).amin(0)
        for layer, (xz, offsets) in enumerate(zip(end.geometry.surface_xz, end.offsets, strict=True), 1):
            rows += [(layer, x, z, y) for (x, z), y in zip((xz - corner).tolist(), offsets.tolist(), strict=True)]
        write_table(own.with_suffix(".csv"), ["layer", "x_wavelengths", "z_wavelengths", "offset_wavelengths"], rows)
        with optional(f"drawing {own}"):
            picture = plot_layers(design, drop, ["offsets"], user=user)
            entitle(picture, texts.title if user is None else f"User {user + 1}. {texts.title}")
            save(picture, own)


def _is_papers_link(settings: TrainSettings) -> bool:
    """Whether the paper's claims are about it."""
    downlink = settings.link.direction == "downlink" and settings.stack.layers > 0 and not settings.user.has_end
    return downlink and settings.physics.model == PAPERS_MODEL and settings.objective.name != "min_power"


def _draw_curves(stem: Path, figure: FigureSettings, rows: list[Row], texts: Texts) -> None:
    x = ["iteration"] if figure.kind == "convergence" else keys_of(figure.x)
    panel, curve = keys_of(figure.panel), keys_of(figure.curve)
    header = [
        "+".join(panel) or "panel",
        "+".join(curve) or "curve",
        "+".join(x),
        figure.metric,
        "ci95",
        "drops",
    ]
    metric = metric_named(figure.metric)
    more = dict(zip(metric.gain.columns, ("gain", "gain_ci95"), strict=True)) if figure.baseline is not None else {}
    more |= {"drops_below_floor": "missed"} if any(row.missed is not None for row in rows) else {}
    names = ("panel", "curve", "x", "mean", "ci95", "drops", *more.values())
    cells = ([getattr(row, name) for name in names] for row in rows)
    write_table(stem.with_suffix(".csv"), [*header, *more], cells)
    with optional(f"drawing {stem}"):
        save(
            plot_curves(rows, x=x, metric=metric, curve=curve, panel=panel, baseline=figure.baseline, texts=texts),
            stem,
        )


def draw_figures(settings: FiguresSettings, overrides: Sequence[str]) -> tuple[list[Claim], list[str]]:
    """Write the figures to `settings.out`. Gives the paper's claims, if any was measured, and warnings."""
    out, base = Path(settings.out).expanduser(), compose("train", overrides)
    figures = {name: _thinned(f) if settings.quick and f.values else f for name, f in settings.figure.items()}
    require(figures, "figure=[] leaves nothing to draw")
    if not propagation_of(base.physics.model).has_hops:
        figures = {name: _without_cap(figure) for name, figure in figures.items()}
    points = {
        name: points_of(name, f, overrides, _defaults(f, base, settings.quick), out) for name, f in figures.items()
    }
    texts = {name: texts_of(name, figure, points[name]) for name, figure in figures.items()}
    reports: dict[str, None] = {}
    for name, group in points.items():
        check_table(name, figures[name])
        for point in group:
            with about(f"figure {name}"):
                plan, _ = prepare(point.settings)
                check_point(name, figures[name], plan)
                count, reports = len(plan.drops), reports | dict.fromkeys(plan.reports())
                require(figures[name].drop < count, f"drop={figures[name].drop}, but there are {count} drops")
    own = [out / f"{name}.{kind}" for name in (*figures, "claims") for kind in ("pdf", "png", "csv")]
    foreign = [] if (out / "points").is_dir() else [path.name for path in own if path.exists()]
    require(not foreign, f"{out} holds {', '.join(foreign)}, but not from sfim-figures; choose another out")

    for report in reports:
        print(report, file=sys.stderr)
    for figure in figures.values():
        _remark_on_solver(figure, overrides)
    tables, notes = {}, []
    with locked(out), tqdm(total=sum(map(len, points.values())), unit="point", leave=False) as bar:
        for name, figure in figures.items():
            bar.set_description_str(name)
            runs = []
            for point in points[name]:
                runs.append(_finished(point))
                bar.update()
            if figure.kind == "shapes":
                _draw_shapes(out / name, runs[0].design, figure.drop, texts[name])
            else:
                rows = rows_of(figure, points[name], runs)
                _draw_curves(out / name, figure, rows, texts[name])
                axes = tuple(map(keys_of, (figure.panel, figure.curve, figure.x)))
                papers = all(_is_papers_link(point.settings) for point in points[name])
                if papers and fits_claims(name, axes, figure.metric):
                    tables[name] = rows
            if warned := [run for run in runs if run.summary["warnings"]]:
                example = " ".join(warned[-1].summary["warnings"])
                notes.append(
                    f"{len(warned)} of {len(runs)} points of {name} warn, such as {warned[-1].folder}: {example}"
                )
        claims = measure_claims(tables) if tables else []
        if claims:
            write_table(out / "claims.csv", Claim._fields, claims)
    return claims, notes
