"""The work of sfim-eval: a design recomputed, on its own drops or new ones, with or without errors."""

import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from ..designs.cautions import on_stored_rates, rate_difference
from ..designs.design import Design
from ..designs.evaluation import rated, rates_under_errors
from ..designs.rerating import moved_as_set
from ..designs.summary import link_facts, summarize_errors, summary_of, write_rates
from ..drops.drops import Drops
from ..drops.sampling import Stream
from ..exceptions import optional, require, warn
from ..files.arrays import write_arrays
from ..files.atomic import write_json
from ..link.cost import Cost, error_sample_bytes
from ..machine import require_memory
from ..optimizing import require_shared, solve_with_shared
from ..settings.schema import EvalSettings
from ..solutions import summary as solutions
from ..solutions.solution import Solution, load_result
from ..stack.impairments import Impairments
from ..stack.propagation import propagation_of
from .assembly import build_objective, build_solver, file_drops, require_file, sampler
from .folder import RunFolder, locked

_OF_A_DROP = ("stack", "layers", "gains", "pattern", "user_layers", "user_pattern")
_PICTURES = (*_OF_A_DROP, "band", "field", "cell", "robustness")
_PICTURE_FILES = [f"{name}.{kind}" for name in _PICTURES for kind in ("pdf", "png")]
_OUTPUTS = ("summary.json", "rates.csv", "robustness.npz", *_PICTURE_FILES)


def _given_drops(design: Design, settings: EvalSettings) -> Drops | None:
    require_file(settings.drops)
    require(settings.reoptimize or settings.drops.file, "reoptimize=false applies only to a drops.file")
    drops = file_drops(settings.drops, design.geometry, design.user_geometry, design.drops.users, settings.seed)
    if drops is not None and drops.report:
        print(drops.report, file=sys.stderr)
    return drops


def _on_new_drops(design: Design, settings: EvalSettings, drops: Drops | None) -> Design:
    """The shared blocks on `drops` or on sampled ones, with the others optimized for the link in `settings`."""
    users = design.drops.users
    count = settings.drops.count
    require_shared(design)
    design = moved_as_set(design, settings) or design
    if drops is None:
        assert count is not None
        model = design.described_model()
        cost = Cost(model.as_link())
        require_memory(cost.design_needs(count, getattr(settings.fading, "paths", 0) or cost.explicit_numbers()))
        drops = sampler(settings.fading, model, settings.seed)(Stream.DROPS, range(count))
        warn(f"the drops are sampled from scenario={settings.scenario} with seed={settings.seed}; it sets nothing else")
    require(drops.users == users, f"{settings.drops.file} has {drops.users} users in a drop; the design has {users}")
    objective = build_objective(settings.objective, users) if settings.objective else None
    return solve_with_shared(design, drops, build_solver(settings.solver), objective, settings.seed).design


def _check_folder(out: Path, settings: EvalSettings, further: Sequence[str] = ()) -> None:
    require(not RunFolder(out).holds_run(), f"{out} holds a training run; choose another out")
    names = [*_OUTPUTS, "design.pt"] if settings.drops.file or settings.drops.count else _OUTPUTS
    taken = [name for name in (*names, *further) if (out / name).exists()]
    is_free = settings.overwrite or not taken
    require(is_free, f"{out} already holds {', '.join(taken)}; choose another out, or set overwrite=true")


def _save_plots(folder: Path, design: Design, drop: int, samples: Tensor | None, errors: Impairments) -> None:
    """Write the pictures of `drop`, and the distribution of `samples` [D, samples, K] under `errors`, if any."""
    from ..plots.beams import plot_field, plot_pattern  # Matplotlib is loaded only if pictures are asked for
    from ..plots.cell import plot_cell
    from ..plots.design import plot_band, plot_gains, plot_layers, plot_robustness
    from ..plots.stack import plot_stack
    from ..plots.style import entitle, save

    model = propagation_of(design.physics).label
    plots: dict[str, Any] = {"stack": plot_stack, "layers": plot_layers, "gains": plot_gains, "pattern": plot_pattern}
    if design.near_field:
        plots["field"] = plot_field
    for name, plot in plots.items():
        figure = plot(design, drop)
        entitle(figure, figure.get_suptitle() or f"Drop {drop}, in {model}")
        save(figure, folder / name)
    if design.hardware.cell:
        save(plot_cell(design), folder / "cell")
    if design.user_geometry:
        user = int(design["rate_bps_hz"][drop].argmax())
        for name in ("layers", "pattern"):
            figure = plots[name](design, drop, user=user)
            entitle(figure, f"The end of user {user + 1} in drop {drop}, in {model}")
            save(figure, folder / f"user_{name}")
    of_all_drops = {}
    if len(design.subcarrier_hz) > 1:
        of_all_drops["band"] = plot_band(design, drop)
    if samples is not None:
        of_all_drops["robustness"] = plot_robustness(design["rate_bps_hz"], samples, errors)
    for name, figure in of_all_drops.items():
        entitle(figure, f"In {model}")
        save(figure, folder / name)


def _show_solution(solution: Solution, settings: EvalSettings, given: Sequence[str], out: Path) -> dict[str, Any]:
    """Write a solution's stored results and its pictures. Without the system's code, nothing can be recomputed."""
    from ..plots.design import plot_layers
    from ..plots.stack import plot_stack
    from ..plots.style import entitle, save

    for key in given:
        is_allowed = key in ("design", "out", "overwrite", "plots", "plot_drop", "config") or key.startswith("hydra")
        require(is_allowed, f"{key} needs a link's design: a system's solution cannot be rated without its code")
    count = solution.num_drops
    require(settings.plot_drop < count, f"plot_drop={settings.plot_drop}, but the drops are 0 to {count - 1}")
    summary = solutions.summarize(solution)
    warn("these are the solution's stored results: they cannot be recomputed without the system's code")
    pictures = {
        f"{name.replace('.', '_')}_{kind}": (name, plot)
        for name in solution.stacks
        for kind, plot in (("stack", plot_stack), ("layers", plot_layers))
    }
    own = ["quantities.csv", *(f"{stem}.{kind}" for stem in pictures for kind in ("pdf", "png"))]
    _check_folder(out, settings, own)
    with locked(out):
        for name in (*_OUTPUTS, *own):
            (out / name).unlink(missing_ok=True)
        solutions.write_tables(out, solution)
        write_json(out / "summary.json", summary)
        with optional("drawing the plots"):
            for stem, (name, plot) in pictures.items() if settings.plots else ():
                figure = plot(solution.stacks[name], settings.plot_drop)
                entitle(figure, f"The stack {name}. {figure.get_suptitle() or f'Drop {settings.plot_drop}'}")
                save(figure, out / stem)
    return summary


def assess(
    settings: EvalSettings, for_solving: Sequence[str] = (), given: Sequence[str] = ()
) -> tuple[dict[str, Any], Path]:
    """Write the evaluation to `settings.out`, and give its summary and folder.

    `given` are the keys that the user gave, and `for_solving` those that matter only for new drops.
    """
    out = Path(settings.out).expanduser()
    design = load_result(settings.design)
    if isinstance(design, Solution):
        return _show_solution(design, settings, given, out), out
    _check_folder(out, settings)
    drops = _given_drops(design, settings)
    began = time.perf_counter()
    solves = bool(settings.drops.count) if drops is None else settings.reoptimize and bool(design.shared)
    if for_solving and not solves:
        warn(f"{', '.join(for_solving)} has no effect: the design is rated unchanged on {settings.drops.file}")
    seconds = 0.0
    if solves:
        design = _on_new_drops(design, settings, drops)
        seconds = time.perf_counter() - began
    has_new_drops = solves or drops is not None
    count = len(design.drops)
    require(settings.plot_drop < count, f"plot_drop={settings.plot_drop}, but the drops are 0 to {count - 1}")

    rating = rated(design, settings.physics.backend)
    summary = summary_of(rating, seconds)
    difference = rate_difference(rating)
    moved = None if solves else moved_as_set(design, settings, drops)
    if moved:
        as_designed = link_facts(rating.model) | {key: summary[key] for key in ("mean_sum_rate", "ci95")}
        design = moved
        rating = rated(design, settings.physics.backend).store()
        summary = summary_of(rating, seconds) | {"as_designed": as_designed}
        if drops is not None:
            summary["rated_on"] = settings.drops.file
    summary["max_rate_difference"] = difference
    summary["warnings"] += on_stored_rates(difference)
    errors = Impairments(**settings.errors.model_dump(exclude={"samples", "outage_rate"}))
    samples = None
    if errors:
        require_memory({"lower errors.samples": error_sample_bytes(count, settings.errors.samples, design.drops.users)})
        samples = rates_under_errors(design, errors, samples=settings.errors.samples, seed=settings.seed)
        summary["robustness"] = vars(errors) | summarize_errors(
            rating.evaluation.rates[rating.finite], samples[rating.finite], settings.errors.outage_rate
        )
    elif settings.seed and not has_new_drops:
        warn("seed changes nothing here: the design is rated on its own drops (see drops.count)")

    with locked(out):
        _check_folder(out, settings)
        for name in _OUTPUTS:
            (out / name).unlink(missing_ok=True)
        write_rates(out / "rates.csv", rating)
        if has_new_drops:
            design.save(out / "design.pt", overwrite=True)
        if samples is not None:
            write_arrays(out / "robustness.npz", {"rate_bps_hz": samples.numpy()})
        write_json(out / "summary.json", summary)
        if settings.plots:
            with optional("drawing the plots"):
                _save_plots(out, design, settings.plot_drop, samples, errors)
    return summary, out
