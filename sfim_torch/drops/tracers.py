"""The layouts and units of Sionna RT, DeepMIMO v4 and the CSV path table."""

import math
from pathlib import Path

import numpy as np

from ..exceptions import SfimError, require
from ..files.arrays import Arrays, numbers, reshaped
from ..files.tables import parse_number, read_table
from ..limits import MAX_PATHS, check_limit
from .native import check_radians
from .traced import TracedPaths

SIONNA_FIELDS = ("a", "tau", "theta_t", "phi_t")
DEEPMIMO_FIELDS = ("power", "phase", "aod_az", "aod_el")


def _masked(present: np.ndarray, fields: Arrays) -> list[np.ndarray]:
    """The fields with their padding zeroed. Every path that is present must be complete."""
    for name, value in fields.items():
        bad = np.argwhere(present & ~np.isfinite(value))
        if len(bad):
            raise SfimError(f"{name} is NaN or infinite for path {bad[0][1]} of receiver {bad[0][0]} (from 0)")
    return [np.where(present, value, 0) for value in fields.values()]


def sionna_paths(arrays: Arrays) -> TracedPaths:
    """`a` [rx, 1, 1, 1, paths, 1] is the baseband amplitude; `theta_t` is the zenith angle; padding has `tau` < 0."""
    a, tau = numbers(arrays, "a", complex_=True, nan=True), numbers(arrays, "tau", nan=True)
    require(a.size, "it holds no paths")
    require(a.ndim >= 2, "a has one axis, so receivers and paths cannot be told apart; save it unsqueezed")
    single = "trace one transmitter and one time step, with one antenna at each end (num_rows=1, num_cols=1)"
    shape = (len(a), a.shape[4] if a.ndim >= 5 else a.shape[-1])
    require(a.size == math.prod(shape), f"a has shape {list(a.shape)}; {single}")
    fields = {"a": a, "tau": tau} | {name: numbers(arrays, name, nan=True) for name in ("phi_t", "theta_t")}
    fields = {name: reshaped(value, name, shape, "[receivers, paths]") for name, value in fields.items()}
    present = (fields["a"] != 0) & ~(fields["tau"] < 0)
    gain, delay, azimuth, zenith = _masked(present, fields)
    normalized = present.any() and (np.where(present, delay, np.inf).min(1)[present.any(1)] == 0).all()
    require(not normalized, "tau starts at 0, so the phases of a are shifted; use cir(normalize_delays=False)")
    check_radians(azimuth, "phi_t")
    check_radians(zenith, "theta_t")
    return TracedPaths(gain, azimuth, zenith)


def _from_decibels_and_degrees(fields: Arrays, labels: list[str] | None = None) -> TracedPaths:
    """`fields` are power, phase, azimuth and zenith (or elevation), in that order, under their names in the file."""
    names = list(fields)
    present = ~np.isnan(fields[names[0]]) & ~np.isneginf(fields[names[0]])
    power, phase, azimuth, polar = _masked(present, fields)
    require(
        power.max() <= 0,
        f"{names[0]} reaches {power.max():.4g}; expected a path gain in dB, which is negative",
    )
    elevation = names[3] == "elevation_deg"
    low, high, origin = (-90, 90, "the horizon") if elevation else (0, 180, "the zenith")
    inside = low - 1e-3 <= polar.min() and polar.max() <= high + 1e-3
    require(inside, f"{names[3]} must lie from {low} to {high} degrees, measured from {origin}")
    small = 0 < max(np.abs(azimuth).max(), np.abs(polar).max()) <= 2 * math.pi + 1e-3
    if small and elevation:  # users near the boresight have small angles too, but not small phases
        small = present.sum() >= 3 and 0 < np.abs(phase).max() <= 2 * math.pi + 1e-3
    require(not small, f"{names[2]} and {names[3]} never exceed 2π, which looks like radians; use degrees")
    gain = present * 10 ** (power / 20) * np.exp(1j * np.radians(phase))
    return TracedPaths(gain, np.radians(azimuth), np.radians(90 - polar if elevation else polar), labels)


def deepmimo_paths(arrays: Arrays) -> TracedPaths:
    """[receivers, paths] arrays: `power` in dBW for 1 W sent, angles in degrees, NaN for padding."""
    fields = {name: numbers(arrays, name, nan=True) for name in DEEPMIMO_FIELDS}
    shape = fields["power"].shape
    require(len(shape) == 2 and min(shape), f"power has shape {list(shape)}; expected [receivers, paths]")
    fields = {name: reshaped(value, name, shape, "[receivers, paths]") for name, value in fields.items()}
    return _from_decibels_and_degrees(fields)


def table_paths(path: Path) -> TracedPaths:
    """One path a row. Users are in order of first appearance; one with no path has a row of empty cells."""
    columns, polar = ["power_db", "phase_deg", "azimuth_deg"], ["zenith_deg", "elevation_deg"]
    rows = read_table(path, [[name] for name in ("user", *columns)], [*polar, "drop"]).rows
    require(rows, "it has a header but no rows")
    columns += [name for name in polar if name in rows[0][1]]
    require(len(columns) > 3, "it needs a column zenith_deg or elevation_deg")
    drops: dict[str, dict[str, list[list[float]]]] = {}
    for line, cells in rows:
        require(cells["user"], f"line {line}: user is empty")
        totals = cells["user"].lower().rstrip(":") in ("total", "sum", "average", "mean")
        require(not totals, f"line {line}: '{cells['user']}' looks like a row of totals; remove it or rename the user")
        require(cells.get("drop") != "", f"line {line}: drop is empty")
        paths = drops.setdefault(cells.get("drop", ""), {}).setdefault(cells["user"], [])
        values = [parse_number(cells[name], line, name) for name in columns]
        if values[0] == -math.inf or not any(cells[name] for name in columns):
            continue
        for name, value in zip(columns, values, strict=True):
            require(math.isfinite(value), f"line {line}: {name} is {cells[name] or 'empty'}")
        agree = len(values) == 4 or abs(values[3] + values[4] - 90) < 0.1
        require(agree, f"line {line}: zenith_deg and elevation_deg do not add up to 90; keep one of the two")
        paths.append(values[:4])
    sizes = {len(users) for users in drops.values()}
    require(len(sizes) == 1, f"its drops have from {min(sizes)} to {max(sizes)} users; all need the same number")
    labels, receivers = zip(*(user for users in drops.values() for user in users.items()), strict=True)
    most = max(map(len, receivers))
    check_limit("the number of paths", most, MAX_PATHS)
    table = np.full((4, len(receivers), max(most, 1)), np.nan)
    for index, paths in enumerate(receivers):
        table[:, index, : len(paths)] = np.reshape(paths, (-1, 4)).T
    traced = _from_decibels_and_degrees(dict(zip(columns, table, strict=False)), list(labels))
    return traced._replace(users=None if "" in drops else sizes.pop())
