"""Maps and curves of a design. Users and layers are counted from 1, as in the paper."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ..arguments import checked
from ..designs.design import Design
from ..designs.evaluation import rates_by_frequency
from ..exceptions import require
from ..geometry import Geometry, find_grid
from ..physics.rates import SERVED_RATE, power_of
from ..solutions.stacks import StoredStack
from ..stack.impairments import Impairments
from .curves import CURVES
from .style import COLUMN, PAGE, PHASE_COLOURS, canvas, mark_turn

_PANELS_A_ROW = 4
_MAX_MARKERS = 32
_QUANTITIES = {"offsets": "Offset (λ)", "phases": "Phase (rad)"}
_ERRORS = {"phase_deg": "phases {:g}°", "offset": "offsets {:g}λ", "channel_nmse": "channel NMSE {:g}"}


class ShownEnd(NamedTuple):
    """One end of one drop. `offsets` in wavelengths and `phases`, which a bare array lacks, are listed by surface."""

    geometry: Geometry
    offsets: list[Tensor]
    phases: list[Tensor]

    def title(self, surface: int) -> str:
        return f"Layer {surface + 1}" if self.phases else "Antennas"


def _require_index(name: str, index: int, count: int) -> None:
    require(type(index) is int and 0 <= index < count, f"{name} must be from 0 to {count - 1}, not {index!r:.60}")


def row_of(design: Design, drop: int, user: int | None = None) -> slice:
    """The row of `drop`. Refuses a drop, or a `user`'s end, that the design does not have."""
    _require_index("drop", drop, len(design.drops))
    if user is not None:
        require(design.user_geometry, "this design's users have one antenna and no layers, so there is nothing to draw")
        _require_index("user", user, design.drops.users)
    return slice(drop, drop + 1)


def drawn_design(given: StoredStack | Design) -> Design:
    return given.as_design() if isinstance(given, StoredStack) else given


def shown_end(design: Design, drop: int, user: int | None = None) -> ShownEnd:
    """The base station's end, or that of a `user`, counted from 0."""
    rows = row_of(design, drop, user)
    end = design.ends()[0 if user is None else 1]
    offsets = [values[0, user or 0] / end.wavelength_m for values in end.offsets_m(rows)]
    phases = [values[0, user or 0] for values in end.phases(rows)] if end.has_layers else []
    return ShownEnd(end.geometry(), offsets, phases)


def _heat_map(axis: Axes, end: ShownEnd, layer: int, quantity: str) -> ScalarMappable:
    geometry = end.geometry
    xz = geometry.surface_xz[layer]
    if quantity == "offsets":
        reach = geometry.max_offset or 1.0
        values = end.offsets[layer]
        colours = "viridis"
        limits = (-reach, reach)
    else:
        values = end.phases[layer] % math.tau
        colours = PHASE_COLOURS
        limits = (0.0, math.tau)
    x, z = (xz - torch.cat(geometry.surface_xz).amin(0)).numpy().T
    image: ScalarMappable
    if grid := find_grid(xz):
        dx = grid.dx / 2 if grid.dx else 0.25
        dz = grid.dz / 2 if grid.dz else 0.25
        extent = (x[0] - dx, x[-1] + dx, z[0] - dz, z[-1] + dz)
        cells = values.reshape(grid.nz, grid.nx).numpy()
        image = axis.imshow(cells, colours, origin="lower", extent=extent, interpolation="nearest")
    else:
        image = axis.scatter(x, z, c=values.numpy(), cmap=colours, marker="s")
    image.set_clim(*limits)
    axis.set(title=end.title(layer), xlabel="x (λ)")
    axis.tick_params(labelbottom=True)
    return image


def _colour_bar(figure: Figure, image: ScalarMappable, axes: Sequence[Axes], quantity: str, rows: int) -> None:
    bar = figure.colorbar(image, ax=list(axes), label=_QUANTITIES[quantity], shrink=0.9, aspect=12 * rows, pad=0.02)
    if quantity == "phases":
        mark_turn(bar)


@checked
def plot_layers(
    design: StoredStack | Design,
    drop: int = 0,
    quantities: Sequence[str] = ("offsets", "phases"),
    *,
    user: int | None = None,
) -> Figure:
    """Heat maps of each layer's `offsets` and `phases`, at the base station or at a `user`'s end, counted from 0.

    A bare array has only offsets. It also takes a stack of a system's solution.

    Args:
        design: what to draw.
        drop: which of its drops, from 0.
        quantities: `offsets`, `phases` or both.
    """
    end = shown_end(drawn_design(design), drop, user)
    known = isinstance(quantities, Collection) and set(map(str, quantities)) <= set(_QUANTITIES)
    require(known and len(quantities), f"quantities takes {' and '.join(_QUANTITIES)}")
    layers = len(end.offsets)
    quantities = quantities if end.phases else ["offsets"]
    columns = min(layers, _PANELS_A_ROW)
    rows = math.ceil(layers / columns)
    with canvas(PAGE * (columns + 0.9) / (_PANELS_A_ROW + 0.9), 1.8 * rows * len(quantities)) as figure:
        panels = figure.subplots(rows * len(quantities), columns, sharex=True, sharey=True, squeeze=False)
        for axes, name in zip(panels.reshape(len(quantities), -1), quantities, strict=True):
            images = [_heat_map(axes[layer], end, layer, name) for layer in range(layers)]
            for axis in axes[layers:]:
                axis.set_visible(False)
            _colour_bar(figure, images[-1], list(axes), name, rows)
        if end.geometry.is_uneven:  # each map has set the shared limits to its own
            width, height = np.ptp(torch.cat(end.geometry.surface_xz).numpy(), axis=0)
            panels[0, 0].set(xlim=(-0.3, width + 0.3), ylim=(-0.3, height + 0.3))
        for axis in panels[:, 0]:
            axis.set_ylabel("z (λ)")
    return figure


def plot_one_layer(end: ShownEnd, layer: int, quantity: str) -> Figure:
    """A map that is small enough to stay legible on one of TensorBoard's cards."""
    with canvas(2.3, 1.7) as figure:
        axis = figure.subplots()
        _colour_bar(figure, _heat_map(axis, end, layer, quantity), [axis], quantity, 1)
        axis.set_ylabel("z (λ)")
    return figure


@checked
@torch.no_grad()
def plot_gains(design: Design, drop: int = 0) -> Figure:
    """The power that each receiving antenna gets of each stream, over the noise; on several frequencies, the mean.

    Args:
        design: what to draw.
        drop: which of its drops, from 0.
    """
    model = design.model(rows=row_of(design, drop))
    power = power_of(model.received(design.drops[drop]))
    level = 10 * power.reshape(-1, *power.shape[-2:]).mean(0).log10().numpy()
    low = -20
    high = max(10.0, level.max())
    antennas, streams = level.shape
    labels = {"xlabel": "Stream meant for user", "ylabel": "Receiving user"}
    if model.streams > 1:
        labels["xlabel"] = f"Stream ({model.streams} for each user)"
    if design.direction == "uplink":
        labels["ylabel"] = "Antenna of the base station"
        labels["xlabel"] = labels["xlabel"].replace("meant for", "from")
    elif antennas > model.users:
        labels["ylabel"] = f"Receiving antenna ({antennas // model.users} for each user)"
    with canvas(COLUMN, 2.8) as figure:
        axis = figure.subplots()
        extent = (0.5, streams + 0.5, antennas + 0.5, 0.5)
        image = axis.imshow(level.clip(low), "viridis", vmin=low, vmax=high, origin="upper", extent=extent)
        axis.set_aspect("equal" if antennas == streams else "auto")
        for (user, stream), value in np.ndenumerate(level if max(level.shape) <= 8 else np.empty((0, 0))):
            text = "off" if value < -90 else f"{round(value)}".replace("-", "−")
            colour = "k" if value > (low + high) / 2 else "w"
            axis.text(stream + 1, user + 1, text, ha="center", va="center", color=colour)
        axis.set(**labels)
        for scale in (axis.xaxis, axis.yaxis):
            scale.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        figure.colorbar(image, label="Received power over noise (dB)", extend="min")
    return figure


def plot_robustness(nominal: Tensor, samples: Tensor, errors: Impairments) -> Figure:
    """The distribution of the sum rate: of `nominal` [D, K], and of `samples` [D, draws, K] under `errors`."""
    sizes = ", ".join(text.format(getattr(errors, name)) for name, text in _ERRORS.items() if getattr(errors, name))
    with canvas(COLUMN, 2.6) as figure:
        axis = figure.subplots()
        shares = np.linspace(0, 1, 401)
        for label, rates, style in (("Without errors", nominal, "k--"), ("Under errors", samples, "C0-")):
            quantiles = np.nanquantile(rates.sum(-1).numpy(), shares, method="inverted_cdf")
            axis.plot(quantiles, shares, style, label=label)
        title = f"{samples.shape[1]} draws of Gaussian errors for each drop:\n{sizes}"
        axis.set(xlabel="Sum rate (bit/s/Hz)", ylabel="Empirical CDF", ylim=(-0.02, 1.02), title=title)
        axis.grid()
        figure.legend(loc="outside lower center", ncols=2)
    return figure


@checked
@torch.no_grad()
def plot_band(design: Design, drop: int = 0) -> Figure:
    """Rate against frequency: the sum rate over all drops, and below it each served user's rate in `drop`.

    Args:
        design: what to draw.
        drop: which of its drops, from 0.
    """
    row_of(design, drop)
    require(len(design.subcarrier_hz) > 1, "this design has no subcarriers; rerate(design, subcarriers=...) adds them")
    order = np.argsort(design.subcarrier_hz)
    ghz = np.array(design.subcarrier_hz)[order] / 1e9
    rates = rates_by_frequency(design).numpy()[:, order]
    sums = rates.sum(2)
    few = len(ghz) <= _MAX_MARKERS
    best = rates[drop].mean(0).argsort()[::-1][: len(CURVES)].tolist()
    with canvas(COLUMN, 3.9) as figure:
        top, bottom = figure.subplots(2, sharex=True)
        top.plot(ghz, np.nanmean(sums, 0), "k", marker="o" if few else "", label="Mean")
        if len(sums) > 1:
            low, high = np.nanquantile(sums, [0.1, 0.9], 0)
            top.fill_between(ghz, low, high, color="0.85", lw=0, label="10th to 90th percentile")
            top.legend(loc="lower center", ncols=2)
        top.set(title=f"All {len(sums)} drops" if len(sums) > 1 else "All users", ylabel="Sum rate (bit/s/Hz)")
        served = sorted(user for user in best if rates[drop, :, user].max() > SERVED_RATE)
        for user, (colour, marker, dashes) in zip(served, CURVES, strict=False):
            style: Any = {"color": colour, "ls": dashes, "marker": marker if few else ""}
            bottom.plot(ghz, rates[drop, :, user], label=f"User {user + 1}", **style)
        bottom.set(title=f"The users who are served in drop {drop}", xlabel="Frequency (GHz)", ylabel="Rate (bit/s/Hz)")
        for axis in (top, bottom):
            axis.set_ylim(0, 1.05 * axis.get_ylim()[1])
            axis.ticklabel_format(useOffset=False)
            axis.grid()
        if served:
            figure.legend(*bottom.get_legend_handles_labels(), loc="outside lower center", ncols=4, columnspacing=0.8)
    return figure
