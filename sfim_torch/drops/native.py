"""Drops in the project's own convention, from the arrays of a drops file or a design file."""

import math
from typing import NamedTuple

import numpy as np
import torch

from ..exceptions import SfimError, require, warn
from ..files.arrays import Arrays, numbers, reshaped
from ..limits import MAX_DROPS, MAX_PATHS, MAX_USERS, check_limit
from .drops import ARRIVAL_FIELDS, Drops

PATH_FIELDS = ("gain", "azimuth", "zenith")
_NO_TONES = "these arrays are for one frequency. Keep one tone, or name the tones D to make each a drop"


def gain_range(amplitudes: np.ndarray) -> str:
    """The range in dB of those that are not 0."""
    level = 20 * np.log10(np.abs(amplitudes[amplitudes != 0]))
    return f"{level.min():.1f} to {level.max():.1f} dB" if level.size else "all 0"


class DesignSizes(NamedTuple):
    """`layers` is 1 for a bare array, and `atoms` is the size of the largest layer."""

    drops: int
    users: int
    layers: int
    atoms: int
    outer: int


def is_design(arrays: Arrays) -> bool:
    return "phase_rad" in arrays or (is_two_ended(arrays) and "antenna_xz_m" in arrays and "power_w" in arrays)


def is_two_ended(arrays: Arrays) -> bool:
    """Whether it is a design in a format that knows bare arrays, layers of several sizes and the users' ends."""
    return "format_version" in arrays and bool((numbers(arrays, "format_version") >= 3).any())


def _count(arrays: Arrays, name: str) -> int:
    count = numbers(arrays, name).size
    require(count, f"{name} is empty")
    return count


def layer_sizes(arrays: Arrays, prefix: str = "") -> list[int]:
    """The atoms of each layer at one end. The field `atom_xz_m` may have room for more."""
    layers = _count(arrays, f"{prefix}gap_m")
    room = max(1, _count(arrays, f"{prefix}atom_xz_m") // 2)
    name = f"{prefix}layer_atoms"
    if not (name in arrays and is_two_ended(arrays)):
        return [room] * layers
    sizes = reshaped(numbers(arrays, name), name, (layers,), "[L]")
    room //= layers
    fits = (sizes % 1 == 0).all() and sizes.min() >= 1 and sizes.max() == room
    require(fits, f"{name} must be whole numbers from 1, of which the largest is the {room} in {prefix}atom_xz_m")
    return sizes.astype(int).tolist()


def design_sizes(arrays: Arrays) -> DesignSizes:
    """From counts of elements, which squeezing does not change."""
    if is_two_ended(arrays) and "gap_m" not in arrays and "phase_rad" not in arrays:
        sizes = [max(1, _count(arrays, "antenna_xz_m") // 2)]
        count = len(np.atleast_2d(arrays["power_w"]))
        if "antenna_offset_m" in arrays:
            count = max(1, _count(arrays, "antenna_offset_m") // sizes[0])
    else:
        sizes = layer_sizes(arrays)
        count, spare = divmod(_count(arrays, "phase_rad"), len(sizes) * max(sizes))
        require(
            not spare,
            f"phase_rad has shape {list(arrays['phase_rad'].shape)}, but gap_m has {len(sizes)} layers and atom_xz_m "
            f"{max(sizes)} atoms",
        )
    users = max(1, _count(arrays, "power_w") // count)
    return DesignSizes(drops=count, users=users, layers=len(sizes), atoms=max(sizes), outer=sizes[-1])


def check_radians(angles: np.ndarray, name: str) -> None:
    largest = np.abs(angles).max(initial=0)
    require(largest <= 2 * math.pi + 1e-5, f"{name} reaches {largest:.4g}, which looks like degrees; use radians")


def _optional(arrays: Arrays, name: str, shape: tuple[int, ...]) -> np.ndarray:
    values = reshaped(numbers(arrays, name), name, shape, "the shape of gain")
    if name in ARRIVAL_FIELDS:
        check_radians(values, name)
    return values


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
    for group in (["delay_s"], ["distance_m"], ARRIVAL_FIELDS) if paths else ():
        try:
            if any(name in arrays for name in group):
                fields |= {name: _optional(arrays, name, first.shape) for name in group}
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
    count, users, *_, last = next(iter(fields.values())).shape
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
    if "channel" in fields and "user_antenna_xz_m" in arrays and is_two_ended(arrays):
        shape = (count, users, max(1, fields["channel"].size // (count * users * atoms)), atoms)
        return _drops({"channel": reshaped(fields["channel"], "channel", shape, "[D, K, U, N]")}, arrays)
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


def native_drops(arrays: Arrays, users: int, atoms: int, axes: str | None, user_elements: int) -> Drops:
    """The drops of a drops file. `axes` names the stored axes; without it `users` settles a squeezed array.

    An explicit channel has the axis U if the users' outer surface has several `user_elements`.
    """
    fields = _fields(arrays)
    name, first = next(iter(fields.items()))
    order = "DKN" if name == "channel" else "DKI"
    if name == "channel" and "U" in (axes or ""):
        order = "DKUN"
    elif name == "channel" and axes is None and first.ndim == 4:
        squeezed = sum(length != 1 for length in first.shape) <= 3
        if user_elements > 1 or not squeezed:
            order = axes = "DKUN"
    shape = first.shape if first.ndim == len(axes or order) else tuple(n for n in first.shape if n != 1)
    require(len(shape) <= len(order), f"{name} has shape {list(first.shape)}; expected the axes {list(order)}")
    require("F" not in (axes or ""), f"drops.axes={axes}: {_NO_TONES}")
    if axes is None and name == "channel" and first.ndim > len(shape) == 3:
        of_users = first.ndim == 4 and first.shape[2] == 1  # [D, K, U, N]
        require(
            of_users or (shape[1] == users and first.shape[1] != 1),
            f"channel has shape {list(first.shape)}, not [D, K, N]; name its axes that are longer than 1, as in "
            f"drops.axes=DKN. If it is [users, 1, atoms, tones]: {_NO_TONES}, as in drops.axes=KND",
        )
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
    padded = shape + (1,) * (len(order) - len(shape))
    places = [stored.index(axis) for axis in order]
    fields = {key: value.reshape(padded).transpose(places) for key, value in fields.items()}
    if name == "channel":
        found = fields[name].shape
        advice = "its axes look swapped: set drops.axes" if atoms in found else "set stack.nx and stack.nz to match"
        described = f"channel is [{', '.join(order)}] = {list(found)}"
        require(found[-1] == atoms, f"{described}, but a layer has {atoms} atoms; {advice}")
    return _drops(fields, arrays, stored.index("K") < stored.index("D"))
