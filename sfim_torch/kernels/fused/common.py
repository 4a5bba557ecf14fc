"""What the kernels share: scratch memory, complex vectors, and the polynomial sine and cosine.

A complex vector is a tuple of two vectors, (re, im). In scratch memory they follow one another, as a *pair*.
"""

import math
from typing import Any

import numba
import numpy as np

from ..series import COSINE, SINE
from .simd import VECTOR_BYTES, lanes, load, load_real, pointer, polynomial, rint, store, store_real, zeros

TAU = 2 * math.pi
inline = numba.njit(forceinline=True, error_model="numpy")
_cosine = polynomial(*COSINE)
_sine = polynomial(*SINE)


@inline
def cis(turns: Any) -> Any:
    """exp(j2π·turns), which is (cos, sin)."""
    r = turns - rint(turns)
    return _cosine(r * r), _sine(r * r) * r


@inline
def complex_zeros(like: Any) -> Any:
    return zeros(like), zeros(like)


@inline
def plus(a: Any, b: Any) -> Any:
    return a[0] + b[0], a[1] + b[1]


@inline
def scaled(a: Any, real: Any) -> Any:
    return a[0] * real, a[1] * real


@inline
def times(a: Any, b: Any) -> Any:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def conj_times(a: Any, b: Any) -> Any:
    """conj(a) · b."""
    return a[0] * b[0] + a[1] * b[1], a[0] * b[1] - a[1] * b[0]


@inline
def load_pair(memory: Any, index: int) -> Any:
    width = lanes(memory[0])
    return load(memory, 2 * width * index), load(memory, 2 * width * index + width)


@inline
def store_pair(memory: Any, index: int, z: Any) -> None:
    width = lanes(memory[0])
    store(memory, 2 * width * index, z[0])
    store(memory, 2 * width * index + width, z[1])


@inline
def scratch(vectors: int, like: Any) -> Any:
    """(owner, aligned pointer) for `vectors` vectors. The memory lives as long as the owner is used."""
    owner = np.full((vectors + 1) * lanes(like), like)
    return owner, pointer((np.intp(owner.ctypes.data) + VECTOR_BYTES - 1) & -VECTOR_BYTES, like)


@inline
def clear(memory: Any, vectors: int) -> None:
    for i in range(vectors):
        store(memory, i * lanes(memory[0]), zeros(memory[0]))


@inline
def add_real(memory: Any, offset: int, count: int, x: Any) -> None:
    """Add at most `count` lanes to what is there."""
    store_real(memory, offset, count, load_real(memory, offset, count) + x)


@numba.njit
def release(owner: Any) -> None:
    """Mark the last use of scratch memory; Numba frees an array right after its last use."""
    owner[0] = 0
