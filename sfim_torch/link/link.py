"""A link: a sender, two ends, the frequencies and a receiver. It carries the signals from the one to the other."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..arguments import require_precision
from ..drops.drops import Drops
from ..drops.prepared import PreparedDrops
from ..exceptions import SfimError, about, require, require_type, warn
from ..fast.rules import changes_wave, receiver_backend
from ..floors import Floor, RateFloor
from ..operators.channel import over_paths
from ..operators.receiver import DigitalReceiver, Receiver
from ..physics.cell import Cell
from ..stack.impairments import Impairments, Perturbation
from ..stack.stack import Stack
from .band import Band
from .sensing import Sensing
from .transmitter import Transmitter
from .users import USERS_END, Channels, check_arrivals, responses_of, seen_from_base, seen_from_user, with_channel_error


class Signals(NamedTuple):
    """What reaches the far end.

    Attributes:
        arriving: [D, F, groups, antennas in a group, streams] at the receiving antennas, as a `Receiver` takes it.
            In the paper's link it is [D, 1, K, 1, K].
        quantities: whatever else the link measures, by the names under which an objective asks for it.
    """

    arriving: Tensor
    quantities: dict[str, Tensor]


def _check_receiving(stack: Stack, whose: str) -> None:
    """A receiving stack is computed as if it sent. That is right only if it is linear and reciprocal."""
    if any(layer.conserve_energy for layer in stack):
        raise SfimError(
            f"physics.conserve_energy has no meaning on a receiving stack, such as {whose}: the cap depends on "
            "the field that is sent, and so is not reciprocal. physics.model=coupled is passive at both ends"
        )
    if changes_wave(stack):
        warn(
            f"a receiving stack, such as {whose}, is computed by reciprocity: your hook or subclass sees a wave of "
            "unit power that leaves each antenna, never the one that arrives. The rates are right only if your code "
            "is linear in the field"
        )


class Link(NamedTuple):
    """The parts of a model, as they are at this moment. The model keeps them, and this joins them.

    Attributes:
        base_sends: true in the downlink. By reciprocity, the channel is the same both ways.
        sender: gives the excitation of the end that sends.
        base: the base station's end.
        user_stacks: each user's end; none if the users are points, with one isotropic antenna each.
        sensing: further receivers beside the users, which may be none.
        max_power_w: the budget of each sender.
    """

    base_sends: bool
    sender: Transmitter
    base: Stack
    num_users: int
    user_stacks: tuple[Stack, ...]
    band: Band
    receiver: Receiver
    sensing: Sensing
    max_power_w: float
    noise_w: float

    def signals(self, drops: Drops | PreparedDrops, error: Perturbation | None = None) -> Signals:
        """One pass: the sender's streams through both ends and the channel between them."""
        self.check_parts()
        channels = self.channels(drops)
        sent = self.sender()
        if self.base_sends and not self.user_stacks:  # the paper's link: the base station's field is all there is
            return self.signals_from(self.band.transfer(self.base, channels.base, sent, error))

        # Otherwise each end's response is computed on its own, and the two are multiplied; see users.py.
        if self.user_stacks and error is not None and error.channel is not None:
            channels = with_channel_error(channels, error.channel, self.base, self.user_stacks[0])
            error = error._replace(channel=None)
        excitation = sent if self.base_sends else self.band.each_antenna(self.base.geometry.antennas, self.like)
        signals = self.signals_from(self.band.transfer(self.base, channels.base, excitation, error))
        of_base = signals.arriving.squeeze(3).unflatten(2, (self.num_users, -1))
        of_users = self._users_response(channels, sent, error)
        between = over_paths(of_users, of_base, receiver_backend(self))  # [D, F, K, the user's side, the base's]
        return signals._replace(arriving=between if self.base_sends else between.flatten(2, 3).mT.unsqueeze(2))

    def signals_from(self, amplitudes: Tensor) -> Signals:
        """For users who are points, from the base station's field [D, F, users and then targets, streams]."""
        if not (targets := len(self.sensing)):
            return Signals(amplitudes.unsqueeze(3), {})
        at_users, at_targets = amplitudes.split([amplitudes.shape[2] - targets, targets], 2)
        return Signals(at_users.unsqueeze(3), self.sensing.quantities(at_targets))

    def _users_response(self, channels: Channels, sent: Tensor, error: Perturbation | None) -> Tensor:
        """As `responses_of`: to what the users have `sent`, or in the downlink to a unit stream from each antenna."""
        if not self.user_stacks:
            return self.band.with_axis(sent).unsqueeze(3)
        excitations: Sequence[Tensor]
        if self.base_sends:
            excitations = [self.band.each_antenna(self.user_antennas, self.like)] * self.num_users
        else:
            excitations = sent.chunk(self.num_users, -2)
        if error is not None:
            error = error.from_surface(len(self.base.surfaces))
        return responses_of(self.user_stacks, channels, self.band, excitations, error)

    def channels(self, drops: Drops | PreparedDrops) -> Channels:
        """`drops` in the form that each end takes, in units of the noise."""
        if isinstance(drops, Drops):
            return self._converted(drops)
        require_type("drops", drops, Drops, PreparedDrops)
        ends = [stack.channel_settings() for stack in self.stacks]
        powers = (self.max_power_w, self.noise_w)
        settings = (ends, self.num_users, self.band, self.sensing, powers, self.like.device, self.like.dtype)
        drops.scale = self.scale
        return drops.converted(self._converted, [stack.geometry.outer_xz for stack in self.stacks], settings)

    def _converted(self, drops: Drops) -> Channels:
        seen = self._seen_from_base(drops)
        channel = self.base.channel(seen, self.like, self.scale)
        if self.sensing:
            channel = channel.with_receivers(self.sensing.stored_directions())
        at_base = self.band.converted(channel, seen)
        at_users = []
        for user, stack in enumerate(self.user_stacks):
            seen = seen_from_user(drops, user)
            at_users.append(self.band.converted(stack.channel(seen, self.like), seen))
        return Channels(at_base, tuple(at_users))

    def _seen_from_base(self, drops: Drops) -> Drops:
        """`drops` with a receiver wherever the base station's field is needed. Refuses those for other users."""
        if drops.users != self.num_users:
            raise SfimError(f"the drops have {drops.users} users; the link has {self.num_users}")
        if self.user_stacks:
            check_arrivals(drops, self.user_stacks[0])
            return seen_from_base(drops)
        if drops.channel is not None and drops.channel.ndim == 4 and (elements := drops.channel.shape[2]) != 1:
            raise SfimError(f"channel is for users with {elements} elements, and these have one antenna; see user.*")
        return drops

    @property
    def scale(self) -> float:
        """The factor on the channels that makes the noise on one frequency 1, and a power budget too."""
        return math.sqrt(self.max_power_w / self.noise_w * len(self.band.hz))

    @property
    def stacks(self) -> tuple[Stack, ...]:
        """The base station's end and then each user's, in the order in which the variables list their surfaces."""
        return self.base, *self.user_stacks

    @property
    def user_antennas(self) -> int:
        return self.user_stacks[0].geometry.antennas if self.user_stacks else 1

    @property
    def receiving_shape(self) -> tuple[int, int]:
        """In `Signals.arriving`: the groups that receive on their own, and the antennas in each."""
        return (self.num_users, self.user_antennas) if self.base_sends else (1, self.base.geometry.antennas)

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

    def sends(self, stack: Stack) -> bool:
        """Whether one of the `stacks` is at the end that sends."""
        return self.base_sends if stack is self.base else not self.base_sends

    def excitations_of(self, stack: Stack) -> int:
        """How many fields pass through one of the `stacks`: its streams if it sends, and otherwise its antennas."""
        return self.sender.streams // self.sender.senders if self.sends(stack) else stack.geometry.antennas

    def passes(self, stack: Stack) -> int:
        """At how many frequencies `signals` computes one of the `stacks`."""
        return self.band.passes(stack, self.excitations_of(stack), self.like.dtype)

    def power_w(self, weights: Tensor) -> Tensor:
        """[D, K]: what these `weights` of the sender spend on each user."""
        return self.max_power_w * self.sender.shares(weights)

    def number_of(self, part: str) -> Tensor:
        """One of the `COUNTS`, at all ends. Users who are points have no parts."""
        surfaces = [surface for stack in self.stacks for surface in stack.surfaces]
        counts = {
            "rf_chains": sum(stack.geometry.antennas for stack in self.stacks),
            "atoms": sum(layer.size for stack in self.stacks for layer in stack),
            "actuators": sum({"rigid": 0, "shift": 1, "morph": each.size}[each.motion] for each in surfaces),
        }
        return self.like.new_full((), counts[part])

    def floors(self, min_rate: float = 0.0) -> list[Floor]:
        """The link's own floors, after the one on the rates if there is a `min_rate`."""
        on_rates: list[Floor] = [RateFloor([min_rate], self.sender.streams // self.num_users)] if min_rate else []
        return on_rates + self.sensing.floors()

    def check_parts(self) -> None:
        """Refuse parts that have no meaning together. A user may have assigned one since the last pass."""
        if not self.base_sends:
            reason = "where the base station sends nothing to a target"
            require(not self.sensing, f"sensing.* has no meaning in the uplink, {reason}")
            _check_receiving(self.base, "the base station's in the uplink")
        for stack in self.user_stacks:
            if self.base_sends:
                _check_receiving(stack, "a user's in the downlink")
            require(
                not (self.base.near_field or stack.near_field),
                "physics.near_field needs users with one antenna and no layers: a spherical wave between two "
                "surfaces is not the product of their responses",
            )

    def check_drops(self, drops: Drops) -> None:
        """Refuse now what a later batch of `drops` would be refused for."""
        self.check_parts()
        seen = self._seen_from_base(drops)
        with about(USERS_END):
            for user, stack in enumerate(self.user_stacks):
                stack.check_drops(seen_from_user(drops[0], user))
        self.base.check_drops(seen)
        self.band.check(drops, self.cells)

    def remark_on(self, drops: Drops) -> None:
        """Note what is allowed, but probably not meant."""
        self.base.remark_on(drops)
        if self.user_stacks:
            if drops.channel is None:
                drops = Drops(drops.gain, drops.arrival_azimuth, drops.arrival_zenith)
            self.user_stacks[0].remark_on(drops, "user")
        self.sensing.remark()
        self.band.remark_on(self.passes(self.base), self.cells)

    def remark_on_errors(self, errors: Impairments) -> None:
        if errors.channel_nmse and isinstance(self.receiver, DigitalReceiver):
            warn(
                "a digital receiver is taken to know the channel with its error, so errors.channel_nmse misleads only "
                "the phases, offsets and precoder. The error also adds power to the channel, and may raise the rates"
            )

    def draw_errors(self, errors: Impairments, random: np.random.Generator, count: int) -> Perturbation:
        require_precision(self.like.dtype)
        at_a_user = [stack.radiators for stack in self.user_stacks[:1]]
        channel_shape = (self.num_users, *at_a_user, self.base.radiators)
        return errors.draw(random, count, self.surface_shape, channel_shape, self.like)

    def as_received(self, arriving: Tensor) -> Tensor:
        """`Signals.arriving` as users see it, without the axes that their link does not have."""
        return self.band.as_users_see(arriving.flatten(2, 3))

    def as_arriving(self, received: Tensor) -> Tensor:
        """The inverse of `as_received`."""
        return self.band.with_axis(received).unflatten(2, (self.receiving_shape[0], -1))

    def matrix(self, drops: PreparedDrops) -> Tensor:
        """[D, users and then targets, M], for a link that `is_matrix`."""
        each_antenna = self.band.each_antenna(self.base.geometry.antennas, self.like)
        return self.band.transfer(self.base, self.channels(drops).base, each_antenna, None).squeeze(1)
