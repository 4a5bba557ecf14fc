"""What a user must know of a result. The commands print these warnings, and Python's functions give the same."""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ..exceptions import SfimError, require_type, warn
from ..floors import Floor, Miss
from ..kernels.backends import Backend
from ..physics.rates import SERVED_RATE
from ..solvers.history import Stop
from ..stack.propagation import STACKS, check_in_model
from .design import Design
from .ends import StoredEnd
from .evaluation import Evaluation, recomputed
from .storing import end_hardware
from .violations import violations

NON_FINITE_ADVICE = (
    "check the channel gains, the powers and any solver or objective of your own, or try trainer.precision=64"
)
_NOTICEABLE_RATE = 1e-3
_ROUNDING = 1e-9


def _listed(drops: list[int]) -> str:
    first = ", ".join(map(str, drops[:8]))
    return f"{first}, …" if len(drops) > 8 else first


def sound_drops(design: Design, evaluation: Evaluation) -> Tensor:
    """[D] mask of the drops that did not go non-finite."""
    return evaluation.rates.isfinite().all(1) & (design.get("stop_reason", 0) != Stop.NON_FINITE)


def figures_of(design: Design, evaluation: Evaluation) -> dict[str, Tensor]:
    """Those of `evaluation`, and the powers."""
    return evaluation.figures() | {"power_w": design["power_w"]}


def missed_floors(design: Design, evaluation: Evaluation) -> dict[Floor, Miss]:
    """Each of the design's floors, and the drops that miss it, which may be none."""
    floors = design.described_model().as_link().floors(float(design.get("min_rate_bps_hz", 0)))
    figures = figures_of(design, evaluation)
    return {floor: floor.miss(figures[floor.quantity]) for floor in floors}


def below_floor(design: Design, evaluation: Evaluation) -> Tensor:
    """[D] mask of the drops that miss any floor."""
    below = torch.zeros(len(evaluation.rates), dtype=torch.bool, device="cpu")
    for miss in missed_floors(design, evaluation).values():
        below[miss.drops] = True
    return below


def cautions(design: Design, evaluation: Evaluation) -> list[str]:
    sound = sound_drops(design, evaluation)
    messages = [f"The design breaks its own limits: {broken}." for broken in violations(design)]
    if failed := (~sound).nonzero().flatten().tolist():
        messages.append(
            f"{len(failed)} of {len(sound)} drops went non-finite ({_listed(failed)}). They keep their starting "
            f"values and are left out of the means; {NON_FINITE_ADVICE}."
        )
    for floor, miss in missed_floors(design, evaluation).items():
        if miss.drops:
            messages.append(
                f"{len(miss.drops)} of {len(sound)} drops miss {floor.describe_miss(miss.shortfall)} "
                f"({_listed(miss.drops)}). They are included in the means{_at_cap(design, miss)}."
            )
    if not sound.any():
        return messages
    good = evaluation.take(sound)
    if not (good.rates > SERVED_RATE).any():
        messages.append("No user is served in any drop. Check link.power_dbm, link.noise_dbm and the channel gains.")
    for end in _amplifying_ends(design, good):
        drops = f"{int(end.drops.sum())} of {len(sound)} drops"
        messages.append(end.words.format(drops=drops, gain=f"{end.gain:.3g}") + _passive_advice(design))
    return messages


def _at_cap(design: Design, miss: Miss) -> str:
    capped = design["power_w"][miss.drops].sum(1) > 0.99 * design["max_power_w"]
    if design.get("objective") != "min_power" or not capped.all():
        return ""
    return ", at the cap of link.power_dbm, under which the solver found no way to meet the floor"


def _passive_advice(design: Design) -> str:
    for name, kind in STACKS.items():
        if not kind.PROPAGATION.is_passive or "custom_model" in design:
            continue
        with suppress(SfimError):
            check_in_model(design.described_model().stack, design.drops, name)
            return f" For rates without created energy, optimize again with physics.model={name}."
    return ""


class _Amplifying(NamedTuple):
    """The `drops` [D] in which one end creates energy, with its greatest `gain` and the warning's `words`."""

    drops: Tensor
    gain: float
    words: str


def _amplifying(design: Design, end: StoredEnd, evaluation: Evaluation) -> _Amplifying:
    """What a cell adds is real gain, from its own supply. Only what the hops add is made up."""
    hardware = end_hardware(end)
    layers = len(end.sizes)
    ratio, hop_gain, stream_gain = (
        evaluation.figures()[end.prefix + name] for name in ("output_power_ratio", "hop_gain", "stream_gain")
    )
    stack = "A user's stack" if end.prefix else "The stack"

    def above(gains: Tensor, most: float, words: str) -> _Amplifying:
        return _Amplifying((gains.reshape(len(gains), -1) > most * (1 + _ROUNDING)).any(1), float(gains.max()), words)

    supplied = max(1.0, hardware.cell.peak(design.subcarrier_hz)) ** (2 * layers) if hardware.cell else 1.0
    if bool(end.prefix) == (design.direction == "downlink"):  # it receives, and so may use its best mix alone
        return above(
            stream_gain,
            supplied,
            stack + " amplifies some of the waves that it receives, in {drops} (up to {gain} times). A passive "
            "surface cannot: this model creates energy, so these rates may be too high.",
        )
    despite_cap = above(
        stream_gain,
        supplied,
        "The cap bounds only the streams' total power. In {drops} " + stack.lower() + " still amplifies a mix of the "
        "served streams, by up to {gain} times. A passive surface cannot, so these rates are still too high.",
    )
    if design.get("conserve_energy", False) and despite_cap.drops.any():
        return despite_cap
    kept = 10 ** (-sum(hardware.losses_db(layers)) / 10)
    can_cap = sum(other.has_layers for other in design.ends()) == 1
    advice = " Set physics.conserve_energy=true to cap it." if can_cap else ""
    return above(
        torch.minimum(ratio, hop_gain.prod(-1) * kept),
        1,
        stack + " gives out more power than went in, in {drops} (up to {gain} times). A passive surface cannot: this "
        "model creates energy, so these rates are too high." + advice,
    )


def _amplifying_ends(design: Design, good: Evaluation) -> list[_Amplifying]:
    """`good` holds the drops that stayed finite."""
    ends = [_amplifying(design, end, good) for end in design.ends() if end.has_layers]
    return [end for end in ends if end.drops.any()]


def drops_creating_energy(design: Design, evaluation: Evaluation) -> int:
    """The number of drops for which `cautions` warns of it."""
    sound = sound_drops(design, evaluation)
    ends = _amplifying_ends(design, evaluation.take(sound)) if sound.any() else []
    return int(torch.stack([end.drops for end in ends]).any(0).sum()) if ends else 0


def rate_difference(design: Design, evaluation: Evaluation) -> float:
    """The most by which a stored rate differs from the recomputed one."""
    differences = (evaluation.rates - design["rate_bps_hz"])[sound_drops(design, evaluation)].abs()
    return float(differences.max()) if differences.numel() else 0.0


def on_stored_rates(difference: float) -> list[str]:
    if difference <= _NOTICEABLE_RATE:
        return []
    return [
        f"The file's stored rates differ from the recomputed ones by up to {difference:.3g} bit/s/Hz. "
        "Unless the design was edited, check its units and the order of its axes."
    ]


def warn_of_result(design: Design, evaluation: Evaluation) -> None:
    for message in cautions(design, evaluation) + on_stored_rates(rate_difference(design, evaluation)):
        warn(message)


def evaluate(design: Design, *, backend: Backend = "auto") -> Evaluation:
    """Recompute `design`, with the warnings of `sfim-eval`. Its stored rates play no part in the result."""
    require_type("design", design, Design)
    evaluation = recomputed(design, backend)
    warn_of_result(design, evaluation)
    return evaluation
