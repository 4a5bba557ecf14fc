"""A link: a sender, two ends, the frequencies and a receiver. It carries the signals from the one to the other."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..arguments import require_precision
from ..drops.drops import Drops
from ..exceptions import require, require_type, warn
from ..kernels.backends import Backend
from ..operators.cascade import Cascade
from ..operators.receiver import DigitalReceiver, Receiver
from ..physics.cell import Cell
from ..shortcuts import is_stock
from .band import Band
from .directions import Direction
from .floors import Floor, RateFloor
from .impairments import Impairments, Perturbation
from .prepared import PreparedDrops
from .sensing import Sensing
from .stack import Stack
from .transmitter import Transmitter
from .users import Channels, PointUsers


class Signals(NamedTuple):
    """What one pass yields.

    Attributes:
        arriving: [D, F, G, A, K·S] at the receiving antennas, as a `Receiver` takes it.
        quantities: whatever else the link measures, by the names under which an objective asks for it.
    """

    arriving: Tensor
    quantities: dict[str, Tensor]


class Link(NamedTuple):
    """The parts of a model, as they are at this moment. The model keeps them, and this joins them.

    Attributes:
        direction: which end sends.
        sender: gives the excitation of that end.
        base, users: the two ends.
        sensing: further receivers beside the users, which may be none.
        max_power_w: the budget of each sender.
    """

    direction: Direction
    sender: Transmitter
    base: Stack
    users: PointUsers
    band: Band
    receiver: Receiver
    sensing: Sensing
    max_power_w: float
    noise_w: float

    @property
    def stacks(self) -> tuple[Stack, ...]:
        """The base station's end and then each user's, in the order in which the variables list their surfaces."""
        return self.base, *self.users.stacks

    @property
    def cells(self) -> list[Cell]:
        """Of the layers that have one."""
        return [layer.cell for stack in self.stacks for layer in stack if layer.cell]

    @property
    def surface_shape(self) -> tuple[int, int]:
        """(L, N) of the variables."""
        sizes = [surface.size for stack in self.stacks for surface in stack.surfaces]
        return len(sizes), max(sizes)

    @property
    def like(self) -> Tensor:
        """A tensor with the device and the precision of the variables in hand."""
        return self.sender.weights

    @property
    def receiver_backend(self) -> Backend:
        """A kernel for the rates has no second derivatives, so it must not follow a user's own stack, which may."""
        return self.base.backend if is_stock(*self.stacks) else "reference"

    @property
    def frequencies_hz(self) -> tuple[float, ...]:
        return self.band.hz

    def power_w(self, weights: Tensor) -> Tensor:
        """[D, K]: what these `weights` of the sender spend on each user."""
        return self.max_power_w * self.sender.shares(weights)

    def floors(self, min_rate: float = 0.0) -> list[Floor]:
        """The link's own floors, after the one on the rates if there is a `min_rate`."""
        on_rates: list[Floor] = [RateFloor([min_rate], self.sender.streams // self.users.count)] if min_rate else []
        return on_rates + self.sensing.floors()

    def check_parts(self) -> None:
        """Refuse parts that have no meaning together. A user may have assigned one since the last pass."""
        self.direction.check(self.base, self.users, self.sensing)
        for stack in self.users.stacks:
            require(
                not (self.base.near_field or stack.near_field),
                "physics.near_field needs users with one antenna and no layers: a spherical wave between two "
                "surfaces is not the product of their responses",
            )

    def check_drops(self, drops: Drops) -> None:
        """Refuse now what a later batch of `drops` would be refused for."""
        self.check_parts()
        self.users.check_drops(drops)
        self.base.check_drops(self.users.seen_from_base(drops))
        self.band.check(drops, self.cells)

    def remark_on(self, drops: Drops) -> None:
        """Note what is allowed, but probably not meant."""
        self.base.remark_on(drops)
        self.users.remark_on(drops)
        self.sensing.remark()
        self.band.remark_on(self.passes(self.base), self.cells)

    def remark_on_errors(self, errors: Impairments) -> None:
        if errors.channel_nmse and isinstance(self.receiver, DigitalReceiver):
            warn(
                "a digital receiver is taken to know the channel with its error, so errors.channel_nmse misleads only "
                "the phases, offsets and precoder. The error also adds power to the channel, and may raise the rates"
            )

    def excitations_of(self, stack: Stack) -> int:
        """How many fields pass through one of the `stacks`: its streams if it sends, and otherwise its antennas."""
        if (stack is self.base) != self.direction.base_sends:
            return stack.geometry.antennas
        return self.sender.streams if stack is self.base else self.sender.streams // self.users.count

    def passes(self, stack: Stack) -> int:
        """At how many frequencies `signals` computes one of the `stacks`."""
        return self.band.passes(stack, self.excitations_of(stack), self.like.dtype)

    def draw_errors(self, errors: Impairments, random: np.random.Generator, count: int) -> Perturbation:
        require_precision(self.like.dtype)
        return errors.draw(random, count, self.surface_shape, self.users.error_shape(self.base), self.like)

    @property
    def scale(self) -> float:
        """The factor on the channels that makes the noise on one frequency 1, and a power budget too."""
        return math.sqrt(self.max_power_w / self.noise_w * len(self.band))

    def _converted(self, drops: Drops) -> Channels:
        self.users.check_fields(drops)
        seen = self.users.seen_from_base(drops)
        channel = self.base.channel(seen, self.like, self.scale)
        if self.sensing:
            channel = channel.with_receivers(self.sensing.stored_directions())
        return Channels(self.band.converted(channel, seen), self.users.own_channels(drops, self.like, self.band))

    def channels(self, drops: Drops | PreparedDrops) -> Channels:
        require_type("drops", drops, Drops, PreparedDrops)
        if isinstance(drops, Drops):
            return self._converted(drops)
        like = self.like
        stacks = self.stacks
        powers = (self.max_power_w, self.noise_w)
        place = (like.device, like.dtype)
        ends = [stack.channel_settings() for stack in stacks]
        settings = (ends, self.users.count, self.band, self.sensing, powers, place)
        drops.scale = self.scale
        return drops.converted(self._converted, [stack.geometry.outer_xz for stack in stacks], settings)

    def signals(self, drops: Drops | PreparedDrops, error: Perturbation | None = None) -> Signals:
        self.check_parts()
        channels = self.channels(drops)
        sent = self.sender()
        if error is not None:
            channels, error = self.users.perturbed(channels, error, self.base)
        from_base = (
            sent if self.direction.base_sends else self.band.each_antenna(self.base.geometry.antennas, self.like)
        )
        of_base, quantities = self._without_targets(self.band.transfer(self.base, channels.base, from_base, error))
        if self.direction.base_sends and not self.users.stacks:  # the base station's field is all there is to it
            return Signals(of_base.unsqueeze(3), quantities)
        from_users = None if self.direction.base_sends else sent
        error = error and error.from_surface(len(self.base.surfaces))
        between = self.users.joined(of_base, channels, self.band, from_users, error, self.receiver_backend)
        return Signals(self.direction.arriving(between), quantities)

    def _without_targets(self, of_base: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """The base station's field [D, F, receivers, B] less the targets, and what they measure."""
        if not self.sensing:
            return of_base, {}
        at_users, at_targets = of_base.split([of_base.shape[2] - len(self.sensing), len(self.sensing)], 2)
        return at_users, self.sensing.quantities(at_targets)

    def as_received(self, arriving: Tensor) -> Tensor:
        """`Signals.arriving` as users see it, without the axes that their link does not have."""
        return self.band.as_users_see(arriving.flatten(2, 3))

    def as_arriving(self, received: Tensor) -> Tensor:
        """The inverse of `as_received`."""
        return self.band.with_axis(received).unflatten(2, (self.direction.groups(self.users), -1))

    def example_signals(self, drops: int) -> Signals:
        """Made-up values in the shapes of `signals`."""
        antennas = self.users.antennas if self.direction.base_sends else self.base.geometry.antennas

        def made_up(*receivers: int) -> Tensor:
            return self.like.new_ones(drops, len(self.band), *receivers, self.sender.streams, requires_grad=True) * (
                1 + 1j
            )

        quantities = self.sensing.quantities(made_up(len(self.sensing))) if self.sensing else {}
        return Signals(made_up(self.direction.groups(self.users), antennas), quantities)

    def excitation_from(self, other: "Link", power: Tensor) -> Tensor:
        """The block `power` of the link `other`, as one of this link."""
        return self.band.excitation_from(power, other.band.hz, self.sender)

    def is_repeatable(self) -> bool:
        """Whether every pass is known to queue the same work on a GPU, so that a CUDA graph may repeat it."""
        return is_stock(self.sender) and not self.sensing and all(stack.is_repeatable() for stack in self.stacks)

    def is_matrix(self) -> bool:
        """Whether it is known to be one matrix from the base station's antennas to users who are points."""
        one_hop = self.direction.base_sends and not self.users.stacks and len(self.band) == 1
        return one_hop and is_stock(self.sender) and self.base.is_linear()

    def matrix(self, drops: PreparedDrops) -> Tensor:
        """[D, receivers, M]: that matrix, in which the users are followed by any targets."""
        each_antenna = self.band.each_antenna(self.base.geometry.antennas, self.like)
        return self.band.transfer(self.base, self.channels(drops).base, each_antenna, None).squeeze(1)

    def as_cascade(self, drops: PreparedDrops) -> Cascade | None:
        """The amplitudes for `signals_from` as one CPU kernel; None unless that is known to do the same."""
        if self.users.stacks or not self.direction.base_sends or not is_stock(self.sender):
            return None
        return self.band.as_cascade(self.base, self.channels(drops).base, self.sender().detach())

    def signals_from(self, amplitudes: Tensor) -> Signals:
        """`signals`, from the `amplitudes` [D, F, receivers, K] that `as_cascade` or `matrix` lead to."""
        at_users, quantities = self._without_targets(amplitudes)
        return Signals(at_users.unsqueeze(3), quantities)
