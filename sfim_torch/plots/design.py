"""Pictures of one drop of a design. Colour maps rise in lightness, so they survive greyscale."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ..designs.design import Design
from ..drops.drops import Drops
from ..exceptions import require, require_type
from ..geometry import direction, find_grid
from ..model.downlink import Downlink
from ..physics.rates import SERVED_RATE, power_of
from .style import COLUMN, PAGE, canvas

_PANELS_A_ROW = 4
_MAX_PATTERNS = 8
_PATTERN_RANGE_DB = 30


def row_of(design: Design, drop: int) -> slice:
    require_type("design", design, Design)
    require(0 <= drop < len(design.drops), f"drop must be from 0 to {len(design.drops) - 1}, not {drop}")
    return slice(drop, drop + 1)


def plot_layers(design: Design, drop: int = 0, quantities: Sequence[str] = ("offsets", "phases")) -> Figure:
    """Heat maps of each layer's `offsets` and `phases`."""
    row, geometry = row_of(design, drop), design.geometry
    reach = geometry.max_offset or 1.0
    maps = {
        "offsets": (
            design["offset_m"][row][0] / geometry.wavelength_m,
            "Offset (λ)",
            "viridis",
            -reach,
            reach,
        ),
        "phases": (design["phase_rad"][row][0] % (2 * math.pi), "Phase (rad)", "cividis", 0, 2 * math.pi),
    }
    require(quantities and set(quantities) <= set(maps), f"quantities takes {' and '.join(maps)}")
    grid, (x, z) = find_grid(geometry.atom_xz), (geometry.atom_xz - geometry.atom_xz[0]).numpy().T
    columns = min(geometry.layers, _PANELS_A_ROW)
    rows = -(-geometry.layers // columns)
    with canvas(PAGE * (columns + 0.9) / (_PANELS_A_ROW + 0.9), 1.8 * rows * len(quantities)) as figure:
        panels = figure.subplots(rows * len(quantities), columns, sharex=True, sharey=True, squeeze=False)
        for axes, name in zip(panels.reshape(len(quantities), -1), quantities, strict=True):
            values, label, colours, low, high = maps[name]
            for layer, (axis, value) in enumerate(zip(axes, values.numpy(), strict=False)):
                if grid:
                    dx, dz = (spacing / 2 or 0.25 for spacing in (grid.dx, grid.dz))
                    extent = (-dx, x[-1] + dx, -dz, z[-1] + dz)
                    image = axis.imshow(value.reshape(grid.nz, grid.nx), colours, origin="lower", extent=extent)
                else:
                    image = axis.scatter(x, z, c=value, cmap=colours, marker="s")
                image.set_clim(low, high)
                axis.set(title=f"Layer {layer + 1}", xlabel="x (λ)", ylabel="" if layer % columns else "z (λ)")
            for axis in axes[geometry.layers :]:
                axis.set_visible(False)
            figure.colorbar(image, ax=list(axes), label=label, shrink=0.9, aspect=12 * rows, pad=0.02)
    return figure


@torch.no_grad()
def plot_gains(design: Design, drop: int = 0) -> Figure:
    """The power that each user receives of each stream, over the noise; with subcarriers, over the whole band."""
    model = design.model(rows=row_of(design, drop))
    power = power_of(model.received(design.drops[drop])).reshape(-1, model.users, model.users)
    level = 10 * power.mean(0).log10().numpy()
    low, high = -20, max(10.0, level.max())
    with canvas(COLUMN, 2.8) as figure:
        axis = figure.subplots()
        image = axis.imshow(level.clip(low), "viridis", vmin=low, vmax=high)
        for (user, stream), value in np.ndenumerate(level if len(level) <= 8 else np.empty((0, 0))):
            text = "off" if value < -90 else f"{round(value)}".replace("-", "−")
            axis.text(stream, user, text, ha="center", va="center", color="k" if value > (low + high) / 2 else "w")
        axis.set(xlabel="Stream meant for user", ylabel="Receiving user")
        for scale in (axis.xaxis, axis.yaxis):
            scale.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        figure.colorbar(image, label="Received power over noise (dB)", extend="min")
    return figure


def shown_streams(design: Design, drop: int) -> list[int]:
    """The served ones, or as many of the best as fit."""
    rates = design["rate_bps_hz"][drop]
    best = rates.argsort(descending=True)[: max(1, min(_MAX_PATTERNS, int((rates > SERVED_RATE).sum())))]
    return sorted(best.tolist())


def level_db(model: Downlink, probes: Drops, stream: int, rate: float) -> tuple[Tensor, str]:
    """What `probes` get of `stream` over the power of all streams, on the tone where it has most; and a title."""
    excitation = model.transmitter()
    tones = excitation[0].view(len(model.subcarrier_hz), *excitation.shape[-2:])
    hz = torch.tensor(model.subcarrier_hz, dtype=torch.float64)
    ratio, sent = hz / model.stack.geometry.frequency_hz, power_of(tones[:, stream]).sum(1)
    tone = int((sent * (1 - 1e-3 * (ratio - 1).abs())).argmax())  # of equals, the nearest to the carrier
    with model.stack.tuned(float(ratio[tone])):
        heard = model.stack(probes, tones[tone, None])[0, :, stream]
    title = f"Stream for user {stream} ({rate:.1f} bit/s/Hz" + f", {hz[tone] / 1e9:.5g} GHz" * (len(hz) > 1) + ")"
    return 10 * (power_of(heard) / power_of(tones[tone]).sum()).nan_to_num(0).log10(), title


@torch.no_grad()
def plot_pattern(design: Design, drop: int = 0) -> Figure:
    """Each served stream's far-field pattern, in the drops' own angles, with the users and targets marked."""
    model, drops = design.model(rows=row_of(design, drop)), design.drops[drop]
    azimuth = torch.linspace(-math.pi, math.pi, 241, dtype=torch.float64)
    zenith, azimuth = (angle.reshape(1, -1, 1) for angle in torch.meshgrid(azimuth[120:], azimuth, indexing="ij"))
    probes = Drops(torch.ones_like(azimuth), azimuth, zenith, distance_m=torch.zeros_like(azimuth))
    streams, rates = shown_streams(design, drop), design["rate_bps_hz"][drop].tolist()
    levels = [level_db(model, probes, stream, rates[stream]) for stream in streams]
    top = max(-100, *(float(level.max()) for level, _ in levels))
    with canvas(COLUMN, 0.45 + 1.4 * len(streams)) as figure:
        axes = figure.subplots(len(streams), sharex=True, squeeze=False)[:, 0]
        for axis, stream, (level, title) in zip(axes, streams, levels, strict=True):
            shown = level.view(121, 241).clamp(min=top - _PATTERN_RANGE_DB).numpy()
            image = axis.imshow(shown, "viridis", extent=(-180, 180, 180, 0), aspect="auto")
            image.set_clim(top - _PATTERN_RANGE_DB, top)
            axis.set(title=title, ylabel="Zenith (°)")
            axis.set(xticks=range(-180, 181, 90), yticks=range(0, 181, 45))
            for user, place in _user_directions(design, drop).items():
                mine = user == stream
                axis.plot(
                    *place,
                    "*" if mine else "o",
                    ms=9 if mine else 4,
                    mfc="w",
                    mec="k",
                    mew=0.6,
                    clip_on=False,
                )
                box = {"fc": "w", "ec": "none", "pad": 0.5}
                axis.annotate(
                    str(user), place, (5 if user % 2 else -9, -7), textcoords="offset points", size=6, bbox=box
                )
            if design.sensing:
                targets = (angle.rad2deg().numpy() for angle in design.sensing.stored_angles())
                axis.plot(*targets, "D", mfc="r", mec="k", mew=0.6)
        axes[-1].set_xlabel("Azimuth (°)" if drops.channel is None else "Azimuth (°); these drops have no angles")
        figure.colorbar(image, ax=list(axes), label="Array gain (dB)", extend="min", aspect=12 * len(streams))
    return figure


def _user_directions(design: Design, drop: int) -> dict[int, tuple[float, float]]:
    """(azimuth, zenith) in degrees of each user's strongest path, with the zenith angle from 0 to 180."""
    paths = {name: value[0] for name, value in design.drops[drop].arrays().items()}
    places = {}
    for user, gains in enumerate(paths.get("gain", ())):
        if gains.any():
            strongest = (user, gains.abs().argmax())
            x, y, z = direction(paths["azimuth"][strongest], paths["zenith"][strongest]).tolist()
            places[user] = (math.degrees(math.atan2(y, x)), math.degrees(math.acos(z)))
    return places


def plot_robustness(nominal: Tensor, samples: Tensor) -> Figure:
    with canvas(COLUMN, 2.3) as figure:
        axis = figure.subplots()
        for label, rates, style in (("Without errors", nominal, "k--"), ("Under errors", samples, "C0-")):
            shares = np.linspace(0, 1, 401)
            axis.plot(
                np.nanquantile(rates.sum(-1).numpy(), shares, method="inverted_cdf"),
                shares,
                style,
                label=label,
            )
        axis.set(xlabel="Sum rate (bit/s/Hz)", ylabel="Share of cases below", ylim=(0, 1))
        axis.grid()
        axis.legend()
    return figure
