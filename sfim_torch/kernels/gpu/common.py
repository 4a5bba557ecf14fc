"""What the Triton kernels share: their tiles, complex memory, and the sine and cosine.

A tile is [streams, own points]. Threads lie along the points, so a sum over the streams stays in registers.
Every output element is written by one program, so no atomics are needed and every run gives the same bits.
Complex tensors arrive as pairs of reals, and all are contiguous.
"""

import inspect
import math
import os
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl

from ..series import COSINE, SINE

OPTIONS = {"num_warps": 1, "enable_fp_fusion": True}
# Without a limit on the registers, ptxas may spill some to meet a lower one of its own. ROCm refuses this option.
NVIDIA_OPTIONS = OPTIONS | {"maxnreg": 255}
STREAMS = tl.constexpr(4)
POINTS = tl.constexpr(64)  # two for each thread, which then share the loads from the other side
TAU = tl.constexpr(math.tau)
_HAS_SINE_UNIT = tl.constexpr(not torch.version.hip and os.environ.get("TRITON_INTERPRET") != "1")
_COSINE_32, _COSINE_64 = map(tl.constexpr, COSINE)
_SINE_32, _SINE_64 = map(tl.constexpr, SINE)
_TERMS_32 = tl.constexpr(len(COSINE[0]))
_TERMS_64 = tl.constexpr(len(COSINE[1]))


def kernel(function: Callable[..., None]) -> Any:
    """One compiled form for all sizes and addresses: the one that was tried on the device is the one that runs."""
    names = [name for name in inspect.signature(function).parameters if name.islower()]
    return triton.jit(function, do_not_specialize=names)


@triton.jit
def _polynomial(x: tl.tensor, TERMS: tl.constexpr, COUNT: tl.constexpr) -> tl.tensor:
    value = x * TERMS.value[COUNT - 1] + TERMS.value[COUNT - 2]
    for i in tl.static_range(COUNT - 3, -1, -1):
        value = value * x + TERMS.value[i]
    return value


@triton.jit
def cis(turns: tl.tensor) -> tuple:
    """(cos, sin) of 2π·turns. `tl.sin` would bring a slow general range reduction, with a stack frame.

    Within one turn, the sine and cosine of NVIDIA's hardware are nearly as exact in float32, and quicker.
    """
    r = turns - tl.floor(turns + 0.5)
    if turns.dtype == tl.float64:
        c = _polynomial(r * r, _COSINE_64, _TERMS_64)
        s = _polynomial(r * r, _SINE_64, _TERMS_64 - 1) * r
    elif _HAS_SINE_UNIT:
        c = tl.inline_asm_elementwise("cos.approx.ftz.f32 $0, $1;", "=f,f", [r * TAU], tl.float32, True, 1)
        s = tl.inline_asm_elementwise("sin.approx.ftz.f32 $0, $1;", "=f,f", [r * TAU], tl.float32, True, 1)
    else:
        c = _polynomial(r * r, _COSINE_32, _TERMS_32)
        s = _polynomial(r * r, _SINE_32, _TERMS_32 - 1) * r
    return c, s


@triton.jit
def load_pair(memory: tl.tensor, index: tl.tensor, mask: tl.tensor) -> tuple:
    return tl.load(memory + 2 * index, mask, 0.0), tl.load(memory + 2 * index + 1, mask, 0.0)


@triton.jit
def store_pair(memory: tl.tensor, index: tl.tensor, re: tl.tensor, im: tl.tensor, mask: tl.tensor) -> None:
    tl.store(memory + 2 * index, re, mask)
    tl.store(memory + 2 * index + 1, im, mask)


@triton.jit
def own_points(count: tl.tensor) -> tuple:
    """(drop, indices [1, POINTS]) of this program, where each drop's `count` points are shared out in blocks."""
    program = tl.program_id(0)
    blocks = (count + POINTS - 1) // POINTS
    return (program // blocks).to(tl.int64), program % blocks * POINTS + tl.arange(0, POINTS)[None, :]


@triton.jit
def packed_points(drops: tl.tensor, count: tl.tensor) -> tuple:
    """`own_points` for a small `count`: a block holds several drops. Places past the end repeat the last point."""
    place = tl.program_id(0).to(tl.int64) * POINTS + tl.arange(0, POINTS)[None, :]
    place = tl.minimum(place, drops * count - 1)
    return place // count, (place % count).to(tl.int32)


@triton.jit
def streams_from(first: tl.tensor) -> tl.tensor:
    return first + tl.arange(0, STREAMS)[:, None]


@triton.jit
def in_field(drop: tl.tensor, first: tl.tensor, points: tl.tensor, streams: tl.tensor, count: tl.tensor) -> tuple:
    """(indices, mask) of a tile in a field [D, streams, count]: these `points`, and the streams from `first` on."""
    stream = streams_from(first)
    return (drop * streams + stream) * count + points, (stream < streams) & (points < count)


@triton.jit
def summed(tile: tl.tensor, AXIS: tl.constexpr) -> tl.tensor:
    return tl.sum(tile, AXIS, keep_dims=True)
