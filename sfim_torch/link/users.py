"""Users who each have an end of their own: several antennas, layers, or both.

From antenna m of the base station to antenna a of user k, H_k[a, m] = Σ_paths gain · t_user[a] · t_base[m], where t is
an end's response to one path. So each end is evaluated with a receiver on every path, and the two are multiplied.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..drops.drops import Drops
from ..exceptions import require
from ..physics.rates import amplitude_of, power_of
from ..stack.impairments import Perturbation
from ..stack.stack import Stack
from .band import Band, BandChannel

USERS_END = "at the users' end, where user.* takes the place of stack.*"


class Channels(NamedTuple):
    """The drops as the `base` station sees them, and as each of the `users` does who has an end."""

    base: BandChannel
    users: tuple[BandChannel, ...] = ()

    def repeated(self, copies: int) -> Self:
        return type(self)(self.base.repeated(copies), tuple(own.repeated(copies) for own in self.users))


def check_arrivals(drops: Drops, stack: Stack) -> None:
    """Refuse drops that do not say what reaches each element of a user's `stack`."""
    elements = len(stack.geometry.outer_xz)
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


def seen_from_base(drops: Drops) -> Drops:
    """`drops` with each path as a receiver of its own. In an explicit channel, each element of a user is one."""
    if drops.channel is not None:
        return Drops(channel=drops.channel.flatten(1, 2), frequency_hz=drops.frequency_hz)
    by_path = {name: values.flatten(1).unsqueeze(2) for name, values in drops.tensors().items()}
    return replace(drops, labels=None, **by_path)  # type: ignore[arg-type]


def seen_from_user(drops: Drops, user: int) -> Drops:
    """The same receivers from the other side, with a gain of 1 and no delay."""
    if drops.channel is not None:
        elements = drops.channel.shape[2]
        return Drops(channel=torch.eye(elements, device=drops.channel.device).expand(len(drops), -1, -1))
    assert drops.arrival_azimuth is not None and drops.arrival_zenith is not None
    azimuth = drops.arrival_azimuth[:, user].unsqueeze(2)
    zenith = drops.arrival_zenith[:, user].unsqueeze(2)
    return Drops(torch.ones_like(azimuth), azimuth, zenith, delay_s=torch.zeros_like(azimuth))


def with_channel_error(channels: Channels, error: Tensor, base: Stack, user_stack: Stack) -> Channels:
    """`channels` with one more explicit channel, the `error`, between the elements of the two ends."""
    _, users, elements, _ = error.shape
    seen = channels.base.channel
    if seen.explicit:
        assert seen.fixed is not None
        mean_power = power_of(seen.fixed[:, : users * elements]).unflatten(1, (users, -1)).mean((2, 3))
        rows = (error * amplitude_of(mean_power)[..., None, None]).flatten(1, 2)
        fixed = seen.fixed + pad(rows, (0, 0, 0, seen.fixed.shape[1] - rows.shape[1]))
        seen = replace(seen, paths=seen.paths.expand(len(fixed), -1, -1, -1), fixed=fixed)
        return channels._replace(base=channels.base._replace(channel=seen))
    paths = channels.users[0].channel.paths.shape[1]
    total_power = seen.paths[:, : users * paths, 0, :2].square().unflatten(1, (users, paths)).sum((2, 3))
    rows = error * (base.field_scale * amplitude_of(total_power))[..., None, None]
    identity = user_stack.field_scale * torch.eye(elements, dtype=rows.dtype, device=rows.device)
    own = tuple(channel.with_elements(identity[None, None], paths) for channel in channels.users)
    return Channels(channels.base.with_elements(rows, paths), own)


def responses_of(
    stacks: Sequence[Stack], channels: Channels, band: Band, excitations: Sequence[Tensor], error: Perturbation | None
) -> Tensor:
    """[D, F, K, paths, U]: what each user's U `excitations` give along its paths. `error` begins with user 0."""
    responses = []
    for stack, channel, excitation in zip(stacks, channels.users, excitations, strict=True):
        responses.append(band.transfer(stack, channel, excitation, error))
        if error is not None:
            error = error.from_surface(len(stack.surfaces))
    return torch.stack(torch.broadcast_tensors(*responses), 2)
