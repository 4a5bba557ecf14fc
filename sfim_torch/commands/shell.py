"""What all commands share: the command line, Hydra's entry point, and notes and errors in one line each."""

import errno
import io
import itertools
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ..exceptions import SfimError, SfimWarning, is_out_of_memory, one_line, require
from ..machine import is_users_own, share_processors
from ..settings.composing import CONFIG_MODULE, compose, expanded, for_point, plain_errors, searching
from ..settings.overrides import GROUPS, key_of, opened, value_of
from ..version import __version__
from .sweeps import swept_keys

_LONG_NAMES = {"-m": "--multirun", "-r": "--run", "-c": "--cfg", "-p": "--package", "-i": "--info"}
_LONG_NAMES |= {"-cd": "--config-dir", "-cn": "--config-name", "-cp": "--config-path"}
_CHOICES = (*GROUPS, "scenario", "figure")
_CONFIG_FLAGS = {"--config-dir", "--config-name", "--config-path"}
_FLAGS_WITH_VALUES = {*_CONFIG_FLAGS, "--cfg", "--package", "--info", "--experimental-rerun"}


def _show_once(shown: set[str], message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
    line = f"{'Note' if issubclass(category, SfimWarning) else category.__name__}: {message}"
    if line not in shown:
        shown.add(line)
        print(line, file=sys.stderr)


def _thread_failed(failure: threading.ExceptHookArgs) -> None:
    if not isinstance(failure.exc_value, OSError):  # TensorBoard's writer raises it again in the main thread
        threading.__excepthook__(failure)


def _place_in_users_code(error: Exception) -> str | None:
    """The last line of a user's own solver, objective or callback that `error` came through."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if is_users_own(Path(frame.filename)):
            return f"{frame.filename}, line {frame.lineno}"
    return None


@contextmanager
def reporting(config_name: str, after_interrupt: str = "") -> Iterator[None]:
    """End with one line and a non-zero status, not a traceback, on anything that is not a bug."""
    # A launcher would pass this machine's quota on to the nodes that run its jobs.
    share_processors(within_quota=not any(argument.startswith("hydra/launcher") for argument in sys.argv))
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and leaves the reporting to us
    warnings.showwarning = partial(_show_once, set())
    threading.excepthook = _thread_failed
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # an ASCII terminal must not fail on ±
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with plain_errors(config_name):
            yield
    except (SfimError, OSError) as error:
        disk_full = os.strerror(errno.ENOSPC) in str(error)
        sys.exit(f"Error: {error}. {after_interrupt}" if disk_full else f"Error: {error}")
    except KeyboardInterrupt:
        print(f"\nInterrupted. {after_interrupt}", file=sys.stderr)
        sys.exit(130)
    except Exception as error:
        if is_out_of_memory(error):
            sys.exit("Error: out of memory; lower drops.count, training.batch_size or the size of the stack")
        if place := _place_in_users_code(error):
            sys.exit(f"Error: {place}: {one_line(error)}. For a traceback, run it from Python with sfim_torch.train")
        raise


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
        return set(self.flags) <= {"--multirun", "--run", *_CONFIG_FLAGS}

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
            is_setting = equals or name.startswith("~")
            require(is_setting, f"'{argument}' is no setting; write {_as_setting(config_name, argument)}")
            overrides.append(argument)
    sweep = "--multirun" in flags or "hydra.mode=MULTIRUN" in overrides
    overrides = opened(overrides, sweep=sweep)
    swept = swept_keys(overrides)
    last = {key_of(item): item for item in overrides}
    # Optuna would hold a swept key at an earlier fixed value.
    kept = [item for item in overrides if key_of(item) not in swept or item == last[key_of(item)]]
    return CommandLine(flags, kept, sweep)


def launch(config_name: str, task: Callable[[Point], Any]) -> None:
    """Run `task` on the configuration that the command line describes, once for each point of a sweep."""
    line = command_line(config_name)
    if "--version" in line.flags:
        print(f"sfim-torch {__version__}")
        return
    primary = line.flags.get("--config-name") or config_name
    chosen = [primary, *(item.lstrip("+").replace("=", "/") for item in line.overrides if key_of(item) in _CHOICES)]
    for folder in filter(None, map(line.flags.get, ("--config-path", "--config-dir"))):
        from ..settings.config_file import refuse_octals  # it loads torch, which must wait until its threads are set

        for name in chosen:
            refuse_octals(Path(folder, f"{name.removesuffix('.yaml')}.yaml"))
    with searching(line.places):
        overrides = line.overrides if line.sweep else expanded(primary, line.overrides)
    sys.argv[1:] = [*overrides, *(flag if value is None else f"{flag}={value}" for flag, value in line.flags.items())]
    fixed = set(map(key_of, overrides)) - set(swept_keys(overrides))  # a sweeper may bring keys of its own
    failures = []

    def attempt(config: DictConfig) -> Any:
        state = HydraConfig.get()
        given: Any = OmegaConf.to_container(state.overrides.task, resolve=False)
        with searching(line.places):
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
