"""What one pass through a model yields: all that objectives and solvers may know of it."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import cache, partial

import torch
from torch import Tensor

from ..kernels.backends import Backend
from ..operators.receiver import Receiver
from ..shortcuts import has_global_hooks, has_own_hooks, keeps
from .impairments import Perturbation
from .link import Link, Signals
from .module import LinkModule
from .prepared import PreparedDrops
from .sensing import GAIN, TARGETS

# What an objective may ask for beside the rates, and what a link needs in order to give it.
QUANTITIES = {"received": "any link", "power_w": "any link", GAIN: TARGETS}


class Reception:
    """The outcome of one set of variables on D drops. Read what you need of it before the variables change.

    Attributes:
        received, power_w and the other `QUANTITIES`: as `Objective` describes them; None for one that the link lacks.
    """

    def __init__(
        self, receiver: Receiver, rates: Callable[[Receiver], Tensor], quantities: Mapping[str, Callable[[], Tensor]]
    ) -> None:
        """`rates` gives those of the true `receiver` or an eased one, and each of `quantities` the one of its name."""
        self._receiver = receiver
        self._rates_from = rates
        self._quantities = quantities
        self._true_rates: Tensor | None = None
        self._differentiable = torch.is_grad_enabled()

    def __getattr__(self, name: str) -> Tensor:
        if name not in QUANTITIES:
            raise AttributeError(f"a Reception has no {name}")
        return self._quantities[name]() if name in self._quantities else None  # type: ignore[return-value]

    def rates(self, *, easing_db: float | None = None, backoff_db: float = 0.0) -> Tensor:
        """[D, K] bit/s/Hz. The two arguments give an easier landscape to climb, and no longer the true rates.

        Args:
            easing_db: discount a user's interference by as much as its signal exceeds this SNR. Nulls that
                must be deep make narrow valleys. The discount widens them as a lower SNR would, yet keeps
                the true worth of serving one more user.
            backoff_db: add this much noise.
        """
        if easing_db is not None or backoff_db:
            return self.eased_rates(*easing_factors(easing_db, backoff_db))
        if self._true_rates is not None:
            return self._true_rates
        rates = self._rates_from(self._receiver)
        if torch.is_grad_enabled() or not self._differentiable:  # or a later call would get them without a gradient
            self._true_rates = rates
        return rates

    def eased_rates(self, noise: float | Tensor, easing: float | Tensor) -> Tensor:
        """`rates` for these `easing_factors`, which may be on the device."""
        return self._rates_from(self._receiver.eased(noise, easing))


def easing_factors(easing_db: float | None, backoff_db: float) -> tuple[float, float]:
    """The `noise` and `easing` of a `Receiver`, for the arguments of `Reception.rates`."""
    easing = 0.0 if easing_db is None else 10 ** (-easing_db / 10)
    return 10 ** (backoff_db / 10), easing


def reception_of(link: Link, signals: Signals, power_w: Callable[[], Tensor], backend: Backend) -> Reception:
    quantities: dict[str, Callable[[], Tensor]] = {
        "power_w": power_w,
        "received": partial(link.as_received, signals.arriving),
    }
    for name in signals.quantities:
        quantities[name] = partial(signals.quantities.__getitem__, name)
    return Reception(link.receiver, lambda receiver: receiver.rates(signals.arriving, backend), quantities)


def observe(
    model: LinkModule, drops: PreparedDrops, error: Perturbation | None, holding: AbstractContextManager[None]
) -> Reception:
    """One pass through `model`, with the variables that `holding` puts in it."""
    with holding:
        link = model.as_link()
        power_w = partial(link.power_w, link.sender.weights)
        methods = ("received", *model.quantity_names())
        if keeps(model, "__call__", "forward", *methods) and not (has_own_hooks(model) or has_global_hooks()):
            return reception_of(link, link.signals(drops, error), power_w, link.receiver_backend)
        link.channels(drops)  # for code that hands them to the stack itself
    return _by_calling(model, (drops,) if error is None else (drops, error), holding, methods, power_w)


def _by_calling(
    model: LinkModule,
    arguments: tuple[object, ...],
    holding: AbstractContextManager[None],
    methods: tuple[str, ...],
    power_w: Callable[[], Tensor],
) -> Reception:
    """The long way, for a model with a user's own code: everything comes from the method that gives it."""
    differentiable = torch.is_grad_enabled()
    true_receiver = model.as_link().receiver

    def called(method: Callable[..., Tensor]) -> Tensor:
        with holding, torch.set_grad_enabled(differentiable):
            return method(*arguments)

    def rates_from(receiver: Receiver) -> Tensor:
        if receiver is true_receiver:
            return true_rates
        with model.holding_receiver(receiver):
            return called(model)

    true_rates = called(model)
    own = {name: cache(partial(called, getattr(model, name))) for name in methods}
    return Reception(true_receiver, rates_from, {"power_w": power_w, **own})


def example_reception(model: LinkModule) -> Reception:
    """Made-up values in the shapes of `observe`, to try an objective on. It has more drops than users."""
    link = model.as_link()
    users = link.users.count
    like = link.like
    drops = users + 1
    power_w = like.new_full((drops, users), link.max_power_w / users, requires_grad=True)
    return reception_of(link, link.example_signals(drops), lambda: power_w, "reference")
