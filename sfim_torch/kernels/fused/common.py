"""What the kernels share: scratch memory, sums in memory, and the polynomial sine and cosine."""

import math
from typing import Any

import numba
import numpy as np

from ..series import COSINE, SINE
from .simd import VECTOR_BYTES, lanes, load_real, pointer, polynomial, rint, store, store_real, zeros

TAU = 2 * math.pi
inline = numba.njit(forceinline=True, error_model="numpy")


_cosine = polynomial(*COSINE)
_sine = polynomial(*SINE)


@inline
def cis(turns: Any) -> Any:
    """(cos, sin) of 2π·turns."""
    r = turns - rint(turns)
    return _cosine(r * r), _sine(r * r) * r


@inline
def scratch(vectors: int, like: Any) -> Any:
    """(owner, aligned pointer) for `vectors` vectors. The memory lives as long as the owner is used."""
    owner = np.full((vectors + 1) * lanes(like), like)
    return owner, pointer((np.intp(owner.ctypes.data) + VECTOR_BYTES - 1) & -VECTOR_BYTES, like)


@inline
def clear(memory: Any, vectors: int, like: Any) -> None:
    for i in range(vectors):
        store(memory, i * lanes(like), zeros(like))


@inline
def add_real(memory: Any, offset: int, count: int, x: Any) -> None:
    """Add at most `count` lanes to what is there."""
    store_real(memory, offset, count, load_real(memory, offset, count) + x)


@numba.njit
def release(owner: Any) -> None:
    """Mark the last use of scratch memory; Numba frees an array right after its last use."""
    owner[0] = 0
