"""The work of sfim-eval: a design recomputed, on its own drops or new ones, with or without errors."""

import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..designs.design import Design, load_design
from ..designs.evaluation import evaluate, rates_under_errors
from ..designs.rerating import rerate
from ..designs.summary import sound_drops, summarize, summarize_errors, write_rates
from ..drops.sampling import Stream
from ..exceptions import optional, require, warn
from ..files.arrays import write_arrays
from ..files.atomic import write_json
from ..model.impairments import Impairments
from ..model.sensing import Sensing
from ..optimizing import apply_shared, require_shared
from ..settings.schema import EvalSettings
from .assembly import build_fading, build_objective, build_solver, file_drops, require_file, sampled
from .folder import RunFolder, locked
from .memory import require_memory

_PLOTS = ("stack", "layers", "gains", "pattern", "band", "field", "robustness")
_AS_DESIGNED = ("model", "subcarriers", "bandwidth_mhz", "near_field", "mean_sum_rate", "ci95")
_OUTPUTS = (
    "summary.json",
    "rates.csv",
    "robustness.npz",
    *(f"{n}.{e}" for n in _PLOTS for e in ("pdf", "png")),
)


def _bytes_on_tones(design: Design, tones: int) -> int:
    return 80 * tones * design.drops.users * design.geometry.antennas


def _changed(own: Sensing, given: dict[str, Any]) -> Sensing:
    """`own` with the `given` settings. A floor that is common to its targets also holds for others."""
    floors = own.floors_db if given.get("azimuth_deg") != [] else ()
    kept: dict[str, Any] = {"min_gain_db": floors[0] if len(set(floors)) == 1 else floors or None}
    return replace(own, **kept | given) if given else own


def _rerated(design: Design, settings: EvalSettings) -> Design:
    link, physics = settings.link, settings.physics
    require_memory({"lower link.subcarriers": len(design.drops) * _bytes_on_tones(design, link.subcarriers or 1)})
    sensing = _changed(design.sensing, settings.sensing.model_dump(exclude_unset=True))
    return rerate(design, physics.model, near_field=physics.near_field, sensing=sensing, **link.model_dump())


def _on_new_drops(design: Design, settings: EvalSettings) -> Design | None:
    """The shared blocks on new drops, with the others optimized for the link that `settings` ask for."""
    geometry, users, count = design.geometry, design.drops.users, settings.drops.count
    require_file(settings.drops)
    drops = file_drops(settings.drops, geometry, users, settings.seed)
    if drops is not None or count:
        require_shared(design)
        design = _rerated(design, settings)
    if drops is None and count:
        each = geometry.atoms * (60 * geometry.layers + 100 * users) + _bytes_on_tones(
            design, len(design.subcarrier_hz)
        )
        require_memory({"lower drops.count": count * each})
        law = build_fading(settings.fading, geometry, design.near_field)
        drops = sampled(law, geometry, users, settings.seed, Stream.DROPS, range(count))
        warn(f"the drops are sampled from scenario={settings.scenario} with seed={settings.seed}; it sets nothing else")
    if drops is None:
        return None
    require(drops.users == users, f"{settings.drops.file} has {drops.users} users in a drop; the design has {users}")
    if drops.report:
        print(drops.report, file=sys.stderr)
    if drops.overlaps(design.drops):
        warn("some of these drops are the design's own; another seed or file gives new ones")
    objective = build_objective(settings.objective, users) if settings.objective else None
    return apply_shared(design, drops, solver=build_solver(settings.solver), objective=objective, seed=settings.seed)


def _check_folder(out: Path, settings: EvalSettings) -> None:
    require(not RunFolder(out).holds_run(), f"{out} holds a training run; choose another out")
    names = [*_OUTPUTS, *["design.pt"] * bool(settings.drops.file or settings.drops.count)]
    taken = [name for name in names if (out / name).exists()]
    require(
        settings.overwrite or not taken,
        f"{out} already holds {', '.join(taken)}; choose another out, or set overwrite=true",
    )


def assess(settings: EvalSettings) -> tuple[dict[str, Any], Path]:
    """Write the evaluation to `settings.out`, and give its summary and folder."""
    out, design = Path(settings.out).expanduser(), load_design(settings.design)
    _check_folder(out, settings)
    began = time.perf_counter()
    applied = _on_new_drops(design, settings)
    seconds = time.perf_counter() - began if applied else 0.0
    design = applied or design
    count, robustness = len(design.drops), settings.errors
    require(settings.plot_drop < count, f"plot_drop={settings.plot_drop}, but the drops are 0 to {count - 1}")

    evaluation = evaluate(design, backend=settings.physics.backend)
    summary, sound = summarize(design, evaluation, seconds), sound_drops(design, evaluation)
    difference = float((evaluation.rates - design["rate_bps_hz"])[sound].abs().max())
    if not applied and (moved := _rerated(design, settings)) is not design:
        own = {key: summary[key] for key in _AS_DESIGNED}
        design, evaluation = moved, evaluate(moved, backend=settings.physics.backend)
        summary, sound = summarize(design, evaluation, seconds) | {"as_designed": own}, sound_drops(design, evaluation)
    summary["max_rate_difference"] = difference
    if difference > 1e-3:
        summary["warnings"].append(
            f"The file's stored rates differ from the recomputed ones by up to {difference:.3g} bit/s/Hz. "
            "Unless the design was edited, check its units and the order of its axes."
        )
    errors, samples = Impairments(**robustness.model_dump(exclude={"samples", "outage_rate"})), None
    if settings.seed and not (errors or applied):
        warn("seed changes nothing here: the design is rated on its own drops (see drops.count)")
    if errors:
        require_memory({"lower errors.samples": 40 * count * robustness.samples * design.drops.users})
        samples = rates_under_errors(design, errors, samples=robustness.samples, seed=settings.seed)
        spread = summarize_errors(evaluation.rates[sound], samples[sound], robustness.outage_rate)
        summary["robustness"] = vars(errors) | spread

    with locked(out):
        _check_folder(out, settings)
        for name in _OUTPUTS:
            (out / name).unlink(missing_ok=True)
        write_rates(out / "rates.csv", design, evaluation.rates)
        if applied:
            applied.save(out / "design.pt", overwrite=True)
        if samples is not None:
            write_arrays(out / "robustness.npz", {"rate_bps_hz": samples.numpy()})
        write_json(out / "summary.json", summary)
        if settings.plots:
            from ..plots.saving import save_plots

            with optional("drawing the plots"):
                save_plots(out, design, settings.plot_drop, samples, errors)
    return summary, out
