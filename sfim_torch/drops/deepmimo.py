"""The layouts and conventions of DeepMIMO 4: named arrays, its datasets, and its scenario folders."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..exceptions import SfimError, about, require, warn
from ..files.arrays import Arrays, numbers, read_arrays, reshaped
from ..files.text import read_text
from .columns import NO_PATH_DB, Column, column_paths
from .traced import TracedPaths, arrival_names, chosen_transmitter, stated_frequency

_FIELDS = ("power", "phase", "aod_az", "aod_el")
_ARRIVAL = ("aoa_az", "aoa_el")
_FILE = re.compile(r"(?P<field>[a-z_]+)_t(?P<set>\d+)_tx(?P<tx>\d+)_r(?P<rx>\d+)\.(npz|mat|npy)")
_TRACER = "raytracer_name"
_WITHOUT_TRAVEL = (
    "That happens in DeepMIMO's export from Sionna. They are used as DeepMIMO uses them; Sionna's own channel differs"
)
Pair = tuple[int, int, int]  # the transmitter's set, its index there, and the receivers' set


def _is_from_aodt(arrays: Arrays, polar: np.ndarray) -> bool:
    """DeepMIMO's converter for that tracer gives elevations from the horizon, and arrivals along the way of travel."""
    tracer = next((value for name, value in arrays.items() if name.rpartition(".")[2] == _TRACER), "")
    is_named = re.search("Aerial Omniverse|AODT", str(tracer), re.IGNORECASE)
    is_elevation = not (np.abs(polar) > 90.1).any()
    require(
        is_named or not (is_elevation and (polar < -0.2).any()),
        "aod_el must lie from 0 to 180 degrees, measured from the zenith. DeepMIMO's AODT converter measures it from "
        "the horizon; give such a scenario as its folder, whose params.json names the tracer",
    )
    return bool(is_named) and is_elevation


def deepmimo_paths(arrays: Arrays, arrivals: bool) -> TracedPaths:
    """[receivers, paths] arrays: `power` in dBW for 1 W sent, angles in degrees, NaN or zeros for padding."""
    power = numbers(arrays, "power", nan=True)
    shape = power.shape if power.ndim == 2 else tuple(n for n in power.shape if n != 1)
    require(len(shape) == 2 and min(shape), f"power has shape {list(power.shape)}; expected [receivers, paths]")
    names = (*_FIELDS, *arrival_names(arrays, _ARRIVAL, arrivals))
    tables = [reshaped(numbers(arrays, name, nan=True), name, shape, "[receivers, paths]") for name in names]
    if _is_from_aodt(arrays, tables[3][tables[0] > NO_PATH_DB]):
        names = tuple(f"elevation {name}" if name.endswith("_el") else name for name in names)
        paths = column_paths(*map(Column, names, tables))
        reverse = paths.arrival and (paths.arrival[0] + math.pi, math.pi - paths.arrival[1])
        paths = paths._replace(arrival=reverse, left_out="; angles as the AODT converter measures them")
    else:
        paths = column_paths(*map(Column, names, tables))
    paths = paths._replace(frequency_hz=stated_frequency(arrays), without_travel=_WITHOUT_TRAVEL)
    delay = arrays.get("delay")
    if delay is None or delay.size != power.size or delay.dtype.kind != "f":
        return paths
    return paths._replace(delay_s=reshaped(delay.astype(float), "delay", shape, "[receivers, paths]"))


def refuse_version_3(arrays: Arrays) -> None:
    require(
        "channel" in arrays or not {"channels", "rx_locs"} <= set(arrays),
        "this is a scenario's file of DeepMIMO 3, which is not read. Get the scenario in version 4 with "
        "deepmimo.download, or convert the ray tracer's output with deepmimo.convert, and give that folder",
    )


def _of_one_transmitter(pairs: Sequence[Pair], transmitter: int | None, passive: set[int]) -> list[int]:
    """The places in `pairs` of one transmitter's receivers. Those in `passive` sets go before other transmitters."""
    known = list(dict.fromkeys(pair[:2] for pair in pairs))
    chosen = known[chosen_transmitter([f"t{group:03}_tx{index:03}" for group, index in known], transmitter)]
    own = [place for place, pair in enumerate(pairs) if pair[:2] == chosen]
    return [place for place in own if pairs[place][2] in passive] or own


def field_names(arrivals: bool) -> tuple[str, ...]:
    """The fields that are read."""
    return (*_FIELDS, "delay", *_ARRIVAL) if arrivals else (*_FIELDS, "delay")


def _joined(parts: Sequence[Mapping[str, Any]], tracing: Mapping[str, Any], arrivals: bool) -> Arrays:
    """The receivers of several sets, one after another. Indexing a dataset, unlike `get`, needs its `rx_pos`."""
    arrays = {"frequency_hz": np.asarray(tracing.get("frequency") or 0), _TRACER: np.array(str(tracing.get(_TRACER)))}
    for name in field_names(arrivals):
        if all(part.get(name) is not None for part in parts):
            tables = [np.atleast_2d(numbers({name: np.asarray(part.get(name))}, name, nan=True)) for part in parts]
            require(all(table.ndim == 2 for table in tables), f"{name} must have the axes [receivers, paths]")
            most = max(table.shape[1] for table in tables)
            padded = (np.pad(table, ((0, 0), (0, most - table.shape[1])), constant_values=np.nan) for table in tables)
            arrays[name] = np.concatenate(list(padded))
    return arrays


def is_dataset(source: Any) -> bool:
    """Whether it is one of DeepMIMO's own, which may hold several transmitters."""
    return any(kind.__module__.startswith("deepmimo.") for kind in type(source).__mro__)


def dataset_arrays(dataset: Any, transmitter: int | None, arrivals: bool) -> Arrays:
    """The arrays of a `Dataset`, or of one transmitter in a `MacroDataset`."""
    require(type(dataset).__name__ != "DynamicDataset", "it holds several scenes; give one of them, as dataset[0]")
    members = vars(dataset).get("datasets", [dataset])
    require(members, "it is empty")
    links = [member.get("txrx") or {"tx_idx": place} for place, member in enumerate(members)]
    pairs: Any = [tuple(int(link.get(key, 0)) for key in ("tx_set_id", "tx_idx", "rx_set_id")) for link in links]
    chosen = [members[place] for place in _of_one_transmitter(pairs, transmitter, set())]
    return _joined(chosen, chosen[0].get("rt_params") or {}, arrivals)


def is_scenario(path: Path) -> bool:
    """Whether `path` is a scenario's folder or one of its files."""
    return path.is_dir() or path.name == "params.json" or bool(_FILE.fullmatch(path.name))


def scenario_files(path: Path, arrivals: bool) -> list[Path]:
    """All that `scenario_arrays` may read."""
    folder = path if path.is_dir() else path.parent
    names = {file: _FILE.fullmatch(file.name) for file in sorted(folder.iterdir())}
    wanted = field_names(arrivals)
    return [file for file, name in names.items() if file.name == "params.json" or (name and name["field"] in wanted)]


def _parameters(folder: Path) -> tuple[dict[str, Any], set[int]]:
    """Those of the tracer, and the sets that only receive. A snapshot's are in the folder above it."""
    path = next((place / "params.json" for place in (folder, folder.parent) if (place / "params.json").exists()), None)
    if path is None:
        warn(f"{folder} has no params.json, so its frequency is taken to be link.frequency_ghz")
        return {}, set()
    try:
        with about(path.name):
            parameters = json.loads(read_text(path))
        passive = {int(each["id"]) for each in parameters.get("txrx_sets", {}).values() if not each["is_tx"]}
        tracing = parameters.get("rt_params", {})
        return tracing | {"frequency": float(tracing.get("frequency", 0))}, passive
    except SfimError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError):
        raise SfimError(f"{path.name} is damaged, or not DeepMIMO's") from None


def _pair(name: re.Match[str]) -> Pair:
    return int(name["set"]), int(name["tx"]), int(name["rx"])


def _table(file: Path, field: str) -> np.ndarray:
    with about(file.name):
        arrays = read_arrays(file)
        return numbers(arrays, next(iter(arrays)) if len(arrays) == 1 else field, nan=True)


def scenario_arrays(path: Path, transmitter: int | None, arrivals: bool) -> Arrays:
    """The arrays of one transmitter. A file of the scenario stands for its own transmitter and receivers."""
    require(path.exists(), "no such file")
    found: dict[Pair, dict[str, Path]] = {}
    for file in scenario_files(path, arrivals):
        if name := _FILE.fullmatch(file.name):
            found.setdefault(_pair(name), {}).setdefault(name["field"], file)
    require(found, "this folder is no DeepMIMO 4 scenario or scene, which has files such as power_t000_tx000_r001.npz")
    tracing, passive = _parameters(path if path.is_dir() else path.parent)
    pairs = sorted(found)
    if transmitter is None and (name := _FILE.fullmatch(path.name)):
        pairs = [_pair(name)]
    parts = []
    for pair in (pairs[place] for place in _of_one_transmitter(pairs, transmitter, passive)):
        for field in _FIELDS:
            require(field in found.get(pair, ()), "the file {}_t{:03}_tx{:03}_r{:03} is missing".format(field, *pair))
        parts.append({field: _table(file, field) for field, file in found[pair].items()})
    return _joined(parts, tracing, arrivals)
