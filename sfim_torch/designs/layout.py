"""The design format: the table of its fields, and the checks that follow from the table."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..drops.drops import OPTIONAL_FIELDS, Drops
from ..drops.native import check_radians, design_drops, design_sizes
from ..exceptions import require
from ..files.arrays import Arrays, numbers, reshaped
from ..files.fields import Field
from ..files.versions import check_format_version
from ..limits import MAX_ANTENNAS, MAX_ATOMS, MAX_LAYERS, check_limit
from ..settings.schema import TRAIN_SETTINGS
from .features import FEATURES
from .subcarriers import is_digital

_OWN = (
    Field("format_version", kind="whole", required=True),
    Field("frequency_hz", required=True, positive=True, source="geometry.frequency_hz"),
    Field("noise_w", required=True, positive=True),
    Field("max_power_w", required=True, positive=True),
    Field("atom_xz_m", "N2", required=True, source="geometry.atom_xz", wavelengths=1),
    Field("antenna_xz_m", "M2", required=True, source="geometry.antenna_xz", wavelengths=1),
    Field("motion", "L", "whole", least=0, most=2),
    # The variables and what they achieve
    Field("phase_rad", "DLN", required=True),
    Field("offset_m", "DLN", required=True),
    Field("power_w", "DK", required=True, least=0),
    Field("precoder", "DMK", "complex"),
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
FIELDS = {field.name: field for field in (*_OWN, *_OF_SETTINGS, *_OF_FEATURES)}


def version_for(names: Collection[str]) -> int:
    """The oldest format version that knows the fields, so that older releases read all that they can."""
    return max(FIELDS[name].version for name in names if name in FIELDS)


def effective(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Without the fields that the file's own version does not know, which have no effect in it."""
    version = arrays["format_version"].item()
    return {name: value for name, value in arrays.items() if name not in FIELDS or FIELDS[name].version <= version}


def _sizes(known: Arrays) -> dict[str, int]:
    """The length of each axis, by its letter."""
    count, users, layers, atoms = design_sizes(known)
    antennas = max(1, numbers(known, "antenna_xz_m").size // 2)
    check_limit("the number of layers", layers, MAX_LAYERS)
    check_limit("the number of atoms", atoms, MAX_ATOMS)
    check_limit("the number of antennas", antennas, MAX_ANTENNAS)
    sizes = {"D": count, "K": users, "L": layers, "N": atoms, "M": antennas, "2": 2, "3": 3}
    for field in FIELDS.values():
        if field.name not in known:
            continue
        for name in (*field.needs, field.name) if field.counts else field.needs:
            require(numbers(known, name).size, f"{name} is empty")
        if field.counts:
            sizes[field.axes] = known[field.name].size
    return sizes


def _text(field: Field, value: np.ndarray) -> np.ndarray:
    """One word, which MATLAB may have split into letters, or with an axis a list of words."""
    require(value.dtype.kind in "biufU", f"{field.name} must be text")
    words = value.astype(str).flatten()
    return words if field.axes else np.array("".join(words))


def _numbers(field: Field, known: Arrays, sizes: Mapping[str, int]) -> np.ndarray:
    name, shape = field.name, tuple(sizes[axis] for axis in field.axes)
    value = numbers(known, name, complex_=field.kind == "complex")
    if field.spreads and value.size == 1:
        value = np.full(shape, value.item())
    value = reshaped(value, name, shape, f"[{', '.join(field.axes)}]")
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
    largest = np.abs(known["phase_rad"]).max()
    require(
        largest <= 89 or largest > 360.001, f"phase_rad reaches {largest:.4g}, which looks like degrees; use radians"
    )
    for feature in FEATURES:
        feature.check(known)
    users, antennas = known["power_w"].shape[1], len(known["antenna_xz_m"])
    require(
        is_digital(known) or users == antennas,
        f"it has {antennas} antennas for {users} users, and so needs the field precoder",
    )


def canonical(given: Arrays) -> tuple[Arrays, Drops]:
    """The checked fields in their full shapes and double precision, and the drops.

    Fields that the format does not define are kept as they are, if they are numbers or text.
    """
    require("phase_rad" in given, f"this is not a design: it has no phase_rad, only {', '.join(given) or 'nothing'}")
    check_format_version(given)
    known = effective(given | {"format_version": numbers(given, "format_version")})
    sizes = _sizes(known)
    arrays = {name: value for name, value in given.items() if value.dtype.kind in "biufcU"}
    for field in FIELDS.values():
        if field.kind == "text" and field.name in known:
            arrays[field.name] = _text(field, known[field.name])
        elif field.required or field.name in known:
            arrays[field.name] = _numbers(field, known, sizes)
    drops = design_drops(arrays, sizes["D"], sizes["K"], sizes["N"])
    arrays |= {name: value.numpy() for name, value in drops.tensors().items()}
    if drops.labels:
        arrays["user_label"] = np.array(drops.labels).flatten()
    unsound = set() if drops.channel is not None else set(OPTIONAL_FIELDS) & set(known) - set(drops.tensors())
    _check_together(effective(arrays), unsound)
    return arrays, drops
