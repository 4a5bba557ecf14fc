"""What the solvers ask of a model: its variables, and the named quantities of one pass through it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .drops.drops import Drops
from .drops.prepared import PreparedDrops
from .exceptions import SfimError, require, require_type
from .floors import Floor, RateFloor
from .variables.part import Part
from .variables.space import Space, VariablePart
from .variables.view import Variables

Held = AbstractContextManager[None]  # a context in which some variables stand in for a model's parameters
Quantities = dict[str, Callable[[], Tensor]]  # by name; each is computed only if it is read

ASKABLE_BLOCKS = ("offsets", "phases")  # an objective may ask for these variables as for any quantity
COUNTS = ("rf_chains", "atoms", "actuators")  # of a link's parts: quantities that no variable changes


class PassResult:
    """The quantities that one set of variables gives on D drops, as in `result["rates"]` or `result.power_w`.

    Read what you need of it before the variables change.

    Args:
        eased_rates: gives the rates for the two `easing_factors`. Without it, easing has no effect.
        lacking: the quantities that a model like this one can give, each with what it would need for that.
    """

    def __init__(
        self,
        quantities: Quantities,
        eased_rates: Callable[[Any, Any], Tensor] | None = None,
        lacking: Mapping[str, str] | None = None,
    ) -> None:
        self.quantities = quantities
        self.lacking = lacking or {}
        self.eased_rates = eased_rates or (lambda noise, easing: self.rates())
        self._true_rates: Tensor | None = None
        self._differentiable = torch.is_grad_enabled()

    def __getitem__(self, name: str) -> Tensor:
        if name in self.quantities:
            return self.rates() if name == "rates" else self.quantities[name]()
        if name in self.lacking:
            raise SfimError(f"the objective asks for {name}, which needs {self.lacking[name]}")
        known = ", ".join([*self.quantities, *self.lacking])
        raise SfimError(f"the objective's argument {name} has no value; it may ask for {known}")

    def __getattr__(self, name: str) -> Any:
        """A quantity; None for one that is `lacking`."""
        if name in vars(self).get("quantities", ()):
            return self[name]
        if name in vars(self).get("lacking", ()):
            return None
        raise AttributeError(f"this pass has no quantity {name}")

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
        rates = self.quantities["rates"]() if "rates" in self.quantities else self["rates"]
        if torch.is_grad_enabled() or not self._differentiable:  # or a later call would get them without a gradient
            self._true_rates = rates
        return rates


def easing_factors(easing_db: float | None, backoff_db: float) -> tuple[float, float]:
    """The `noise` and `easing` of a `Receiver`, for the arguments of `PassResult.rates`."""
    easing = 0.0 if easing_db is None else 10 ** (-easing_db / 10)
    return 10 ** (backoff_db / 10), easing


class SolverHints(NamedTuple):
    """What a model tells the solvers, so that they suit their work to it.

    Attributes:
        backend: for the optimizers' updates.
        is_costly: whether a pass solves a dense system, and so costs far more than one that only hops.
        facing_layers: how many layers a signal passes if both ends have some, and otherwise 0.
        has_small_precoder: whether a few bare antennas send through a digital precoder, to one antenna for each stream.
        is_unknown: whether it is a user's own, so that nobody knows how long a climb it needs.
    """

    backend: Any = "auto"
    is_costly: bool = False
    facing_layers: int = 0
    has_small_precoder: bool = False
    is_unknown: bool = False


class Model(Part):
    """A module that the solvers can work on. By default its `forward` gives the quantities, as a dict of [D, ...]."""

    KNOWN_AS = "a Downlink or an Uplink"

    @property
    def module(self) -> nn.Module:
        """What its user built, and what a run's callbacks and checkpoints get."""
        return self

    def variable_parts(self) -> Sequence[VariablePart]:
        """The parts that register variables."""
        return [module for module in self.modules() if isinstance(module, VariablePart)]

    def as_space(self) -> Space:
        return Space(self.variable_parts())

    def run_pass(self, drops: PreparedDrops, error: Any, held: Held) -> PassResult:
        """One pass with the `held` variables, under a draw of the errors if there is one."""
        with held:
            values = self(drops)
        return PassResult({name: partial(values.get, name) for name in values} | self.variable_quantities(held))

    def variable_quantities(self, held: Held) -> Quantities:
        """The `held` variables that an objective may ask for, in the shapes of `Variables`."""
        return {name: partial(self._held_view, held, name) for name in ASKABLE_BLOCKS}

    def _held_view(self, held: Held, name: str) -> Tensor:
        with held:
            space = self.as_space()
            return getattr(space.join(space.parameters()), name)

    def made_up_pass(self) -> PassResult | None:
        """Made-up values in the shapes of `run_pass`, to try an objective on before any work; None if unknown."""
        return None

    def check_arguments(self, first: str, others: Sequence[str]) -> None:
        """Refuse the names of an objective's arguments. By default the first may have any name, and gets the rates."""
        require("rates" not in others, f"an objective takes the rates first, as in f(rates, {first})")

    def check_errors(self, errors: Any) -> None:
        """Refuse `Impairments` under which it cannot be optimized, and whatever else a job's result could not hold."""

    def check_drops(self, drops: Drops) -> None:
        """Refuse, before any work, drops that it cannot serve."""

    def remark_on(self, drops: Drops) -> None:
        """Note what is allowed, but probably not meant."""

    def cost(self, drops: Drops) -> Any:
        """It says how many drops are solved at once, with the methods `solved_at_once` and `fitting_on_gpu`."""
        raise NotImplementedError

    def random_start(self, randoms: Iterable[np.random.Generator], indices: Sequence[int]) -> Variables:
        """A row from each generator, for the drops that have these `indices` in the run."""
        return self.as_space().random_start(randoms)

    def all_floors(self, min_rate: float) -> list[Floor]:
        """The one on the rates if there is a `min_rate`, and then the model's own."""
        return [RateFloor([min_rate])] if min_rate else []

    def solver_hints(self) -> SolverHints:
        return SolverHints()

    def prepare(self, drops: Drops) -> PreparedDrops:
        """A copy of `drops` that is converted only once, for use in their place in a loop."""
        require_type("drops", drops, Drops)
        return PreparedDrops(drops)

    def blocks(self) -> dict[str, list[nn.Parameter]]:
        """The parameters of each block that has any."""
        return self.as_space().parameters()

    def variables(self) -> Variables:
        """A copy of the values that the forward pass uses."""
        return self.as_space().variables()

    def assign(self, variables: Variables) -> None:
        """Copy `variables` into the parameters, for any number of drops.

        The parameter objects stay, so optimizers keep them. One with state for another number of drops must be rebuilt.
        """
        self.as_space().assign(variables)

    def project(self, variables: Variables, *, snap: bool = False) -> Variables:
        """`variables` moved inside every constraint, differentiably; with `snap`, also onto discrete values."""
        return self.as_space().project(variables, snap=snap)

    def project_(self, *, snap: bool = False) -> None:
        """`project` for the parameters, in place and with the same `snap`; call it after each optimizer step."""
        for part in self.variable_parts():
            part.project_(snap=snap)
