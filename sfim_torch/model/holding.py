"""Other tensors in the place of a model's parameters, for a while."""

from collections.abc import Sequence
from typing import Any


class Holding:
    """What `torch.func.functional_call` does, as a context that is cheap enough for a solver's every step.

    Each of `values` is (a module's `vars`, a name, a value). Such an attribute is found before the parameter of
    that name, which stays as it is.
    """

    def __init__(self, values: Sequence[tuple[dict[str, Any], str, Any]]) -> None:
        self._values = values
        self._hidden: list[list[Any]] = []

    def __enter__(self) -> None:
        self._hidden.append([attributes.get(name) for attributes, name, _ in self._values])
        for attributes, name, value in self._values:
            attributes[name] = value

    def __exit__(self, *_: object) -> None:
        for (attributes, name, _value), before in zip(self._values, self._hidden.pop(), strict=True):
            if before is None:
                attributes.pop(name, None)
            else:
                attributes[name] = before
