"""What all commands share: the command line and Hydra's entry point."""

import itertools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ..exceptions import require
from ..settings.composing import CONFIG_MODULE, compose, expanded, for_point, searching
from ..settings.overrides import GROUPS, key_of, opened, value_of
from ..version import __version__
from .sweeps import swept_keys

_LONG_NAMES = {"-m": "--multirun", "-r": "--run", "-c": "--cfg", "-p": "--package", "-i": "--info"}
_LONG_NAMES |= {"-cd": "--config-dir", "-cn": "--config-name", "-cp": "--config-path"}
_CHOICES = (*GROUPS, "scenario", "figure")
_FLAGS_WITH_VALUES = {
    "--cfg",
    "--package",
    "--info",
    "--config-dir",
    "--config-name",
    "--config-path",
    "--experimental-rerun",
}


class Point(NamedTuple):
    """One run of a command: all of it, or one point of a sweep.

    Attributes:
        overrides: with those of a `config` file.
        swept: this point's overrides of the keys that the sweep varies.
        job: its number in the sweep; None if there is no sweep.
    """

    config: DictConfig
    overrides: list[str]
    swept: list[str]
    job: int | None


class CommandLine(NamedTuple):
    """Hydra's `flags`, each with its value or None, and the `overrides` with their shorthands spelt out."""

    flags: dict[str, str | None]
    overrides: list[str]
    sweep: bool

    @property
    def runs(self) -> bool:
        """Whether any work is asked for, as opposed to help or a listing."""
        return set(self.flags) <= {"--multirun", "--run", "--config-dir", "--config-name", "--config-path"}

    @property
    def places(self) -> list[str]:
        """Where to look for a user's own choices."""
        folders = [self.flags.get(flag) for flag in ("--config-path", "--config-dir")]
        listed = [value_of(item) for item in self.overrides if key_of(item) == "hydra.searchpath"]
        return [*(f"file://{Path(folder).resolve()}" for folder in folders if folder), *itertools.chain(*listed)]


def _as_setting(config_name: str, argument: str) -> str:
    """What a user probably meant by an argument without a key."""
    if config_name in ("eval", "export"):
        return f"design={argument}"
    return f"config={argument}" if ".y" in argument else "key=value"


def command_line(config_name: str) -> CommandLine:
    flags: dict[str, str | None] = {}
    overrides = []
    arguments = iter(sys.argv[1:])
    for argument in arguments:
        name, equals, value = argument.partition("=")
        if name.startswith("-"):
            name = _LONG_NAMES.get(name, name)
            if equals:
                flags[name] = value
            else:
                flags[name] = next(arguments, None) if name in _FLAGS_WITH_VALUES else None
        else:
            require(
                equals or name.startswith("~"),
                f"'{argument}' is no setting; write {_as_setting(config_name, argument)}",
            )
            overrides.append(argument)
    sweep = "--multirun" in flags or "hydra.mode=MULTIRUN" in overrides
    overrides = opened(overrides, sweep=sweep)
    swept = swept_keys(overrides)
    last = {key_of(item): item for item in overrides}
    # Optuna would hold a swept key at an earlier fixed value.
    return CommandLine(
        flags, [item for item in overrides if key_of(item) not in swept or item == last[key_of(item)]], sweep
    )


def launch(config_name: str, task: Callable[[Point], Any]) -> None:
    """Run `task` on the configuration that the command line describes, once for each point of a sweep."""
    line = command_line(config_name)
    failures = []
    if "--version" in line.flags:
        print(f"sfim-torch {__version__}")
        return
    primary = line.flags.get("--config-name") or config_name
    places = line.places
    chosen = [primary, *(item.lstrip("+").replace("=", "/") for item in line.overrides if key_of(item) in _CHOICES)]
    for folder in filter(None, map(line.flags.get, ("--config-path", "--config-dir"))):
        from ..settings.config_file import refuse_octals  # it loads torch, which must wait until its threads are set

        for name in chosen:
            refuse_octals(Path(folder, f"{name.removesuffix('.yaml')}.yaml"))
    with searching(places):
        overrides = line.overrides if line.sweep else expanded(primary, line.overrides)
    sys.argv[1:] = [*overrides, *(flag if value is None else f"{flag}={value}" for flag, value in line.flags.items())]
    fixed = set(map(key_of, overrides)) - set(swept_keys(overrides))  # a sweeper may bring keys of its own

    def attempt(config: DictConfig) -> Any:
        state = HydraConfig.get()
        given: Any = OmegaConf.to_container(state.overrides.task, resolve=False)
        with searching(places):
            if state.mode == RunMode.MULTIRUN:  # if it fails, Hydra goes on with the other points and then names it
                swept = [item for item in given if key_of(item) not in fixed]
                own = for_point(primary, given, list(map(key_of, swept)))
                config = config if own == opened(given) else compose(primary, own, config)
                return task(Point(config, own, swept, state.job.num))
            try:
                return task(Point(config, given, [], None))
            except Exception as error:
                failures.append(error)

    hydra.main(f"pkg://{CONFIG_MODULE}", config_name, version_base="1.3")(attempt)()
    if failures:
        raise failures[0]
