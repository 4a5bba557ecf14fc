"""The points of a `-m` sweep, and where their results go."""

import hashlib
import itertools
import re
from collections.abc import Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser


def swept_keys(overrides: Sequence[str]) -> list[str]:
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    return [override.key_or_group for override in parsed if override.is_sweep_override()]


def sweep_points(overrides: Sequence[str]) -> list[list[str]]:
    """The overrides of each point."""
    choices = []
    for override in OverridesParser.create().parse_overrides(list(overrides)):
        if override.is_sweep_override():
            choices.append([f"{override.get_key_element()}={value}" for value in override.sweep_string_iterator()])
        else:
            choices.append([str(override.input_line)])
    return [list(point) for point in itertools.product(*choices)]


def subfolder(swept: Sequence[str]) -> str:
    """A name made of a point's `swept` overrides that needs no quoting as a Hydra value."""
    words = [re.sub(r"[^\w.+-]+", "-", item.lstrip("+")).strip("-") for item in swept]
    name = "_".join(words).replace("'", "")
    return name if len(name) <= 120 else f"{name[:100]}_{hashlib.sha256(name.encode()).hexdigest()[:12]}"
