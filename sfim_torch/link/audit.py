"""Where the power goes at each end of a link. `Evaluation` describes the figures."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..operators.receiver import DirectReceiver
from ..physics.rates import SERVED_RATE, power_of
from ..stack.stack import Stack
from .link import Link

USER_PREFIX = "user_"  # of the users' figures, and of their fields in a design
_SILENT = 1e-4  # a stream with less than this share of its user's power is not in use


def excitations(link: Link, received: Tensor) -> Iterator[tuple[Stack, Tensor, Tensor]]:
    """Each end with its excitation [D, F, S, M], and the mask [D, F, S] of the streams that are in use.

    A receiving end is audited by reciprocity: it sends one unit stream from each antenna that it listens to.
    """
    band = link.band
    users = link.num_users
    served = link.receiver.rates_by_frequency(link.as_arriving(received)) > SERVED_RATE
    sent = band.with_axis(link.sender()).expand(len(served), -1, -1, -1)
    power = power_of(sent).sum(3).unflatten(2, (users, -1))
    in_use = (served[..., None] & (power >= _SILENT * power.sum(3, keepdim=True))).flatten(2)
    ends = [(link.base, link.base_sends, slice(None))]
    streams = link.sender.streams // users
    for user, stack in enumerate(link.user_stacks):
        ends.append((stack, not link.base_sends, slice(user * streams, (user + 1) * streams)))
    for stack, sends, own in ends:
        if sends:
            yield stack, sent[:, :, own], in_use[:, :, own]
            continue
        antennas = stack.geometry.antennas
        listens = in_use[:, :, own]
        if not isinstance(link.receiver, DirectReceiver):
            listens = listens.any(2, keepdim=True).expand(-1, -1, antennas)
        heard = listens | ~listens.any(2, keepdim=True)  # an end that serves nobody is still a stack to audit
        yield stack, band.with_axis(band.each_antenna(antennas, link.like)) * heard[..., None], listens


def power_flow(link: Link, received: Tensor) -> dict[str, Tensor]:
    """The base station's figures, and with `USER_PREFIX` the users', which have an axis for them after the drops."""
    flows = []
    for stack, excitation, in_use in excitations(link, received):
        flows.append(link.band.power_flow(stack, link.band.as_users_see(excitation), in_use))
    base, *users = flows
    if not users:
        return base
    return base | {USER_PREFIX + name: torch.stack([flow[name] for flow in users], 1) for name in users[0]}
