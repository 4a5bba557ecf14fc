"""What the pictures of fields share: where the users are, and what a probe would receive."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..designs.design import Design
from ..drops.drops import Drops
from ..geometry import direction
from ..link.link import Link
from ..operators.receiver import DirectReceiver
from ..physics.rates import SERVED_RATE, power_of
from ..solvers.search.breeding import stream_worth
from ..stack.frequency import at_frequency
from ..stack.stack import Stack
from .ends import check_user
from .style import row_of

_MAX_STREAMS = 8


class Beam(NamedTuple):
    """One `stream` of the `excitations` [F, S, M] of a `stack`. At a receiver the other streams are 0."""

    stack: Stack
    user: int
    excitations: Tensor
    stream: int
    title: str
    frequencies_hz: tuple[float, ...]


def _combiners(link: Link, arriving: Tensor) -> Tensor:
    """[F, K·S, A]: what a receiver would send, by reciprocity, to have the pattern with which it hears each stream."""
    _, groups, antennas, streams = arriving.shape
    if isinstance(link.receiver, DirectReceiver):
        return torch.eye(antennas, dtype=arriving.dtype, device="cpu").repeat(len(arriving), groups, 1)
    mmse = torch.linalg.solve(torch.eye(antennas, device="cpu") + arriving @ arriving.mH, arriving)
    stream = torch.arange(streams, device="cpu")
    own = mmse.mT[:, stream * groups // streams, stream].conj()
    return own / own.norm(dim=2, keepdim=True).clamp(min=1e-300)


def shown_beams(design: Design, drop: int, user: int | None = None) -> list[Beam]:
    """The streams that are in use, or as many of the best as fit: at the base station, or at a `user`'s end."""
    model = design.model(rows=row_of(design, drop))
    check_user(design, user)
    link = model.as_link()
    rates = design["rate_bps_hz"][drop]
    each = model.streams
    sends = link.base_sends == (user is None)
    sent = link.band.with_axis(link.sender())
    excitations = sent[0] if sends else _combiners(link, link.signals(design.drops[drop]).arriving[0])
    worth = stream_worth(rates[None], sent)[0]
    first = 0
    if user is not None:
        first = user * each
        worth = worth[first : first + each]
        excitations = excitations[:, first : first + each]
    best = worth.argsort(descending=True)[: max(1, min(_MAX_STREAMS, int((worth > SERVED_RATE).sum())))]
    beams = []
    for stream in sorted(best.tolist()):
        owner, number = divmod(first + stream, each)
        title = f"User {owner + 1}: {rates[owner]:.1f} bit/s/Hz"
        if each > 1:
            title += f"\nstream {number + 1}"
        stack = link.stacks[0 if user is None else 1 + user]
        own = excitations if sends else excitations * (torch.arange(len(worth), device="cpu") == stream)[:, None]
        beams.append(Beam(stack, owner, own, stream, title, link.band.hz))
    return beams


def strongest_paths(design: Design, drop: int) -> dict[int, dict[str, Tensor]]:
    """The fields of each user's strongest path, for the users who have any path."""
    paths = {name: value[0] for name, value in design.drops[drop].tensors().items()}
    return {
        user: {name: values[user, gains.abs().argmax()] for name, values in paths.items()}
        for user, gains in enumerate(paths.get("gain", ()))
        if gains.any()
    }


def user_directions(design: Design, drop: int, seen_by: int | None = None) -> dict[int, Tensor]:
    """The true direction of each user's strongest path, which is minus the stored one.

    As `seen_by` one user, it is only that user's own, in its own frame.
    """
    paths = strongest_paths(design, drop)
    if seen_by is None:
        return {user: -direction(path["azimuth"], path["zenith"]) for user, path in paths.items()}
    path = paths.get(seen_by)
    return {seen_by: -direction(path["arrival_azimuth"], path["arrival_zenith"])} if path else {}


def probes_toward(places: Tensor, *, near: bool = False) -> Drops:
    """One drop with a receiver in each true direction of `places` [..., 3]; if `near`, at those points in metres."""
    x, y, z = -places.reshape(1, -1, 1, 3).movedim(-1, 0)
    distance = (x * x + y * y + z * z).sqrt()
    distance_m = distance if near else torch.zeros_like(distance)
    return Drops(torch.ones_like(x), torch.atan2(y, x), torch.acos(z / distance), distance_m=distance_m)


def level_db(beam: Beam, probes: Drops) -> tuple[Tensor, str]:
    """What `probes` get of a stream over the power of all streams, at the frequency where it has most; and a title."""
    hz = torch.tensor(beam.frequencies_hz, dtype=torch.float64, device="cpu")
    excitations = beam.excitations
    ratios = hz / beam.stack.geometry.frequency_hz
    powers = power_of(excitations[:, beam.stream]).sum(1)
    best = int((powers * (1 - 1e-3 * (ratios - 1).abs())).argmax())  # of equals, the nearest to the carrier
    with at_frequency(float(ratios[best])):
        heard = beam.stack(probes, excitations[best, None])[0, :, beam.stream]
    title = f"{beam.title}\nmean rate; field at {hz[best] / 1e9:.5g} GHz" if len(hz) > 1 else beam.title
    return 10 * (power_of(heard) / power_of(excitations[best]).sum()).nan_to_num(0).log10(), title
