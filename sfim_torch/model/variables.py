"""The three blocks of variables, in the two forms that they take."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, get_args

from torch import Tensor

Block = Literal["offsets", "power", "phases"]
BLOCKS: tuple[Block, ...] = get_args(Block)  # in the order of the paper's Algorithm 1

# Real tensors in the shapes of a model's parameters, grouped as `Downlink.blocks` groups those.
Blocks = Mapping[Block, Sequence[Tensor]]


class Variables(NamedTuple):
    """The values of the three blocks, a row for each drop. A block with one row serves all drops.

    Attributes:
        offsets: [D, L, N] wavelengths. A rigid layer ignores its own, and a shifting layer moves by their mean.
        power: [D, K, M] complex, user k's stream on antenna m in units of √(power budget). With
            `precoder="power"` only the magnitudes on the diagonal count.
        phases: [D, L, N] radians.
    """

    offsets: Tensor
    power: Tensor
    phases: Tensor

    def __repr__(self) -> str:
        shapes = (f"{name}={list(getattr(value, 'shape', ()))}" for name, value in self._asdict().items())
        return f"Variables({', '.join(shapes)})"

    def take(self, rows: Tensor | slice) -> "Variables":
        return Variables(*(value[rows] for value in self))

    def cpu(self) -> "Variables":
        return Variables(*(value.cpu() for value in self))
