"""A design's rates and energy flow, recomputed in float64."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..arguments import checked, count_of, in_double_precision
from ..batches import slices
from ..devices import advice_on_torch, cuda_fault
from ..drops.drops import Drops
from ..drops.sampling import Stream, generator
from ..exceptions import SfimError, require
from ..kernels.backends import Backend
from ..link.audit import power_flow
from ..link.cost import Cost
from ..link.module import LinkModule
from ..link.sensing import GAIN
from ..solvers.history import Stop
from ..stack.impairments import Impairments
from ..variables.view import Variables
from .design import Design
from .storing import have_same_values

_LEAST_DB = -300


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

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str):
            raise SfimError(f"an evaluation has attributes, as in evaluation.rates: {', '.join(self.figures())}")
        return super().__getitem__(index)

    def __contains__(self, item: object) -> bool:
        return item in self.figures() if isinstance(item, str) else any(item is own for own in self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Evaluation) and have_same_values(self.figures(), other.figures())

    def __ne__(self, other: object) -> bool:  # a tuple has its own, which would compare the tensors
        return not self == other

    __hash__ = tuple.__hash__

    def __repr__(self) -> str:
        means = f"mean_sum_rate={self.rates.sum(1).mean():.3f}, output_power_ratio={self.output_power_ratio.mean():.3g}"
        return f"Evaluation(drops={len(self.rates)}, {means})"


class Rating:
    """A `design` and its `evaluation`, with what the warnings, the summary and the figures make of them.

    Attributes:
        model: the one that the design describes, for its first drop.
        figures: those of the evaluation, and the powers.
        finite: [D], the drops that did not go non-finite.
        misses: for each of the design's floors, the drops that miss it, which may be none.
        below_floor: [D], the drops that miss any floor.
    """

    def __init__(self, design: Design, evaluation: Evaluation, model: LinkModule) -> None:
        self.design = design
        self.evaluation = evaluation
        self.model = model
        self.figures = evaluation.figures() | {"power_w": design["power_w"]}
        self.finite = evaluation.rates.isfinite().all(1) & (design.get("stop_reason", 0) != Stop.NON_FINITE)
        floors = model.as_link().floors(float(design.get("min_rate_bps_hz", 0)))
        self.misses = {floor: floor.miss(self.figures[floor.quantity]) for floor in floors}
        self.below_floor = torch.zeros_like(self.finite)
        for miss in self.misses.values():
            self.below_floor[miss.drops] = True

    def store(self) -> Self:
        """Write the rates into the design, and the targets' gains if it has a field for them."""
        self.design["rate_bps_hz"][:] = self.evaluation.rates.nan_to_num(0, 0, 0)
        if GAIN in self.figures and GAIN in self.design:
            self.design[GAIN][:] = self.figures[GAIN].nan_to_num(_LEAST_DB, _LEAST_DB, _LEAST_DB)
        return self


def _slices(count: int, model: LinkModule, drops: Drops) -> list[slice]:
    return slices(count, Cost(model.as_link(), drops.paths).rated_at_once())


@torch.no_grad()
def _measured(model: LinkModule, drops: Drops, *, only_rates: bool = False) -> dict[str, Tensor]:
    figures = {"rates": model(drops)}
    if not only_rates:
        flow = power_flow(model.as_link(), model.received(drops))
        figures |= {name: ratio.nan_to_num(0) for name, ratio in flow.items()}
        figures |= {name: getattr(model, name)(drops) for name in model.quantity_names()}
    return {name: values.to("cpu", torch.float64) for name, values in figures.items()}


def _joined(parts: Sequence[Mapping[str, Tensor]]) -> dict[str, Tensor]:
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def figures_in(model: LinkModule, drops: Drops, variables: Variables, *, only_rates: bool) -> dict[str, Tensor]:
    """The figures of an `Evaluation` that `model`, with all that its user changed, gives `variables`."""
    space = model.as_space()
    variables = variables.expand(len(drops))

    def measure(dtype: torch.dtype) -> dict[str, Tensor]:
        parts = []
        for rows in _slices(len(drops), model, drops):
            with space.holding(space.split(variables.take(rows), dtype)):
                parts.append(_measured(model, drops[rows], only_rates=only_rates))
        return _joined(parts)

    return in_double_precision(measure, space.like.dtype)


def _in_parts(design: Design, first: LinkModule, backend: Backend = "auto") -> Iterator[tuple[LinkModule, Drops]]:
    """The design's model and drops, for as many at a time as suit `first`, the model of its first drop."""
    device = "cpu"
    if backend == "triton" and torch.cuda.is_available():
        device = "cuda"
        fault = cuda_fault(None)
        require(not fault, f"backend 'triton' needs the GPU, which cannot be used ({fault}). {advice_on_torch()}")
    for rows in _slices(len(design.drops), first, design.drops):
        yield design.model(backend=backend, rows=rows).to(device), design.drops[rows]


def rated(design: Design, backend: Backend = "auto") -> Rating:
    """`design` recomputed from its fields."""
    first = design.model(backend=backend, rows=slice(1))
    parts = []
    for model, drops in _in_parts(design, first, backend):
        figures = _measured(model, drops)
        if GAIN in figures:  # the model's budget is widened for a design that exceeds its own
            figures[GAIN] += 10 * math.log10(model.max_power_w / design["max_power_w"])
        parts.append(figures)
    return Rating(design, Evaluation.of(_joined(parts)), first)


@torch.no_grad()
def rates_by_frequency(design: Design) -> Tensor:
    """[D, F, K] bit/s/Hz."""
    parts = []
    for model, drops in _in_parts(design, design.model(rows=slice(1))):
        link = model.as_link()
        parts.append(link.receiver.rates_by_frequency(link.signals(drops).arriving))
    return torch.cat(parts)


@checked
@torch.no_grad()
def rates_under_errors(design: Design, errors: Impairments, *, samples: int = 200, seed: int = 0) -> Tensor:
    """[D, samples, K] rates of `design`, unchanged, under independent draws of `errors`.

    Args:
        seed: for the draws.
    """
    samples = count_of("samples", samples)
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
