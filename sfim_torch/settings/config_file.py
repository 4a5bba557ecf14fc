"""A user's YAML file, turned into the overrides that say the same."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ..exceptions import SfimError, one_line, require
from ..files.text import read_text
from .overrides import GROUPS, PATHS, flattened, spelt
from .schema import ADDED_SETTINGS, TRAIN_SETTINGS

_SECTIONS = dict.fromkeys(key.partition(".")[0] for key in TRAIN_SETTINGS if "." in key and key != "system.name")


def _in_base_10(value: Any, typed: Any) -> Any:
    """YAML reads 010 as 8 and 1:30 as 90. The first is 10 here, and the second stays text."""
    if isinstance(value, list) and isinstance(typed, list):
        return [_in_base_10(*pair) for pair in zip(value, typed, strict=True)]
    if type(value) not in (int, float) or not isinstance(typed, str):
        return value
    if ":" in typed:
        return typed
    return int(typed) if re.fullmatch(r"[+-]?0\d+", typed) else value


def refuse_octals(path: Path) -> None:
    """For a file that Hydra reads itself, and in which it would take 010 for 8. Hydra reports any other fault."""
    try:
        text = read_text(path)
        leaves = flattened(yaml.safe_load(text))
        typed = flattened(yaml.load(text, yaml.BaseLoader))
    except (SfimError, yaml.YAMLError, AttributeError):
        return
    for key, value in leaves.items():
        if repr(_in_base_10(value, typed.get(key))) != repr(value):
            raise SfimError(f"{path}: YAML reads {key}: {typed.get(key)} as {value}; write a plain number, or quote it")


def _read(path: Path) -> dict[str, Any]:
    try:
        text = read_text(path)
        require(isinstance(yaml.safe_load(text), dict), "it must hold settings, as in 'stack: {layers: 3}'")
        tree: Any = OmegaConf.to_container(OmegaConf.create(text))
    except (yaml.YAMLError, OmegaConfBaseException) as error:
        raise SfimError(f"this is not valid YAML ({one_line(error)})") from None
    advice = "write a choice as 'solver: adam', or give its folder to --config-dir"
    require(not {"defaults", "hydra"} & set(tree), f"it has a defaults or hydra section; {advice}")
    require(not tree.pop("config", None), "it names another config; put the settings in one file")
    for section in _SECTIONS:
        tree[section] = {} if tree.get(section) is None else tree[section]
        require(isinstance(tree[section], dict), f"{section} must hold settings, as in '{section}: {{key: value}}'")
    leaves = flattened(tree)
    typed = flattened(yaml.load(text, yaml.BaseLoader))  # this loader gives only text
    leaves = {key: _in_base_10(value, typed.get(key)) for key, value in leaves.items()}
    leaves |= {key: typed[key] for key in PATHS if key in typed and leaves.get(key) is not None}
    if {"trainer.num_nodes", "physics.backend", "training.rounds", "resume"} <= set(leaves):  # a run wrote it, whole
        leaves = ADDED_SETTINGS | leaves
    for group in GROUPS:
        choice = leaves.pop(f"{group}.name", leaves.get(group))
        if leaves.get(f"{group}._target_") and not (group == "system" and choice not in (None, "link")):
            choice = "custom"
        if choice:
            leaves[group] = choice
    if isinstance(tree.get("figure"), dict):
        leaves["figure"] = list(tree["figure"])
    return leaves


def _antennas_follow_the_streams(leaves: Mapping[str, Any]) -> bool:
    """Whether `link.antennas` is only the default, written out. The paper's digital downlink keeps its number."""
    users = leaves.get("link.users")
    streams = leaves.get("link.streams", 1)
    if not (isinstance(users, int) and isinstance(streams, int)) or leaves.get("link.antennas") != users * streams:
        return False
    return leaves.get("link.precoder") == "power" or streams > 1 or leaves.get("link.direction") == "uplink"


def file_overrides(path: Path, given: Mapping[str, Any], scenario: Callable[[str], Mapping[str, Any]]) -> list[str]:
    """The file's settings, less those that the overrides `given` replace. `scenario` gives a scenario's values."""
    leaves = _read(path)
    stale = {"overwrite"}  # replacing a run must be asked for each time
    if path.with_name("identity.json").exists():  # a run's own file: a new run, unless told to go on with that one
        leaves["out"] = str(path.parent)
        stale |= {"resume"} if given.get("resume") or given.get("overwrite") else {"resume", "out"}
    if _antennas_follow_the_streams(leaves):
        stale.add("link.antennas")
    if leaves.get("user.precoder") == "power" and not leaves.get("user.antenna_grid") and "link.streams" in given:
        leaves["user.antennas"] = given["link.streams"]  # a direct end has one for each

    def changes(key: str) -> bool:
        return key in given and key in leaves and given[key] != leaves[key]

    replaced = [group for group in GROUPS if changes(group) or changes(f"{group}._target_")]
    if changes("scenario"):  # what the old one set gives way; what the user changed in it stays
        before = scenario(leaves["scenario"])
        after = scenario(given["scenario"])
        stale |= {key for key, value in leaves.items() if key in before and value == before[key]}
        if leaves.get("fading", before["fading.name"]) == before["fading.name"]:
            stale.add("fading")
            if before["fading.name"] != after["fading.name"]:
                replaced.append("fading")
    for group in replaced:
        stale |= {key for key in leaves if key.startswith(f"{group}.") and key != "objective.min_rate"}
    return [f"{key}={spelt(value)}" for key, value in leaves.items() if key not in stale and key not in given]
