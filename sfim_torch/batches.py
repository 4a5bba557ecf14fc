"""Drops, taken a few at a time."""


def slices(count: int, size: int) -> list[slice]:
    """`count` rows in slices of `size` rows, or of one row if `size` is less. The last slice may be shorter."""
    size = max(1, size)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]
