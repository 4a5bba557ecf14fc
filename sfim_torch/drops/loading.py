"""Drops from a file or a tracer's object, whatever its format."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..arguments import checked, count_of
from ..exceptions import SfimError, about, require, warn
from ..files.arrays import READABLE, Arrays, check_format_version, read_arrays, unnested
from ..files.text import WORKBOOKS
from ..geometry import Geometry
from . import deepmimo, sionna
from .drops import Drops
from .native import PATH_FIELDS, design_drops, design_sizes, gain_range, is_design, native_drops
from .path_table import table_paths
from .traced import Placement, TracedPaths, attributes_of, chosen_transmitter, stated_frequency, traced_drops

_TABLES = (".csv", ".tsv", ".txt", *WORKBOOKS)
_NATIVE = {"gain", "channel"}
_SIONNA = {"theta_t", "phi_t"}
_DEEPMIMO = {"aod_az", "aod_el"}


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read a source; `load_drops` explains the attributes."""

    axes: str | None = None
    variable: str | None = None
    transmitter: int | None = None
    tx_power_dbm: float | None = None


def source_files(path: Path, arrivals: bool) -> list[Path]:
    """The files whose content makes the drops."""
    return deepmimo.scenario_files(path, arrivals) if path.exists() and deepmimo.is_scenario(path) else [path]


def _array(value: Any) -> np.ndarray:
    """From NumPy, torch, TensorFlow or Dr.Jit, also as a pair of real and imaginary parts."""
    if isinstance(value, tuple) and len(value) == 2 and all(attributes_of(part, "shape") for part in value):
        value = [_array(part) for part in value]
    elif hasattr(type(value), "numpy"):
        value = value.numpy(force=True) if isinstance(value, torch.Tensor) else value.numpy()
    try:
        return np.asarray(value)
    except (ValueError, KeyError):  # ragged, or a dataset within
        return np.array(None)


def _named_arrays(source: Any) -> Arrays:
    if isinstance(source, Path):
        readable = source.suffix.lower() in READABLE or not source.is_file()
        require(readable, f"drops come from {', '.join(READABLE + _TABLES)} files, or a DeepMIMO scenario's folder")
        arrays = read_arrays(source)
        return {"channel": arrays["array"]} if source.suffix.lower() == ".npy" else arrays
    if callable(attributes_of(source, "cir").get("cir")) and not isinstance(source, type):
        source = sionna.arrays_of(source)
    elif not isinstance(source, Mapping):
        source = attributes_of(source, *deepmimo.field_names(arrivals=True))
        require("aod_az" in source, "expected a path, named arrays, Sionna Paths or a DeepMIMO dataset")
    return {str(name): _array(value) for name, value in source.items()}


def _as_channel(arrays: Arrays, variable: str) -> Arrays:
    names = [variable] if variable in arrays else [name for name in arrays if name.endswith(f".{variable}")]
    require(len(names) == 1, f"drops.variable={variable} must name one of its arrays: {', '.join(names or arrays)}")
    arrays = unnested(arrays, names[0].rpartition(".")[0]) | {"channel": arrays[names[0]]}
    return {name: value for name, value in arrays.items() if name not in (*PATH_FIELDS, "phase_rad", "antenna_xz_m")}


def _read(source: Any, reading: Reading, carrier_hz: float, arrivals: bool) -> Arrays | TracedPaths:
    """Traced directions of arrival are read only if the link needs these `arrivals`."""
    if isinstance(source, Path) and source.suffix.lower() in _TABLES:
        return table_paths(source, reading.transmitter, reading.tx_power_dbm, arrivals)
    require(reading.tx_power_dbm is None, "drops.tx_power_dbm applies to a path table with a column power_dbm")
    if isinstance(source, Path) and deepmimo.is_scenario(source):
        arrays = deepmimo.scenario_arrays(source, reading.transmitter, arrivals)
        return deepmimo.deepmimo_paths(arrays, arrivals)
    if deepmimo.is_dataset(source):
        arrays = deepmimo.dataset_arrays(source, reading.transmitter, arrivals)
        return deepmimo.deepmimo_paths(arrays, arrivals)
    arrays = _named_arrays(source)
    if reading.variable is not None:
        arrays = _as_channel(arrays, reading.variable)
    deepmimo.refuse_version_3(arrays)
    arrays = unnested(arrays, holding=_NATIVE | _SIONNA | _DEEPMIMO)
    if "format_version" in arrays:
        check_format_version(arrays)
    native = not _NATIVE.isdisjoint(arrays)
    if not native and (not _SIONNA.isdisjoint(arrays) or {"a", "tau"} <= set(arrays)):
        return sionna.sionna_paths(arrays, reading.transmitter, carrier_hz, arrivals)
    chosen_transmitter([0], reading.transmitter)
    if native or _DEEPMIMO.isdisjoint(arrays):
        return arrays
    return deepmimo.deepmimo_paths(arrays, arrivals)


def _native(arrays: Arrays, geometry: Geometry, user_geometry: Geometry | None, users: int, axes: str | None) -> Drops:
    stated = stated_frequency(arrays)
    if stated and not np.isclose(stated, geometry.frequency_hz):
        carrier = f"link.frequency_ghz={geometry.frequency_hz / 1e9:g}"
        warn(f"the drops' gains are for {stated / 1e9:g} GHz and are not rescaled to {carrier}")
    elements = len(geometry.outer_xz)
    if is_design(arrays):
        sizes = design_sizes(arrays)
        drops = design_drops(arrays, sizes.drops, sizes.users, elements)
    else:
        drops = native_drops(arrays, users, elements, axes, len(user_geometry.outer_xz) if user_geometry else 1)
    if drops.gain is None:
        strength = drops.explicit(elements).abs().square().flatten(2).mean(2).sqrt()
        content = f"explicit channels, mean gains {gain_range(strength.numpy())}"
    else:
        content = f"{int((drops.gain != 0).sum())} paths, gains {gain_range(drops.gain.numpy())}"
    return replace(drops, report=f"{len(drops) * drops.users} receivers in {len(drops)} drops, {content}")


def read_drops(
    source: Any,
    geometry: Geometry,
    user_geometry: Geometry | None,
    users: int,
    reading: Reading,
    placement: Placement,
    seed: int,
) -> Drops:
    """`load_drops`, which leaves it to the caller to print the result's `report`."""
    source = Path(source).expanduser() if isinstance(source, str | PathLike) else source
    if user_geometry is not None and user_geometry.is_point:
        user_geometry = None
    name = source if isinstance(source, Path) else type(source).__name__
    with about(name), np.errstate(all="ignore"):
        try:
            content = _read(source, reading, geometry.frequency_hz, arrivals=user_geometry is not None)
        except OSError as error:
            raise SfimError(f"cannot be read: {error.strerror}") from None
        if isinstance(content, TracedPaths):
            for key, value in {"axes": reading.axes, "variable": reading.variable}.items():
                require(value is None, f"drops.{key} applies to native drops, and this holds ray-traced paths")
            drops = traced_drops(content, geometry, user_geometry, users, placement, seed)
        else:
            require(
                placement == Placement(),
                "it holds native drops, to which drops.boresight_azimuth_deg, drops.downtilt_deg, drops.shuffle, "
                "drops.skip_unreached and the users' facing do not apply",
            )
            drops = _native(content, geometry, user_geometry, users, reading.axes)
    return replace(drops, report=f"Read {name}: {drops.report}", frequency_hz=geometry.frequency_hz)


@checked
def load_drops(
    source: str | PathLike[str] | Any,
    geometry: Geometry,
    *,
    users: int | None = None,
    axes: str | None = None,
    placement: Placement | None = None,
    seed: int = 0,
    variable: str | None = None,
    transmitter: int | None = None,
    tx_power_dbm: float | None = None,
    quiet: bool = False,
    user_geometry: Geometry | None = None,
) -> Drops:
    """Drops from a file or folder, a mapping of named arrays, a Sionna RT `Paths` object or a DeepMIMO dataset.

    A table may be in UTF-8 or UTF-16, with any line ending; commas, semicolons, tabs or spaces; decimal commas; any
    case and spacing in the header; lines above it, a row of units below it, and blank rows. Rows that begin with `#`,
    `%` or `!` are skipped, unless all do. The report counts them, and names the columns that were ignored. A row of
    totals is refused, as is a number such as 1,420 among decimal points. A workbook must have the table on one sheet.

    A column of angles whose values look like the other unit is refused, or gets a note if there are too few to be sure.
    Two spellings of a user that differ in case or spacing get a note: they are one user if their rows adjoin.

    MATLAB files may be v7 or v7.3, in single precision or real. The fields may lie in a struct, beside any other
    variables, and in cell arrays of equal cells, whose axes then come first. Objects, such as a `string` or a `table`,
    are left out, so use `cellstr` for labels. A scalar such as `frequency_hz` or `fc` is compared with the carrier.

    If traced paths state no frequency, it is estimated from the path loss of three or more lines of sight between
    isotropic antennas. With fewer, there is a note only if a path is 6 dB stronger than in free space.

    Args:
        source: what to read.
        geometry: the base station's, to whose atom 0 traced paths are referred.
        users: how many traced receivers make a drop; by default one for each antenna. A native file
            has its own number, and this only settles which axes a squeezed array lost.
        axes: the order of a native file's axes if it is not DKI (DKN for channels), such as "KID" or "KI".
        placement, seed: for traced paths.
        variable: the array that holds an explicit channel, if it is not named `channel`.
        transmitter: which of several traced transmitters, from 0.
        tx_power_dbm: the tracer's transmit power, for a table with a column `power_dbm`.
        quiet: do not print the line that says what was read.
        user_geometry: each user's own end, if it has several antennas or layers. Traced paths then get their
            directions of arrival.
    """
    reading = Reading(axes=axes, variable=variable, transmitter=transmitter, tx_power_dbm=tx_power_dbm)
    users = count_of("users", geometry.antennas if users is None else users)
    drops = read_drops(source, geometry, user_geometry, users, reading, placement or Placement(), seed)
    if not quiet:
        print(drops.report, file=sys.stderr)
    return drops
