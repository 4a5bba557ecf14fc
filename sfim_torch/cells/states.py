"""From the traces of one term to the states of a cell."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from ..exceptions import SfimError, about, require, warn
from ..files.notation import key_of
from ..limits import MAX_FILE_BYTES, check_limit
from ..physics.cell import Cell
from ..physics.dispersion import Dispersion, in_ghz
from .controls import identity_of, natural_key, setting_of
from .traces import MAGNITUDES, PHASES, Parameters, Part, Trace

_UNWRAPPED_RADIANS = 30  # phases without a unit that all stay below this are not in degrees
_ONE_TURN = 1.01 * math.tau
_LEAST_AMPLITUDE = 1e-30  # so that a state that passes nothing keeps its phase in a complex number


class _Curve(NamedTuple):
    """`values` at rising frequencies; or one value, and `hz` is None."""

    hz: np.ndarray | None
    values: np.ndarray

    def at(self, hz: np.ndarray | None) -> np.ndarray:
        return self.values if hz is None or self.hz is None else np.interp(hz, self.hz, self.values)


class _State(NamedTuple):
    parameters: Parameters
    magnitude: _Curve
    phase: _Curve  # in radians, unwrapped


def state_key(trace: Trace) -> tuple[frozenset[tuple[str, float | str]], int]:
    return frozenset(itertools.starmap(setting_of, trace.parameters.items())), trace.serial


def _with_checked_units(traces: Sequence[Trace]) -> list[Trace]:
    """Refuse values that look like another unit than their title's."""
    every: dict[Part, list[Trace]] = defaultdict(list)
    for trace in traces:
        every[trace.part].append(trace)
    values = {part: np.concatenate([trace.values for trace in own]) for part, own in every.items()}
    if "deg" in values and len(values["deg"]) > 1:
        first = every["deg"][0]
        largest = np.abs(values["deg"]).max()
        limit = math.tau + 0.02 if "deg" in key_of(first.title) else _UNWRAPPED_RADIANS
        advice = f"name the column {'S21_' if first.term else ''}phase_rad"
        require(largest > limit, f"{first.title} never exceeds {largest:.3g}, which looks like radians; {advice}")
    if "rad" in values and "deg" not in values:
        steps = max(np.abs(np.diff(trace.values)).max(initial=0) for trace in every["rad"])
        require(steps < 2 * math.tau, f"{every['rad'][0].title} has a step of {steps:.4g}, which looks like degrees")
    if "linear" not in values or values["linear"].min() >= 0:
        return list(traces)
    first = every["linear"][0]
    may_be_negative = first.term and values["linear"].max() < 0.1
    require(may_be_negative, f"{first.title} is negative, which looks like dB; name the column amplitude_db")
    warn(f"{first.title} is negative, so it was read as dB, which CST does not always say in a title")
    return [trace._replace(part="db") if trace.part == "linear" else trace for trace in traces]


def _curve(traces: Sequence[Trace]) -> _Curve:
    """One part of one state, which may have come in pieces. What is given twice must be the same."""
    title = traces[0].title
    values = np.concatenate([trace.values for trace in traces])
    stated = [trace.hz for trace in traces if trace.hz is not None]
    require(len(stated) in (0, len(traces)), f"{title} is given both with a frequency and without one")
    rounded = [float(f"{hz:.12g}") for piece in stated for hz in piece] or [0.0] * len(values)
    hz, firsts, places = np.unique(rounded, return_index=True, return_inverse=True)
    differs = ~np.isclose(values, values[firsts][places], rtol=1e-6)
    if differs.any():
        where = f" at {in_ghz(rounded[differs.argmax()])} GHz" if stated else ""
        raise SfimError(f"{title} has different values{where}; each state needs parameters of its own")
    return _Curve(hz if stated else None, values[firsts])


def _same_grid(first: _Curve, second: _Curve) -> bool:
    return first.hz is second.hz or np.array_equal(first.hz, second.hz)  # type: ignore[arg-type]


def _magnitude(parts: dict[Part, _Curve]) -> _Curve:
    if "db" not in parts:
        return parts["linear"]
    from_db = _Curve(parts["db"].hz, 10 ** (parts["db"].values / 20))
    linear = parts.get("linear", from_db)
    require(
        not _same_grid(linear, from_db) or np.abs(linear.values - from_db.values).max() < 0.02,
        "amplitude and amplitude_db disagree; amplitude is that of the field, and amplitude_db 20·log10 of it",
    )
    return linear


def _phase(parts: dict[Part, _Curve], may_be_unwrapped: bool) -> _Curve:
    phase = _Curve(parts["deg"].hz, np.radians(parts["deg"].values)) if "deg" in parts else parts["rad"]
    other = parts.get("rad", phase)
    agree = not _same_grid(phase, other) or np.abs(np.sin((phase.values - other.values) / 2)).max() < 0.01
    require(agree, "phase_deg and phase_rad disagree; keep one of the two")
    steps = np.diff(phase.values)
    shortest = np.diff(np.unwrap(phase.values))
    is_monotonic = len(steps) > 1 and abs(np.sign(steps).sum()) == len(steps)
    if is_monotonic or np.ptp(phase.values) > _ONE_TURN:  # a wrap goes against the trend; a step with it is meant
        shortest = np.where(steps * np.median(steps) > 0, steps, shortest)
    elif may_be_unwrapped and ((np.abs(shortest) > math.pi / 2) & ~np.isclose(shortest, steps)).any():
        warn("a cell's phase moves by over 180° between two frequencies, and was read as wrapped; give more")
    turns = np.round((shortest - steps) / math.tau).cumsum()
    return phase._replace(values=phase.values + math.tau * np.pad(turns, (1, 0)))


def _span_several_turns(traces: Sequence[Trace]) -> bool:
    radians = [np.radians(each.values) if each.part == "deg" else each.values for each in traces if each.part in PHASES]
    return bool(radians) and np.ptp(np.concatenate(radians)) > _ONE_TURN


def _fine_enough(hz: np.ndarray, states: Sequence[_State]) -> np.ndarray:
    """With more frequencies wherever a phase moves by half a turn, which a complex response could not hold."""
    steps = np.abs(np.diff([state.phase.at(hz) for state in states])).max(0)
    pieces = (steps / math.pi * (1 - 1e-9)).clip(max=1e12).astype(int) + 1
    check_limit("the size in bytes of the cell's response", 8 * pieces.sum(dtype=float) * len(states), MAX_FILE_BYTES)
    pieces = np.where(pieces > 1, pieces + 1, 1)
    between = [np.linspace(hz[place], hz[place + 1], pieces[place] + 1) for place in np.flatnonzero(pieces > 1)]
    return np.unique(np.concatenate([hz, *between]))


def _state(traces: Sequence[Trace], may_be_unwrapped: bool) -> _State:
    parts = {part: _curve([each for each in traces if each.part == part]) for part in {each.part for each in traces}}
    has_magnitude = any(part in MAGNITUDES for part in parts)
    if has_magnitude and any(part in PHASES for part in parts):
        return _State(traces[0].parameters, _magnitude(parts), _phase(parts, may_be_unwrapped))
    if "real" in parts or "imaginary" in parts:
        require("real" in parts and "imaginary" in parts, "it needs both the real and the imaginary part")
        same = _same_grid(parts["real"], parts["imaginary"])
        require(same, "its real and imaginary parts differ in their frequencies")
        hz = parts["real"].hz
        values = parts["real"].values + 1j * parts["imaginary"].values
        return _State(traces[0].parameters, _Curve(hz, np.abs(values)), _Curve(hz, np.unwrap(np.angle(values))))
    lacking = "phase_deg (or phase_rad)" if has_magnitude else "amplitude (or amplitude_db)"
    advice = "if that is in another file, give both in a list, or their folder"
    raise SfimError(f"it has {traces[0].title}, but no {lacking}; {advice}")


def _name(parameters: Parameters) -> str:
    return ", ".join(f"{title}={value}" for title, value in parameters.items())


def _common_grid(states: Sequence[_State]) -> np.ndarray | None:
    """Every frequency of any curve, within the band that all have. On it, each curve stays exactly what it was."""
    curves = [curve for state in states for curve in (state.magnitude, state.phase)]
    grids = [curve.hz for curve in curves if curve.hz is not None]
    if not grids:
        return None
    require(len(grids) == len(curves), "some of its states have frequencies, and others none")
    every = np.unique(np.concatenate(grids))
    names = [_name(state.parameters) or "one" for state in states for _ in range(2)]
    low, late = max((grid[0], name) for grid, name in zip(grids, names, strict=True))
    high, early = min((grid[-1], name) for grid, name in zip(grids, names, strict=True))
    edges = f"{early} ends at {in_ghz(high)} GHz, and {late} begins at {in_ghz(low)} GHz"
    require(low <= high, f"its states have no band in common: {edges}")
    if low > every[0] * (1 + 1e-6) or high < every[-1] * (1 - 1e-6):
        warn(
            f"the cell's data reach from {in_ghz(every[0])} to {in_ghz(every[-1])} GHz, but only {in_ghz(low)} to "
            f"{in_ghz(high)} GHz is given for all states, and is kept"
        )
    check_limit("the size in bytes of the cell's response", 8 * len(every) * len(curves), MAX_FILE_BYTES)
    return every[(every >= max(low, 1.0)) & (every <= high)]  # some files begin at 0 Hz


def _controls(states: Sequence[_State], *, all_of_them: bool) -> dict[str, list[str]]:
    titles = dict.fromkeys(title for state in states for title in state.parameters)
    controls = {title: [state.parameters.get(title, "") for state in states] for title in titles}
    return {title: own for title, own in controls.items() if all_of_them or len(set(map(identity_of, own))) > 1}


def cell_of(traces: Sequence[Trace], carrier_hz: float | None, *, conjugate: bool, one_table: bool) -> Cell:
    """The states are in the natural order of the parameters that vary.

    A plain table in `one_table` that has no band keeps the order of its rows, and all its other columns as controls.
    One table whose states have only names keeps its order too.
    """
    of_states: dict[object, list[Trace]] = defaultdict(list)
    for trace in _with_checked_units(traces):
        of_states[state_key(trace)].append(trace)
    states = []
    may_be_unwrapped = _span_several_turns(traces)
    for own in of_states.values():
        name = _name(own[0].parameters)
        with about(f"the state {name}") if name else nullcontext():
            states.append(_state(own, may_be_unwrapped))
    hz = _common_grid(states)
    has_band = hz is not None and len(hz) > 1
    if hz is not None and has_band:
        hz = _fine_enough(hz, states)
    as_given = one_table and traces[0].term is None and not has_band
    varying = _controls(states, all_of_them=False)
    numbered = any(all(isinstance(identity_of(value), float) for value in own) for own in varying.values())
    if not as_given and (numbered or not one_table):
        states.sort(key=lambda state: [natural_key(state.parameters.get(title, "")) for title in varying])
    magnitude = np.array([state.magnitude.at(hz) for state in states])
    phase = np.array([state.phase.at(hz) for state in states]) * (-1 if conjugate else 1)
    require(np.isfinite(magnitude).all(), "its magnitudes are too large to be those of a cell")
    controls = _controls(states, all_of_them=as_given)
    response = magnitude.clip(min=_LEAST_AMPLITUDE) * np.exp(1j * phase)
    if has_band:
        return Cell.from_response(hz, response, controls, carrier_hz=carrier_hz)  # type: ignore[arg-type]
    dispersion = None if hz is None else Dispersion(hz, response, carrier_hz)
    phase = phase % math.tau if conjugate else phase
    return Cell(phase[:, 0], magnitude[:, 0], controls, dispersion=dispersion)  # type: ignore[arg-type]
