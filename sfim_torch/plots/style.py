"""Figures for a journal column, drawn without pyplot so that a user's own plots are left alone."""

import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure

from ..designs.design import Design
from ..exceptions import require, require_type
from ..files.atomic import atomic_file

COLUMN, PAGE = 3.5, 7.16  # inches
PHASE_COLOURS = "twilight"  # cyclic
_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "grid.linewidth": 0.4,
    "grid.color": "0.88",
    "legend.frameon": False,
    "pdf.fonttype": 42,
}


class _ShownFigure(Figure):
    """Shows in a notebook, where a figure made without pyplot would only print its name."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        with mpl.rc_context(_STYLE):
            self.savefig(picture, format="png", dpi=130)
        return picture.getvalue()


@contextmanager
def canvas(width: float, height: float) -> Iterator[Figure]:
    with mpl.rc_context(_STYLE):
        yield _ShownFigure(figsize=(width, height), layout="constrained")


def row_of(design: Design, drop: int) -> slice:
    require_type("design", design, Design)
    require(0 <= drop < len(design.drops), f"drop must be from 0 to {len(design.drops) - 1}, not {drop}")
    return slice(drop, drop + 1)


def entitle(figure: Figure, title: str | None) -> None:
    if title:
        figure.suptitle(title, fontsize=7, color="0.3", wrap=True)


def mark_turn(bar: Colorbar) -> None:
    bar.set_ticks([0, math.pi, math.tau], labels=["0", "π", "2π"])


def save(figure: Figure, stem: Path) -> None:
    """Write `stem`.pdf and `stem`.png."""
    with mpl.rc_context(_STYLE):
        for kind in ("pdf", "png"):
            with atomic_file(stem.with_name(f"{stem.name}.{kind}")) as file:
                figure.savefig(file, format=kind, dpi=300)


def rasterized(figure: Figure) -> np.ndarray:
    """[height, width, 3] bytes."""
    figure.set_dpi(200)
    surface = FigureCanvasAgg(figure)
    with mpl.rc_context(_STYLE):
        surface.draw()
    return np.asarray(surface.buffer_rgba())[..., :3]
