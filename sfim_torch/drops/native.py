"""Drops in the project's own convention, from the arrays of a drops file or a design file."""

import math
from typing import NamedTuple

import numpy as np
import torch

from ..exceptions import SfimError, require, warn
from ..files.arrays import Arrays, numbers, reshaped
from ..limits import MAX_DROPS, MAX_PATHS, MAX_USERS, check_limit
from .drops import OPTIONAL_FIELDS, Drops

PATH_FIELDS = ("gain", "azimuth", "zenith")


def gain_range(amplitudes: np.ndarray) -> str:
    """The range in dB of those that are not 0."""
    level = 20 * np.log10(np.abs(amplitudes[amplitudes != 0]))
    return f"{level.min():.1f} to {level.max():.1f} dB" if level.size else "all 0"


class DesignSizes(NamedTuple):
    drops: int
    users: int
    layers: int
    atoms: int


def design_sizes(arrays: Arrays) -> DesignSizes:
    """From counts of elements, which squeezing does not change."""
    size = {name: numbers(arrays, name).size for name in ("gap_m", "atom_xz_m", "phase_rad", "power_w")}
    for name, count in size.items():
        require(count, f"{name} is empty")
    layers, atoms = size["gap_m"], max(1, size["atom_xz_m"] // 2)
    count, spare = divmod(size["phase_rad"], layers * atoms)
    shape = list(arrays["phase_rad"].shape)
    require(not spare, f"phase_rad has shape {shape}, but gap_m has {layers} layers and atom_xz_m {atoms} atoms")
    return DesignSizes(drops=count, users=max(1, size["power_w"] // count), layers=layers, atoms=atoms)


def check_radians(angles: np.ndarray, name: str) -> None:
    largest = np.abs(angles).max(initial=0)
    require(largest <= 2 * math.pi + 1e-5, f"{name} reaches {largest:.4g}, which looks like degrees; use radians")


def _fields(arrays: Arrays) -> Arrays:
    paths = any(name in arrays for name in PATH_FIELDS)
    require(not (paths and "channel" in arrays), "it holds both paths and channel; keep one of the two")
    if not (paths or "channel" in arrays):
        likely = [name for name, value in arrays.items() if value.dtype.kind in "fc" and value.size > 1]
        likely.sort(key=lambda name: (arrays[name].dtype.kind != "c", -arrays[name].size))
        raise SfimError(
            f"it holds no drops: expected gain, azimuth and zenith, channel or traced paths; found {list(arrays)}"
            + (f". If {likely[0]} is the channel, set drops.variable={likely[0]}" if likely else "")
        )
    names = PATH_FIELDS if paths else ("channel",)
    try:
        fields = {name: numbers(arrays, name, complex_=name == names[0]) for name in names}
    except SfimError as error:
        if paths and "missing" not in str(error):
            raise SfimError(f"{error}; pad users who have fewer paths with zeros") from None
        raise
    first = fields[names[0]]
    require(first.size, f"{names[0]} is empty")
    for name in names[1:]:
        fields[name] = reshaped(fields[name], name, first.shape, "the shape of gain")
        check_radians(fields[name], name)
    for name in OPTIONAL_FIELDS if paths else ():
        try:
            if name in arrays:
                fields[name] = reshaped(numbers(arrays, name), name, first.shape, "the shape of gain")
        except SfimError as error:
            warn(f"{error}; it is left out")
    decibels = not first.imag.any() and first.real.max() < -1
    require(not decibels, f"{names[0]} is real and below -1 throughout, which looks like dB; use amplitudes")
    if np.abs(first).mean() > 0.1:
        warn(f"{names[0]} is near 1 or above, as if it had no path loss; if so, set link.noise_dbm to suit")
    return fields


def _labels(given: np.ndarray, count: int, users: int, users_first: bool) -> tuple[tuple[str, ...], ...] | None:
    if given.dtype.kind not in "biufU":
        warn("user_label is left out: MATLAB's string arrays cannot be read, so save it with cellstr")
        return None
    if given.size == users:
        given = np.tile(given.flatten(), count)
    require(given.size == count * users, "user_label must have an entry for each drop and user")
    if given.shape == (users, count) and (users_first or users != count):
        given = given.T
    return tuple(map(tuple, given.astype(str).reshape(count, users).tolist()))


def _drops(fields: Arrays, arrays: Arrays, users_first: bool = False) -> Drops:
    count, users, last = next(iter(fields.values())).shape
    check_limit("the number of drops", count, MAX_DROPS)
    check_limit("the number of users", users, MAX_USERS)
    if "gain" in fields:
        check_limit("the number of paths", last, MAX_PATHS)
    labels = _labels(arrays["user_label"], count, users, users_first) if "user_label" in arrays else None
    tensors = {name: torch.from_numpy(np.ascontiguousarray(value)) for name, value in fields.items()}
    return Drops(labels=labels, **tensors)  # type: ignore[arg-type]


def design_drops(arrays: Arrays, count: int, users: int, atoms: int) -> Drops:
    """The drops of a design, whose other fields fix the sizes."""
    fields = _fields(arrays)
    for name, value in fields.items():
        last = atoms if name == "channel" else max(1, value.size // (count * users))
        fields[name] = reshaped(value, name, (count, users, last), f"[D, K, {'N' if name == 'channel' else 'I'}]")
    return _drops(fields, arrays)


def _guess_axes(name: str, shape: tuple[int, ...], users: int, atoms: int) -> str:
    """Which of D, K and the last axis are left in an array that lost its axes of length 1."""
    last = "N" if name == "channel" else "I"
    readings = {}
    for axes in {0: [""], 1: ["D", "K", last], 2: ["DK", f"D{last}", f"K{last}"]}[len(shape)]:
        sizes = dict(zip(axes, shape, strict=True))
        full = tuple(sizes.get(axis, 1) for axis in f"DK{last}")
        if last == "I" or full[2] == atoms:
            readings[full] = axes
    require(readings or atoms not in shape, f"channel has shape {list(shape)}, atoms first; set drops.axes=NK or ND")
    require(readings, f"channel has shape {list(shape)}, but a layer has {atoms} atoms (stack.nx × stack.nz)")
    fitting = [full for full in readings if full[1] == users]
    fitting = list(readings) if len(readings) == 1 else fitting
    if len(fitting) != 1:
        options = " or ".join(f"drops.axes={axes} for {list(full)}" for full, axes in readings.items())
        raise SfimError(
            f"{name} has shape {list(shape)}, not [D, K, {last}], and link.users={users} does not tell "
            f"which axes were squeezed away; set {options}"
        )
    warn(f"{name} has shape {list(shape)}; it was read as [D, K, {last}] = {list(fitting[0])} (see drops.axes)")
    return readings[fitting[0]]


def native_drops(arrays: Arrays, users: int, atoms: int, axes: str | None) -> Drops:
    """The drops of a drops file. `axes` names the stored axes; without it `users` settles a squeezed array."""
    fields = _fields(arrays)
    name, first = next(iter(fields.items()))
    order = "DKN" if name == "channel" else "DKI"
    shape = first.shape if first.ndim == len(axes or order) else tuple(n for n in first.shape if n != 1)
    require(len(shape) <= 3, f"{name} has shape {list(first.shape)}; expected three axes, {list(order)}")
    if axes is None:
        axes = order if len(shape) == 3 else _guess_axes(name, shape, users, atoms)
        swapped = axes == order and shape[1] != users and users in (shape[0], shape[2])
        if swapped and name == "gain":
            warn(f"gain has shape {list(shape)}, read as [D, K, I]; if its axes are swapped, set drops.axes")
    require(
        len(axes) == len(shape) and len(set(axes) & set(order)) == len(axes),
        f"drops.axes={axes} must name each axis of {name} {list(first.shape)} once, with the letters {order}",
    )
    stored = axes + "".join(axis for axis in order if axis not in axes)
    padded = shape + (1,) * (3 - len(shape))
    fields = {k: v.reshape(padded).transpose([stored.index(axis) for axis in order]) for k, v in fields.items()}
    if name == "channel":
        found = fields[name].shape
        advice = "its axes look swapped: set drops.axes" if atoms in found else "set stack.nx and stack.nz to match"
        require(
            found[2] == atoms,
            f"channel is [D, K, N] = {list(found)}, but a layer has {atoms} atoms; {advice}",
        )
    return _drops(fields, arrays, stored.index("K") < stored.index("D"))
