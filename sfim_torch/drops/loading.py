"""Drops from a file or a tracer's object, whatever its format."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..exceptions import about, require, require_type, warn
from ..files.arrays import READABLE, Arrays, numbers, read_arrays
from ..geometry import Geometry
from ..version import FORMAT_VERSION
from .drops import Drops
from .native import design_drops, native_drops
from .traced import Placement, TracedPaths, traced_drops
from .tracers import DEEPMIMO_FIELDS, deepmimo_paths, sionna_paths, table_paths

_TABLES = (".csv", ".tsv", ".txt")


def check_format_version(arrays: Arrays) -> None:
    version = numbers(arrays, "format_version")
    require(version.size == 1 and version.item() >= 1, "format_version must be one number, 1 or more")
    require(
        version.item() <= FORMAT_VERSION,
        f"format_version is {version.item():g}, but this release reads up to {FORMAT_VERSION}; upgrade sfim-torch",
    )


def design_sizes(arrays: Arrays) -> tuple[int, int, int, int]:
    """(D, K, L, N) of a design, from counts of elements, which squeezing does not change."""
    size = {name: numbers(arrays, name).size for name in ("gap_m", "atom_xz_m", "phase_rad", "power_w")}
    for name, count in size.items():
        require(count, f"{name} is empty")
    layers, atoms = size["gap_m"], max(1, size["atom_xz_m"] // 2)
    count, spare = divmod(size["phase_rad"], layers * atoms)
    shape = list(arrays["phase_rad"].shape)
    require(not spare, f"phase_rad has shape {shape}, but gap_m has {layers} layers and atom_xz_m {atoms} atoms")
    return count, max(1, size["power_w"] // count), layers, atoms


def _source_arrays(source: Any) -> Arrays:
    if hasattr(source, "cir"):
        a, tau = source.cir(normalize_delays=False, out_type="numpy")
        source = {"a": a, "tau": tau, "theta_t": source.theta_t, "phi_t": source.phi_t}
    elif not isinstance(source, Mapping) or hasattr(source, "aod_az"):
        require(hasattr(source, "aod_az"), "expected a path, named arrays, Sionna Paths or a DeepMIMO dataset")
        source = {name: getattr(source, name) for name in DEEPMIMO_FIELDS}
    return {name: np.asarray(v.numpy() if hasattr(v, "numpy") else v) for name, v in source.items()}


def _read(source: Any) -> Arrays | TracedPaths:
    if isinstance(source, Path) and source.suffix.lower() in _TABLES:
        return table_paths(source)
    if isinstance(source, Path) and source.is_file():
        require(source.suffix.lower() in READABLE, f"drops come from {', '.join(READABLE + _TABLES)} files")
    arrays = read_arrays(source) if isinstance(source, Path) else _source_arrays(source)
    if "format_version" in arrays:
        check_format_version(arrays)
    if "gain" in arrays or "channel" in arrays:
        return arrays
    if {"a", "theta_t", "phi_t"} & set(arrays):
        return sionna_paths(arrays)
    return deepmimo_paths(arrays) if {"aod_az", "aod_el"} & set(arrays) else arrays


def load_drops(
    source: str | PathLike[str] | Any,
    geometry: Geometry,
    *,
    users: int | None = None,
    axes: str | None = None,
    placement: Placement | None = None,
    seed: int = 0,
) -> Drops:
    """Drops from a file, a mapping of named arrays, a Sionna RT `Paths` object or a DeepMIMO dataset.

    Args:
        users: how many traced receivers make a drop; by default one for each antenna. A native file
            has its own number, and this only settles which axes a squeezed array lost.
        axes: the order of a native file's axes if it is not DKI (DKN for channels), such as "KID" or "KI".
        placement, seed: for traced paths.
    """
    require_type("geometry", geometry, Geometry)
    source = Path(source).expanduser() if isinstance(source, str | PathLike) else source
    users = geometry.antennas if users is None else users
    with about(source if isinstance(source, Path) else type(source).__name__):
        content = _read(source)
        if isinstance(content, TracedPaths):
            require(axes is None, "drops.axes applies to native drops, and this holds ray-traced paths")
            return traced_drops(content, geometry, users, placement or Placement(), seed)
        require(
            placement in (None, Placement()),
            "it holds native drops, to which drops.boresight_azimuth_deg, drops.downtilt_deg, drops.shuffle "
            "and drops.skip_unreached do not apply",
        )
        stored = numbers(content, "frequency_hz").max(initial=0) if "frequency_hz" in content else geometry.frequency_hz
        if not np.isclose(stored, geometry.frequency_hz):
            warn(f"the drops' gains are for {stored / 1e9:g} GHz and are not rescaled to link.frequency_ghz")
        if "phase_rad" not in content:
            return native_drops(content, users, geometry.atoms, axes)
        count, users, _, _ = design_sizes(content)
        return design_drops(content, count, users, geometry.atoms)
