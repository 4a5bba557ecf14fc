"""The configurations that a stack holds while the pilots arrive. A codebook is `Variables` with a row for each slot."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..exceptions import about, require
from ..files.arrays import numbers, read_arrays, reshaped
from ..physics.radiation import Radiation
from ..solvers.ascent import LATE_FREEZE, cosine_decay
from ..solvers.candidates import Candidates, Freezer
from ..solvers.problem import climbing
from ..stack.blocks import LENS_SCATTER, LENS_STRENGTH, Phases
from ..stack.stack import Stack
from ..variables.space import Space
from ..variables.view import Variables
from .prior import Prior

CODEBOOKS = ("trained", "lens", "random")
PILOTS_FILE = "pilots.npz"
_STEPS = 100
_STEP_SIZES = {"offsets": 0.05, "phases": 0.4}
_PLATEAU = 0.5
_DRAWN_FOR_A_ROW = 8  # directions in each step, where the slots differ in their shapes
_TOLERANCE = 1e-5  # of a file's values on the hardware's limits, which leaves room for single precision


def radiation_of(stack: Stack, like: Tensor) -> Radiation:
    """With a unit stream from each antenna, which by reciprocity is what each antenna hears."""
    return stack.radiation(torch.eye(stack.geometry.antennas, dtype=like.dtype.to_complex(), device="cpu")[None])


def flat(space: Space, slots: int) -> Variables:
    """All phases 0 and no offsets, in float64."""
    start = space.random_start([np.random.default_rng(0)])
    return space.view._make(torch.zeros(slots, *x.shape[1:], dtype=torch.float64, device="cpu") for x in start)


def level(stack: Stack, slots: int) -> Variables:
    """What the hardware makes of `flat`. A rigid bare array has nothing to set, and gets zeros."""
    space = Space([stack])
    if space.blocks:
        return space.buildable(flat(space, slots))
    zeros = torch.zeros(slots, 1, stack.radiators, dtype=torch.float64, device="cpu")
    return space.view(zeros, zeros.clone())  # type: ignore[call-arg]


def random_codebook(stack: Stack, slots: int, random: np.random.Generator, *, morph: bool) -> Variables:
    """Uniform phases; with `morph`, uniform offsets too."""
    space = Space([stack])
    start = flat(space, slots)
    shares = torch.from_numpy(random.uniform(-1, 1, (slots, 2, *start.phases.shape[1:])))
    offsets = stack.geometry.max_offset * shares[:, 1] if morph else start.offsets
    return start._replace(offsets=offsets, phases=math.pi * shares[:, 0])


def lens_codebook(stack: Stack, slots: int, random: np.random.Generator, *, morph: bool) -> Variables:
    """Lenses carry the power to the outer surface, and only that is as in `random_codebook`."""
    codebook = random_codebook(stack, slots, random, morph=morph)
    if phases := Space([stack]).find(Phases):
        codebook.offsets[:, :-1] = 0
        codebook.phases[:, :-1] *= LENS_SCATTER / math.pi
        codebook.phases[:, :-1] += phases.lenses(LENS_STRENGTH)[:-1]
    return codebook


def _information(heard: Tensor) -> Tensor:
    """log det(I + B·Bᴴ) of B = `heard` [T, M, ·]. Double precision keeps the small terms at a high SNR."""
    heard = heard.flatten(0, 1)
    gram = heard @ heard.mH if len(heard) <= heard.shape[1] else heard.mH @ heard
    factor = torch.linalg.cholesky(gram + torch.eye(len(gram), dtype=gram.dtype, device="cpu"))
    return 2 * factor.diagonal().real.log().sum()


def _merit(
    first: Radiation, prior: Prior, snr: float, random: np.random.Generator, *, sources_move: bool
) -> Callable[[Radiation], Tensor]:
    """log det(I + A·R·Aᴴ), as a function of the sources in all slots."""

    def on_drawn_paths(sources: Radiation) -> Tensor:
        """Each slot has an R of its own, so a fresh sample of paths stands for it."""
        count = _DRAWN_FOR_A_ROW * math.prod(sources.amplitudes.shape[:2])
        steering = sources.steering(prior.drawn(count, random).to(sources.points))
        return _information((sources.amplitudes.flatten(2) @ steering).to(torch.complex128) * math.sqrt(snr / count))

    if sources_move:
        return on_drawn_paths
    values, vectors = torch.linalg.eigh(snr * prior.covariance(first))
    root = vectors * values.relu().sqrt()
    return lambda sources: _information(sources.amplitudes.flatten(2).to(torch.complex128) @ root)


@climbing()
def trained_codebook(
    stack: Stack, start: Variables, prior: Prior, snr: float, random: np.random.Generator, *, morph: bool
) -> Variables:
    """`start` after an ascent on log det(I + A·R·Aᴴ), for users whose mean SNR at one atom is `snr`."""
    space = Space([stack])
    free = [block for block in space.blocks if morph or block != "offsets"]
    if not free:
        return start
    candidates = Candidates(space, start, free, projected=True)
    groups = [{"params": candidates.blocks[block], "lr": _STEP_SIZES[block]} for block in free]
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.95), eps=1e-20, maximize=True, foreach=True)
    freezer = Freezer(candidates, [block for block in space.discrete if block in free])
    steps = _STEPS * (2 if freezer else 1)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: cosine_decay(step / steps, _PLATEAU))
    with torch.no_grad(), candidates.held():
        first = radiation_of(stack, space.like)
    seen = stack.motions[-1:] if stack.PROPAGATION.has_hops else stack.motions
    merit = _merit(first, prior, snr, random, sources_move=morph and set(seen) != {"rigid"})
    for step in range(steps):
        freezer.grow(LATE_FREEZE[0] + (LATE_FREEZE[1] - LATE_FREEZE[0]) * step / steps)
        candidates.zero_grad()
        with candidates.held():
            merit(radiation_of(stack, space.like)).backward()
        candidates.complete_grads()
        optimizer.step()
        schedule.step()
        candidates.project_(*free)
        freezer.hold()
    return candidates.variables()


def codebook_file(given: str | Path) -> Path:
    """A run folder stands for its pilots.npz."""
    path = Path(given).expanduser()
    return path / PILOTS_FILE if path.is_dir() else path


def read_codebook(path: Path, stack: Stack, slots: int, *, morph: bool) -> Variables:
    """That of a run's pilots.npz. It is refused unless the `stack` can take it as it is."""
    space = Space([stack])
    plain = level(stack, slots)
    with about(f"pilots.codebook={path}"):
        require(path.suffix or path.exists(), f"it should be one of {', '.join(CODEBOOKS)}, or a run's pilots.npz")
        arrays = {"offset_m": plain.offsets.numpy() * stack.geometry.wavelength_m, **read_arrays(path)}
        shape = tuple(plain.phases.shape)
        axes = "[pilots.slots, layers, atoms]"
        phases, offsets_m = (reshaped(numbers(arrays, name), name, shape, axes) for name in ("phase_rad", "offset_m"))
        require(np.abs(phases).max() <= 4 * math.pi, "phase_rad goes beyond 4π, which looks like degrees; use radians")
        given = plain._replace(
            offsets=torch.from_numpy(offsets_m / stack.geometry.wavelength_m), phases=torch.from_numpy(phases)
        )
        is_flat = (given.offsets - plain.offsets).abs().max() <= _TOLERANCE
        require(morph or is_flat, "it moves the layers, which needs pilots.morph=true and layers that can move")
        built = space.buildable(given) if space.blocks else plain
        require(
            (built.offsets - given.offsets).abs().max() <= _TOLERANCE,
            "offset_m is beyond what architecture, stack.max_offset and hardware.* allow",
        )
        require(
            ((built.phases - given.phases) / 2).sin().abs().max() <= _TOLERANCE,
            "phase_rad has phases that this stack's hardware cannot take",
        )
    return given
