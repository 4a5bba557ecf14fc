"""CUDA graphs and streams for the mock devices.

As on a GPU, a recording computes nothing and allows no copy from or to the host. A replay repeats the recorded
operations on the same memory and with the same numbers, and runs none of the Python code that led to them.
"""

import sys
from contextlib import ExitStack
from functools import partial
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only


class Stream:
    """Work is done at once, so there is nothing to wait for."""

    def __init__(self, device=None):
        pass

    def wait_stream(self, other):
        pass


def _tensors(values):
    return [value for value in tree_leaves(values) if isinstance(value, torch.Tensor)]


def _repeat(function, args, kwargs, outputs):
    for output, value in zip(outputs, _tensors(function(*args, **kwargs)), strict=False):
        output.copy_(value)


class _Recorder(TorchDispatchMode):
    def __init__(self, work):
        super().__init__()
        self._work = work

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        inputs = _tensors((args, kwargs))
        kept = tree_map_only(torch.Tensor, torch.Tensor.detach, (args, kwargs))
        changes_values = function._schema.is_mutable and torch.Tag.inplace_view not in function.tags
        result = kwargs.get("out", args[0]) if changes_values else function(*args, **kwargs)
        outputs = _tensors(result)
        if not any(tensor.is_cuda for tensor in inputs + outputs):
            return function(*args, **kwargs) if changes_values else result
        if not outputs or any(tensor.is_cpu and tensor.ndim for tensor in inputs) or outputs[0].is_cpu:
            raise RuntimeError(f"CUDA error: operation not permitted when stream is capturing: {function}")
        if changes_values:
            self._work.append(partial(_repeat, function, *kept, []))
        elif outputs[0].untyped_storage().data_ptr() not in [tensor.untyped_storage().data_ptr() for tensor in inputs]:
            self._work.append(partial(_repeat, function, *kept, [tensor.detach() for tensor in outputs]))
            for tensor in outputs:
                if tensor.is_floating_point() or tensor.is_complex():
                    tensor.fill_(torch.nan)
        return result


class CUDAGraph:
    def __init__(self):
        self._work = []
        self._recording = ExitStack()

    def capture_begin(self, capture_error_mode):
        self._recording.enter_context(_Recorder(self._work))
        if interpreter := sys.modules.get("triton.runtime.interpreter"):
            run = interpreter.GridExecutor.__call__

            def record(*args, **kwargs):
                self._work.append(partial(run, *args, **kwargs))

            self._recording.enter_context(patch.object(interpreter.GridExecutor, "__call__", record))

    def capture_end(self):
        self._recording.close()

    @torch.no_grad()
    def replay(self):
        for work in self._work:
            work()
