"""What all commands share: the command line and Hydra's entry point."""

import itertools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ..settings.composing import CONFIG_MODULE, compose, expanded, for_point
from ..settings.overrides import key_of, opened
from ..version import __version__
from .sweeps import swept_keys

_FLAGS_WITH_VALUES = {
    *("--cfg", "-c", "--package", "-p", "--info", "-i", "--experimental-rerun"),
    *("--config-dir", "-cd", "--config-name", "-cn", "--config-path", "-cp"),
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


def command_line() -> tuple[list[str], list[str]]:
    """(Hydra's flags with their values, the overrides)."""
    flags: list[str] = []
    overrides: list[str] = []
    for before, argument in itertools.pairwise(sys.argv):
        (flags if argument.startswith("-") or before in _FLAGS_WITH_VALUES else overrides).append(argument)
    return flags, overrides


def is_sweep() -> bool:
    flags, overrides = command_line()
    return not {"-m", "--multirun"}.isdisjoint(flags) or "hydra.mode=MULTIRUN" in overrides


def launch(config_name: str, task: Callable[[Point], Any]) -> None:
    """Run `task` on the configuration that the command line describes, once for each point of a sweep."""
    flags, overrides = command_line()
    if "--version" in flags:
        print(f"sfim-torch {__version__}")
        return
    overrides = opened(overrides) if is_sweep() else expanded(config_name, overrides)
    sys.argv[1:] = [*overrides, *flags]
    keys, failures = swept_keys(overrides), []

    def attempt(config: DictConfig) -> Any:
        state = HydraConfig.get()
        given: Any = OmegaConf.to_container(state.overrides.task, resolve=False)
        if state.mode == RunMode.MULTIRUN:  # if it fails, Hydra goes on with the other points and then names it
            own = for_point(config_name, given, keys)
            config = config if own == given else compose(state.job.config_name or config_name, own, config)
            return task(Point(config, own, [item for item in given if key_of(item) in keys], state.job.num))
        try:
            return task(Point(config, given, [], None))
        except Exception as error:
            failures.append(error)

    hydra.main(f"pkg://{CONFIG_MODULE}", config_name, version_base="1.3")(attempt)()
    if failures:
        raise failures[0]
