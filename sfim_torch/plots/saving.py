"""The pictures that sfim-eval writes."""

from pathlib import Path

from torch import Tensor

from ..designs.design import Design
from ..model.impairments import Impairments
from .band import plot_band
from .design import plot_gains, plot_layers, plot_robustness
from .field import plot_field
from .pattern import plot_pattern
from .stack import plot_stack
from .style import entitle, model_name, save


def save_plots(folder: Path, design: Design, drop: int, samples: Tensor | None, errors: Impairments) -> None:
    """Write the pictures of `drop`, and the distribution of `samples` [D, samples, K] under `errors`, if any."""
    plots = {"stack": plot_stack, "layers": plot_layers, "gains": plot_gains, "pattern": plot_pattern}
    plots |= {"band": plot_band} if len(design.subcarrier_hz) > 1 else {}
    plots |= {"field": plot_field} if design.near_field else {}
    model = model_name(design.physics)
    for name, plot in plots.items():
        figure = plot(design, drop)
        entitle(figure, figure.get_suptitle() or f"{'In' if name == 'band' else f'Drop {drop}, in'} {model}")
        save(figure, folder / name)
    if samples is not None:
        entitle(figure := plot_robustness(design["rate_bps_hz"], samples, errors), f"In {model}")
        save(figure, folder / "robustness")
