"""What the pictures of fields share: where the users are, and what a probe would receive."""

import torch
from torch import Tensor

from ..designs.design import Design
from ..drops.drops import Drops
from ..geometry import direction
from ..model.downlink import Downlink
from ..model.tuning import tuned
from ..physics.rates import SERVED_RATE, power_of

_MAX_STREAMS = 8


def shown_streams(design: Design, drop: int) -> list[int]:
    """The served ones, or as many of the best as fit."""
    rates = design["rate_bps_hz"][drop]
    best = rates.argsort(descending=True)[: max(1, min(_MAX_STREAMS, int((rates > SERVED_RATE).sum())))]
    return sorted(best.tolist())


def strongest_paths(design: Design, drop: int) -> dict[int, dict[str, Tensor]]:
    """The fields of each user's strongest path, for the users who have any path."""
    paths = {name: value[0] for name, value in design.drops[drop].tensors().items()}
    return {
        user: {name: values[user, gains.abs().argmax()] for name, values in paths.items()}
        for user, gains in enumerate(paths.get("gain", ()))
        if gains.any()
    }


def user_directions(design: Design, drop: int) -> dict[int, Tensor]:
    """The true direction of each user's strongest path, which is minus the stored one."""
    return {user: -direction(path["azimuth"], path["zenith"]) for user, path in strongest_paths(design, drop).items()}


def probes_toward(places: Tensor, *, near: bool = False) -> Drops:
    """One drop with a receiver in each true direction of `places` [..., 3]; if `near`, at those points in metres."""
    x, y, z = -places.reshape(1, -1, 1, 3).movedim(-1, 0)
    distance = (x * x + y * y + z * z).sqrt()
    distance_m = distance if near else torch.zeros_like(distance)
    return Drops(torch.ones_like(x), torch.atan2(y, x), torch.acos(z / distance), distance_m=distance_m)


def level_db(model: Downlink, probes: Drops, stream: int, rate: float) -> tuple[Tensor, str]:
    """What `probes` get of `stream` over the power of all streams, at the frequency where it has most; and a title."""
    link = model.as_link()
    excitations = link.excitations()[0]
    hz = torch.tensor(link.frequencies_hz, dtype=torch.float64)
    ratios, powers = hz / model.stack.geometry.frequency_hz, power_of(excitations[:, stream]).sum(1)
    best = int((powers * (1 - 1e-3 * (ratios - 1).abs())).argmax())  # of equals, the nearest to the carrier
    with tuned(float(ratios[best])):
        heard = model.stack(probes, excitations[best, None])[0, :, stream]
    title = f"User {stream + 1}: {rate:.1f} bit/s/Hz"
    if len(hz) > 1:
        title += f"\nat {hz[best] / 1e9:.5g} GHz"
    return 10 * (power_of(heard) / power_of(excitations[best]).sum()).nan_to_num(0).log10(), title
