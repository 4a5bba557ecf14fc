"""A design's rates and energy flow, recomputed in float64."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..drops.drops import Drops
from ..drops.sampling import Stream, generator
from ..exceptions import require, require_type
from ..model.downlink import Downlink
from ..model.impairments import Impairments
from ..model.variables import Variables
from ..physics.backends import Backend
from .design import Design

SERVED_RATE = 0.01  # bit/s/Hz
_WORKING_NUMBERS = 2**18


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
    """

    stream_gain: Tensor
    power_budget: Tensor | None = None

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


def _slices(count: int, model: Downlink) -> Iterator[slice]:
    stack, geometry = model.stack, model.stack.geometry
    numbers = geometry.atoms * geometry.layers * model.users
    if stack.backend == "reference":
        numbers = (stack.unknowns or geometry.atoms) ** 2
    step = max(1, _WORKING_NUMBERS // numbers)
    return (slice(first, min(first + step, count)) for first in range(0, count, step))


@torch.no_grad()
def _measured(model: Downlink, drops: Drops) -> dict[str, Tensor]:
    rates = model(drops)
    flow = model.stack.power_flow(model.transmitter(), rates > SERVED_RATE)
    figures = {"rates": rates} | {name: ratio.nan_to_num(0) for name, ratio in flow.items()}
    return {name: values.to("cpu", torch.float64) for name, values in figures.items()}


def _joined(parts: Sequence[Mapping[str, Tensor]]) -> Evaluation:
    return Evaluation.of({name: torch.cat([part[name] for part in parts]) for name in parts[0]})


def evaluate_model(model: Downlink, drops: Drops, variables: Variables, dtype: torch.dtype) -> Evaluation:
    """What `model`, with all that its user changed, makes of `variables` in the precision `dtype`."""
    variables, parts = Variables(*(value.expand(len(drops), -1, -1) for value in variables)), []
    for rows in _slices(len(drops), model):
        with model.holding(model.split(variables.take(rows), dtype)):
            parts.append(_measured(model, drops[rows]))
    return _joined(parts)


def evaluate(design: Design, *, backend: Backend = "auto") -> Evaluation:
    """Recompute `design`; its stored rates play no part."""
    require_type("design", design, Design)
    slices = _slices(len(design.drops), design.model(backend=backend, rows=slice(1)))
    return _joined([_measured(design.model(backend=backend, rows=rows), design.drops[rows]) for rows in slices])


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
        for rows in _slices(samples, model):
            count = rows.stop - rows.start
            error = model.draw_errors(errors, random, count)
            rates.append(model(channel, error).expand(count, -1))
    return torch.cat(rates).unflatten(0, (-1, samples))
