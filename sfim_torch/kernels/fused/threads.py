"""Compile a kernel and run it on `torch.get_num_threads()` threads, without the GIL.

A kernel is a C function of one pointer, the job: up to four scalars of the working precision, then from byte
32 the integers (next item, number of items, arguments…). Every thread runs the same function and claims
items until none is left, so results never depend on the number of threads.
"""

import ctypes
import functools
import hashlib
import os
import struct
import sys
import types
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor

from ...arguments import require_precision
from .common import release
from .simd import SCALAR_WORDS, advance, call, claimed_items, integers, pointer, sizes_of

_MIN_PARALLEL_WORK = 50_000  # entries of Ω, or their like; less is done before a second thread wakes
_DROPS_AN_ITEM = 4
_Kernel = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class Job(NamedTuple):
    """A `kernel` with its arguments, which are sizes and addresses, and the `work` in one of its items."""

    kernel: Callable[[Any], None]
    work: int
    integers: Sequence[int]
    scalars: Sequence[float] = ()


class _Compiled(NamedTuple):
    call: Any
    address: int
    owner: Any  # keeps the machine code alive


@functools.cache
def _digest_of_sources() -> str:
    """Numba's cache watches only a kernel's own file, and would miss a change to the files that it imports."""
    here = Path(__file__).parent
    sources = [*sorted(here.glob("*.py")), *here.parent.glob("series.py"), *here.parent.glob("wire_table.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


@functools.cache
def _compiled(function: Callable[[Any], None], single: bool) -> _Compiled:
    """The machine code is kept on disk if any folder is writable."""
    signature = numba.void(numba.types.CPointer(numba.float32 if single else numba.float64))
    # Each precision gets its own cache files: processes that write to the same ones at once can mix them up.
    name = f"{function.__name__}_{32 if single else 64}_{_digest_of_sources()}"
    function = types.FunctionType(function.__code__, function.__globals__, name)
    function.__qualname__ = name
    try:
        owner = numba.cfunc(signature, error_model="numpy", cache=True)(function)
    except (RuntimeError, OSError):
        owner = numba.cfunc(signature, error_model="numpy")(function)
    return _Compiled(_Kernel(owner.address), owner.address, owner)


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
    start.argtypes = [_Kernel, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    start.restype = None
    return start


@functools.cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="sfim")


def address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


def _packed(single: bool, items: int, integers: Sequence[int], scalars: Sequence[float]) -> bytes:
    head = struct.pack(f"{len(scalars)}{'f' if single else 'd'}", *scalars).ljust(8 * SCALAR_WORDS, b"\0")
    return head + struct.pack(f"{2 + len(integers)}q", 0, items, *integers)


def _start(function: Callable[[Any], None], single: bool, items: int, work: int, packed: bytes) -> None:
    kernel = _compiled(function, single).call
    job = (ctypes.c_int64 * (len(packed) // 8)).from_buffer_copy(packed)
    if items < 2 or items * work < _MIN_PARALLEL_WORK or (threads := torch.get_num_threads()) < 2:
        kernel(job)
    elif start := _openmp():
        start(kernel, job, threads, 0)
    else:
        list(_pool(os.getpid(), threads).map(kernel, [job] * threads))
    claimed = job[SCALAR_WORDS]
    offered = job[SCALAR_WORDS + 1]
    if claimed < items or offered != items:
        raise MemoryError("the fused kernel could not allocate its scratch memory")


def launch(job: Job, dtype: torch.dtype, items: int) -> None:
    """Run `job` over `items` independent items, in the real precision `dtype`."""
    require_precision(dtype)
    single = dtype == torch.float32
    _start(job.kernel, single, items, job.work, _packed(single, items, job.integers, job.scalars))


class Chain:
    """A call is `launch` for each of `jobs` in turn, whose items are the same drops, but wakes the threads only once.

    It keeps alive the `owners` of the memory that the jobs point to.
    """

    def __init__(self, jobs: Sequence[Job], dtype: torch.dtype, drops: int, owners: object) -> None:
        require_precision(dtype)
        single = dtype == torch.float32
        stages = bytearray()
        work_for_a_drop = 0
        for job in jobs:
            work_for_a_drop += job.work
            packed = _packed(single, 0, job.integers, job.scalars)
            stages += struct.pack("2q", _compiled(job.kernel, single).address, len(packed) // 8) + packed
        size = min(_DROPS_AN_ITEM, -(-drops // (8 * torch.get_num_threads())))
        items = -(-drops // size)
        work = size * work_for_a_drop
        head = _packed(single, items, (drops, size, len(stages) // 8), ())
        self._arguments = (single, items, work, head + stages)
        self._owners = owners

    def __call__(self) -> None:
        _start(chain, *self._arguments)


def chain(job: Any) -> None:
    """The arguments are (drops, drops in an item, words that follow), then (function, words, job) for each kernel."""
    drops, size, words = sizes_of(job, 3)
    owner = np.empty(words, np.int64)
    own = pointer(np.intp(owner.ctypes.data), words)
    for i in range(words):
        own[i] = integers(job)[3 + i]
    for item in claimed_items(job):
        at = 0
        last = min(drops, (item + 1) * size)
        while at < words:
            counter = at + 2 + SCALAR_WORDS
            own[counter] = item * size
            own[counter + 1] = last
            call(own[at], advance(own, at + 2))
            if own[counter] < last:  # it failed: no more items are handed out, and `launch` sees why
                integers(job)[-1] = -1
            at += 2 + own[at + 1]
    release(owner)
