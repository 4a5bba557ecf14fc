"""The points of a `-m` sweep."""

import itertools
from collections.abc import Sequence
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

from ..exceptions import require


def swept_keys(overrides: Sequence[str]) -> list[str]:
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    return [override.key_or_group for override in parsed if override.is_sweep_override()]


def sweep_points(overrides: Sequence[str], *, grid: bool) -> list[list[str]]:
    """The overrides of each point of a `grid`. Another sweeper chooses its own, so these are its two far corners."""
    choices = []
    for override in OverridesParser.create().parse_overrides(list(overrides)):
        key = override.get_key_element()
        if override.is_interval_sweep():
            require(not grid, f"{override.input_line} needs a sweeper that samples, such as hydra/sweeper=optuna")
            interval: Any = override.value()
            choices.append([f"{key}={interval.start}", f"{key}={interval.end}"])
        elif override.is_sweep_override():
            choices.append([f"{key}={value}" for value in override.sweep_string_iterator()])
        else:
            choices.append([str(override.input_line)])
    if not grid:
        return [[values[end] for values in choices] for end in (0, -1)]
    return [list(point) for point in itertools.product(*choices)]
