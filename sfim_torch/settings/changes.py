"""What sets a run apart from the default one."""

import functools
from typing import Any

from ..exceptions import SfimError
from .composing import train_settings
from .overrides import flattened
from .schema import TrainSettings

_CHOICES = ("scenario", "solver.name", "objective.name")  # each brings its own defaults


def _leaves(settings: TrainSettings) -> dict[str, Any]:
    idle: Any = {
        "out": True,
        "resume": True,
        "overwrite": True,
        "trainer": set(settings.trainer.model_dump()) - {"precision"},
    }
    return flattened(settings.model_dump(exclude=idle))


@functools.cache
def _defaults(*choices: str) -> dict[str, Any]:
    try:
        return _leaves(train_settings(choices))
    except SfimError:  # a choice of the user's own
        return _defaults()


def changed_settings(settings: TrainSettings) -> dict[str, Any]:
    """Those that bear on the result and differ from the defaults, less those that a chosen scenario or solver sets."""
    leaves = _leaves(settings)
    chosen = {key: leaves[key] for key in _CHOICES if leaves[key] != _defaults()[key]}
    defaults = _defaults(*as_overrides(chosen))
    return chosen | {key: value for key, value in leaves.items() if value != defaults.get(key)}


def as_overrides(changes: dict[str, Any]) -> list[str]:
    return [f"{key.removesuffix('.name')}={value}".replace(", ", ",") for key, value in changes.items()]
