"""Compile a kernel and run it on `torch.get_num_threads()` threads, without the GIL.

A kernel is a C function of one pointer, the job: two scalars of the working precision, then from byte
16 the integers (next item, number of items, arguments…). Every thread runs the same function and claims
items until none is left, so results never depend on the number of threads.
"""

import ctypes
import functools
import os
import struct
import sys
import types
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import torch

_MIN_PARALLEL_WORK = 50_000  # entries of Ω, or their like; less is done before a second thread wakes
_Kernel = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@functools.cache
def _compiled(function: Callable[[Any], None], single: bool) -> tuple[Any, Any]:
    """(callable, its owner). The machine code is kept on disk if any folder is writable."""
    signature = numba.void(numba.types.CPointer(numba.float32 if single else numba.float64))
    # Each precision gets its own cache files: processes that write to the same ones at once can mix them up.
    name = f"{function.__name__}_{32 if single else 64}"
    function = types.FunctionType(function.__code__, function.__globals__, name)
    function.__qualname__ = name
    try:
        owner = numba.cfunc(signature, error_model="numpy", cache=True)(function)
    except (RuntimeError, OSError):
        owner = numba.cfunc(signature, error_model="numpy")(function)
    return _Kernel(owner.address), owner


@functools.cache
def _openmp() -> Any:
    """The entry point of the OpenMP runtime that torch has loaded, or None.

    Torch's workers spin for a while after each operation and would take cores from a second pool,
    so where possible the kernels run on those same workers.
    """
    if sys.platform != "linux":
        return None
    try:
        start = ctypes.CDLL(sys.modules["torch._C"].__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start.argtypes, start.restype = [_Kernel, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return start


@functools.cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="sfim")


def launch(
    function: Callable[[Any], None],
    single: bool,
    items: int,
    work: int,
    integers: Sequence[int],
    scalars: Sequence[float],
) -> None:
    """Run the kernel `function` over `items` independent items of about `work` operations each."""
    kernel, _ = _compiled(function, single)
    job = (ctypes.c_int64 * (4 + len(integers)))(0, 0, 0, items, *integers)
    struct.pack_into("2f" if single else "2d", job, 0, *scalars)
    threads = torch.get_num_threads()
    if min(threads, items) < 2 or items * work < _MIN_PARALLEL_WORK:
        kernel(job)
    elif start := _openmp():
        start(kernel, job, threads, 0)
    else:
        list(_pool(os.getpid(), threads).map(kernel, [job] * threads))
    if job[2] < items:
        raise MemoryError("the fused kernel could not allocate its scratch memory")
