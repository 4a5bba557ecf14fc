"""A record of the tensor operations that some code runs."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []
        self.largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.names.append(function.__name__.partition(".")[0])
        sizes = [x.numel() for x in tree_leaves(result) if isinstance(x, torch.Tensor) and not function.is_view]
        self.largest = max([self.largest, *sizes])
        return result
