"""CUDA graphs: work that is recorded once, and then repeated on the GPU by a single launch.

A small step takes the GPU less time than Python needs to launch its kernels one by one. A graph repeats only the
kernels, at the same addresses, so it suits only our own code, and only where the host has no part in the work.

In a solver, one graph computes the gradient (`solvers/ascent.py`), and one more updates each block. The history, the
loggers and the freezing of discrete values run between them as usual. An ascent runs its first step as it is, records
the second, and replays the rest. The numbers that change from step to step, such as the step size, are tensors on the
GPU. Code that builds a constant or copies from the host calls `note_host_work`; that ends a recording, and the ascent
goes on without a graph.

In a step the host does not wait for the GPU, except once to record a graph. It may wait in the coupled model's dense
solver, and does so for shared blocks in several processes, and for the least power under a callback on single steps.
"""

import functools
import gc
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Generic, TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")

_RECORDING = ContextVar("recording", default=False)


class _HostNeededError(Exception):
    """The work cannot be a graph."""


def note_host_work() -> None:
    """Call this before building a constant, or sending values to the device. It ends a recording in progress."""
    if _RECORDING.get():
        raise _HostNeededError


@functools.cache
def _side_stream(device: torch.device, thread: int) -> torch.cuda.Stream:
    """CUDA cannot record its default stream. Each further stream takes memory, so a `thread` keeps to one."""
    return torch.cuda.Stream(device)


@contextmanager
def _on_side_stream(device: torch.device) -> Iterator[None]:
    main = torch.cuda.current_stream(device)
    side = _side_stream(device, threading.get_ident())
    side.wait_stream(main)
    try:
        with torch.cuda.stream(side):
            yield
    finally:
        main.wait_stream(side)


@contextmanager
def _recording(graph: torch.cuda.CUDAGraph) -> Iterator[None]:
    """Like `torch.cuda.graph`, which in some releases collects all garbage first. That takes longer than an ascent."""
    torch.cuda.empty_cache()  # a graph cannot use memory that torch keeps for other work, or for earlier graphs
    collects_garbage = gc.isenabled()
    gc.disable()  # destroying an earlier graph would spoil the recording
    token = _RECORDING.set(True)
    try:
        graph.capture_begin(capture_error_mode="thread_local")
        try:
            yield
        finally:
            with warnings.catch_warnings(action="ignore"):  # a recording that ended early may be empty
                graph.capture_end()
    finally:
        _RECORDING.reset(token)
        if collects_garbage:
            gc.enable()


class Graph(Generic[Result]):
    """Work on the device of `like`, whose calls differ only in `count` numbers and in the values of its tensors.

    The first call does the work as it is, which compiles its kernels and builds its constants. The second records it.
    From then on each call replays that, and overwrites the tensors of the same result. Work that turns out to need the
    host is done as it is in every call.
    """

    def __init__(self, like: Tensor, count: int) -> None:
        self._device = like.device
        self._slots = [like.new_empty(()) for _ in range(count)]
        self._numbers: list[float | None] = [None] * count
        self._has_run = False
        self._is_repeatable = True
        self._recorded: tuple[torch.cuda.CUDAGraph, Result] | None = None
        self._addresses: list[int] = []

    def __call__(self, work: Callable[..., Result], numbers: Sequence[float], inputs: Sequence[Tensor] = ()) -> Result:
        """`work(*numbers)`, which gets each number as a tensor on the device.

        `inputs` are those of the tensors that it reads which may have been given other memory since the last call.
        """
        for index, number in enumerate(numbers):
            if number != self._numbers[index]:
                self._slots[index].fill_(number)
                self._numbers[index] = number
        addresses = [tensor.data_ptr() for tensor in inputs]
        if self._has_run and self._is_repeatable and self._recorded is None:
            self._record(work)
            self._addresses = addresses
        if self._recorded is not None and addresses == self._addresses:
            graph, result = self._recorded
            graph.replay()
            return result
        self._has_run = True
        with _on_side_stream(self._device):  # autograd ties a parameter to the stream on which it first meets it
            return work(*self._slots)

    def _record(self, work: Callable[..., Result]) -> None:
        graph = torch.cuda.CUDAGraph()
        try:
            with _on_side_stream(self._device), _recording(graph):
                result = work(*self._slots)
        except _HostNeededError:
            self._is_repeatable = False
        else:
            self._recorded = (graph, result)
