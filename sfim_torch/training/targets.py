"""A user's own pieces, named in the settings by `_target_`."""

import ast
import functools
import hashlib
import inspect
import pkgutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from ..exceptions import SfimError, one_line, require
from ..machine import is_users_own


def find_target(key: str, target: object) -> Any:
    require(target, f"{key} needs {key}._target_=module.name")
    require(isinstance(target, str), f"{key}._target_={target} must be one name, as module.name")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # last, so that it hides no installed package
    try:
        return pkgutil.resolve_name(str(target))
    except Exception as error:
        advice = "its module must be in the working directory or on PYTHONPATH"
        raise SfimError(f"{key}._target_={target} cannot be loaded ({one_line(error)}); {advice}") from None


def _check_signature(subject: str, function: Any, arguments: Mapping[str, Any], leading: int) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        bind = signature.bind if leading else signature.bind_partial
        bind(*[None] * leading, **arguments)
    except TypeError as error:
        raise SfimError(f"{subject} does not fit its settings ({error}); it takes {signature}") from None


def load_target(key: str, spec: Mapping[str, Any], *, leading: int = 0, **defaults: Any) -> Any:
    """What the setting `key` names: an instance of a class, or a function with the keys of `spec` bound to it.

    Args:
        leading: how many positional arguments a function must take before those.
        defaults: for the arguments of these names, where the target has them.
    """
    arguments = dict(spec)
    target = arguments.pop("_target_", None)
    found = find_target(key, target)
    subject = f"{key}._target_={target}"
    if not callable(found):  # a ready instance
        require(not arguments and not inspect.ismodule(found), f"{subject} is not a function or a class")
        return found
    if not inspect.isclass(found):
        _check_signature(subject, found, arguments, leading)
        return functools.partial(found, **arguments) if arguments else found
    try:
        known = inspect.signature(found).parameters if defaults else {}
        return found(**{name: value for name, value in defaults.items() if name in known} | arguments)
    except Exception as error:
        raise SfimError(f"{subject} cannot be built ({one_line(error)})") from None


def _imported_files(file: Path) -> Iterator[Path]:
    """The user's own files that the statements in `file` import, also inside functions. No code is run."""
    try:
        statements = list(ast.walk(ast.parse(file.read_bytes())))
    except (SyntaxError, ValueError):  # such as a compiled module
        return
    for statement in statements:
        if not isinstance(statement, ast.Import | ast.ImportFrom):
            continue
        level = getattr(statement, "level", 0)
        for alias in statement.names:
            places: Sequence[str] | None = (
                [str(file.parents[level - 1])] if 0 < level <= len(file.parents) else sys.path
            )
            for part in filter(None, f"{getattr(statement, 'module', None) or ''}.{alias.name}".split(".")):
                if not places or not (found := PathFinder.find_spec(part, places)):
                    break
                if found.origin and is_users_own(Path(found.origin)):
                    yield Path(found.origin)
                places = found.submodule_search_locations


def source_digest(key: str, target: str) -> str:
    """A digest of the file that defines `target`, and of the user's own files that it imports. Empty without a file."""
    defining = inspect.getmodule(find_target(key, target))
    named = sys.modules.get(target.replace(":", ".").rpartition(".")[0])  # it may only hand on another's function
    given = [Path(file) for module in (defining, named) if (file := getattr(module, "__file__", None))]
    files = list(dict.fromkeys([*given[:1], *filter(is_users_own, given)]))
    for file in files:  # the list grows
        if is_users_own(file):
            files += [other for other in dict.fromkeys(_imported_files(file)) if other not in files]
    return hashlib.sha256(b"\0".join(map(Path.read_bytes, files))).hexdigest()[:16] if files else ""
