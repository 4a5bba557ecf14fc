"""The users' end of a link, and how it joins the base station's.

From antenna m of the base station to antenna a of user k, H_k[a, m] = Σ_paths gain · t_user[a] · t_base[m], where t is
an end's response to one path. So each end is evaluated with a receiver on every path, and the two are multiplied.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..drops.drops import Drops
from ..exceptions import about, require
from ..kernels.backends import Backend
from ..operators.product import over_paths
from ..physics.rates import amplitude_of, power_of
from .band import Band, BandChannel
from .impairments import Perturbation
from .stack import Stack

USERS_END = "at the users' end, where user.* takes the place of stack.*"


class Channels(NamedTuple):
    """The drops as the `base` station sees them, and as each of the `users` does who has an end."""

    base: BandChannel
    users: tuple[BandChannel, ...] = ()

    def repeated(self, copies: int) -> Self:
        return type(self)(self.base.repeated(copies), tuple(own.repeated(copies) for own in self.users))


@dataclass(frozen=True)
class PointUsers:
    """`count` users with one isotropic antenna each, whose response to every path is 1."""

    count: int
    stacks: tuple[Stack, ...] = ()

    @property
    def antennas(self) -> int:
        return 1

    def receivers(self, paths: int) -> int:
        """At how many places the base station's field is needed, for drops with that many paths to each user."""
        return self.count

    def check_drops(self, drops: Drops) -> None:
        """Refuse, before any work, drops that they cannot use."""
        self.check_fields(drops)

    def check_fields(self, drops: Drops) -> None:
        require(drops.users == self.count, f"the drops have {drops.users} users; the link has {self.count}")
        if drops.channel is not None and drops.channel.ndim == 4:
            elements = drops.channel.shape[2]
            require(
                elements == 1, f"channel is for users with {elements} elements, and these have one antenna; see user.*"
            )

    def remark_on(self, drops: Drops) -> None:
        """Note what is allowed, but probably not meant."""

    def seen_from_base(self, drops: Drops) -> Drops:
        """`drops` with one of the `receivers` in place of each user."""
        return drops

    def own_channels(self, drops: Drops, like: Tensor, band: Band) -> tuple[BandChannel, ...]:
        return ()

    def error_shape(self, base: Stack) -> tuple[int, ...]:
        return self.count, base.radiators

    def perturbed(self, channels: Channels, error: Perturbation, base: Stack) -> tuple[Channels, Perturbation]:
        """`channels` with the channel's error, and what is left of `error` for the ends to apply."""
        return channels, error

    def joined(
        self,
        of_base: Tensor,
        channels: Channels,
        band: Band,
        sent: Tensor | None,
        error: Perturbation | None,
        backend: Backend,
    ) -> Tensor:
        """[D, F, K, U, B]: the transfer between U excitations of each user and B of the base station.

        Args:
            of_base: [D, F, `receivers`, B], what the base station's excitations give at its receivers.
            sent: the users' excitation, as a `Transmitter` gives it; None for a unit stream from each antenna.
            error: from the first user's surfaces on.
        """
        assert sent is not None  # `Link.signals` needs nothing of points that receive
        return over_paths(band.with_axis(sent).unsqueeze(3), of_base.unsqueeze(3), backend)


@dataclass(frozen=True)
class EquippedUsers(PointUsers):
    """Users who each have an end of their own, one of the `stacks`: several antennas, layers, or both."""

    @property
    def antennas(self) -> int:
        return self.stacks[0].geometry.antennas

    def receivers(self, paths: int) -> int:
        return self.count * (paths or self.stacks[0].radiators)

    def check_fields(self, drops: Drops) -> None:
        require(drops.users == self.count, f"the drops have {drops.users} users; the link has {self.count}")
        elements = len(self.stacks[0].geometry.outer_xz)
        if drops.channel is None:
            require(
                drops.arrival_azimuth is not None,
                "users with several antennas or with layers need the paths' directions of arrival, which these drops "
                "lack: arrival_azimuth and arrival_zenith, in a native file or in Drops. For traced paths, give "
                "load_drops the user_geometry",
            )
        else:
            require(
                drops.channel.ndim == 4 and drops.channel.shape[2] == elements,
                f"channel has shape {list(drops.channel.shape)}; for users whose outer surface has {elements} elements "
                f"it must be [D, K, {elements}, N]. If the file lost an axis of length 1, set drops.axes, as in DUN",
            )

    def check_drops(self, drops: Drops) -> None:
        self.check_fields(drops)
        with about(USERS_END):
            for user, stack in enumerate(self.stacks):
                stack.check_drops(self._seen_from(user, drops[0]))

    def remark_on(self, drops: Drops) -> None:
        if drops.channel is None:
            drops = Drops(drops.gain, drops.arrival_azimuth, drops.arrival_zenith)
        self.stacks[0].remark_on(drops, "user")

    def seen_from_base(self, drops: Drops) -> Drops:
        """Each path is a receiver of its own. In an explicit channel, each element of a user is."""
        if drops.channel is not None:
            return Drops(channel=drops.channel.flatten(1, 2), frequency_hz=drops.frequency_hz)
        by_path = {name: values.flatten(1).unsqueeze(2) for name, values in drops.tensors().items()}
        return replace(drops, labels=None, **by_path)  # type: ignore[arg-type]

    def _seen_from(self, user: int, drops: Drops) -> Drops:
        """The same receivers from the other side, with a gain of 1 and no delay."""
        if drops.channel is not None:
            elements = drops.channel.shape[2]
            return Drops(channel=torch.eye(elements, device=drops.channel.device).expand(len(drops), -1, -1))
        assert drops.arrival_azimuth is not None and drops.arrival_zenith is not None
        azimuth, zenith = (angle[:, user].unsqueeze(2) for angle in (drops.arrival_azimuth, drops.arrival_zenith))
        return Drops(torch.ones_like(azimuth), azimuth, zenith, delay_s=torch.zeros_like(azimuth))

    def own_channels(self, drops: Drops, like: Tensor, band: Band) -> tuple[BandChannel, ...]:
        channels = []
        for user, stack in enumerate(self.stacks):
            seen = self._seen_from(user, drops)
            channels.append(band.converted(stack.channel(seen, like), seen))
        return tuple(channels)

    def error_shape(self, base: Stack) -> tuple[int, ...]:
        return self.count, self.stacks[0].radiators, base.radiators

    def perturbed(self, channels: Channels, error: Perturbation, base: Stack) -> tuple[Channels, Perturbation]:
        """The error is one more explicit channel, between the elements of the two ends."""
        if error.channel is None:
            return channels, error
        _, users, elements, _ = error.channel.shape
        seen = channels.base.channel
        others = error._replace(channel=None)
        if seen.explicit:
            assert seen.fixed is not None
            mean_power = power_of(seen.fixed[:, : users * elements]).unflatten(1, (users, -1)).mean((2, 3))
            rows = (error.channel * amplitude_of(mean_power)[..., None, None]).flatten(1, 2)
            fixed = seen.fixed + pad(rows, (0, 0, 0, seen.fixed.shape[1] - rows.shape[1]))
            seen = replace(seen, paths=seen.paths.expand(len(fixed), -1, -1, -1), fixed=fixed)
            return channels._replace(base=replace(channels.base, channel=seen)), others
        paths = channels.users[0].channel.paths.shape[1]
        total_power = seen.paths[:, : users * paths, 0, :2].square().unflatten(1, (users, paths)).sum((2, 3))
        rows = error.channel * (base.field_scale * amplitude_of(total_power))[..., None, None]
        identity = self.stacks[0].field_scale * torch.eye(elements, dtype=rows.dtype, device=rows.device)
        own = tuple(channel.with_elements(identity[None, None], paths) for channel in channels.users)
        return Channels(channels.base.with_elements(rows, paths), own), others

    def joined(
        self,
        of_base: Tensor,
        channels: Channels,
        band: Band,
        sent: Tensor | None,
        error: Perturbation | None,
        backend: Backend,
    ) -> Tensor:
        excitations: Sequence[Tensor]
        if sent is None:
            excitations = [band.each_antenna(self.antennas, of_base.real)] * self.count
        else:
            excitations = sent.chunk(self.count, -2)
        responses = []
        for stack, channel, excitation in zip(self.stacks, channels.users, excitations, strict=True):
            responses.append(band.transfer(stack, channel, excitation, error))
            error = error and error.from_surface(len(stack.surfaces))
        of_users = torch.stack(torch.broadcast_tensors(*responses), 2)
        return over_paths(of_users, of_base.unflatten(2, (self.count, -1)), backend)
