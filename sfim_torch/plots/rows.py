"""The table behind a figure of curves, and the names of its curves, panels and axes."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..settings.overrides import file_names
from ..settings.schema import TRAIN_SETTINGS
from ..stack.propagation import propagation_of


def _architecture_name(architecture: str | list[str]) -> str:
    return architecture.upper() if isinstance(architecture, str) else "/".join(architecture)


_LABELS = {"iteration": "Iteration", "rate_bps_hz": "A user's rate (bit/s/Hz)"}
_LABELS |= {"stack.nx+stack.nz": "Atoms along each side", "objective.min_rate": "Rate of each user (bit/s/Hz)"}
_LABELS |= {"objective.actuator_w": "Power of an actuator (W)"}
_LABELS |= {key: setting.about.label for key, setting in TRAIN_SETTINGS.items() if setting.about.label}
_NAMES = {
    "architecture": _architecture_name,
    "user.architecture": lambda value: f"{_architecture_name(value)} at each user",
    "hardware.cell": lambda path: "Ideal cell" if path is None else file_names(path),
    "solver": str,
    "pilots.codebook": lambda name: f"{file_names(name)} codebook",
    "pilots.estimator": str,
    "pilots.slots": lambda slots: "Perfect CSI" if slots is None else f"T = {slots}",
    "mobility.shape_delay_ms": lambda ms: "no further delay" if ms is None else f"shape {ms:g} ms old",
    "system": str,
    "system._target_": str,
    "solver._target_": str,
    "link.users": "K = {}".format,
    "stack.layers": "L = {}".format,
    "stack.nx+stack.nz": lambda side: f"N = {side**2}" if isinstance(side, int) else f"Sides {side}",
    "link.direction": str.capitalize,
    "physics.conserve_energy": lambda on: "Energy capped" if on else "Energy not capped",
    "physics.model": lambda model: propagation_of(model).title,
}


class Gain(NamedTuple):
    """How a figure compares a curve with its baseline.

    Attributes:
        columns: of the gain and of its interval, in the CSV.
        label: for the axis, with a place for the baseline's name.
        sign: the gain is this times the difference of the means; with None it is their ratio, as a gain in percent.
    """

    columns: tuple[str, str]
    label: str
    sign: int | None


class Metric(NamedTuple):
    """A number of the summary, and how a figure shows it. It `is_mean` if each drop has a value of its own."""

    name: str
    label: str
    gain: Gain = Gain(("gain_percent", "gain_ci95"), "Gain over {} (%)", None)
    is_mean: bool = True
    bounds: str | None = None  # a metric in whose axes it is drawn, when it is a figure's second

    @property
    def is_in_db(self) -> bool:
        return self.name.partition(".")[0].endswith(("_db", "_dbm"))


class Look(NamedTuple):
    """Markers and dashes tell curves apart without colour."""

    colour: str
    marker: str
    dashes: str


@dataclass(frozen=True)
class ReferenceCurve:
    """A curve to compare with. It has its `name` in the table, and its `label` and RF chains in the legend."""

    name: str
    label: str
    look: Look

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Rerated:
    """The panel in which the designs of `panel` are rated in `model`."""

    panel: Any
    model: str

    def __str__(self) -> str:
        return f"rated {self.model}" if self.panel is None else f"{self.panel}, rated {self.model}"


class Each(list[Any]):
    """A place on an axis of several settings, with a value for each of them."""

    def __str__(self) -> str:
        return "+".join(map(str, self))


def assigned(keys: Sequence[str], value: Any) -> dict[str, Any]:
    """The settings at one place on an axis."""
    return dict(zip(keys, value, strict=True)) if isinstance(value, Each) else dict.fromkeys(keys, value)


class Row(NamedTuple):
    """One point of one curve. Of one from a user's own file, only the numbers are known."""

    panel: Any
    curve: Any
    x: Any
    y: float
    ci95: float | None
    drops: int | None
    gain: float | None = None  # over the baseline curve, as the metric's `Gain` says
    gain_ci95: float | None = None
    missed: int | None = None  # drops below a floor, if there is one
    creating_energy: int | None = 0  # drops
    rf_chains: Any = 0  # of the base station; None for a system
    tuned: tuple[Any, ...] = ()  # the values that were chosen for the figure's `tune`
    second: float | None = None  # the mean of the figure's `second_metric`
    second_ci95: float | None = None
    shown_x: float | None = None  # that of its `x_metric`

    @property
    def is_reference(self) -> bool:
        return isinstance(self.curve, ReferenceCurve)


@dataclass(frozen=True)
class Texts:
    """A figure's own words; None and () leave the usual ones. `legend` and `panel_titles` follow the rows' order."""

    title: str | None = None
    x_label: str | None = None
    y_label: str | None = None
    legend: Sequence[str] = ()
    panel_titles: Sequence[str] = ()


def distinct(values: Iterable[Any]) -> list[Any]:
    """In their order. They may be lists, which a set cannot hold."""
    return list({repr(value): value for value in values}.values())


def label_of(keys: Sequence[str]) -> str:
    """For an axis along which the settings `keys` move."""
    return _LABELS.get("+".join(keys), "+".join(keys))


def name_of(keys: Sequence[str], value: Any) -> str:
    """For the curve or the panel in which the settings `keys` have `value`."""
    key = "+".join(keys)
    if isinstance(value, Rerated):
        made = name_of(keys, value.panel)
        if key == "physics.model":
            made = f"Made in {made.lower()}"
        return f"{made or 'The same designs'},\nrated in {propagation_of(value.model).label}"
    if isinstance(value, Each):
        return ", ".join(name_of([each], own) for each, own in assigned(keys, value).items())
    if key in _NAMES:
        return _NAMES[key](value)
    return f"{key} = {value}" if key else ""


def curves_of(rows: Sequence[Row]) -> list[Any]:
    """In the order of the legend, which ends with the references."""
    return distinct(row.curve for row in sorted(rows, key=lambda row: row.is_reference))


def _with_chains(label: str, counts: Sequence[int]) -> str:
    if not counts:
        return label
    if len(counts) == 1:
        return f"{label}, {counts[0]} RF chain{'' if counts[0] == 1 else 's'}"
    return f"{label}, {counts[0]} {'or' if len(counts) == 2 else 'to'} {counts[-1]} RF chains"


def legend_of(rows: Sequence[Row], keys: Sequence[str], texts: Texts, written: Callable[[str], str] = str) -> list[str]:
    """A text for each of `curves_of(rows)`. The settings `keys` differ between the curves.

    Those that the user did not give pass through `written`.
    """
    legend = []
    for curve in curves_of(rows):
        if isinstance(curve, ReferenceCurve):
            legend.append(
                _with_chains(curve.label, sorted({row.rf_chains for row in rows if row.curve == curve} - {None}))
            )
        else:
            legend.append(name_of(keys, curve))
    return [*texts.legend[: len(legend)], *map(written, legend[len(texts.legend) :])]


def break_evens(rows: Sequence[Row], *, logarithmic: bool) -> list[Row]:
    """Rows at the x where a curve's gain over the baseline changes its sign, interpolated along the axis as drawn."""
    found = []
    for panel, curve in distinct((row.panel, row.curve) for row in rows):
        own = [row for row in rows if (row.panel, row.curve) == (panel, curve)]
        gains = sorted((row.x, row.gain) for row in own if row.gain is not None)
        for (x, gain), (next_x, next_gain) in itertools.pairwise(gains):
            if (gain > 0) != (next_gain > 0):
                share = gain / (gain - next_gain)
                crossing = x * (next_x / x) ** share if logarithmic else x + share * (next_x - x)
                found.append(own[0]._replace(x=crossing))
    return found
