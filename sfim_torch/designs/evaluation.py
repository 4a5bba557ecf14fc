"""A design's rates and energy flow, recomputed in float64."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from ..arguments import count_of
from ..batches import slices
from ..devices import advice_on_torch, cuda_fault
from ..drops.drops import Drops
from ..drops.sampling import Stream, generator
from ..exceptions import require, require_type
from ..kernels.backends import Backend
from ..link.audit import power_flow
from ..link.cost import Cost
from ..link.module import LinkModule
from ..stack.impairments import Impairments
from ..variables.view import Variables
from .design import Design

_LEAST_DB = -300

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
            absorbed, and returned to the antennas. Only a model without hops has it. There the output power ratio is
            the first of these, and `hop_gain` is [D, 0].
        target_gain_db: [D, T], if the design has targets.
        user_output_power_ratio, user_hop_gain, user_stream_gain, user_power_budget: [D, K, ...], the same for each
            user's end, if the users have any. The figures without the prefix are the base station's.

    The figures of an end that receives are those that it has, by reciprocity, when it sends a unit stream from each
    antenna that it listens to.

    On several frequencies, the power figures are means weighted by the power that is sent on each, and `stream_gain`
    is the largest on any.
    """

    stream_gain: Tensor
    power_budget: Tensor | None = None
    target_gain_db: Tensor | None = None
    user_output_power_ratio: Tensor | None = None
    user_hop_gain: Tensor | None = None
    user_stream_gain: Tensor | None = None
    user_power_budget: Tensor | None = None

    @classmethod
    def of(cls, figures: Mapping[str, Tensor]) -> Self:
        evaluation = cls(*(figures[name] for name in _Unpacked._fields))
        vars(evaluation).update(figures)
        return evaluation

    def figures(self) -> dict[str, Tensor]:
        """Those of the attributes that it has."""
        return dict(vars(self))

    def take(self, rows: Tensor) -> Self:
        return self.of({name: values[rows] for name, values in self.figures().items()})

    def __repr__(self) -> str:
        means = f"mean_sum_rate={self.rates.sum(1).mean():.3f}, output_power_ratio={self.output_power_ratio.mean():.3g}"
        return f"Evaluation(drops={len(self.rates)}, {means})"


def _slices(count: int, model: LinkModule, drops: Drops) -> list[slice]:
    return slices(count, Cost(model.as_link(), drops.paths).rated_at_once())


@torch.no_grad()
def _measured(model: LinkModule, drops: Drops) -> dict[str, Tensor]:
    flow = power_flow(model.as_link(), model.received(drops))
    figures = {"rates": model(drops)} | {name: ratio.nan_to_num(0) for name, ratio in flow.items()}
    for name in model.quantity_names():
        figures[name] = getattr(model, name)(drops)
    return {name: values.to("cpu", torch.float64) for name, values in figures.items()}


def _joined(parts: Sequence[Mapping[str, Tensor]]) -> Evaluation:
    return Evaluation.of({name: torch.cat([part[name] for part in parts]) for name in parts[0]})


def _holding_parts(
    model: LinkModule, drops: Drops, variables: Variables, dtype: torch.dtype, rate: Callable[[Drops], T]
) -> list[T]:
    space = model.as_space()
    variables = variables.expand(len(drops))
    parts = []
    for rows in _slices(len(drops), model, drops):
        with space.holding(space.split(variables.take(rows), dtype)):
            parts.append(rate(drops[rows]))
    return parts


def evaluate_model(model: LinkModule, drops: Drops, variables: Variables, dtype: torch.dtype) -> Evaluation:
    """What `model`, with all that its user changed, makes of `variables` in the precision `dtype`."""
    return _joined(_holding_parts(model, drops, variables, dtype, partial(_measured, model)))


@torch.no_grad()
def model_rates(model: LinkModule, drops: Drops, variables: Variables, dtype: torch.dtype) -> Tensor:
    """The rates of `evaluate_model`, without the cost of the rest."""
    return torch.cat(_holding_parts(model, drops, variables, dtype, model)).to("cpu", torch.float64)


def recomputed(design: Design, backend: Backend = "auto") -> Evaluation:
    """`evaluate`, without its warnings."""
    parts = []
    for model, drops in _in_parts(design, backend):
        parts.append(figures := _measured(model, drops))
        if "target_gain_db" in figures:  # the model's budget is widened for a design that exceeds its own
            figures["target_gain_db"] += 10 * math.log10(model.max_power_w / design["max_power_w"])
    return _joined(parts)


def _in_parts(design: Design, backend: Backend = "auto") -> Iterator[tuple[LinkModule, Drops]]:
    device = "cpu"
    if backend == "triton" and torch.cuda.is_available():
        device = "cuda"
        fault = cuda_fault(None)
        require(not fault, f"backend 'triton' needs the GPU, which cannot be used ({fault}). {advice_on_torch()}")
    for rows in _slices(len(design.drops), design.model(backend=backend, rows=slice(1)), design.drops):
        yield design.model(backend=backend, rows=rows).to(device), design.drops[rows]


@torch.no_grad()
def rates_by_frequency(design: Design) -> Tensor:
    """[D, F, K] bit/s/Hz."""
    parts = []
    for model, drops in _in_parts(design):
        link = model.as_link()
        parts.append(link.receiver.rates_by_frequency(link.signals(drops).arriving))
    return torch.cat(parts)


def with_results(design: Design, evaluation: Evaluation) -> Design:
    """`design` with the rates of `evaluation`, and with its gains if it has a field for them."""
    results = {"rate_bps_hz": evaluation.rates.nan_to_num(0, 0, 0)}
    if evaluation.target_gain_db is not None and "target_gain_db" in design:
        results["target_gain_db"] = evaluation.target_gain_db.nan_to_num(_LEAST_DB, _LEAST_DB, _LEAST_DB)
    return Design({**design, **results})


@torch.no_grad()
def rates_under_errors(design: Design, errors: Impairments, *, samples: int = 200, seed: int = 0) -> Tensor:
    """[D, samples, K] rates of `design`, unchanged, under independent draws of `errors`."""
    samples = count_of("samples", samples)
    require_type("errors", errors, Impairments)
    require_type("design", design, Design)
    model = design.model()
    rates = []
    require(not errors.offset or "offsets" in model.blocks(), "errors.offset needs layers that move")
    require(not errors.phase_deg or "phases" in model.blocks(), "errors.phase_deg needs layers, and this has none")
    model.as_link().remark_on_errors(errors)
    variables = model.variables()
    drops = design.drops
    for drop in range(len(drops)):
        model.assign(variables.take(slice(drop, drop + 1)))
        random = generator(seed, Stream.EVALUATION_ERRORS, drop)
        channel = model.prepare(drops[drop])
        for rows in _slices(samples, model, drops):
            count = rows.stop - rows.start
            error = model.draw_errors(errors, random, count)
            rates.append(model(channel, error).expand(count, -1))
    return torch.cat(rates).unflatten(0, (-1, samples))
