"""Curves with 95% intervals. Markers and dashes tell them apart without colour."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .style import COLUMN, canvas

_LABELS = {
    "iteration": "Iteration",
    "mean_sum_rate": "Mean sum rate (bit/s/Hz)",
    "mean_min_rate": "Worst user's rate (bit/s/Hz)",
    "mean_users_served": "Users served",
    "output_power_ratio": "Power out / power in",
    "max_hop_gain": "Largest hop gain",
    "solve_seconds": "Solve time (s)",
    "stack.max_offset": "Morphing range (λ)",
    "stack.thickness": "Thickness (λ)",
    "stack.layers": "Layers L",
    "stack.nx+stack.nz": "Atoms along each side",
    "link.users": "Users K",
    "link.power_dbm": "Transmit power (dBm)",
    "link.noise_dbm": "Noise power (dBm)",
    "link.frequency_ghz": "Frequency (GHz)",
    "hardware.phase_bits": "Phase bits",
    "hardware.max_step": "Largest step (λ)",
    "hardware.min_clearance": "Clearance (λ)",
    "hardware.insertion_loss_db": "Loss per layer (dB)",
    "errors.phase_deg": "Phase error (°)",
    "errors.offset": "Actuator error (λ)",
}
_NAMES = {
    "architecture": lambda value: value.upper() if isinstance(value, str) else "/".join(value),
    "solver": str,
    "solver._target_": str,
    "link.users": "K = {}".format,
    "stack.layers": "L = {}".format,
    "stack.nx+stack.nz": lambda side: f"N = {side**2}",
    "physics.conserve_energy": lambda on: "Energy capped" if on else "The paper's model",
}
_CURVES = (
    ("#E69F00", "s", "-."),
    ("#009E73", "^", "--"),
    ("#003C78", "o", "-"),
    ("#CC79A7", "D", ":"),
    ("#D55E00", "v", "-"),
    ("#56B4E9", "P", "--"),
    ("#000000", "*", "-."),
)
_HEADROOM = 1.5
_REFERENCES = (("0.55", "x", ":"), ("0.55", "+", "-"), ("0.15", "x", ":"), ("0.15", "+", "-"))


class Row(NamedTuple):
    """One point of one curve."""

    panel: Any
    curve: Any
    x: Any
    mean: float
    ci95: float | None
    drops: int
    reference: bool


def _name(keys: Sequence[str], value: Any) -> str:
    key = "+".join(keys)
    return _NAMES[key](value) if key in _NAMES else f"{key} = {value}" if key else ""


def _distinct(values: Any) -> list[Any]:
    return list({repr(value): value for value in values}.values())


def plot_curves(
    rows: Sequence[Row], *, x: Sequence[str], metric: str, curve: Sequence[str], panel: Sequence[str]
) -> Figure:
    """A panel for each value of `panel`, two to a row. `x`, `curve` and `panel` are the swept settings' keys."""
    panels, places = _distinct(row.panel for row in rows), _distinct(row.x for row in rows)
    numeric = all(type(place) in (int, float) for place in places)
    curves = _distinct((row.reference, row.curve) for row in sorted(rows, key=lambda row: row.reference))
    styles = {False: itertools.cycle(_CURVES), True: itertools.cycle(_REFERENCES)}
    looks = [next(styles[reference]) for reference, _ in curves]
    columns = min(2, len(panels))
    lines = -(-len(panels) // columns)
    with canvas(COLUMN, 0.35 + (2.5 if curves[-1][0] else 1.95) * lines + 0.16 * -(-len(curves) // 3)) as figure:
        grid = figure.subplots(lines, columns, sharey=True, squeeze=False)
        for axis, value in zip(grid.flat, panels, strict=False):
            for (reference, name), (colour, marker, dashes) in zip(curves, looks, strict=True):
                own = [row for row in rows if (row.panel, row.curve) == (value, name)]
                own = sorted(own, key=lambda row: row.x) if numeric else own
                at = [row.x if numeric else places.index(row.x) for row in own]
                mean, half = np.array([(row.mean, row.ci95 or 0) for row in own]).T
                label, width = (name, 0.7) if reference else (_name(curve, name), 1.1)
                every = max(1, len(at) // 5) if len(at) > 12 else 1
                axis.plot(at, mean, color=colour, marker=marker, ls=dashes, lw=width, markevery=every, label=label)
                axis.fill_between(at, mean - half, mean + half, color=colour, alpha=0.25, lw=0)
            axis.set(title=_name(panel, value), xlabel=_LABELS.get("+".join(x), "+".join(x)))
            if not numeric or len(places) <= 8:
                axis.set_xticks(
                    places if numeric else range(len(places)),
                    ["none" if p is None else str(p) for p in places],
                )
            else:
                axis.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
            axis.grid()
        for axis in grid.flat[len(panels) :]:
            axis.set_visible(False)
        for axis in grid[:, 0]:
            axis.set_ylabel(_LABELS[metric])
        # A reference far above the stacks runs off the top, or it would flatten the curves that matter.
        ceiling = _HEADROOM * max(row.mean + (row.ci95 or 0) for row in rows if not row.reference)
        grid[0, 0].set_ylim(0, min(ceiling, grid[0, 0].get_ylim()[1]) or None)
        handles, labels = grid[0, 0].get_legend_handles_labels()
        if labels:
            across = (
                3 if all(len(label) < 10 for label, (ref, _) in zip(labels, curves, strict=False) if not ref) else 2
            )
            figure.legend(
                handles,
                labels,
                loc="outside lower center",
                ncols=across,
                columnspacing=0.6,
                handletextpad=0.3,
            )
    return figure
