"""The rates of `DirectReceiver`, forward and backward.

`received` is [drop, user, stream, tone] complex. The job's scalars are the noise and the easing, 1/SNR, or 0 for none.
"""

import math
from typing import Any

from .common import inline
from .simd import advance, claimed_items, sizes_of, tensors_of


@inline
def _powers(heard: Any, user: int, users: int, tones: int, job: Any) -> Any:
    """(signal, eased interference plus noise, the easing's factor) of one user on one tone."""
    signal = others = job[0] - job[0]  # 0 in the job's precision
    for stream in range(users):
        re = heard[2 * stream * tones]
        im = heard[2 * stream * tones + 1]
        if stream == user:
            signal = re * re + im * im
        else:
            others += re * re + im * im
    discount = 1 / max(signal * job[1], 1.0)
    return signal, others * discount + job[0], discount


def forward(job: Any) -> None:
    """rates[d, k], the mean over the tones."""
    users, tones = sizes_of(job, 2)
    received, rates = tensors_of(job, first=2, count=2)
    for drop in claimed_items(job):
        for user in range(users):
            row = drop * users + user
            nats = 0.0
            for tone in range(tones):
                signal, floor, _ = _powers(advance(received, 2 * (row * users * tones + tone)), user, users, tones, job)
                nats += math.log1p(signal / floor)
            rates[row] = nats / (tones * math.log(2))


def backward(job: Any) -> None:
    """The gradient by `received`, with the easing's factor held fixed."""
    users, tones = sizes_of(job, 2)
    received, grad, by_received = tensors_of(job, first=2, count=3)
    for drop in claimed_items(job):
        for user in range(users):
            row = drop * users + user
            weight = 2 * grad[row] / (tones * math.log(2))
            for first in range(2 * row * users * tones, 2 * (row * users + 1) * tones, 2):
                signal, floor, discount = _powers(advance(received, first), user, users, tones, job)
                gain = weight / (floor + signal)
                loss = -gain * discount * signal / floor
                for stream in range(users):
                    at = first + 2 * stream * tones
                    slope = gain if stream == user else loss
                    by_received[at] = slope * received[at]
                    by_received[at + 1] = slope * received[at + 1]
