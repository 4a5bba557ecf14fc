"""Where each stream's power goes: its far-field pattern, and its field in front of the surface."""

import math
from typing import Any, NamedTuple

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from torch import Tensor

from ..arguments import checked
from ..designs.design import Design
from ..drops.drops import Drops
from ..exceptions import require
from ..geometry import direction
from ..link.link import Link
from ..operators.receiver import DirectReceiver
from ..physics.rates import SERVED_RATE, power_of
from ..solvers.search.users import stream_worth
from ..stack.frequency import at_frequency
from ..stack.stack import Stack
from .design import row_of
from .style import COLUMN, PAGE, canvas

_MAX_STREAMS = 8
_FIELD_PIXELS = 160
_FIELD_RANGE_DB = 20
_NEAREST = 2.0  # wavelengths from the surface
_PIXELS = 161
_RANGE_DB = 30
_RINGS_DEG = (30, 60)
_RINGS = "Angle from the boresight"
_MARKS: dict[str, dict[str, Any]] = {
    "This stream's user": {"marker": "o", "ms": 7, "mfc": "#FF7F6E"},
    "Strongest path": {"marker": "o", "ms": 7, "mfc": "#FF7F6E"},
    "Other users": {"marker": "s", "ms": 6, "mfc": "w"},
    "Targets": {"marker": "D", "ms": 4, "mfc": "orange"},
}


class _Beam(NamedTuple):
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


def _shown_beams(design: Design, drop: int, user: int | None = None) -> list[_Beam]:
    """The streams that are in use, or as many of the best as fit: at the base station, or at a `user`'s end."""
    model = design.model(rows=row_of(design, drop, user))
    link = model.as_link()
    rates = design["rate_bps_hz"][drop]
    each = model.streams
    stack = link.base if user is None else link.user_stacks[user]
    sends = link.base_sends if user is None else not link.base_sends
    sent = link.band.with_axis(link.sender())
    excitations = sent[0] if sends else _combiners(link, link.signals(design.drops[drop]).arriving[0])
    shown = slice(0, None) if user is None else slice(user * each, (user + 1) * each)
    worth = stream_worth(rates[None], sent)[0, shown]
    excitations = excitations[:, shown]
    best = worth.argsort(descending=True)[: max(1, min(_MAX_STREAMS, int((worth > SERVED_RATE).sum())))]
    beams = []
    for stream in sorted(best.tolist()):
        owner, number = divmod(shown.start + stream, each)
        title = f"User {owner + 1}: {rates[owner]:.1f} bit/s/Hz"
        if each > 1:
            title += f"\nstream {number + 1}"
        own = excitations if sends else excitations * (torch.arange(len(worth), device="cpu") == stream)[:, None]
        beams.append(_Beam(stack, owner, own, stream, title, link.band.hz))
    return beams


def _strongest_paths(design: Design, drop: int) -> dict[int, dict[str, Tensor]]:
    """The fields of each user's strongest path, for the users who have any path."""
    paths = {name: value[0] for name, value in design.drops[drop].tensors().items()}
    return {
        user: {name: values[user, gains.abs().argmax()] for name, values in paths.items()}
        for user, gains in enumerate(paths.get("gain", ()))
        if gains.any()
    }


def _probes_toward(places: Tensor, *, near: bool = False) -> Drops:
    """One drop with a receiver in each true direction of `places` [..., 3]; if `near`, at those points in metres."""
    x, y, z = -places.reshape(1, -1, 1, 3).movedim(-1, 0)
    distance = (x * x + y * y + z * z).sqrt()
    distance_m = distance if near else torch.zeros_like(distance)
    return Drops(torch.ones_like(x), torch.atan2(y, x), torch.acos(z / distance), distance_m=distance_m)


def _level_db(beam: _Beam, probes: Drops) -> tuple[Tensor, str]:
    """What `probes` get of a stream over the power of all streams, at the frequency where it has most; and a title."""
    hz = torch.tensor(beam.frequencies_hz, dtype=torch.float64, device="cpu")
    ratios = hz / beam.stack.geometry.frequency_hz
    powers = power_of(beam.excitations[:, beam.stream]).sum(1)
    best = int((powers * (1 - 1e-3 * (ratios - 1).abs())).argmax())  # of equals, the nearest to the carrier
    with at_frequency(float(ratios[best])):
        heard = beam.stack(probes, beam.excitations[best, None])[0, :, beam.stream]
    title = f"{beam.title}\nmean rate; field at {hz[best] / 1e9:.5g} GHz" if len(hz) > 1 else beam.title
    return 10 * (power_of(heard) / power_of(beam.excitations[best]).sum()).nan_to_num(0).log10(), title


def _side_of(y: Tensor) -> int:
    """1 for a direction in front of the surface or along it, and −1 for one behind."""
    return -1 if y < -1e-9 else 1


def _hemisphere(side: int) -> Tensor:
    """[z, x, 3] directions on a square of direction cosines; those beyond the unit circle are moved onto it."""
    steps = torch.linspace(-1, 1, _PIXELS, dtype=torch.float64, device="cpu")
    z, x = torch.meshgrid(steps, steps, indexing="ij")
    radius = x.hypot(z)
    return torch.stack([x / radius.clamp(min=1), side * (1 - radius**2).relu().sqrt(), z / radius.clamp(min=1)], -1)


def _frame(axis: Axes) -> Circle:
    """The rim, which is the surface's plane, and rings at fixed angles from the boresight."""
    for angle in _RINGS_DEG:
        radius = math.sin(math.radians(angle))
        axis.add_patch(Circle((0, 0), radius, fill=False, ec="w", lw=0.4, ls=":"))
        axis.text(-0.71 * radius, 0.71 * radius, f"{angle}°", color="w", size=6, ha="center", va="center")
    axis.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), xticks=(-1, 0, 1), yticks=(-1, 0, 1))
    axis.add_patch(rim := Circle((0, 0), 1, fill=False, lw=0.5))
    return rim


@checked
@torch.no_grad()
def plot_pattern(design: Design, drop: int = 0, *, user: int | None = None) -> Figure:
    """Each served stream's far-field pattern over the direction cosines, with the users and targets marked.

    The centre is the boresight, and directions are true ones. Users are marked where their strongest path leaves.
    The half of space behind the surface is drawn too if a user or a target is there. It is the base station's
    pattern, or that of a `user`'s end, counted from 0. A digital receiver's is that of its MMSE combiner.

    Args:
        design: what to draw.
        drop: which of its drops, from 0.
    """
    streams = _shown_beams(design, drop, user)
    # A true direction is minus the stored one. A user sees only its own path, in its own frame.
    prefix = "" if user is None else "arrival_"
    paths = {owner: path for owner, path in _strongest_paths(design, drop).items() if user in (None, owner)}
    users = {owner: -direction(path[f"{prefix}azimuth"], path[f"{prefix}zenith"]) for owner, path in paths.items()}
    targets = list(-design.sensing.stored_directions()) if design.sensing and user is None else []
    own_mark = "This stream's user" if user is None else "Strongest path"
    sides = (1, -1) if any(_side_of(place[1]) < 0 for place in (*users.values(), *targets)) else (1,)
    probes = {side: _probes_toward(_hemisphere(side)) for side in sides}
    panels = [(beam.user, side, *_level_db(beam, probes[side])) for side in sides for beam in streams]
    top = max(-100, *(float(level.max()) for _, _, level, _ in panels))
    columns = min(len(streams), 4)
    lines = math.ceil(len(streams) / columns)
    width = COLUMN if columns == 1 else min(PAGE, 2.1 * columns + 0.8)
    line_height = 1.85 if columns == 4 else 2.25
    height = 0.7 + 2.4 * len(sides) if columns == 1 else 0.5 + line_height * lines * len(sides)
    with canvas(width, height) as figure:
        grid = figure.subplots(lines * len(sides), columns, squeeze=False)
        legend = {}
        used = grid.reshape(len(sides), -1)[:, : len(streams)].flatten()
        for axis, (owner, side, level, title) in zip(used, panels, strict=True):
            shown = level.view(_PIXELS, _PIXELS).clamp(min=top - _RANGE_DB).numpy()
            edge = _PIXELS / (_PIXELS - 1)
            image = axis.imshow(shown, "viridis", origin="lower", extent=(-edge, edge, -edge, edge))
            image.set(clim=(top - _RANGE_DB, top), clip_path=_frame(axis))
            axis.set_title(title if len(sides) == 1 else f"{title}\n{'in front' if side > 0 else 'behind'}")
            marks = [(own_mark if k == owner else "Other users", str(k + 1), place) for k, place in users.items()]
            marks += [("Targets", "", place) for place in targets]
            for kind, name, (x, y, z) in marks:
                if _side_of(y) == side:
                    (legend[kind],) = axis.plot(x, z, ls="", mec="k", mew=0.5, **_MARKS[kind])
                    axis.text(x, z, name, size=5.5, ha="center", va="center_baseline")
            axis.set(xlabel="Direction cosine $u_x$", ylabel="Direction cosine $u_z$" if axis in grid[:, 0] else "")
        for axis in set(grid.flat) - set(used):
            axis.set_visible(False)
        figure.colorbar(image, ax=grid, label="Array gain (dB)", extend="min", shrink=0.9, aspect=14 * len(grid))
        legend[_RINGS] = Line2D([], [], color="k", lw=0.6, ls=":")
        kinds = [kind for kind in (*_MARKS, _RINGS) if kind in legend]
        spacing: Any = {"handletextpad": 0.3, "columnspacing": 1, "ncols": min(4, 2 * columns)}
        figure.legend([legend[kind] for kind in kinds], kinds, loc="outside lower center", **spacing)
    return figure


@checked
@torch.no_grad()
def plot_field(design: Design, drop: int = 0) -> Figure:
    """Each served stream's focal spot, in the plane through its user and the surface's horizontal centre line.

    The level is that over an isotropic source at the surface, so the decay with distance is taken out.

    Args:
        design: what to draw.
        drop: which of its drops, from 0.
    """
    beams = _shown_beams(design, drop)
    geometry = design.geometry
    require(design.near_field, "plot_field needs a design with spherical waves, as from physics.near_field=true")
    centre = geometry.centre_from_first() * geometry.wavelength_m
    users = {
        user: -path["distance_m"] * direction(path["azimuth"], path["zenith"]) - centre
        for user, path in _strongest_paths(design, drop).items()
        if path["distance_m"]  # 0 marks a plane wave
    }
    near = _NEAREST * geometry.wavelength_m
    far = 2 * max([10 * near, *(float(place.norm()) for place in users.values())])
    half = max([far / 2, *(1.15 * abs(float(place[0])) for place in users.values())])
    x = torch.linspace(-half, half, _FIELD_PIXELS, dtype=torch.float64, device="cpu")
    ahead = torch.linspace(near, far, _FIELD_PIXELS, dtype=torch.float64, device="cpu")
    ahead, x = torch.meshgrid(ahead, x, indexing="ij")
    panels = []
    for beam in beams:
        tilt = math.atan2(users[beam.user][2], users[beam.user][1]) if beam.user in users else 0.0
        points = centre + torch.stack([x, ahead * math.cos(tilt), ahead * math.sin(tilt)], -1)
        probed, title = _level_db(beam, _probes_toward(points, near=True))
        panels.append((beam.user, tilt, probed.view(_FIELD_PIXELS, _FIELD_PIXELS).numpy(), title))
    top = max(-100, *(float(level.max()) for *_, level, _ in panels))
    columns = min(len(panels), 4)
    rows = math.ceil(len(panels) / columns)
    with canvas(COLUMN if columns == 1 else PAGE * (columns + 0.6) / 4.6 + 0.6, 0.7 + 2.1 * rows) as figure:
        axes = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False)
        marks = {}
        for axis, (owner, tilt, level, title) in zip(axes.flat, panels, strict=False):
            low = top - _FIELD_RANGE_DB
            image = axis.imshow(level.clip(low), "viridis", origin="lower", extent=(-half, half, near, far))
            image.set_clim(low, top)
            title = f"{title}\nplane tilted {round(math.degrees(tilt))}°"
            axis.set(title=title.replace("-", "−"), xlabel="x (m)", aspect="auto", xlim=(-half, half), ylim=(0, far))
            for user, place in users.items():
                depth = float(place[1] * math.cos(tilt) + place[2] * math.sin(tilt))
                if abs(math.atan2(place[2], place[1]) - tilt) < math.radians(3):
                    colour, marker = ("r", "o") if user == owner else ("orange", "s")
                    spot = (float(place[0]), depth)
                    (marks[user == owner],) = axis.plot(*spot, marker, ms=7, mfc="none", mec=colour, mew=0.9)
                    axis.annotate(str(user + 1), spot, (6, 3), textcoords="offset points", color="w", size=7)
        for axis in axes.flat[len(panels) :]:
            axis.set_visible(False)
        for axis in axes[:, 0]:
            axis.set_ylabel("Distance from the surface (m)")
        figure.colorbar(image, ax=axes, label="Gain over an isotropic source (dB)", extend="min", aspect=15 * rows)
        if marks:
            names = ["This stream's user" if own else "Other users in this plane" for own in marks]
            figure.legend(marks.values(), names, loc="outside lower center", ncols=2, handletextpad=0.1)
    return figure
