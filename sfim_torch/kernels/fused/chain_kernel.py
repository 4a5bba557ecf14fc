"""Several kernels in one launch: a thread takes a few drops through all of them, while their data are in its cache."""

from typing import Any

import numpy as np

from .common import release
from .simd import SCALAR_WORDS, advance, call, claimed_items, integers, pointer, sizes_of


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
