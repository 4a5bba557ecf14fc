"""The pictures that sfim-eval writes. Matplotlib is loaded only when they are drawn."""

from pathlib import Path

from torch import Tensor

from ..designs.design import Design
from ..stack.impairments import Impairments
from ..stack.propagation import propagation_of

_PICTURES = (
    "stack",
    "layers",
    "gains",
    "pattern",
    "user_layers",
    "user_pattern",
    "band",
    "field",
    "cell",
    "robustness",
)
PICTURE_FILES = tuple(f"{name}.{kind}" for name in _PICTURES for kind in ("pdf", "png"))


def save_plots(folder: Path, design: Design, drop: int, samples: Tensor | None, errors: Impairments) -> None:
    """Write the pictures of `drop`, and the distribution of `samples` [D, samples, K] under `errors`, if any."""
    from .band import has_band, plot_band
    from .cell import plot_cell
    from .design import plot_gains, plot_layers, plot_robustness
    from .field import has_field, plot_field
    from .pattern import plot_pattern
    from .stack import plot_stack
    from .style import entitle, save

    model = propagation_of(design.physics).label
    plots = {"stack": plot_stack, "layers": plot_layers, "gains": plot_gains, "pattern": plot_pattern}
    if has_field(design):
        plots["field"] = plot_field
    for name, plot in plots.items():
        figure = plot(design, drop)
        entitle(figure, figure.get_suptitle() or f"Drop {drop}, in {model}")
        save(figure, folder / name)
    if design.hardware.cell:
        save(plot_cell(design), folder / "cell")
    if design.user_geometry:
        user = int(design["rate_bps_hz"][drop].argmax())
        for name, figure in {
            "layers": plot_layers(design, drop, user=user),
            "pattern": plot_pattern(design, drop, user=user),
        }.items():
            entitle(figure, f"The end of user {user + 1} in drop {drop}, in {model}")
            save(figure, folder / f"user_{name}")
    of_all_drops = {}
    if has_band(design):
        of_all_drops["band"] = plot_band(design, drop)
    if samples is not None:
        of_all_drops["robustness"] = plot_robustness(design["rate_bps_hz"], samples, errors)
    for name, figure in of_all_drops.items():
        entitle(figure, f"In {model}")
        save(figure, folder / name)
