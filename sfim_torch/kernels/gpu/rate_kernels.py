"""The rates of `eased_rates` on each tone, forward and backward.

A thread takes a row of `received`, which is what one user gets of each stream in one drop and on one tone.
`noise` and `easing` point to their numbers, so that a CUDA graph can be replayed with others.
"""

import math

import triton
import triton.language as tl

from .common import POINTS, kernel, load_pair, store_pair

_BITS_A_NAT = tl.constexpr(1 / math.log(2))


@triton.jit
def _powers(received: tl.tensor, rows: tl.tensor, users: tl.tensor, noise: tl.tensor, easing: tl.tensor) -> tuple:
    """(this program's rows, their signal, their eased interference plus the noise, the easing's factor)."""
    row = tl.program_id(0).to(tl.int64) * POINTS + tl.arange(0, POINTS)
    signal = tl.zeros((POINTS,), received.dtype.element_ty)
    others = signal
    for stream in range(users):
        re, im = load_pair(received, row * users + stream, row < rows)
        signal += tl.where(row % users == stream, re * re + im * im, 0.0)
        others += tl.where(row % users == stream, 0.0, re * re + im * im)
    discount = 1.0 / tl.maximum(signal * tl.load(easing), 1.0)
    return row, signal, others * discount + tl.load(noise), discount


@kernel
def forward(
    received: tl.tensor, rates: tl.tensor, noise: tl.tensor, easing: tl.tensor, rows: tl.tensor, users: tl.tensor
) -> None:
    row, signal, floor, _ = _powers(received, rows, users, noise, easing)
    sinr = signal / floor
    rounded = (1.0 + sinr) - 1.0  # Triton has no log1p; this ratio restores what the sum rounds away
    nats = sinr * tl.where(rounded > 0, tl.log(1.0 + sinr) / tl.where(rounded > 0, rounded, 1.0), 1.0)
    tl.store(rates + row, nats * _BITS_A_NAT, row < rows)


@kernel
def backward(
    received: tl.tensor,
    grad: tl.tensor,
    by_received: tl.tensor,
    noise: tl.tensor,
    easing: tl.tensor,
    rows: tl.tensor,
    users: tl.tensor,
) -> None:
    row, signal, floor, discount = _powers(received, rows, users, noise, easing)
    gain = tl.load(grad + row, row < rows, 0.0) * (2 * _BITS_A_NAT) / (floor + signal)
    loss = -gain * discount * (signal / floor)
    for stream in range(users):
        re, im = load_pair(received, row * users + stream, row < rows)
        slope = tl.where(row % users == stream, gain, loss)
        store_pair(by_received, row * users + stream, slope * re, slope * im, row < rows)
