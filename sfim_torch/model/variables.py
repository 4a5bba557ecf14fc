"""The three blocks of variables, in the two forms that they take."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, get_args

from torch import Tensor

from ..physics.rates import power_of

Block = Literal["offsets", "power", "phases"]
BLOCKS: tuple[Block, ...] = get_args(Block)  # in the order of the paper's Algorithm 1

# Real tensors in the shapes of a model's parameters, grouped as `Space.parameters` groups those.
Blocks = Mapping[Block, Sequence[Tensor]]


def by_row(values: Tensor, like: Tensor) -> Tensor:
    """`values` [D], shaped to broadcast over `like` [D, ...]."""
    return values.view(-1, *[1] * (like.ndim - 1))


def by_stream(values: Tensor, power: Tensor) -> Tensor:
    """`values` [D, K·S], shaped to broadcast over a block `power`."""
    return values.reshape(len(values), *[1] * (power.ndim - 3), -1, 1)


def stream_shares(power: Tensor) -> Tensor:
    """[D, K·S]: each stream's share of a budget in a block `power`."""
    return power_of(power).sum(-1).reshape(len(power), -1, power.shape[-2]).sum(1)


class Variables(NamedTuple):
    """The values of the three blocks, a row for each drop. A block with one row serves all drops.

    Attributes:
        offsets: [D, L, N] wavelengths. A rigid layer ignores its own, and a shifting layer moves by their mean.
        power: [D, K·S, M] complex, each of the users' S streams on each antenna of its sender, in units of
            √(power budget). A direct sender uses only the magnitude on a stream's own antenna. With subcarriers it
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

    def take(self, rows: Tensor | slice) -> "Variables":
        return Variables(*(value[rows] for value in self))

    def expand(self, rows: int) -> "Variables":
        return Variables(*(value.expand(rows, *value.shape[1:]) for value in self))

    def replaced(self, rows: Tensor, others: "Variables") -> "Variables":
        """With the values of `others` in the mask `rows`."""
        pairs = zip(others, self, strict=True)
        return Variables(*(new.where(by_row(rows, old), old) for new, old in pairs))

    def cpu(self) -> "Variables":
        return Variables(*(value.cpu() for value in self))
