"""A system's data: `Drops` and tensors, alone or in tuples and dicts, each with the drops first."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..drops.drops import Drops
from ..exceptions import SfimError, require
from ..system import in_precision

Leaf = Drops | Tensor


def mapped(change: Callable[[str, Any], Any], content: Any, name: str = "data") -> Any:
    """`content` with `change(name, leaf)` in the place of each leaf. A name is such as data['channel'][0]."""
    if isinstance(content, Mapping):
        return {key: mapped(change, part, f"{name}[{key!r}]") for key, part in content.items()}
    if not isinstance(content, tuple | list):
        return change(name, content)
    parts = [mapped(change, part, f"{name}[{index}]") for index, part in enumerate(content)]
    return type(content)(*parts) if hasattr(content, "_fields") else type(content)(parts)


def _checked_leaf(name: str, leaf: Any) -> Leaf:
    if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc":
        leaf = in_precision(torch.from_numpy(leaf.copy()), torch.get_default_dtype())
    if not isinstance(leaf, Drops | Tensor):
        raise SfimError(
            f"{name} is a {type(leaf).__name__}, but a system's data is a Drops, a tensor, or a tuple or dict of "
            "them; keep what is the same for all drops in the system itself"
        )
    require(isinstance(leaf, Drops) or (leaf.ndim and len(leaf)), f"{name} needs a first axis, with at least one drop")
    return leaf.detach().to("cpu")


class Data:
    """The `content` that a system's `forward` takes. It is indexed as `Drops` are."""

    def __init__(self, content: Any) -> None:
        self.content = content

    @classmethod
    def of(cls, content: Any) -> "Data":
        """A user's data, checked and on the CPU."""
        data = cls(mapped(_checked_leaf, content))
        lengths = {name: len(leaf) for name, leaf in data.leaves().items()}
        require(lengths, "the data is empty")
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        require(len(set(lengths.values())) == 1, f"all data must have the same number of drops first, but {listed}")
        return data

    def leaves(self) -> dict[str, Leaf]:
        found: dict[str, Leaf] = {}
        mapped(found.__setitem__, self.content)
        return found

    def tensors(self) -> Iterator[Tensor]:
        for leaf in self.leaves().values():
            yield from leaf.tensors().values() if isinstance(leaf, Drops) else [leaf]

    def __len__(self) -> int:
        return len(next(self.tensors()))

    def __repr__(self) -> str:
        return f"Data(drops={len(self)})"

    def __getitem__(self, index: Any) -> "Data":
        rows = torch.arange(len(self), device="cpu")[index].reshape(-1)
        return Data(mapped(lambda _, leaf: leaf[rows], self.content))

    def repeated(self, copies: int) -> "Data":
        """With each drop in `copies` consecutive rows."""
        return self[torch.arange(len(self), device="cpu").repeat_interleave(copies)]

    def beside(self, like: Tensor) -> "Data":
        """On the device of `like`, and in its precision if that is the higher one. Nothing is rounded."""

        def moved(_: str, leaf: Leaf) -> Leaf:
            if isinstance(leaf, Tensor) and like.dtype == torch.float64:
                leaf = in_precision(leaf, like.dtype)
            return leaf.to(like.device)

        return Data(mapped(moved, self.content))

    def row_bytes(self) -> list[bytes]:
        """All that each drop holds."""
        tensors = [tensor.numpy(force=True) for tensor in self.tensors()]
        return [b"".join(tensor[row].tobytes() for tensor in tensors) for row in range(len(self))]

    def overlaps(self, other: "Data") -> bool:
        """Whether both hold one same drop."""
        return not set(self.row_bytes()).isdisjoint(other.row_bytes())
