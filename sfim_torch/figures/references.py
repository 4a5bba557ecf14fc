"""Curves to compare a stack with. Each is an ordinary link, solved for a point's drops and objective."""

import hashlib
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batches import slices
from ..designs.design import Design, load_design
from ..drops.drops import Drops
from ..exceptions import SfimWarning, require, warn
from ..geometry import Geometry
from ..optimizing import optimize
from ..plots.rows import Look, ReferenceCurve
from ..settings.choices import SearchSettings
from ..settings.schema import (
    ErrorSettings,
    FigureSettings,
    HardwareSettings,
    MobilitySettings,
    PilotSettings,
    StackSettings,
    TrainSettings,
)
from ..solvers.hybrid import hybrid_precoder
from ..solvers.job import Job
from ..solvers.problem import Problem, Solver
from ..solvers.simple import inseparable_drops, random_phases, zero_forcing
from ..solvers.textbook.capacity import sum_capacity
from ..solvers.textbook.measuring import measured
from ..training.assembly import build_objective, build_solver
from ..training.building import base_geometry, build_model
from ..variables.view import Variables
from ..version import __version__
from .sweep import digest_of

_DEFAULT_SEARCH = SearchSettings(name="search", effort=1.0, iterations=None)


def _changed(settings: TrainSettings, **sections: dict[str, Any]) -> TrainSettings:
    update = {name: getattr(settings, name).model_copy(update=keys) for name, keys in sections.items()}
    return settings.model_copy(update=update)


def _rigid(settings: TrainSettings) -> TrainSettings:
    """The point's own layers, flat. The solver is always `search`: with the point's settings, if it has those."""
    search = settings.solver if settings.solver.name == "search" else _DEFAULT_SEARCH
    plain = {"architecture": "rsim", "solver": search, "errors": ErrorSettings(), "shared": [], "warm_start": None}
    plain |= {"pilots": PilotSettings(), "mobility": MobilitySettings()}
    still = {"max_offset": 0.0}
    mechanics = dict.fromkeys(("offset_levels", "max_step", "min_clearance"))
    user = still | {"architecture": "rsim"}
    return _changed(settings.model_copy(update=plain), stack=still, user=user, hardware=mechanics)


def _bare(settings: TrainSettings) -> TrainSettings:
    """The point's antennas, with a digital precoder and no layers at either end."""
    bare = _rigid(settings).model_copy(update={"stack": StackSettings(layers=0), "hardware": HardwareSettings()})
    digital = {"precoder": "digital"}
    return _changed(bare, link=digital, user=digital | {"layers": 0, "gaps": None}, physics={"conserve_energy": False})


def _full(settings: TrainSettings) -> TrainSettings:
    """As `_bare`, with an antenna in place of each atom of the outer layers."""
    changes: dict[str, dict[str, Any]] = {"link": {}, "user": {}}
    for section, end, antennas in (("link", settings.stack, None), ("user", settings.user, 1)):
        if end.layers:
            grid = [size if isinstance(size, int) else size[-1] for size in (end.nx, end.nz)]
            changes[section] = {"antenna_grid": grid, "antennas": antennas}
    if settings.stack.layers or settings.user.layers:
        has_bare_end = not settings.stack.layers or (settings.user.has_end and not settings.user.layers)
        require(
            not has_bare_end or settings.link.antenna_spacing == settings.stack.atom_spacing,
            "both ends' antennas have one spacing, so it needs link.antenna_spacing to equal stack.atom_spacing",
        )
        changes["link"]["antenna_spacing"] = settings.stack.atom_spacing
    return _changed(_bare(settings), **changes)


class Reference(NamedTuple):
    """
    Attributes:
        link: turns the settings of a point into those of the reference.
        solve: it is also given `search`, and if it `keeps_chains` the point's number of RF chains. None for a bound,
            which has no design.
    """

    label: str
    look: Look
    link: Callable[[TrainSettings], TrainSettings]
    solve: Callable[..., Variables] | None
    keeps_chains: bool = False


def _zero_forcing(problem: Problem, start: Variables, search: Solver) -> Variables:
    return zero_forcing(problem, start)


def _searched(problem: Problem, start: Variables, search: Solver) -> Variables:
    return search(problem, start)


REFERENCES = {
    "no_metasurface_zf": Reference("No metasurface, ZF", Look("0.55", "x", ":"), _bare, _zero_forcing),
    "no_metasurface": Reference("No metasurface", Look("0.55", "+", "-"), _bare, _searched),
    "digital_array_zf": Reference("Digital array, ZF", Look("0.15", "x", ":"), _full, _zero_forcing),
    "digital_array": Reference("Digital array", Look("0.15", "+", "-"), _full, _searched),
    "random_phases": Reference("Random phases", Look("0.35", "d", "--"), _rigid, random_phases),
    "hybrid": Reference("Hybrid beamforming", Look("#661100", "p", "-."), _full, hybrid_precoder, keeps_chains=True),
    "capacity": Reference("Capacity of a digital array", Look("0.0", "_", "--"), _full, None),
}
# What `references=true` draws, with the names in its table that released programs look for.
_ALL_FOUR = {
    "no_metasurface_zf": "No metasurface, ZF",
    "no_metasurface": "No metasurface, WMMSE",
    "digital_array_zf": "Digital array, ZF",
    "digital_array": "Digital array, WMMSE",
}


def references_of(figure: FigureSettings) -> dict[str, ReferenceCurve]:
    if isinstance(figure.references, bool):
        names = _ALL_FOUR if figure.references else {}
    else:
        names = {name: name for name in figure.references}
    for name in names:
        require(name in REFERENCES, f"unknown reference {name!r}; choose from {', '.join(REFERENCES)}")
    return {name: ReferenceCurve(shown, REFERENCES[name].label, REFERENCES[name].look) for name, shown in names.items()}


def _nearest(old: Geometry, new: Geometry) -> Tensor:
    """For each element on the outer surface of `new`, another one of `old` that is close to it."""
    from scipy.optimize import linear_sum_assignment

    distances = torch.cdist(new.outer_xz - new.outer_xz.mean(0), old.outer_xz - old.outer_xz.mean(0))
    return torch.as_tensor(linear_sum_assignment(distances)[1], device="cpu")


def _drops_for(design: Design, base: Geometry, of_users: Geometry | None) -> Drops:
    """An explicit channel is known only at the atoms, so the nearest ones stand in for the antennas."""
    drops = design.drops
    if drops.channel is None:
        return drops
    channel = drops.channel[..., _nearest(design.geometry, base)]
    if design.user_geometry and channel.ndim == 4:
        channel = channel[:, :, _nearest(design.user_geometry, of_users or Geometry.regular(layers=0, antennas=1))]
    return replace(drops, channel=channel)


def reference_key(name: str, settings: TrainSettings, design: Design) -> str:
    """The same for points that have the same reference."""
    own = digest_of(REFERENCES[name].link(settings))
    if REFERENCES[name].keeps_chains:
        own += f" {design.geometry.antennas}"
    digest = hashlib.sha256(f"{__version__} {own}".encode())
    for values in design.drops.tensors().values():
        digest.update(values.numpy().tobytes())
    return f"{name}_{digest.hexdigest()[:16]}"


def reference_job(name: str, settings: TrainSettings, users: int) -> Job:
    reference = REFERENCES[name]
    with warnings.catch_warnings(action="ignore", category=SfimWarning):  # the point itself has given these notes
        model = build_model(reference.link(settings), users)
        objective = build_objective(settings.objective, users)
    given: dict[str, Any] = {"search": build_solver(_rigid(settings).solver)}
    if reference.keeps_chains:
        given["chains"] = base_geometry(settings, users).antennas
    return Job(model, partial(reference.solve or _searched, **given), objective, seed=settings.seed)


def _problems(name: str, settings: TrainSettings, design: Design) -> Iterator[tuple[Problem, Variables]]:
    """The reference's link on the point's drops, a few at a time and in double precision, with a start."""
    job = reference_job(name, settings, design.drops.users)
    drops = _drops_for(design, job.model.stack.geometry, job.model.user_geometry)
    job.model.double()
    for rows in slices(len(drops), job.model.cost(drops).solved_at_once()):
        start = job.start(range(len(drops))[rows])
        yield job.problem(drops[rows], start, job.blocks, None), start


def capacities(name: str, settings: TrainSettings, design: Design) -> tuple[Tensor, int]:
    """The sum capacity [D] of the reference's link, and its RF chains at the base station."""
    parts = []
    for problem, start in _problems(name, settings, design):
        parts.append(torch.from_numpy(sum_capacity(measured(problem, start).channel)))
    return torch.cat(parts), problem.model.stack.geometry.antennas


def remark_on_reference(name: str, settings: TrainSettings, design: Design) -> None:
    if any(settings.errors.model_dump().values()):
        warn("the references have exact channels and hardware: errors.* apply only to the curves")
    if settings.pilots.slots or settings.mobility.speed_mps:
        warn("the references know the channels exactly: pilots.* and mobility.* apply only to the curves")
    if REFERENCES[name].solve is _zero_forcing:
        count = sum(inseparable_drops(*each) for each in _problems(name, settings, design))
        if count:
            warn(
                f"the reference {name} cannot null the interference in {count} of {len(design.drops)} drops, in which "
                f"the channel's rank is below the {design.drops.users} users; {name.removesuffix('_zf')} chooses "
                "among the users"
            )


def reference_design(name: str, settings: TrainSettings, design: Design) -> Design:
    """The reference for the point that has `settings` and `design`. It is kept beside the points."""
    path = Path(settings.out).parent / f"{reference_key(name, settings, design)}.pt"
    if not path.exists():
        job = reference_job(name, settings, design.drops.users)
        drops = _drops_for(design, job.model.stack.geometry, job.model.user_geometry)
        with warnings.catch_warnings(action="ignore", category=SfimWarning):  # the figure marks what needs care
            found = optimize(
                job.model, drops, solver=job.solver, objective=job.objective, seed=job.seed, progress=False
            )
        found.save(path)
    return load_design(path)
