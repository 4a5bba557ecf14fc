"""The exception and the warning that mean "look at the input", as opposed to a fault of the program."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

RESUME_ADVICE = "Finished batches are kept: run the same command with resume=true and the same out"


class SfimError(ValueError):
    """A setting, file or argument that cannot be used. The message names the cause."""


class SfimWarning(UserWarning):
    """Something about an input or a result that the user should know."""


def require(condition: object, message: str) -> None:
    """Raise `SfimError` with `message` unless `condition` holds."""
    if not condition:
        raise SfimError(message)


def wrong_type(name: str, value: object, kinds: Sequence[type]) -> str:
    """The message for a `value` of none of the `kinds`. A base class that users never see has a `KNOWN_AS`."""
    wanted = f"an instance of {' or '.join(kind.__name__ for kind in kinds)}"
    if any(hasattr(kind, "KNOWN_AS") for kind in kinds):
        wanted = " or ".join(getattr(kind, "KNOWN_AS", f"a {kind.__name__}") for kind in kinds)
    given = f"the class {value.__name__}" if isinstance(value, type) else f"a {type(value).__name__}"
    return f"{name} must be {wanted}, not {given}"


def require_type(name: str, value: object, *kinds: type) -> None:
    if not isinstance(value, kinds):
        raise SfimError(wrong_type(name, value, kinds))


def one_line(error: BaseException) -> str:
    """Another library's or a user's exception, to quote in a message."""
    return " ".join((str(error) if isinstance(error, SfimError) else f"{type(error).__name__}: {error}").split())


def is_out_of_memory(error: BaseException) -> bool:
    """On the CPU, torch says so only in the text of a `RuntimeError`, which differs on Windows."""
    named = isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError"
    return named or any(sign in str(error) for sign in ("allocate memory", "out of memory", "not enough memory"))


def warn(message: str) -> None:
    warnings.warn(message, SfimWarning, stacklevel=2)


@contextmanager
def optional(work: str) -> Iterator[None]:
    """Turn a failure of `work`, which comes after the results are stored, into a note."""
    try:
        yield
    except Exception as error:
        warn(f"{work} failed ({one_line(error)}); the results are stored")


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Begin the message of any `SfimError` raised inside with `subject`, such as a file's name."""
    try:
        yield
    except SfimError as error:
        raise SfimError(f"{subject}: {error}") from None
