"""Curves from a user's own tables, which join a figure."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..exceptions import about, require
from ..files.notation import check_marks, key_of, parse_number, plain_number
from ..files.tables import Table, find_tables
from ..files.text import Sheet, read_sheets
from ..plots.curves import CDF, CURVES
from ..plots.rows import ReferenceCurve, Row
from ..settings.schema import FigureSettings
from .output import x_keys_of

_INTERVAL = "ci95"
_APOSTROPHE = "'"

Points = list[tuple[Any, float, float | None]]  # x, y, and half the interval


def _is_header(titles: list[str]) -> bool:
    return len(titles) > 1 and all(titles[1:2]) and not any(map(plain_number, titles))


def _points(table: Table, places: Sequence[Any], x: int, y: int, interval: int | None) -> Points:
    """Empty cells of `y` are left out. If the figure's `places` are not all numbers, x must be one of them."""
    named = {"none" if place is None else str(place).lower(): place for place in places}
    is_numeric = all(type(place) in (int, float) for place in places)
    points: Points = []
    for line, cells in table.rows:
        cells = [*cells, *[""] * len(table.titles)]
        value = parse_number(cells[y], line, table.titles[y])
        if math.isnan(value):
            continue
        half = math.nan if interval is None else parse_number(cells[interval], line, table.titles[interval])
        if is_numeric:
            place: Any = parse_number(cells[x], line, table.titles[x])
            require(math.isfinite(place), f"line {line} has no finite {table.titles[x] or 'x'}")
            place = int(place) if place.is_integer() else place
        else:
            text = cells[x].lstrip("'").lower() or "none"
            require(text in named, f"line {line}: {cells[x]!r} is none of the figure's values {', '.join(named)}")
            place = named[text]
        require(
            math.isfinite(value) and not (half < 0 or math.isinf(half)), f"line {line} has a value that cannot be drawn"
        )
        points.append((place, value, None if math.isnan(half) else half))
    return points


def _of_our_figure(table: Table, places: Sequence[Any], axes: Sequence[str], file: str) -> dict[str, Points]:
    """Its curves have the name of their `file`, since the figure's own may have the same names."""
    same = table.titles[2:4] == list(axes)
    require(same, f"it has {' against '.join(table.titles[3:1:-1])}, and this figure {axes[1]} against {axes[0]}")
    require(len(set(table.texts(0))) == 1, "it is the table of a figure with several panels; keep the rows of one")
    legend = table.titles.index("legend")
    interval = table.titles.index(_INTERVAL) if _INTERVAL in table.titles else None
    table.require_cells([legend])
    curves = {}
    for name in dict.fromkeys(table.texts(legend)):
        own = Table(table.titles, [row for row in table.rows if row[1][legend] == name])
        curves[f"{name.lstrip(_APOSTROPHE)} ({file})".strip()] = _points(own, places, 2, 3, interval)
    return curves


def _table_in(path: Path) -> Table:
    """A text file's delimiter is the one that gives the most rows a cell for each title."""

    def full_rows(sheet: Sheet) -> int:
        widths = [len(cells) for _, cells in sheet.records() if any(cells) and cells[0][:1] not in ("#", "%")]
        return widths.count(widths[0]) if widths and widths[0] > 1 else 0

    sheets = read_sheets(path)
    tables = find_tables([max(sheets, key=full_rows)] if sheets[0].delimiter else sheets, _is_header, lambda _: False)
    require(tables, "it needs a first line that names the x axis and then each curve, as in power_dbm,My method")
    (table,) = tables
    numbers_above = [line for line in table.above if plain_number(line.split(table.delimiter or None)[0])]
    require(not numbers_above, "it has numbers above the line that names the columns")
    return table


def _curves_in(path: Path, figure: FigureSettings) -> dict[str, Points]:
    places = figure.values if figure.kind == "sweep" else []
    table = _table_in(path)
    titles = table.titles
    if {"legend", "drops_creating_energy"} <= set(titles):
        axes = ("+".join(x_keys_of(figure)), CDF.name if figure.kind == "cdf" else figure.metric)
        return _of_our_figure(table, places, axes, "/".join(path.parts[-2:]))
    filled = [column for column in range(1, len(titles)) if any(table.texts(column))]
    curves: dict[str, Points] = {}
    for column in filled:
        name = titles[column].lstrip("'")
        if key_of(name).endswith(_INTERVAL):
            require(column > 1 and not key_of(titles[column - 1]).endswith(_INTERVAL), f"{name} must follow its curve")
            continue
        require(name and name not in curves, f"column {column + 1} needs a name of its own")
        has_interval = column + 1 < len(titles) and key_of(titles[column + 1]).endswith(_INTERVAL)
        curves[name] = _points(table, places, 0, column, column + 1 if has_interval else None)
    check_marks({titles[column]: table.cells(column) for column in (0, *filled)}, table.delimiter)
    return curves


def own_rows(name: str, figure: FigureSettings) -> list[Row]:
    """Those of the figure's `files`, not yet in any panel."""
    require(not figure.files or figure.kind != "shapes", f"figure.{name}.files is for curves, not for kind=shapes")
    curves: dict[str, Points] = {}
    for file in figure.files:
        with about(f"figure.{name}.files: {file}"):
            found = _curves_in(Path(file).expanduser(), figure)
            require(any(found.values()), "it has no numbers to draw")
            for title, points in found.items():
                is_single = figure.kind == "cdf" or len({repr(place) for place, *_ in points}) == len(points)
                require(is_single, f"{title} has two values at one x; give each curve a column of its own")
                is_share = figure.kind != "cdf" or all(0 <= value <= 1 for _, value, _ in points)
                require(is_share, f"{title} is no CDF: it has values beyond 0 and 1")
                is_drawn = figure.x_scale != "log" or all(place > 0 for place, *_ in points)
                require(is_drawn, "x_scale=log needs values of x above 0")
                curves[f"{title} ({file})" if title in curves else title] = points
    rows = []
    for index, (title, points) in enumerate(curves.items()):
        curve = ReferenceCurve(title, title, CURVES[-1 - index % len(CURVES)])
        rows += [Row(None, curve, x, y, half, None, creating_energy=None, rf_chains=None) for x, y, half in points]
    return rows
