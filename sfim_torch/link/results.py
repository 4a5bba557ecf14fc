"""The named quantities of a link: `rates`, `received`, `power_w`, the variables, and what its targets measure."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from ..drops.prepared import PreparedDrops
from ..fast.replay import Replay
from ..kernels.backends import Backend
from ..passes import ASKABLE_BLOCKS, COUNTS, Held, Model, PassResult, Quantities
from ..variables.places import Holding, Place
from .link import Link, Signals
from .sensing import GAIN, TARGETS

_LACKING = {GAIN: TARGETS}


def result_of(link: Link, signals: Signals, others: Quantities, backend: Backend) -> PassResult:
    """What follows from the `signals`, beside `others` that do not."""

    def eased_rates(noise: Any, easing: Any) -> Tensor:
        return link.receiver.eased(noise, easing).rates(signals.arriving, backend)

    quantities: Quantities = {"rates": partial(link.receiver.rates, signals.arriving, backend)}
    quantities["received"] = partial(link.as_received, signals.arriving)
    for name in signals.quantities:
        quantities[name] = partial(signals.quantities.__getitem__, name)
    return PassResult(quantities | others, eased_rates, _LACKING)


def result_by_calling(
    model: Model, arguments: Sequence[object], held: Held, methods: Sequence[str], others: Quantities
) -> PassResult:
    """The long way, for a model with a user's own code: each quantity comes from the one of `methods` that gives it."""
    differentiable = torch.is_grad_enabled()
    receiver = Place(model, "_receiver")

    def called(method: Callable[..., Tensor]) -> Tensor:
        with held, torch.set_grad_enabled(differentiable):
            return method(*arguments)

    def eased_rates(noise: Any, easing: Any) -> Tensor:
        with Holding([(receiver, receiver.value.eased(noise, easing))]):
            return called(model)

    rates = called(model)
    own = {name: cache(partial(called, getattr(model, name))) for name in methods}
    return PassResult({"rates": lambda: rates, **own, **others}, eased_rates, _LACKING)


def replayed_pass(
    model: Any, drops: PreparedDrops, held: Held, otherwise: Callable[[], PassResult]
) -> Callable[[], PassResult]:
    """`model.run_pass` for every step of one ascent: as a `Replay` if there is one, and else `otherwise`."""
    with held:
        link = model.as_link()
        replay = Replay.of(link, drops)
        others = {"power_w": partial(link.power_w, link.like.detach()), **model.variable_quantities(held)}

    def run_pass() -> PassResult:
        if replay is None or not replay.is_current():
            return otherwise()
        return result_of(link, link.signals_from(replay()), others, "auto")

    return run_pass


def made_up_result(link: Link) -> PassResult:
    """Made-up values in the right shapes. The numbers of drops and users differ, so that a mixed-up axis shows."""
    drops = 3 if link.num_users == 2 else 2

    def ones(*shape: int) -> Tensor:
        return link.like.new_ones(drops, *shape, requires_grad=True)

    def amplitudes(*receivers: int) -> Tensor:
        return ones(len(link.band), *receivers, link.sender.streams) * (1 + 1j)

    at_targets = link.sensing.quantities(amplitudes(len(link.sensing))) if link.sensing else {}
    others: Quantities = {name: partial(ones, *link.surface_shape) for name in ASKABLE_BLOCKS}
    others |= {part: partial(link.number_of, part) for part in COUNTS}
    others["power_w"] = lambda: ones(link.num_users) * (link.max_power_w / link.num_users)
    others["rates"] = partial(ones, link.num_users)  # a receiver with many antennas would take gigabytes for its own
    result = result_of(link, Signals(amplitudes(*link.receiving_shape), at_targets), others, "reference")
    return PassResult(result.quantities, lacking=_LACKING)
