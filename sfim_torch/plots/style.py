"""Figures for a journal column, drawn without pyplot so that a user's own plots are left alone."""

import io
import math
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import matplotlib.style
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text

from ..exceptions import SfimError
from ..files.atomic import atomic_file

COLUMN = 3.5  # inches
PAGE = 7.16
PHASE_COLOURS = "twilight"  # cyclic
FONT_SIZE = 8  # points
SMALL_FONT_SIZE = 7
_TYPEFACE = r"^(font\.(family|serif|sans-serif)|mathtext\.fontset)$"
_STYLE: Any = {
    "font.size": FONT_SIZE,
    "axes.titlesize": FONT_SIZE,
    "legend.fontsize": SMALL_FONT_SIZE,
    "xtick.labelsize": SMALL_FONT_SIZE,
    "ytick.labelsize": SMALL_FONT_SIZE,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "grid.linewidth": 0.4,
    "grid.color": "0.88",
    "legend.frameon": False,
    "pdf.fonttype": 42,
}


class Size(NamedTuple):
    """Inches, and points for the labels of the axes. None leaves the figure's own."""

    width: float | None = None
    height: float | None = None
    font_size: float | None = None

    @property
    def font_scale(self) -> float:
        return (self.font_size or FONT_SIZE) / FONT_SIZE


def _styled() -> AbstractContextManager[None]:
    """Of the user's rcParams only the typeface counts. Others, such as image.origin, change what a picture says."""
    typeface: Any = mpl.rcParams.find_all(_TYPEFACE)
    return matplotlib.style.context(["default", typeface, _STYLE])


class _ShownFigure(Figure):
    """Shows in a notebook, where a figure made without pyplot would only print its name."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        with _styled():
            self.savefig(picture, format="png", dpi=130)
        return picture.getvalue()


@contextmanager
def canvas(width: float, height: float) -> Iterator[Figure]:
    with _styled():
        yield _ShownFigure(figsize=(width, height), layout="constrained")


def resize(figure: Figure, size: Size) -> None:
    figure.set_size_inches(size.width or figure.get_figwidth(), size.height or figure.get_figheight())
    if size.font_size:
        for text, points in {text: text.get_fontsize() for text in figure.findobj(Text)}.items():
            text.set_fontsize(float(points) * size.font_scale)
        for axis in figure.axes:  # also for the ticks that are made when it is drawn
            axis.tick_params(labelsize=SMALL_FONT_SIZE * size.font_scale)


def literal(text: str) -> str:
    """`text`, such as a file's name, so that Matplotlib reads no formula into it."""
    return text.replace("$", r"\$")


def check_formulas(texts: Iterable[str | None]) -> None:
    """Refuse a user's text with a formula that cannot be drawn."""
    for text in filter(None, texts):
        try:
            for line in (line for line in text.splitlines() if line.count("$") > 1):
                MathTextParser("path").parse(line)
        except ValueError:
            raise SfimError(f"Matplotlib cannot read the formula in {text!r}") from None


def entitle(figure: Figure, title: str | None) -> None:
    if title:
        with _styled():
            figure.suptitle(title, fontsize=SMALL_FONT_SIZE, color="0.3", wrap=True)


def mark_turn(bar: Colorbar) -> None:
    bar.set_ticks([0, math.pi, math.tau], labels=["0", "π", "2π"])


def save(figure: Figure, stem: Path) -> None:
    """Write `stem`.pdf and `stem`.png."""
    with _styled():
        for kind in ("pdf", "png"):
            with atomic_file(stem.with_name(f"{stem.name}.{kind}")) as file:
                figure.savefig(file, format=kind, dpi=300)


def rasterized(figure: Figure) -> np.ndarray:
    """[height, width, 3] bytes."""
    figure.set_dpi(200)
    surface = FigureCanvasAgg(figure)
    with _styled():
        surface.draw()
    return np.asarray(surface.buffer_rgba())[..., :3]
