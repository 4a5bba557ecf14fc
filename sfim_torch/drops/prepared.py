"""Drops that are converted for a link once, and used in many passes."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Generic, Protocol, Self, TypeVar

import torch
from torch import Tensor

from ..graphs import note_host_work
from ..shortcuts import Derived, is_constant
from .drops import Drops


class _Rows(Protocol):
    def repeated(self, copies: int) -> Self: ...


Converted = TypeVar("Converted", bound=_Rows)


class PreparedDrops(Generic[Converted]):
    """A copy of some drops, and their channel in the form that the last link to use them needed.

    Any model may be given them. One with another power, geometry, precision or device converts them again. Drops that
    need a gradient are not copied, and are converted in every pass.
    """

    def __init__(self, drops: Drops) -> None:
        with torch.enable_grad():  # a later pass may want a gradient, even if this call does not
            self._drops = drops.clone() if is_constant(*drops.tensors().values()) else drops
            self._is_constant = is_constant(*self._drops.tensors().values())  # inside `torch.func`, a copy is not
        self.scale = 1.0  # `Link.scale` of the last link to use them
        self._single: Derived[Converted] = Derived()
        self._copies = 1
        self._repeated = self._single

    def __len__(self) -> int:
        return len(self._drops) * self._copies

    def __getitem__(self, index: Any) -> "PreparedDrops":
        """Some of them, as `Drops` would give. They are converted when they are first used."""
        part: PreparedDrops = PreparedDrops(self.as_drops()[index])
        part.scale = self.scale
        return part

    def __getattr__(self, name: str) -> Any:
        """A user's hook or subclass may read them as it would `Drops`."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.as_drops(), name)

    def __repr__(self) -> str:
        return f"PreparedDrops(drops={len(self)}, users={self._drops.users})"

    def repeated(self, copies: int) -> Self:
        """With each drop in `copies` consecutive rows."""
        twin = copy.copy(self)
        vars(twin).update(_copies=copies, _repeated=Derived() if copies > 1 else self._single)
        return twin

    def as_drops(self) -> Drops:
        return self._drops[torch.arange(len(self._drops), device="cpu").repeat_interleave(self._copies)]

    def converted(
        self, convert: Callable[[Drops], Converted], tensors: Sequence[Tensor], settings: object
    ) -> Converted:
        """`convert(drops)`, which may depend on nothing but the `tensors` and the `settings`."""
        if not self._is_constant:
            note_host_work()
            return convert(self._drops).repeated(self._copies)

        def single() -> Converted:
            return self._single.get(lambda: convert(self._drops), tensors, settings)

        if self._copies == 1:
            return single()
        return self._repeated.get(lambda: single().repeated(self._copies), tensors, settings)
