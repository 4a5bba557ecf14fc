"""From Hydra overrides to checked settings, with one clear message for each way that can fail."""

import difflib
import functools
import importlib
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from pydantic import BaseModel, ValidationError

from ..exceptions import SfimError, about, require
from .declaring import clearest, refusal
from .overrides import GROUPS, flattened, key_of, opened, spelt, value_of
from .schema import TRAIN_SETTINGS, FigureSettings, TrainSettings

CONFIG_MODULE = "sfim_torch.conf"
importlib.import_module(CONFIG_MODULE)  # for its defaults, also if --config-path names another folder
_SEARCHED: ContextVar[tuple[str, ...]] = ContextVar("searched", default=())
Checked = TypeVar("Checked", bound=BaseModel)
_CHOICES = ("system.name", "scenario", "solver.name", "objective.name")  # each brings its own defaults


@contextmanager
def searching(places: Sequence[str]) -> Iterator[None]:
    """Also look for choices in `places`, as Hydra's `--config-dir` and `hydra.searchpath` ask."""
    token = _SEARCHED.set(tuple(places))
    try:
        yield
    finally:
        _SEARCHED.reset(token)


def searched() -> list[str]:
    return list(_SEARCHED.get())


def _composed(config_name: str, overrides: Sequence[str], **options: Any) -> DictConfig:
    if places := searched():
        overrides = [*overrides, f"hydra.searchpath={spelt(places)}"]
    return hydra.compose(config_name, list(overrides), **options)


def _leaves(config_name: str, *overrides: str) -> dict[str, Any]:
    with _hydra():
        return flattened(OmegaConf.to_container(_composed(config_name, overrides)))  # type: ignore[arg-type]


def _unknown_figure_key(name: str, leaf: str) -> str:
    keys = list(FigureSettings.model_fields)
    if leaf in keys:
        return f"figure.{name}.{leaf} needs figure={name}"
    close = difflib.get_close_matches(leaf, keys, 1)
    advice = f"did you mean figure.{name}.{close[0]}?" if close else f"a figure has {', '.join(keys)}"
    return f"unknown setting figure.{name}.{leaf}; {advice}"


def _unknown_key(key: str, config_name: str) -> str:
    if found := re.fullmatch(r"figure\.(\w+)\.(\w+)", key):
        return _unknown_figure_key(*found.groups())
    group = key.partition(".")[0]
    known = _leaves(config_name)
    with _hydra():
        options = GlobalHydra.instance().config_loader().get_group_options(group) if group in GROUPS else []
    owners = [option for option in options if key in _leaves(f"{group}/{option}")]
    if owners:
        return f"{key} is a setting of {' and '.join(f'{group}={owner}' for owner in owners)} only"
    if config_name == "eval" and group in ("hardware", "stack", "link", "user", "physics") and key in _leaves("train"):
        return f"{key} cannot be set here: it comes from the design"
    known |= {name: None for option in options for name in _leaves(f"{group}/{option}")}
    leaf = key.rpartition(".")[2]
    siblings = [name.partition(".")[2] for name in known if name.startswith(f"{group}.")]
    close = [name for name in known if name.endswith(f".{leaf}")]
    listing = "--help lists them all"
    if not close and siblings and "." in key:  # their common prefix says nothing
        close = [f"{group}.{name}" for name in difflib.get_close_matches(leaf, siblings, 1)]
        listing = f"{group} has " + ", ".join(name for name in siblings if name.rpartition(".")[2] != "name")
    elif not close:
        close = difflib.get_close_matches(key, [*known, *GROUPS], 1)
    return f"unknown setting {key}; " + (f"did you mean {close[0]}?" if close else listing)


@contextmanager
def plain_errors(config_name: str) -> Iterator[None]:
    """Turn the errors of Hydra and OmegaConf into `SfimError`."""
    try:
        yield
    except MissingConfigException as error:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        advice = f"; choose from {', '.join(error.options)}" if error.options else ""
        if group in ("system", "solver", "objective") and "." in name:
            advice += f", or name your own with {group}._target_={name}"
        raise SfimError(f"unknown {group or 'config'} '{name}'{advice}") from None
    except OverrideParseException as error:
        given = str(error.override).removeprefix("++")
        example = 'each item, as in \'key=["a (1)","b"]\'' if "=[" in given else "as in \"out='my run (2)'\""
        advice = f"write key=value, and quote a value that has special characters, {example}"
        raise SfimError(f"cannot read '{given}': {advice}") from None
    except (HydraException, OmegaConfBaseException) as error:
        if found := re.match(r"Could not override '([^']+)'", str(error)):
            raise SfimError(_unknown_key(found[1], config_name)) from None
        raise SfimError(" ".join(str(error).split("\n    full_key")[0].split())) from None
    except ValueError as error:
        require(
            not str(error).startswith("Config group"),
            "system, scenario, solver, objective, fading and figure need a name",
        )
        raise


def validated(schema: type[Checked], config: DictConfig, without: Sequence[str] = ()) -> Checked:
    """`config`, less the top-level keys in `without`, checked against `schema`."""
    tree: Any = OmegaConf.to_container(config, resolve=True)
    return validated_tree(schema, {key: value for key, value in tree.items() if key not in ("config", *without)})


def validated_tree(schema: type[Checked], tree: dict[str, Any]) -> Checked:
    try:
        return schema.model_validate(tree)
    except ValidationError as error:
        faults = error.errors()
    fault = clearest([fault for fault in faults if fault["loc"][:2] == faults[0]["loc"][:2]])
    path = []
    node: Any = tree
    for part in fault["loc"]:  # pydantic's path also names the members of unions
        if isinstance(node, dict) and (part in node or (fault["type"] == "missing" and part == fault["loc"][-1])):
            path.append(str(part))
            node = node.get(part)
    key = ".".join(path)
    if fault["type"] == "extra_forbidden":
        raise SfimError(_unknown_key(key, "train"))
    if fault["type"] == "model_type":
        raise SfimError(f"{key} is a group of settings; give them one by one, as {key}.name=value")
    if fault["type"] == "missing" and path[0] == "figure":
        raise SfimError(f"figure.{path[1]}.* needs figure={path[1]}")
    if node is None:
        raise SfimError(f"{key} must be given, as {key}=...")
    if fault["type"] in ("int_type", "float_type") and isinstance(node, str):
        raise SfimError(f"{key}={node!r} is text: it should be a number, without quotes or units")
    if fault["type"] == "list_type":
        raise SfimError(f"{key}={node}: it should be a list, as in '{key}=[a,b]'")
    raise refusal(key, node, fault, TRAIN_SETTINGS[key].about if key in TRAIN_SETTINGS else None)


@contextmanager
def _hydra() -> Iterator[None]:
    """Our configuration, even inside a user's own Hydra application, whose state is put back afterwards."""
    theirs = GlobalHydra.instance().hydra
    if theirs and any(source.path == CONFIG_MODULE for source in theirs.config_loader.get_sources()):
        yield
        return
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_module(CONFIG_MODULE, version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = theirs


def expanded(config_name: str, overrides: Sequence[str]) -> list[str]:
    """`overrides` as Hydra needs them, behind those of the file that `config=` names, if there is one."""
    rest = [item for item in opened(overrides) if key_of(item) != "config"]
    files = [value_of(item) for item in opened(overrides) if key_of(item) == "config"]
    require(len(files) < 2, "config is given more than once; put the settings in one file")
    if not any(files):
        return rest
    from .config_file import file_overrides

    def scenario(name: str) -> dict[str, Any]:
        return _leaves("train", f"scenario={spelt(name)}")

    path = Path(str(files[0])).expanduser()
    given = {key_of(item): value_of(item) for item in rest}
    path = path / "config.yaml" if path.is_dir() else path
    with about(path), plain_errors(config_name):
        inherited = opened(file_overrides(path, given, scenario))
        _leaves(config_name, *inherited, *(item for item in rest if key_of(item) in (*GROUPS, "figure")))
    return [item for item in inherited if key_of(item) not in given] + rest


def for_point(config_name: str, overrides: Sequence[str], swept: Collection[str]) -> list[str]:
    """`expanded`, for a point of a sweep. Beside a user's own solver, a built-in one takes only its own settings."""
    overrides = opened(overrides)
    keys = list(map(key_of, overrides))
    if "solver" in swept and "solver._target_" in keys and "solver=custom" not in overrides:
        with plain_errors(config_name):
            own = _leaves("train", overrides[keys.index("solver")])
        overrides = [item for item in overrides if not key_of(item).startswith("solver.") or key_of(item) in own]
    return expanded(config_name, overrides)


def compose(config_name: str, overrides: Sequence[str], like: DictConfig | None = None) -> DictConfig:
    """`like` lends its resolved values, such as the time in the default `out`."""
    with _hydra(), plain_errors(config_name):
        config = _composed(config_name, expanded(config_name, overrides))
        if like is not None:
            OmegaConf.copy_cache(like, config)
        OmegaConf.resolve(config)
        return config


def sweeper_of(config_name: str, overrides: Sequence[str], swept: Collection[str]) -> tuple[bool, list[str]]:
    """Whether the sweeper runs a whole grid, and the overrides that its own `params` add."""
    fixed = [item for item in overrides if key_of(item) not in swept]
    with _hydra(), plain_errors(config_name):
        sweeper = _composed(config_name, fixed, return_hydra_config=True).hydra.sweeper
        params = dict(sweeper.get("params") or {})
    given = set(map(key_of, overrides))
    more = [f"{key}={value}" for key, value in params.items() if key_of(str(key)) not in given]
    return sweeper["_target_"].endswith(".BasicSweeper"), more


def checked_overrides(given: Any) -> list[str]:
    """A caller's overrides."""
    advice = "overrides must be a list of strings, one for each setting"
    require(isinstance(given, Iterable) and not isinstance(given, str | Mapping), advice)
    overrides = list(given)
    require(all(isinstance(item, str) for item in overrides), advice)
    return overrides


def train_settings(overrides: Sequence[str]) -> TrainSettings:
    return validated(TrainSettings, compose("train", overrides))


def _decisive(settings: TrainSettings) -> dict[str, Any]:
    """The settings that bear on the result."""
    idle: Any = dict.fromkeys(("out", "resume", "overwrite"), True)
    idle["trainer"] = set(settings.trainer.model_dump()) - {"precision"}
    return flattened(settings.model_dump(exclude=idle))


@functools.cache
def _defaults(*choices: str) -> dict[str, Any]:
    try:
        return _decisive(train_settings(choices))
    except SfimError:  # a choice of the user's own
        return _defaults()


def changed_settings(settings: TrainSettings) -> dict[str, Any]:
    """Those that bear on the result and differ from the defaults, less those that a chosen scenario or solver sets."""
    leaves = _decisive(settings)
    chosen = {key: leaves[key] for key in _CHOICES if leaves[key] != _defaults()[key]}
    defaults = _defaults(*as_overrides(chosen))
    return chosen | {key: value for key, value in leaves.items() if value != defaults.get(key)}


def as_overrides(changes: dict[str, Any]) -> list[str]:
    return [f"{key.removesuffix('.name')}={value}".replace(", ", ",") for key, value in changes.items()]
