"""Each numeric claim in the paper's results, beside what the figures' tables give."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..plots.rows import Row

_PERCENTAGE_POINTS = 10
_RELATIVE = 0.3
_AXES = {  # (panel, curve, x) of the figures as the claims need them
    "convergence": (["link.users"], ["architecture"], []),
    "morphing": (["stack.layers"], ["architecture"], ["stack.max_offset"]),
    "power": (["stack.nx", "stack.nz"], ["architecture"], ["link.power_dbm"]),
}


class Claim(NamedTuple):
    claim: str
    unit: str
    paper: str
    measured: str
    verdict: str


class _Results:
    """Mean sum rates by figure, panel, architecture and x. A lookup of what was not run raises KeyError."""

    def __init__(self, tables: Mapping[str, list[Row]]) -> None:
        self._curves: dict[tuple[str, Any, Any], dict[float, float]] = {}
        for name, rows in tables.items():
            for row in rows:
                self._curves.setdefault((name, row.panel, row.curve), {})[row.x] = row.y

    def final(self, users: int, architecture: str) -> float:
        curve = self._curves["convergence", users, architecture]
        return curve[max(curve)]

    def morphed(self, layers: int, architecture: str, reach: float) -> float:
        return self._curves["morphing", layers, architecture][reach]

    def percent_over(self, users: int, rival: str) -> float:
        return 100 * (self.final(users, "sfim") / self.final(users, rival) - 1)

    def gain(self, layers: int, reach: float) -> float:
        return self.morphed(layers, "sfim", reach) - self.morphed(layers, "rsim", reach)

    def percent_gain(self, layers: int) -> float:
        return 100 * self.gain(layers, 0.5) / self.morphed(layers, "rsim", 0.5)

    def least_lead(self, rival: str) -> float:
        small = self._curves["power", 8, "sfim"]
        large = self._curves["power", 10, rival]
        return min(small[power] - large[power] for power in small)

    def power_saved(self, rival: str) -> float:
        def needed(architecture: str) -> float:
            powers, rates = zip(*sorted(self._curves["power", 10, architecture].items()), strict=True)
            if not rates[0] <= 7 <= rates[-1]:
                raise KeyError(architecture)
            return float(np.interp(7, rates, powers))

        return needed(rival) - needed("sfim")


class _Stated(NamedTuple):
    """A value in the paper's `words`, and the `least` and `most` that count as reproducing it."""

    words: str
    least: float
    most: float = np.inf

    def verdict(self, value: float) -> str:
        if self.most == np.inf:
            return "holds" if value > self.least else "NOT reproduced"
        return "within tolerance" if self.least <= value <= self.most else "NOT reproduced"


def _percent(words: str, low: float, high: float) -> _Stated:
    return _Stated(words, low - _PERCENTAGE_POINTS, high + _PERCENTAGE_POINTS)


def _near(value: float) -> _Stated:
    return _Stated(f"{value:g}", value * (1 - _RELATIVE), value * (1 + _RELATIVE))


def _checks(results: _Results) -> Iterator[tuple[str, str, _Stated, Callable[[], float]]]:
    """Each claim, its unit, what the paper states, and how to measure it."""
    rate = "bit/s/Hz"
    positive = _Stated("above 0", 0)
    for rival, low, high in (("rsim", 47, 58), ("hsim", 24, 27)):
        for users in (2, 6):
            claim = f"SFIM over {rival.upper()}, K = {users}"
            stated = _percent(f"{low} to {high}", low, high)
            yield claim, "%", stated, partial(results.percent_over, users, rival)
    yield "SFIM, K = 6 minus K = 4", rate, positive, lambda: results.final(6, "sfim") - results.morphed(4, "sfim", 0.5)
    for layers, reach, value in ((4, 0.1, 0.5), (4, 0.5, 2.1), (6, 0.1, 1.1), (6, 0.5, 4.3)):
        claim = f"SFIM minus RSIM, L = {layers}, range {reach} wavelengths"
        if reach == 0.1:
            claim += " (assumed)"
        yield claim, rate, _near(value), partial(results.gain, layers, reach)
    yield "SFIM over RSIM, L = 6", "%", _percent("nearly 100", 100, 100), partial(results.percent_gain, 6)
    yield "SFIM over RSIM, L = 4", "%", _Stated("above 50", 50), partial(results.percent_gain, 4)
    for rival in ("rsim", "hsim"):
        claim = f"SFIM N = 64 minus {rival.upper()} N = 100, least over powers"
        yield claim, rate, positive, partial(results.least_lead, rival)
    for rival, value in (("rsim", 9), ("hsim", 5)):
        claim = f"Power saved against {rival.upper()} at 7 bit/s/Hz, N = 100"
        yield claim, "dB", _near(value), partial(results.power_saved, rival)


def fits_claims(name: str, axes: tuple[list[str], ...], metric: str) -> bool:
    """Whether a figure, perhaps changed by overrides, still shows what the paper's claims are about."""
    return _AXES.get(name) == axes and metric == "mean_sum_rate"


def measure_claims(tables: Mapping[str, list[Row]]) -> list[Claim]:
    """A percentage is within tolerance at 10 points from the paper's, any other number at 30%. A bound has none."""
    claims = []
    for claim, unit, stated, measure in _checks(_Results(tables)):
        try:
            value = measure()
            measured = f"{value:.1f}" if unit == "%" else f"{value:.2f}"
            verdict = stated.verdict(value)
        except (KeyError, ZeroDivisionError):
            measured = ""
            verdict = "not measured"
        claims.append(Claim(claim, unit, stated.words, measured, verdict))
    return claims
