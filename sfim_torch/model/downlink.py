"""The paper's link as a module: a base station sends through its stack to users with one antenna each."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal

import numpy as np
from torch import Tensor, nn

from ..arguments import count_of, number_of
from ..drops.drops import Drops
from ..exceptions import require, require_type, warn
from ..operators.receiver import DirectReceiver
from ..physics.rates import dbm_to_watts, watts_to_dbm
from ..shortcuts import keeps, stock
from .band import Band, Subcarriers, regular_band
from .ends import PointUsers
from .impairments import Impairments, Perturbation
from .link import Link, Signals
from .part import Part
from .places import Holding, Place
from .prepared import PreparedDrops
from .sensing import GAIN, Sensing
from .space import Space
from .stack import Stack
from .transmitter import DigitalPrecoder, PowerAllocation, Transmitter
from .variables import Block, Variables

_TRANSMITTERS = {"power": PowerAllocation, "digital": DigitalPrecoder}


@stock
class Downlink(Part):
    """The rates of `users` users served through `stack`.

    `stack`, `sensing`, `power_dbm` and `noise_dbm` (or `max_power_w` and `noise_w`) may be assigned later.

    Args:
        users: defaults to the number of antennas.
        precoder: `power` (antenna k carries user k) or `digital` (a full matrix).
        subcarriers, bandwidth_mhz: that many tones, evenly spaced about the carrier. They share the power budget and
            the noise, and a user's rate is the mean over them.
        subcarrier_hz: any tones, in place of those two.
        sensing: targets, and the least gain toward them.
    """

    _FIXED = ("users", "precoder", "subcarriers", "bandwidth_mhz", "subcarrier_hz")
    users: int
    precoder: str
    subcarrier_hz: tuple[float, ...]  # the frequency of each tone; without subcarriers, the carrier's
    sensing: Sensing
    max_power_w: float
    noise_w: float
    _receiver = DirectReceiver()

    def __init__(
        self,
        stack: Stack,
        *,
        users: int | None = None,
        power_dbm: float = 25.0,
        noise_dbm: float = -104.0,
        precoder: Literal["power", "digital"] = "power",
        subcarriers: int = 1,
        bandwidth_mhz: float | None = None,
        subcarrier_hz: Sequence[float] | None = None,
        sensing: Sensing | None = None,
    ) -> None:
        super().__init__()
        require(precoder in list(_TRANSMITTERS), f"precoder must be power or digital, not {precoder!r}")
        self.stack = stack
        geometry = stack.geometry
        self._band: Band = regular_band(subcarriers, bandwidth_mhz, geometry)
        if bandwidth_mhz and subcarriers == 1:
            warn("link.bandwidth_mhz has no effect with one subcarrier; set link.subcarriers")
        if subcarrier_hz is not None:
            require(subcarriers == 1, "give either subcarriers and bandwidth_mhz, or subcarrier_hz")
            self._band = Subcarriers(subcarrier_hz, geometry.frequency_hz)
        self._fix(users=count_of("users", geometry.antennas if users is None else users), precoder=precoder)
        self._users = PointUsers(self.users)
        self._fix(subcarriers=len(self._band), bandwidth_mhz=bandwidth_mhz, subcarrier_hz=self._band.hz)
        self.power_dbm, self.noise_dbm, self.sensing = power_dbm, noise_dbm, sensing  # type: ignore[assignment]
        like, shape = next(iter(stack)).phase, (*self._band.axis, self.users, geometry.antennas)
        self.transmitter = _TRANSMITTERS[precoder](len(like), shape)
        weights = self.transmitter.weights
        if (weights.device, weights.dtype) != (like.device, like.dtype):  # `to` cannot run inside `torch.func`
            self.transmitter.to(like.device, like.dtype)

    def __setattr__(self, name: str, value: Any) -> None:
        """The settings that may be assigned are checked here, from `__init__` too."""
        if name == "stack":
            require_type("stack", value, Stack)
            if hasattr(self, "transmitter"):
                old, new = self.stack.geometry, value.geometry
                fits = new.antennas == old.antennas and new.frequency_hz == old.frequency_hz
                require(
                    fits, "another stack must have this one's carrier and number of antennas; build another Downlink"
                )
        elif name == "transmitter" and hasattr(self, "transmitter"):
            require_type("transmitter", value, Transmitter)
            fits = value.signed == self.transmitter.signed and value.shape == self.transmitter.shape
            require(fits, "another transmitter must be of this one's kind and shape; build another model")
        elif name == "sensing":
            value = Sensing() if value is None else value
            require_type("sensing", value, Sensing)
        elif name in ("power_dbm", "noise_dbm"):
            value = number_of(name, value)
            require(abs(value) <= 3000, f"{name}={value:g} is beyond any power. It is in dBm")
        elif name in ("max_power_w", "noise_w"):
            value = number_of(name, value)
            require(value > 0, f"{name} must be positive, not {value:g}")
        super().__setattr__(name, value)

    @property
    def power_dbm(self) -> float:
        return round(watts_to_dbm(self.max_power_w), 12)

    @power_dbm.setter
    def power_dbm(self, dbm: float) -> None:
        self.max_power_w = dbm_to_watts(dbm)

    @property
    def noise_dbm(self) -> float:
        return round(watts_to_dbm(self.noise_w), 12)

    @noise_dbm.setter
    def noise_dbm(self, dbm: float) -> None:
        self.noise_w = dbm_to_watts(dbm)

    def as_link(self) -> Link:
        return Link(
            sender=self.transmitter,
            base=self.stack,
            users=self._users,
            band=self._band,
            receiver=self._receiver,
            sensing=self.sensing,
            max_power_w=self.max_power_w,
            noise_w=self.noise_w,
        )

    def as_space(self) -> Space:
        return Space(self.as_link())

    def holding_receiver(self, receiver: DirectReceiver) -> Holding:
        """A context in which `forward` takes its rates from another receiver."""
        return Holding([Place(self, "_receiver")], [receiver])

    def forward(
        self, drops: Drops | PreparedDrops, error: Perturbation | None = None, *, variables: Variables | None = None
    ) -> Tensor:
        """[D, K] rates in bit/s/Hz: of the model's parameters, or of `variables` in their place.

        Either are held to ±max_offset and the power budget; the hardware's other limits are left to `project`.
        """
        with self._using(variables):
            link = self.as_link()
            if not keeps(self, "received", "prepare"):
                return link.receiver.rates(link.as_arriving(self.received(drops, error)))
            return link.receiver.rates(link.signals(drops, error).arriving, link.receiver_backend)

    def received(
        self, drops: Drops | PreparedDrops, error: Perturbation | None = None, *, variables: Variables | None = None
    ) -> Tensor:
        """[D, K, K] complex: the amplitude at user k of user i's stream, over that of the noise.

        With subcarriers it is [D, F, K, K], over the noise of one tone.
        """
        return self.as_link().as_received(self._signals(drops, error, variables).arriving)

    def target_gain_db(
        self, drops: Drops | PreparedDrops, error: Perturbation | None = None, *, variables: Variables | None = None
    ) -> Tensor:
        """[D, T]: the power toward each target of `sensing`, over the power budget."""
        self.sensing.require_targets(GAIN)
        return self._signals(drops, error, variables).quantities[GAIN]

    def quantity_names(self) -> tuple[str, ...]:
        """The methods, called as `received` is, that give what else this link measures."""
        return (GAIN,) if self.sensing else ()

    def _using(self, variables: Variables | None) -> AbstractContextManager[None]:
        if variables is None:
            return nullcontext()
        space = self.as_space()
        return space.holding(space.split(variables))

    def _signals(
        self, drops: Drops | PreparedDrops, error: Perturbation | None, variables: Variables | None
    ) -> Signals:
        with self._using(variables):
            if isinstance(drops, Drops) and not keeps(self, "prepare"):
                drops = self.prepare(drops)
            return self.as_link().signals(drops, error)

    def prepare(self, drops: Drops) -> PreparedDrops:
        """A copy of `drops` that is converted only once, for use in their place in a loop."""
        require_type("drops", drops, Drops)
        prepared: PreparedDrops = PreparedDrops(drops)
        self.as_link().channel(prepared)
        return prepared

    def draw_errors(self, errors: Impairments, random: np.random.Generator, count: int) -> Perturbation:
        return self.as_link().draw_errors(errors, random, count)

    def blocks(self) -> dict[Block, list[nn.Parameter]]:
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
        """`project` for the parameters, in place; call it after each optimizer step."""
        self.stack.project_(snap=snap)
        self.transmitter.project_()

    def extra_repr(self) -> str:
        text = f"users={self.users}, power_dbm={self.power_dbm:.4g}, noise_dbm={self.noise_dbm:.4g}"
        if self._band.axis:
            text += f", subcarriers={len(self._band)}"
        if self.sensing:
            text += f", targets={len(self.sensing)}"
        return text
