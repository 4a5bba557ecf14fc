"""Copies between the host and a GPU that do not make the host wait for the work that it has queued there."""

from collections import deque
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .graphs import note_host_work


def sent(values: Any, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """`values` from the host, on the device of `like` and, unless `dtype` is given, in its precision."""
    note_host_work()
    host = torch.as_tensor(values, dtype=dtype or like.dtype, device="cpu")
    return (host.contiguous().pin_memory() if like.is_cuda else host).to(like.device, non_blocking=True)


class Mailbox:
    """Hands tensors to their readers as lists, in order, once the device has got round to computing them."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[Any, Tensor, Callable[[Any], None]]] = deque()

    def post(self, values: Tensor, reader: Callable[[Any], None]) -> None:
        device = torch.get_device_module(values.device)
        copy = values.to("cpu", non_blocking=True)
        arrived = device.Event()
        arrived.record(device.current_stream(values.device))
        self._waiting.append((arrived, copy, reader))
        self.deliver()

    def deliver(self, *, wait: bool = False) -> None:
        """What has arrived; with `wait`, everything."""
        while self._waiting and (wait or self._waiting[0][0].query()):
            arrived, copy, reader = self._waiting.popleft()
            arrived.synchronize()
            reader(copy.tolist())
