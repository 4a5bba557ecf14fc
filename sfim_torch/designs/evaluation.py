"""A design's rates and energy flow, recomputed in float64."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from ..drops.drops import Drops
from ..drops.sampling import Stream, generator
from ..exceptions import require, require_type
from ..model.downlink import Downlink
from ..model.impairments import Impairments
from ..model.variables import Variables
from ..physics.backends import Backend
from ..physics.rates import user_rates
from ..solvers.sizing import working_numbers
from .design import Design

_WORKING_NUMBERS = 2**18
_ROOM_FOR_TONES = 8  # the power is audited tone by tone, which is all overhead on a few drops

T = TypeVar("T")


class _Unpacked(NamedTuple):
    rates: Tensor
    output_power_ratio: Tensor
    hop_gain: Tensor


class Evaluation(_Unpacked):
    """What a design achieves on its drops. It unpacks to its first three attributes.

    Attributes:
        rates: [D, K] bit/s/Hz.
        output_power_ratio: [D], Σ|field|² behind the last layer over the transmit power.
        hop_gain: [D, L], Σ|field|² out of each hop over that into it, before the cell and the insertion loss.
        stream_gain: [D], the largest output power ratio of any mix of the served users' streams.
        power_budget: [D, 4], the shares of the transmit power that are radiated forward, radiated backward,
            absorbed, and returned to the antennas. Only the coupled model has it. There the output power ratio is
            the first of these, and `hop_gain` is [D, 0].
        target_gain_db: [D, T], if the design has targets.

    With subcarriers, the power figures are means over the tones, weighted by the power that each is sent, and
    `stream_gain` is the largest on any tone.
    """

    stream_gain: Tensor
    power_budget: Tensor | None = None
    target_gain_db: Tensor | None = None

    @classmethod
    def of(cls, figures: Mapping[str, Tensor]) -> Self:
        evaluation = cls(*(figures[name] for name in _Unpacked._fields))
        vars(evaluation).update(figures)
        return evaluation

    def take(self, rows: Tensor) -> Self:
        return self.of({name: values[rows] for name, values in vars(self).items()})

    def __repr__(self) -> str:
        means = f"mean_sum_rate={self.rates.sum(1).mean():.3f}, output_power_ratio={self.output_power_ratio.mean():.3g}"
        return f"Evaluation(drops={len(self.rates)}, {means})"


def _slices(count: int, model: Downlink, drops: Drops) -> Iterator[slice]:
    stack, geometry, numbers = model.stack, model.stack.geometry, working_numbers(model, drops.paths)
    if stack.backend == "reference":
        numbers = max(numbers, (stack.unknowns or geometry.atoms) ** 2)
    step = max(1, _WORKING_NUMBERS * (_ROOM_FOR_TONES if model.band else 1) // numbers)
    return (slice(first, min(first + step, count)) for first in range(0, count, step))


@torch.no_grad()
def _measured(model: Downlink, drops: Drops) -> dict[str, Tensor]:
    figures = {"rates": model(drops)} | {name: ratio.nan_to_num(0) for name, ratio in model.power_flow(drops).items()}
    if model.sensing:
        figures["target_gain_db"] = model.target_gain_db(drops)
    return {name: values.to("cpu", torch.float64) for name, values in figures.items()}


def _joined(parts: Sequence[Mapping[str, Tensor]]) -> Evaluation:
    return Evaluation.of({name: torch.cat([part[name] for part in parts]) for name in parts[0]})


def _holding_parts(
    model: Downlink, drops: Drops, variables: Variables, dtype: torch.dtype, rate: Callable[[Drops], T]
) -> list[T]:
    variables, parts = variables.expand(len(drops)), []
    for rows in _slices(len(drops), model, drops):
        with model.holding(model.split(variables.take(rows), dtype)):
            parts.append(rate(drops[rows]))
    return parts


def evaluate_model(model: Downlink, drops: Drops, variables: Variables, dtype: torch.dtype) -> Evaluation:
    """What `model`, with all that its user changed, makes of `variables` in the precision `dtype`."""
    return _joined(_holding_parts(model, drops, variables, dtype, partial(_measured, model)))


@torch.no_grad()
def model_rates(model: Downlink, drops: Drops, variables: Variables, dtype: torch.dtype) -> Tensor:
    """The rates of `evaluate_model`, without the cost of the rest."""
    return torch.cat(_holding_parts(model, drops, variables, dtype, model)).to("cpu", torch.float64)


def evaluate(design: Design, *, backend: Backend = "auto") -> Evaluation:
    """Recompute `design`; its stored rates play no part."""
    require_type("design", design, Design)
    parts = []
    for model, drops in _in_parts(design, backend):
        parts.append(figures := _measured(model, drops))
        if design.sensing:  # the model's budget is widened for a design that exceeds its own
            figures["target_gain_db"] += 10 * math.log10(model.max_power_w / design["max_power_w"])
    return _joined(parts)


def _in_parts(design: Design, backend: Backend = "auto") -> Iterator[tuple[Downlink, Drops]]:
    device = "cuda" if backend == "triton" and torch.cuda.is_available() else "cpu"
    for rows in _slices(len(design.drops), design.model(backend=backend, rows=slice(1)), design.drops):
        yield design.model(backend=backend, rows=rows).to(device), design.drops[rows]


@torch.no_grad()
def tone_rates(design: Design) -> Tensor:
    """[D, F, K] bit/s/Hz, of a design with subcarriers."""
    return torch.cat([user_rates(model.received(drops)) for model, drops in _in_parts(design)])


def store_results(design: Design, evaluation: Evaluation) -> None:
    design["rate_bps_hz"].copy_(evaluation.rates.nan_to_num(0, 0, 0))
    if evaluation.target_gain_db is not None and "target_gain_db" in design:
        design["target_gain_db"].copy_(evaluation.target_gain_db.nan_to_num(-300, -300, -300))


@torch.no_grad()
def rates_under_errors(design: Design, errors: Impairments, *, samples: int = 200, seed: int = 0) -> Tensor:
    """[D, samples, K] rates of `design`, unchanged, under independent draws of `errors`."""
    require(samples >= 1, f"samples must be 1 or more, not {samples}")
    require_type("errors", errors, Impairments)
    require_type("design", design, Design)
    model, rates = design.model(), []
    require(not errors.offset or "offsets" in model.blocks(), "errors.offset needs layers that move")
    variables = model.variables()
    for drop in range(len(design.drops)):
        model.assign(variables.take(slice(drop, drop + 1)))
        random, channel = generator(seed, Stream.EVALUATION_ERRORS, drop), model.prepare(design.drops[drop])
        for rows in _slices(samples, model, design.drops):
            count = rows.stop - rows.start
            error = model.draw_errors(errors, random, count)
            rates.append(model(channel, error).expand(count, -1))
    return torch.cat(rates).unflatten(0, (-1, samples))
