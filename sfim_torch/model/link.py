"""A link: a sender, two ends, the frequencies and a receiver. It carries the signals from the one to the other."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..arguments import require_precision
from ..drops.drops import Drops
from ..exceptions import require_type
from ..kernels.backends import Backend
from ..operators.cascade import Cascade
from ..operators.receiver import DirectReceiver
from ..physics.rates import SERVED_RATE
from ..shortcuts import is_stock
from .band import Band, BandChannel
from .ends import End, PointUsers
from .floors import Floor, RateFloor
from .impairments import Impairments, Perturbation
from .prepared import PreparedDrops
from .sensing import Sensing
from .stack import Stack
from .transmitter import Transmitter


class Signals(NamedTuple):
    """What one pass yields.

    Attributes:
        arriving: [D, F, K, A, S] at the users' antennas, as a receiver takes it.
        quantities: whatever else the link measures, by the names under which an objective asks for it.
    """

    arriving: Tensor
    quantities: dict[str, Tensor]


class Link(NamedTuple):
    """The parts of a model such as `Downlink`, as they are at this moment. The model keeps them, and this joins them.

    Attributes:
        sender: gives the excitation of the sending end.
        base, users: the two ends.
        sensing: further receivers beside the users, which may be none.
    """

    sender: Transmitter
    base: Stack
    users: PointUsers
    band: Band
    receiver: DirectReceiver
    sensing: Sensing
    max_power_w: float
    noise_w: float

    @property
    def ends(self) -> tuple[End, End]:
        return self.base, self.users

    @property
    def stacks(self) -> list[Stack]:
        """The ends that have layers, in the order in which the variables list those."""
        return [end for end in self.ends if isinstance(end, Stack)]

    @property
    def like(self) -> Tensor:
        """A tensor with the device and the precision of the variables in hand."""
        return self.sender.weights

    @property
    def receivers(self) -> int:
        """At how many places the signals are computed."""
        return self.users.count + len(self.sensing)

    @property
    def receiver_backend(self) -> Backend:
        """A kernel for the rates has no second derivatives, so it must not follow a user's own stack, which may."""
        return self.base.backend if is_stock(self.base) else "reference"

    @property
    def frequencies_hz(self) -> tuple[float, ...]:
        return self.band.hz

    def excitations(self) -> Tensor:
        """[D, F, S, M]: each stream on each antenna of the sending end, at each frequency."""
        return self.band.with_axis(self.sender())

    def power_w(self, weights: Tensor) -> Tensor:
        """[D, K]: what these `weights` of the sender spend on each user."""
        return self.max_power_w * self.sender.shares(weights)

    def floors(self, min_rate: float = 0.0) -> list[Floor]:
        """The link's own floors, after the one on the rates if there is a `min_rate`."""
        on_rates: list[Floor] = [RateFloor([min_rate])] if min_rate else []
        return on_rates + self.sensing.floors()

    def check_drops(self, drops: Drops) -> None:
        """Refuse now what a later batch of `drops` would be refused for."""
        for part in (*self.ends, self.band):
            part.check_drops(drops)

    def remark_on(self, drops: Drops) -> None:
        """Note what is allowed, but probably not meant."""
        for end in self.ends:
            end.remark_on(drops)
        self.sensing.remark()
        self.band.remark_on(self.passes())

    def passes(self) -> int:
        """How many times `signals` calls the base station's stack."""
        return self.band.passes(self.base, self.users.count, self.like.dtype)

    def draw_errors(self, errors: Impairments, random: np.random.Generator, count: int) -> Perturbation:
        require_precision(self.like.dtype)
        return errors.draw(random, count, self.base.geometry, self.users.count, self.like, self.base.radiators)

    @property
    def scale(self) -> float:
        """The factor on the channels that makes the noise on one frequency 1, and the power budget too."""
        return math.sqrt(self.max_power_w / self.noise_w * len(self.band))

    def _converted(self, drops: Drops) -> BandChannel:
        self.users.check_drops(drops)
        channel = self.base.channel(drops, self.like, self.scale)
        if self.sensing:
            channel = channel.with_receivers(self.sensing.stored_directions())
        return self.band.converted(channel, drops)

    def channel(self, drops: Drops | PreparedDrops) -> BandChannel:
        require_type("drops", drops, Drops, PreparedDrops)
        if isinstance(drops, Drops):
            return self._converted(drops)
        like, base = self.like, self.base
        powers, place = (self.max_power_w, self.noise_w), (like.device, like.dtype)
        settings = (base.channel_settings(), self.users, self.band, self.sensing, powers, place)
        drops.scale = self.scale
        return drops.converted(self._converted, [base.geometry.atom_xz], settings)

    def signals(self, drops: Drops | PreparedDrops, error: Perturbation | None = None) -> Signals:
        return self.signals_from(self.band.transfer(self.base, self.channel(drops), self.sender(), error))

    def signals_from(self, arriving: Tensor) -> Signals:
        """From the amplitudes [D, F, `receivers`, S]."""
        quantities = {}
        if self.sensing:
            arriving, at_targets = arriving.split([self.users.count, len(self.sensing)], 2)
            quantities = self.sensing.quantities(at_targets)
        return Signals(self.users.at_antennas(arriving), quantities)

    def as_received(self, arriving: Tensor) -> Tensor:
        """`Signals.arriving` as users see it, without the axes that their link does not have."""
        return self.band.as_users_see(arriving.flatten(2, 3))

    def as_arriving(self, received: Tensor) -> Tensor:
        """The inverse of `as_received`."""
        return self.users.at_antennas(self.band.with_axis(received))

    def excitation_from(self, other: "Link", power: Tensor) -> Tensor:
        """The block `power` of the link `other`, as one of this link."""
        return self.band.excitation_from(power, other.band.hz)

    def as_cascade(self, drops: PreparedDrops) -> Cascade | None:
        """The amplitudes for `signals_from` as one CPU kernel; None unless that is known to do the same."""
        if self.band.axis or type(self.base) is not Stack or not is_stock(self.sender, self.base):
            return None
        return self.base.as_cascade(self.channel(drops).channel, self.sender().detach().clone())

    def power_flow(self, received: Tensor) -> dict[str, Tensor]:
        """Where the power goes; see `Evaluation`. `received` tells which streams are in use."""
        served = self.receiver.rates_by_frequency(self.as_arriving(received)) > SERVED_RATE
        return self.band.power_flow(self.base, self.sender(), served)
