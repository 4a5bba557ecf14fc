"""Base module with read-only settings."""

from typing import Any, ClassVar

import torch
from torch import nn

from ..exceptions import SfimError
from .places import replace_values


def _is_same(new: Any, old: Any) -> bool:
    try:
        return new is old or bool(new == old)
    except (ValueError, RuntimeError):  # arrays
        return False


class FixedSettings:
    """An attribute either takes full effect when it is assigned, or is listed in `_FIXED` and cannot be changed."""

    _FIXED: ClassVar[tuple[str, ...]] = ()

    def _fix(self, **settings: Any) -> None:
        vars(self).update(settings)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._FIXED or not hasattr(self, name):
            super().__setattr__(name, value)
        elif not _is_same(value, getattr(self, name)):
            kind = type(self).__name__
            raise SfimError(f"{name} cannot be changed once a {kind} is built; build another {kind}")


class Part(FixedSettings, nn.Module):
    """A module of a model. The parameters in `_BY_DROP` take their number of rows from a loaded `state_dict`."""

    _BY_DROP: ClassVar[tuple[str, ...]] = ()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *arguments: Any, **options: Any) -> None:
        for name in self._BY_DROP:
            own = self._parameters.get(name)
            given = state_dict.get(prefix + name)
            if own is None or not isinstance(given, torch.Tensor):
                continue
            if given.shape != own.shape and given.shape[1:] == own.shape[1:]:
                replace_values(own, given.to(own))
        super()._load_from_state_dict(state_dict, prefix, *arguments, **options)
