"""A design across its subcarriers."""

import numpy as np
import torch
from matplotlib.figure import Figure

from ..designs.design import Design
from ..designs.evaluation import rates_by_frequency
from ..exceptions import require
from ..physics.rates import SERVED_RATE
from .curves import CURVES
from .style import COLUMN, canvas, row_of

_MAX_MARKERS = 32


def has_band(design: Design) -> bool:
    return len(design.subcarrier_hz) > 1


@torch.no_grad()
def plot_band(design: Design, drop: int = 0) -> Figure:
    """Rate against frequency: the sum rate over all drops, and below it each served user's rate in `drop`."""
    row_of(design, drop)
    require(has_band(design), "this design has no subcarriers; rerate(design, subcarriers=...) adds them")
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
            bottom.plot(
                ghz,
                rates[drop, :, user],
                color=colour,
                ls=dashes,
                marker=marker if few else "",
                label=f"User {user + 1}",
            )
        bottom.set(title=f"The users who are served in drop {drop}", xlabel="Frequency (GHz)", ylabel="Rate (bit/s/Hz)")
        for axis in (top, bottom):
            axis.set_ylim(0, 1.05 * axis.get_ylim()[1])
            axis.ticklabel_format(useOffset=False)
            axis.grid()
        if served:
            figure.legend(*bottom.get_legend_handles_labels(), loc="outside lower center", ncols=4, columnspacing=0.8)
    return figure
