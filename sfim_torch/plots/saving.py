"""The pictures that sfim-eval writes."""

from pathlib import Path

from torch import Tensor

from ..designs.design import Design
from .band import plot_band
from .design import plot_gains, plot_layers, plot_pattern, plot_robustness
from .field import plot_field
from .style import save


def save_plots(folder: Path, design: Design, drop: int, samples: Tensor | None) -> None:
    """Write the pictures of `drop`, and the distribution of `samples` [D, samples, K] if there are any."""
    plots = {"layers": plot_layers, "gains": plot_gains, "pattern": plot_pattern}
    plots |= {"band": plot_band} if len(design.subcarrier_hz) > 1 else {}
    plots |= {"field": plot_field} if design.near_field else {}
    for name, plot in plots.items():
        save(plot(design, drop), folder / name)
    if samples is not None:
        save(plot_robustness(design["rate_bps_hz"], samples), folder / "robustness")
