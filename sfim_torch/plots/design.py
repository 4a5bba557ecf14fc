"""Pictures of one drop of a design. Colour maps rise in lightness, so they survive greyscale."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ..designs.design import Design
from ..designs.evaluation import SERVED_RATE
from ..drops.drops import Drops
from ..exceptions import require, require_type
from ..geometry import direction, find_grid
from ..physics.rates import power_of
from .style import COLUMN, PAGE, canvas, save

_PANELS_A_ROW = 4
_MAX_PATTERNS = 8
_PATTERN_RANGE_DB = 30


def _row(design: Design, drop: int) -> slice:
    require_type("design", design, Design)
    require(0 <= drop < len(design.drops), f"drop must be from 0 to {len(design.drops) - 1}, not {drop}")
    return slice(drop, drop + 1)


def plot_layers(design: Design, drop: int = 0, quantities: Sequence[str] = ("offsets", "phases")) -> Figure:
    """Heat maps of each layer's `offsets` and `phases`."""
    row, geometry = _row(design, drop), design.geometry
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
    """The power that each user receives of each stream, over the noise."""
    row = _row(design, drop)
    model = design.model(rows=row)
    level = 10 * power_of(model.received(design.drops[drop]))[0].log10().numpy()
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


@torch.no_grad()
def plot_pattern(design: Design, drop: int = 0) -> Figure:
    """Each served stream's radiation pattern, in the drops' own angles, with the users' strongest paths marked."""
    row, drops = _row(design, drop), design.drops[drop]
    model = design.model(rows=row)
    excitation, rates = model.transmitter(), design["rate_bps_hz"][drop]
    azimuth = torch.linspace(-math.pi, math.pi, 241, dtype=torch.float64)
    zenith, azimuth = (angle.reshape(1, -1, 1) for angle in torch.meshgrid(azimuth[120:], azimuth, indexing="ij"))
    probes = Drops(torch.ones_like(azimuth), azimuth, zenith)
    level = 10 * (power_of(model.stack(probes, excitation)) / power_of(excitation).sum()).log10().view(121, 241, -1)
    best = rates.argsort(descending=True)[: max(1, min(_MAX_PATTERNS, int((rates > SERVED_RATE).sum())))]
    streams, top = sorted(best.tolist()), max(float(level.max()), -100)
    with canvas(COLUMN, 0.45 + 1.4 * len(streams)) as figure:
        axes = figure.subplots(len(streams), sharex=True, squeeze=False)[:, 0]
        for axis, stream in zip(axes, streams, strict=True):
            shown = level[..., stream].clamp(min=top - _PATTERN_RANGE_DB).numpy()
            image = axis.imshow(shown, "viridis", extent=(-180, 180, 180, 0), aspect="auto")
            image.set_clim(top - _PATTERN_RANGE_DB, top)
            axis.set(title=f"Stream for user {stream} ({rates[stream]:.1f} bit/s/Hz)", ylabel="Zenith (°)")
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


def _plot_robustness(nominal: Tensor, samples: Tensor) -> Figure:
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


def save_plots(folder: Path, design: Design, drop: int, samples: Tensor | None) -> None:
    """Write the pictures of `drop`, and the distribution of `samples` [D, samples, K] if there are any."""
    for name, plot in (("layers", plot_layers), ("gains", plot_gains), ("pattern", plot_pattern)):
        save(plot(design, drop), folder / name)
    if samples is not None:
        save(_plot_robustness(design["rate_bps_hz"], samples), folder / "robustness")
