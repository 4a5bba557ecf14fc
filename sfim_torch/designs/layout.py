"""The design format: the table of its fields, and the checks that follow from the table."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..drops.drops import ARRIVAL_FIELDS, OPTIONAL_FIELDS, Drops
from ..drops.native import check_radians, design_drops, design_sizes, is_design, is_two_ended, layer_sizes
from ..exceptions import require
from ..files.arrays import Arrays, check_format_version, numbers, reshaped
from ..files.fields import Field
from ..limits import MAX_ANTENNAS, MAX_ATOMS, MAX_LAYERS, check_limit
from ..link.audit import USER_PREFIX
from ..settings.schema import TRAIN_SETTINGS
from .features import FEATURES, stored_direction

_LAYERS = ("gap_m", "atom_xz_m", "phase_rad", "offset_m")
_OF_ANY_END = ("antenna_xz_m", "antenna_offset_m", "motion", "max_offset_m")
_OF_AN_END = (*_LAYERS, "layer_atoms", *_OF_ANY_END, "insertion_loss_db")
_AXIS_NAMES = {"X": "antennas", "V": "streams", "J": "L", "U": "N", "E": "n"}  # for messages
_USERS_AXES = str.maketrans({"D": "DK", "L": "J", "N": "U", "M": "R"})

_OWN = (
    Field("format_version", kind="whole", required=True),
    Field("frequency_hz", required=True, positive=True, source="geometry.frequency_hz"),
    Field("noise_w", required=True, positive=True),
    Field("max_power_w", required=True, positive=True),
    Field("atom_xz_m", "N2", needs=_LAYERS),
    Field("layer_atoms", "L", "whole", version=3, needs=_LAYERS),
    Field("antenna_xz_m", "M2", required=True, source="geometry.antenna_xz", wavelengths=1),
    Field("motion", "L", "whole", least=0, most=2),
    # The variables and what they achieve
    Field("phase_rad", "DLN", needs=_LAYERS),
    Field("offset_m", "DLN", needs=_LAYERS),
    Field("antenna_offset_m", "DM", version=3),
    Field("power_w", "DK", required=True, least=0),
    Field("precoder", "DXV", "complex"),
    Field("rate_bps_hz", "DK", required=True),
    # How they were found
    Field("shared", "3", "whole", least=0, most=1),
    Field("objective", kind="text"),
    Field("objective_weights", "K"),
    Field("min_rate_bps_hz"),
    Field("training_errors", "3"),
    Field("stop_reason", "D", "whole", least=0, most=3),
    Field("iterations", "D", "whole"),
)
_OF_SETTINGS = [setting.about.stored for setting in TRAIN_SETTINGS.values() if setting.about.stored]
_OF_FEATURES = [field for feature in FEATURES for field in feature.fields]


def _for_users(field: Field) -> Field:
    return replace(
        field,
        name=USER_PREFIX + field.name,
        axes=field.axes.translate(_USERS_AXES),
        version=3,
        required=False,
        needs=tuple(USER_PREFIX + name for name in (*field.needs, "antenna_xz_m")),
        source=USER_PREFIX + field.source if field.source else None,
    )


FIELDS = {field.name: field for field in (*_OWN, *_OF_SETTINGS, *_OF_FEATURES)}
FIELDS |= {USER_PREFIX + name: _for_users(FIELDS[name]) for name in _OF_AN_END}
FIELDS |= {name: Field(name, kind="drops", version=3) for name in ARRIVAL_FIELDS}


def version_for(names: Collection[str]) -> int:
    """The oldest format version that knows the fields, so that older releases read all that they can."""
    return max(FIELDS[name].version for name in names if name in FIELDS)


def effective(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Without the fields that the file's own version does not know, which have no effect in it."""
    version = arrays["format_version"].item()
    return {name: value for name, value in arrays.items() if name not in FIELDS or FIELDS[name].version <= version}


def _sizes(known: Arrays) -> dict[str, int]:
    """The length of each axis, by its letter."""
    base = design_sizes(known)
    sizes = {"D": base.drops, "K": base.users, "L": base.layers, "N": base.atoms, "2": 2, "3": 3}
    sizes["M"] = max(1, numbers(known, "antenna_xz_m").size // 2)
    sizes["R"] = max(1, np.size(known.get(f"{USER_PREFIX}antenna_xz_m", ())) // 2)
    at_users = layer_sizes(known, USER_PREFIX) if f"{USER_PREFIX}gap_m" in known else [sizes["R"]]
    sizes |= {"J": len(at_users), "U": max(at_users)}
    check_limit("the number of layers", max(sizes["L"], sizes["J"]), MAX_LAYERS)
    check_limit("the number of atoms", max(sizes["N"], sizes["U"]), MAX_ATOMS)
    check_limit("the number of antennas", max(sizes["M"], sizes["R"]), MAX_ANTENNAS)
    for field in FIELDS.values():
        if field.name not in known:
            continue
        for name in (*field.needs, field.name) if field.counts else field.needs:
            require(numbers(known, name, complex_=True).size, f"{name} is empty")
        if field.counts:
            sizes[field.axes] = known[field.name].size
    # The precoder's axes: the antennas of a sender, and the streams of all users.
    texts = {"direction": _checked_text(FIELDS["direction"], known["direction"])} if "direction" in known else {}
    sizes["X"] = sizes["R" if stored_direction(texts) == "uplink" else "M"]
    sizes["V"] = base.users
    for name in ("precoder", "subcarrier_precoder"):
        if name in known and is_two_ended(known):
            sizes["V"] = max(1, known[name].size // math.prod(sizes[axis] for axis in FIELDS[name].axes[:-1]))
    return sizes


def _checked_text(field: Field, value: np.ndarray) -> np.ndarray:
    """One word, which MATLAB may have split into letters, or with an axis a list of words."""
    require(value.dtype.kind in "biufU", f"{field.name} must be text")
    words = value.astype(str).flatten()
    return words if field.axes else np.array("".join(words))


def _checked_numbers(field: Field, known: Arrays, sizes: Mapping[str, int]) -> np.ndarray:
    name = field.name
    axes = field.axes
    counts = name.replace("atom_xz_m", "layer_atoms")
    if name.endswith("atom_xz_m") and counts in known:  # layers that differ each have their own positions
        axes = FIELDS[counts].axes + axes
    shape = tuple(sizes[axis] for axis in axes)
    value = numbers(known, name, complex_=field.kind == "complex")
    if field.spreads and value.size == 1:
        value = np.full(shape, value.item())
    value = reshaped(value, name, shape, f"[{', '.join(_AXIS_NAMES.get(axis, axis) for axis in axes)}]")
    require(not field.positive or (value > 0).all(), f"{name} must be positive")
    if field.kind == "radians":
        check_radians(value, name)
    if field.kind == "flag":
        require(np.isin(value, (0, 1)).all(), f"{name} must be 0 or 1")
        return value.astype(bool)
    if field.most is not None:
        within = np.isin(value, range(field.least or 0, field.most + 1)).all()
        require(within, f"{name} must be whole numbers from {field.least} to {field.most}")
    require(field.least != 0 or (value >= 0).all(), f"{name} must not be negative")
    if field.kind == "whole":
        require((value % 1 == 0).all(), f"{name} must be whole numbers")
        return value.astype(np.int64)
    return value


def _check_together(known: Arrays, unsound: Collection[str]) -> None:
    """`unsound` are the drops' optional fields that were given, but had to be left out."""
    for field in FIELDS.values():
        if field.uses in unsound and field.name in known:
            require(not known[field.name].any(), f"{field.name} needs a sound {field.uses}")
    for prefix in ("", USER_PREFIX):
        if f"{prefix}gap_m" not in known:
            continue
        for name in _LAYERS:
            require(prefix + name in known, f"{prefix}{name} is missing")
        require(f"{prefix}antenna_offset_m" not in known, f"{prefix}antenna_offset_m is for an end without layers")
        largest = np.abs(known[f"{prefix}phase_rad"]).max()
        radians = largest <= 89 or largest > 360.001
        require(radians, f"{prefix}phase_rad reaches {largest:.4g}, which looks like degrees; use radians")
    for feature in FEATURES:
        feature.check(known)


def canonical(given: Arrays) -> tuple[Arrays, Drops]:
    """The checked fields in their full shapes and double precision, and the drops.

    Fields that the format does not define are kept as they are, if they are numbers or text.
    """
    bare = "phase_rad" not in given and "antenna_offset_m" in given
    require(is_design(given) or not bare, "a design of a bare array, with antenna_offset_m, needs format_version 3")
    require(is_design(given), f"this is not a design: it has no phase_rad, only {', '.join(given) or 'nothing'}")
    check_format_version(given)
    known = effective(given | {"format_version": numbers(given, "format_version")})
    sizes = _sizes(known)
    arrays = {name: value for name, value in given.items() if value.dtype.kind in "biufcU"}
    for field in FIELDS.values():
        if field.kind == "text" and field.name in known:
            arrays[field.name] = _checked_text(field, known[field.name])
        elif field.kind != "drops" and (field.required or field.name in known):
            arrays[field.name] = _checked_numbers(field, known, sizes)
    drops = design_drops(effective(arrays), sizes["D"], sizes["K"], design_sizes(known).outer)
    arrays |= {name: value.numpy() for name, value in drops.tensors().items()}
    if drops.labels:
        arrays["user_label"] = np.array(drops.labels).flatten()
    unsound = set() if drops.channel is not None else set(OPTIONAL_FIELDS) & set(known) - set(drops.tensors())
    _check_together(effective(arrays), unsound)
    return arrays, drops
