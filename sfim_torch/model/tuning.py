"""The frequency at which layers and stacks work during a call."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_RATIO: ContextVar[float | None] = ContextVar("frequency_ratio", default=None)


def current_frequency_ratio() -> float:
    """The frequency in hand over the carrier."""
    return _RATIO.get() or 1.0


def is_tuned() -> bool:
    return _RATIO.get() is not None


@contextmanager
def tuned(frequency_ratio: float) -> Iterator[None]:
    """A context in which they work at this multiple of the carrier. All lengths stay in the carrier's wavelengths."""
    token = _RATIO.set(frequency_ratio)
    try:
        yield
    finally:
        _RATIO.reset(token)
