"""A user's own numbers, in the style of the figures."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from ..arguments import checked, numbers_of, tensor_of
from ..designs.summary import ci95
from ..exceptions import require
from ..settings.composing import validated_tree
from ..settings.schema import FigureSettings
from .curves import ARCHITECTURES, Layout, plot_curves, style_of
from .rows import Metric, Row, Texts
from .style import check_formulas


def _rows(name: str, x: tuple[float, ...], given: Any) -> list[Row]:
    values = tensor_of(f"curves[{name!r}]", given).detach().cpu()
    shape = f"must be [{len(x)}] or [drops, {len(x)}] for {len(x)} values of x, not {list(values.shape)}"
    require(values.ndim in (1, 2) and values.shape[-1] == len(x), f"curves[{name!r}] {shape}")
    require(not values.isinf().any() and values.isfinite().any(), f"curves[{name!r}] must be finite; NaN leaves a gap")
    curve = name.lower() if name.lower() in ARCHITECTURES else name  # it then has the architecture's look
    columns = [column[~column.isnan()] for column in torch.atleast_2d(values).unbind(1)]
    return [
        Row(None, curve, place, float(column.mean()), ci95(column), len(column))
        for place, column in zip(x, columns, strict=True)
        if len(column)
    ]


@checked
def plot_sweep(x: Any, curves: Any, *, x_label: str = "", y_label: str = "", title: str = "", **style: Any) -> Figure:
    """Draw your own numbers as `sfim-figures` would. A curve that is called SFIM or RSIM gets its usual look.

    Args:
        x: [X] numbers.
        curves: by its text in the legend, each curve's values [X]. Values [drops, X] are drawn as their mean with its
            95% interval. NaN is left out.
        style: any of a figure's keys `x_scale`, `y_scale`, `x_limits`, `y_limits`, `bands`, `legend_place`, `width`,
            `height` and `font_size`.
        x_label, y_label, title: texts, with formulas between dollar signs.
    """
    require(isinstance(curves, Mapping) and curves, "curves must be a dict, as in {'SFIM': [1, 2, 3]}")
    known = ("x_scale", "y_scale", "x_limits", "y_limits", "bands", "legend_place", "width", "height", "font_size")
    for key in style:
        require(key in known, f"plot_sweep has no argument {key}; its style is {', '.join(known)}")
    keys = {key: np.asarray(value, object).tolist() for key, value in style.items()}
    settings = validated_tree(FigureSettings, {"kind": "sweep", **keys})
    places = tuple(int(place) if place.is_integer() else place for place in numbers_of("x", x))
    require(len(set(places)) == len(places), "x has a value twice")
    names = list(map(str, curves))
    check_formulas([title, x_label, y_label, *names])
    rows = [row for name, values in zip(names, curves.values(), strict=True) for row in _rows(name, places, values)]
    require(len({row.curve for row in rows}) == len(names), "two curves have the same name")
    metric = Metric("values_db" if "dB" in y_label else "values", y_label)  # an axis in dB need not start at 0
    texts = Texts(title, x_label, y_label, names)
    return plot_curves(rows, Layout([], ["curve"], [], metric, texts=texts, **style_of(settings, places)))
