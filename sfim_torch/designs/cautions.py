"""What a user must know of a result. The commands print these warnings, and Python's functions give the same."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..arguments import checked
from ..batches import slices
from ..exceptions import SfimError, warn
from ..geometry import find_grid
from ..kernels.backends import Backend
from ..link.transmitter import stream_shares
from ..objectives import NAMED_OBJECTIVES, Objective
from ..physics.rates import SERVED_RATE
from ..stack.hardware import MOTIONS
from ..stack.propagation import STACKS, check_in_model
from .design import Design
from .evaluation import Evaluation, Rating, rated
from .storing import StoredEnd

NON_FINITE_ADVICE = (
    "check the channel gains, the powers and any solver or objective of your own, or try trainer.precision=64"
)
NOTICEABLE_RATE = 1e-3  # bit/s/Hz
_ROUNDING = 1e-9
_TOLERANCE = 1e-6  # on a limit; it leaves room for a design that was saved in single precision
_WORKING_NUMBERS = 2**18


def seeks_least_power(objective_name: str | None) -> bool:
    """Whether the objective of that name, in a design or a summary, declares so."""
    return NAMED_OBJECTIVES.get(str(objective_name), Objective).DECLARED.seeks_least_power


def violations(design: Design) -> list[str]:
    """The stored limits that the stored variables break."""
    at_once = _WORKING_NUMBERS // max(value.numel() for value in design.variables(slice(1)))
    broken = []
    for rows in slices(len(design.drops), at_once):
        broken += [message for message, amount in _excesses(design, rows) if (amount > _TOLERANCE).any()]
    clearance = design.clearance_m() / design.geometry.wavelength_m
    if clearance < (design.hardware.min_clearance or 0) - _TOLERANCE:
        broken.append("layers are closer than min_clearance_m")
    return list(dict.fromkeys(broken))


def _excesses(design: Design, rows: slice) -> Iterator[tuple[str, Tensor]]:
    """For each limit, the words for breaking it, and by how much the drops in `rows` exceed it."""
    shares = stream_shares(design.variables(rows).power).unflatten(1, (design.drops.users, -1)).sum(2)
    spent = shares.sum(1) if design.direction == "downlink" else shares
    yield "the power exceeds max_power_w", spent - 1
    stated = design["power_w"][rows] / design["max_power_w"]
    yield "power_w is not the power of the stored streams", (shares - stated).abs()
    for end in design.ends():
        for message, amount in _excesses_at(end, rows):
            yield f"{message} at the users' end" if end.is_users else message, amount


def _excesses_at(end: StoredEnd, rows: slice) -> Iterator[tuple[str, Tensor]]:
    geometry = end.geometry()
    hardware = end.hardware()
    motions = end.field("motion")
    allowed = "the grid of phase_bits" if hardware.phase_bits else "the cell's rows"
    for index, (offset_m, phase) in enumerate(zip(end.offsets_m(rows), end.phases(rows), strict=True)):
        offset = offset_m / geometry.wavelength_m
        if end.field("max_offset_m") is not None:
            yield "an offset exceeds max_offset_m", offset.abs() - geometry.max_offset
        if end.has_layers:
            yield f"a phase is off {allowed}", (phase - hardware.nearest_phase(phase)).abs() / (2 * math.pi)
        is_rigid = motions is not None and MOTIONS[motions[index]] == "rigid"
        if hardware.offset_levels and geometry.max_offset and not is_rigid:
            level = (offset / geometry.max_offset + 1) * (hardware.offset_levels - 1) / 2
            yield "an offset is off its levels", (level - level.round()).abs() / hardware.offset_levels
        if hardware.max_step is not None and (grid := find_grid(geometry.surface_xz[index])):
            height = offset.unflatten(2, (grid.nz, grid.nx))
            steps = torch.cat([height.diff(dim=axis).flatten() for axis in (2, 3)])
            yield "neighbours differ by more than max_step_m", steps.abs() - hardware.max_step


class _CreatedEnergy(NamedTuple):
    """The `drops` [D], of those that stayed finite, in which one end creates energy; and the `warning` on them."""

    drops: Tensor
    warning: str


def _created_energy(rating: Rating, end: StoredEnd) -> _CreatedEnergy:
    """What a cell adds is real gain, from its own supply. Only what the hops add is made up."""
    design = rating.design
    figures = rating.evaluation.take(rating.finite).figures()
    hardware = end.hardware()
    layers = len(end.sizes)
    stack = "A user's stack" if end.is_users else "The stack"

    def above(gains: Tensor, most: float, words: str) -> _CreatedEnergy:
        drops = (gains.reshape(len(gains), -1) > most * (1 + _ROUNDING)).any(1)
        count = f"{int(drops.sum())} of {len(rating.finite)} drops"
        return _CreatedEnergy(drops, words.format(drops=count, gain=f"{gains.max():.3g}"))

    stream_gain = figures[f"{end.prefix}stream_gain"]
    hop_gain = figures[f"{end.prefix}hop_gain"]
    cell_gain = max(1.0, hardware.cell.peak(design.subcarrier_hz)) ** (2 * layers) if hardware.cell else 1.0
    gain_without_cell = hop_gain.prod(-1) * 10 ** (-sum(hardware.losses_db(layers)) / 10)
    cannot = " A passive surface cannot: this model creates energy, so these rates "
    can_cap = not end.receives and sum(other.has_layers for other in design.ends()) == 1
    advice = " Set physics.conserve_energy=true to cap it." if can_cap else ""
    in_total = above(
        torch.minimum(figures[f"{end.prefix}output_power_ratio"], gain_without_cell),
        1,
        stack
        + " gives out more power than went in, in {drops} (up to {gain} times)."
        + f"{cannot}are too high.{advice}",
    )
    in_a_hop = above(
        torch.nn.functional.pad(hop_gain, (0, 1)),  # a model may have no hops
        1,
        stack + " has a hop that gives out more power than it takes in, in {drops} (up to {gain} times)."
        f"{cannot}are too high.{advice}",
    )
    mix = "some of the waves that it receives" if end.receives else "a mix of the served streams"
    of_a_mix = f"{stack} amplifies {mix}" + ", in {drops} (up to {gain} times)." + f"{cannot}may be too high."
    if design.get("conserve_energy", False) and not end.receives:
        of_a_mix = (
            "The cap bounds only the streams' total power. In {drops} " + stack.lower() + " still amplifies a mix of "
            "the served streams, by up to {gain} times. A passive surface cannot, so these rates are still too high."
        )
    in_a_mix = above(stream_gain, cell_gain, of_a_mix)
    # A receiver may use its best mix alone, so its total says little.
    signs = [in_a_mix, in_a_hop] if end.receives else [in_total, in_a_hop, in_a_mix]
    told = next((sign for sign in signs if sign.drops.any()), in_total)
    drops = torch.stack([sign.drops for sign in signs]).any(0)
    more = f" In all, it creates energy in {int(drops.sum())} drops." if drops.sum() > told.drops.sum() else ""
    return _CreatedEnergy(drops, told.warning + more)


def _ends_creating_energy(rating: Rating) -> list[_CreatedEnergy]:
    ends = [_created_energy(rating, end) for end in rating.design.ends() if end.has_layers and rating.finite.any()]
    return [end for end in ends if end.drops.any()]


def drops_creating_energy(rating: Rating) -> int:
    """The number of drops for which `cautions` warns of it."""
    ends = _ends_creating_energy(rating)
    return int(torch.stack([end.drops for end in ends]).any(0).sum()) if ends else 0


def _passive_advice(rating: Rating) -> str:
    for name, kind in STACKS.items():
        if kind.PROPAGATION.is_passive and "custom_model" not in rating.design:
            with suppress(SfimError):
                check_in_model(rating.model.stack, rating.design.drops, name)
                return f" For rates without created energy, optimize again with physics.model={name}."
    return ""


def listed(drops: list[int]) -> str:
    first = ", ".join(map(str, drops[:8]))
    return f"{first}, …" if len(drops) > 8 else first


def cautions(rating: Rating) -> list[str]:
    design = rating.design
    count = len(rating.finite)
    messages = [f"The design breaks its own limits: {broken}." for broken in violations(design)]
    if failed := (~rating.finite).nonzero().flatten().tolist():
        messages.append(
            f"{len(failed)} of {count} drops went non-finite ({listed(failed)}). They keep their starting "
            f"values and are left out of the means; {NON_FINITE_ADVICE}."
        )
    for floor, miss in rating.misses.items():
        if miss.drops:
            text = f"{len(miss.drops)} of {count} drops miss {floor.describe_miss(miss.shortfall)} "
            text += f"({listed(miss.drops)}). They are included in the means"
            at_cap = design["power_w"][miss.drops].sum(1) > 0.99 * design["max_power_w"]
            if seeks_least_power(design.get("objective")) and at_cap.all():
                text += ", at the cap of link.power_dbm, under which the solver found no way to meet the floor"
            messages.append(f"{text}.")
    if rating.finite.any() and not (rating.evaluation.rates[rating.finite] > SERVED_RATE).any():
        messages.append("No user is served in any drop. Check link.power_dbm, link.noise_dbm and the channel gains.")
    return messages + [end.warning + _passive_advice(rating) for end in _ends_creating_energy(rating)]


def rate_difference(rating: Rating) -> float:
    """The most by which a stored rate differs from the recomputed one."""
    differences = (rating.evaluation.rates - rating.design["rate_bps_hz"])[rating.finite].abs()
    return float(differences.max()) if differences.numel() else 0.0


def on_stored_rates(difference: float) -> list[str]:
    if difference <= NOTICEABLE_RATE:
        return []
    return [
        f"The file's stored rates differ from the recomputed ones by up to {difference:.3g} bit/s/Hz. "
        "Unless the design was edited, check its units and the order of its axes."
    ]


def warn_of_result(rating: Rating) -> None:
    for message in cautions(rating) + on_stored_rates(rate_difference(rating)):
        warn(message)


@checked
def evaluate(design: Design, *, backend: Backend = "auto") -> Evaluation:
    """Recompute `design`, with the warnings of `sfim-eval`. Its stored rates play no part in the result.

    Args:
        backend: as for a `Stack`.

    Returns:
        An object with `rates` [D, K] in bit/s/Hz; `output_power_ratio` [D], the power behind the last layer over the
        transmit power; `hop_gain` [D, L]; and `stream_gain` [D], the largest gain of any mix of the served streams.
        Where they apply, it has `power_budget` [D, 4] (radiated forward, radiated backward, absorbed, returned),
        `target_gain_db` [D, T], and the same figures for the users' ends, such as `user_output_power_ratio` [D, K].
    """
    rating = rated(design, backend)
    warn_of_result(rating)
    return rating.evaluation
