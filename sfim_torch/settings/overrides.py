"""Overrides as text: reading them, writing them, and the shorthands that Hydra does not know."""

import hashlib
import itertools
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString

from ..exceptions import require

GROUPS = ("solver", "objective", "fading", "system")
PATHS = (
    "out",
    "design",
    "to",
    "config",
    "warm_start",
    "drops.file",
    "training.file",
    "hardware.cell",
    "pilots.codebook",
)
# Their keys depend on a choice, or cannot be listed in advance. The schema, not Hydra, refuses the unknown ones.
_OPEN = tuple(f"{section}." for section in (*GROUPS, "trainer"))
_FIGURE_KEY = r"figure\.\w+\.(?!kind=)\w+="  # a figure's file lists only the keys that it sets


def flattened(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The leaves of `tree` under dotted keys."""
    leaves: dict[str, Any] = {}
    for key, value in tree.items():
        leaves |= flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return leaves


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def value_of(override: str) -> Any:
    return OverridesParser.create().parse_overrides([override])[0].value()


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def spelt(value: Any) -> str:
    """`value` as an override must spell it."""
    if isinstance(value, list):
        return f"[{','.join(map(spelt, value))}]"
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{spelt(item)}" for key, item in value.items()) + "}"
    if not isinstance(value, str):
        return "null" if value is None else str(value).lower()
    plain = value.isidentifier() and value.isascii() and value.lower() not in ("true", "false", "null", "inf", "nan")
    return value if plain else _quoted(value)


def _one_path(path: str) -> str:
    return path if path == "null" else _quoted(path)


def _exists(name: str) -> bool:
    return os.path.exists(os.path.expanduser(name))  # noqa: PTH110, PTH111


def _listed_paths(text: str) -> str:
    """One path, or several as in [a.s2p,b.s2p]."""
    if not (text.startswith("[") and text.endswith("]")):
        return _one_path(text)
    if re.search("['\"]", text):
        return text
    pieces = text[1:-1].split(",")
    for start, count in itertools.product(range(len(pieces)), range(2, 6)):
        name = ",".join(pieces[start : start + count]).strip()
        is_split = _exists(name) and not _exists(pieces[start].strip())
        require(not is_split, f"""the name {name} has a comma, so quote each name in the list: ["{name}",…]""")
    return f"[{','.join(_quoted(path.strip()) for path in pieces if path.strip())}]"


def file_names(paths: str | list[str]) -> str:
    """A short name for a setting that is one path or several."""
    names = [PurePath(path).name for path in ([paths] if isinstance(paths, str) else paths)]
    return f"{names[0]} and {len(names) - 1} more" if names[1:] else names[0]


def _listed_overrides(item: str) -> str:
    """A figure's list of overrides, as in `settings=[seed=1,drops.count=4]`, with each of them quoted."""
    key, _, value = item.partition("=")
    if not re.fullmatch(r"\[[^'\"]+\]", value):
        return item
    listed = re.split(r",\s*(?=[+~]*[\w.]+=)", value[1:-1].strip())
    return f"{key}=[{','.join(map(_quoted, listed))}]"


def _as_typed(item: str, sweep: bool) -> str:
    """An override of a path or a label, quoted so that Hydra reads no number, list or second `=` into it."""
    key, _, value = item.partition("=")
    if re.match(_FIGURE_KEY, item) and key.endswith("settings"):
        return _listed_overrides(item)
    if re.match(_FIGURE_KEY, item) and key.endswith(".files"):
        return f"{key}={_listed_paths(value if value.startswith('[') else f'[{value}]')}"
    if re.match(_FIGURE_KEY, item) and key.endswith(("title", "label")) and value != "null":
        return item if value[:1] in ("'", '"') and value.endswith(value[0]) else f"{key}={_quoted(value)}"
    is_escaped = value.startswith(("'", '"')) or re.search(r"\\[ ,=:()\[\]{}]", value)
    if key.lstrip("+") not in PATHS or value in ("", "null") or is_escaped:
        return item
    if sweep and re.fullmatch(r"(choice|range|glob|sort|shuffle|tag)\(.*\)", value):
        return item
    lists = key.lstrip("+") == "hardware.cell"
    comma_outside_brackets = r",(?![^{]*})(?![^\[]*\])" if lists else r",(?![^{]*})"
    paths = re.split(comma_outside_brackets, value) if sweep else [value]
    return f"{key}={','.join(_listed_paths(path) if lists else _one_path(path) for path in paths)}"


def opened(overrides: Sequence[str], *, sweep: bool = False) -> list[str]:
    """Spell out the shorthands: no `+` for open keys, `none` for null, and `custom` left unsaid beside a `_target_`.

    Paths stay as typed, except that in a `sweep` a comma separates them.
    """
    overrides = [
        _as_typed(item if item.startswith(("hydra", "out=")) else re.sub("^([^=]*)=[Nn]one$", r"\1=null", item), sweep)
        for item in overrides
    ]
    for group in ("solver", "system"):
        own = [item for item in overrides if key_of(item) == f"{group}._target_" and not item.endswith("=null")]
        if own and group not in map(key_of, overrides):
            overrides.insert(overrides.index(own[0]), f"{group}=custom")
    return [f"++{item}" if item.startswith(_OPEN) or re.match(_FIGURE_KEY, item) else item for item in overrides]


def as_given(override: str) -> str:
    """Without the marks that `opened` adds for Hydra, to show to the user."""
    return re.sub(r"='([^',]*)'$", r"=\1", override) if key_of(override) in PATHS else override.removeprefix("++")


def subfolder(swept: Sequence[str]) -> str:
    """A name made of a point's `swept` overrides that needs no quoting as a Hydra value."""
    words = [re.sub(r"[^\w.+-]+", "-", item.lstrip("+")).strip("-") for item in swept]
    name = "_".join(words).replace("'", "")
    return name if len(name) <= 120 else f"{name[:100]}_{hashlib.sha256(name.encode()).hexdigest()[:12]}"
