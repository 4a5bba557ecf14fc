"""The values of a model's variables as solvers and users see them: a named tensor for each block."""

from collections import namedtuple
from functools import cache
from typing import NamedTuple

from torch import Tensor


def by_row(values: Tensor, like: Tensor) -> Tensor:
    """`values` [D], shaped to broadcast over `like` [D, ...]."""
    return values.view(-1, *[1] * (like.ndim - 1))


class Variables(NamedTuple):
    """The values of a link's three blocks, a row for each drop. A block with one row serves all drops.

    Attributes:
        offsets: [D, L, N] wavelengths. A rigid layer ignores its own, and a shifting layer moves by their mean.
        power: [D, K·S, M] complex amplitudes: each of the users' S streams on each antenna of its sender, in units
            of √(power budget). A direct sender uses only the magnitude on a stream's own antenna. With subcarriers it
            is [D, F, K·S, M], and a block without that axis is shared equally among them.
        phases: [D, L, N] radians.

    The L axis has the base station's layers, and then each user's. A bare array counts as one layer, whose phases are
    ignored. N is the size of the largest, and entries beyond a smaller one's size are ignored too.
    """

    offsets: Tensor
    power: Tensor
    phases: Tensor

    def __repr__(self) -> str:
        shapes = (f"{name}={list(getattr(value, 'shape', ()))}" for name, value in self._asdict().items())
        return f"Variables({', '.join(shapes)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and all(map(Tensor.equal, self, other))

    def __ne__(self, other: object) -> bool:
        return not self == other

    def take(self, rows: Tensor | slice) -> "Variables":
        return type(self)(*(value[rows] for value in self))

    def expand(self, rows: int) -> "Variables":
        return type(self)(*(value.expand(rows, *value.shape[1:]) for value in self))

    def replaced(self, rows: Tensor, others: "Variables") -> "Variables":
        """With the values of `others` in the mask `rows`."""
        pairs = zip(others, self, strict=True)
        return type(self)(*(new.where(by_row(rows, old), old) for new, old in pairs))

    def cpu(self) -> "Variables":
        return type(self)(*(value.cpu() for value in self))


@cache
def view_of(blocks: tuple[str, ...]) -> type[Variables]:
    """`Variables` for a link's three `blocks`. For any others, a named tuple with the same methods."""
    if blocks == Variables._fields:
        return Variables
    names = ("__repr__", "__eq__", "__ne__", "take", "expand", "replaced", "cpu")
    methods = {name: vars(Variables)[name] for name in names}
    methods["__reduce__"] = lambda self: (_rebuilt, (blocks, tuple(self)))  # for the other processes of a run
    return type("Variables", (namedtuple("Variables", blocks),), methods)


def _rebuilt(blocks: tuple[str, ...], values: tuple[Tensor, ...]) -> Variables:
    return view_of(blocks)(*values)
