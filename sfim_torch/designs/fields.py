"""The design format: its fields, their shapes and what they may hold."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..drops.drops import Drops
from ..drops.native import check_radians, design_drops, design_sizes
from ..exceptions import require
from ..files.arrays import Arrays, numbers, reshaped
from ..files.versions import check_format_version
from ..limits import MAX_ANTENNAS, MAX_ATOMS, MAX_LAYERS, check_limit

_POSITIVE = ("frequency_hz", "antenna_area_m2", "atom_area_m2", "noise_w", "max_power_w", "gap_m")
_REQUIRED = dict.fromkeys(("format_version", *_POSITIVE, "max_offset_m"), "") | {
    "gap_m": "L",
    "atom_xz_m": "N2",
    "antenna_xz_m": "M2",
    "phase_rad": "DLN",
    "offset_m": "DLN",
    "power_w": "DK",
    "rate_bps_hz": "DK",
}
_OPTIONAL = {
    "precoder": "DMK",
    "conserve_energy": "",
    "motion": "L",
    "insertion_loss_db": "L",
    "phase_bits": "",
    "offset_levels": "",
    "max_step_m": "",
    "min_clearance_m": "",
    "shared": "3",
    "objective_weights": "K",
    "min_rate_bps_hz": "",
    "training_errors": "3",
    "stop_reason": "D",
    "iterations": "D",
}
_CELL_TEXT = ("cell_control_name", "cell_control")
_CELL = {"cell_phase_rad": "Q", "cell_amplitude": "Q", "cell_states": ""}
_TONES = {"subcarrier_hz": "F", "subcarrier_power_w": "DFK", "subcarrier_precoder": "DFMK"}
_TARGETS = {"target_azimuth": "T", "target_zenith": "T", "target_gain_db": "DT", "min_target_gain_db": "T"}
_VERSION_2 = _CELL | _TONES | _TARGETS | {"near_field": ""}
_COUNTED = {"Q": "cell_phase_rad", "F": "subcarrier_hz", "T": "target_azimuth"}
_WHOLE = ("format_version", "motion", "phase_bits", "offset_levels", "shared", "stop_reason", "iterations")


def version_for(names: Collection[str]) -> int:
    """The oldest format version that knows the fields, so that older releases read all that they can."""
    return 2 if {*_VERSION_2, "model"} & set(names) else 1


def effective(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Without the fields that the file's own version does not know, which have no effect in it."""
    later = {*_VERSION_2, *_CELL_TEXT, "model"} if arrays["format_version"].item() < 2 else set()
    return {name: value for name, value in arrays.items() if name not in later}


def _check_complete(known: Arrays) -> None:
    """Fields that mean nothing without one another."""
    for group, needed in ((_TONES, ["subcarrier_hz"]), (_TARGETS, ["target_azimuth", "target_zenith"])):
        for name in needed if set(group) & set(known) else ():
            require(numbers(known, name).size, f"{name} is empty")
    if "subcarrier_hz" in known:
        powers = {"subcarrier_power_w", "subcarrier_precoder"} & set(known)
        require(powers, "subcarrier_hz needs subcarrier_power_w or subcarrier_precoder")
        require("precoder" not in known, "with subcarrier_hz, subcarrier_precoder takes the place of precoder")


def _cell_text(known: Arrays) -> Arrays:
    """The cell's control columns, checked against its rows."""
    for name in ("cell_phase_rad", "cell_amplitude") if {*_CELL, *_CELL_TEXT} & set(known) else ():
        numbers(known, name)
    if "cell_control_name" not in known:
        return {}
    names, values = (known.get(name, np.zeros(0)).astype(str).flatten() for name in _CELL_TEXT)
    expected = names.size * known["cell_phase_rad"].size
    require(values.size == expected, "cell_control must have an entry for each cell_control_name and row of the cell")
    return dict(zip(_CELL_TEXT, (names, values), strict=True))


def _check_values(arrays: Arrays) -> None:
    for name in _POSITIVE:
        require((arrays[name] > 0).all(), f"{name} must be positive")
    for name in {"power_w", "subcarrier_power_w"} & set(arrays):
        require((arrays[name] >= 0).all(), f"{name} must not be negative")
    for name in {"target_azimuth", "target_zenith"} & set(arrays):
        check_radians(arrays[name], name)
    largest = max(arrays["phase_rad"].max(), -arrays["phase_rad"].min())
    require(not 89 < largest <= 360.001, f"phase_rad reaches {largest:.4g}, which looks like degrees; use radians")
    for name, top in (("motion", 2), ("stop_reason", 3), ("shared", 1), ("conserve_energy", 1), ("near_field", 1)):
        require(
            np.isin(arrays.get(name, 0), range(top + 1)).all(),
            f"{name} must be whole numbers from 0 to {top}",
        )
    users, antennas = arrays["power_w"].shape[1], len(arrays["antenna_xz_m"])
    require(
        {"precoder", "subcarrier_precoder"} & set(arrays) or users == antennas,
        f"it has {antennas} antennas for {users} users, and so needs the field precoder",
    )


def canonical(given: Arrays) -> tuple[Arrays, Drops]:
    """The checked fields in their full shapes and double precision, and the drops.

    Fields that the format does not define are kept as they are, if they are numbers or text.
    """
    require(
        "phase_rad" in given,
        f"this is not a design: it has no phase_rad, only {', '.join(given) or 'nothing'}",
    )
    check_format_version(given)
    given = given | {"format_version": numbers(given, "format_version")}
    count, users, layers, atoms = design_sizes(given)
    antennas = max(1, numbers(given, "antenna_xz_m").size // 2)
    check_limit("the number of layers", layers, MAX_LAYERS)
    check_limit("the number of atoms", atoms, MAX_ATOMS)
    check_limit("the number of antennas", antennas, MAX_ANTENNAS)
    sizes = {"D": count, "K": users, "L": layers, "N": atoms, "M": antennas, "2": 2, "3": 3}
    arrays = {
        name: np.require(value, None, ["C", "W"]) for name, value in given.items() if value.dtype.kind in "biufcU"
    }
    known = effective(given)
    _check_complete(known)
    arrays |= _cell_text(known)
    sizes |= {axis: known[name].size for axis, name in _COUNTED.items() if name in known}
    optional = {name: axes for name, axes in (_OPTIONAL | _VERSION_2).items() if name in known}
    for name, axes in (_REQUIRED | optional).items():
        value = numbers(given, name, complex_=name.endswith("precoder"))
        if name == "insertion_loss_db" and value.size == 1:
            value = np.full(layers, value.item())
        arrays[name] = reshaped(value, name, tuple(sizes[axis] for axis in axes), f"[{', '.join(axes)}]")
    _check_values(effective(arrays))
    for name in set(_WHOLE) & set(arrays):
        require((arrays[name] % 1 == 0).all(), f"{name} must be whole numbers")
        arrays[name] = arrays[name].astype(np.int64)
    for name in {"conserve_energy", "cell_states", "near_field"} & set(optional):
        arrays[name] = arrays[name].astype(bool)
    for name in {"objective", "model"} & set(known) & set(arrays):
        arrays[name] = np.array("".join(arrays[name].astype(str).flat))
    require("model" in arrays or "model" not in known, "model must be text")
    drops = design_drops(arrays, count, users, atoms)
    for name, user in (("delay_s", "subcarrier_hz"), ("distance_m", "near_field")):
        lost = name in known and getattr(drops, name) is None and drops.channel is None
        require(not (lost and user in known and arrays[user].any()), f"{user} needs a sound {name}")
    if drops.labels:
        arrays["user_label"] = np.array(drops.labels).flatten()
    return arrays | {name: value.numpy() for name, value in drops.tensors().items()}, drops
