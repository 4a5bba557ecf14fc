"""The pictures that sfim-eval writes."""

from pathlib import Path
from typing import Any

from torch import Tensor

from ..designs.design import Design
from ..stack.impairments import Impairments
from ..stack.propagation import propagation_of
from .beams import plot_field, plot_pattern
from .cell import plot_cell
from .design import plot_band, plot_gains, plot_layers, plot_robustness
from .stack import plot_stack
from .style import entitle, save


def save_plots(folder: Path, design: Design, drop: int, samples: Tensor | None, errors: Impairments) -> None:
    """Write the pictures of `drop`, and the distribution of `samples` [D, samples, K] under `errors`, if any."""
    model = propagation_of(design.physics).label
    plots: dict[str, Any] = {"stack": plot_stack, "layers": plot_layers, "gains": plot_gains, "pattern": plot_pattern}
    if design.near_field:
        plots["field"] = plot_field
    for name, plot in plots.items():
        figure = plot(design, drop)
        entitle(figure, figure.get_suptitle() or f"Drop {drop}, in {model}")
        save(figure, folder / name)
    if design.hardware.cell:
        save(plot_cell(design), folder / "cell")
    if design.user_geometry:
        user = int(design["rate_bps_hz"][drop].argmax())
        for name in ("layers", "pattern"):
            figure = plots[name](design, drop, user=user)
            entitle(figure, f"The end of user {user + 1} in drop {drop}, in {model}")
            save(figure, folder / f"user_{name}")
    of_all_drops = {}
    if len(design.subcarrier_hz) > 1:
        of_all_drops["band"] = plot_band(design, drop)
    if samples is not None:
        of_all_drops["robustness"] = plot_robustness(design["rate_bps_hz"], samples, errors)
    for name, figure in of_all_drops.items():
        entitle(figure, f"In {model}")
        save(figure, folder / name)
