"""Double precision for a model that may have a user's code in it."""

from collections.abc import Callable
from typing import TypeVar

import torch

from ..exceptions import SfimError, is_out_of_memory

T = TypeVar("T")


def in_double_precision(work: Callable[[torch.dtype], T], own: torch.dtype) -> T:
    """`work(torch.float64)`; or `work(own)` if a user's code is tied to the model's own precision."""
    try:
        return work(torch.float64)
    except (RuntimeError, SfimError) as error:
        if is_out_of_memory(error):
            raise
        return work(own)
