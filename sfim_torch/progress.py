"""The progress bar of `optimize` and `sfim-train`."""

import sys
import time
from collections.abc import Callable, Sequence

from torch import Tensor
from tqdm import tqdm

from .transfers import Mailbox

_ELAPSED = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
_LEAST_SHARE = 0.25  # of one task, before its pace says anything of the rest
_LEAST_SECONDS = 2.0


def is_watched() -> bool:
    """Whether the output goes to a terminal or a notebook, not to a log."""
    return sys.stderr.isatty() or "ipykernel" in sys.modules


class Progress:
    """`tasks` units of work, with the mean objective of the one in hand. In a log it is redrawn seldom."""

    def __init__(self, tasks: int, *, shown: bool) -> None:
        self._done = 0
        self._redrawn = 0.0
        self._redraw_seconds = 0.2 if is_watched() else 10.0
        self._bar = tqdm(total=tasks, disable=not shown, bar_format=_ELAPSED + "{postfix}", leave=False)
        self._first_seen: tuple[float, float] | None = None  # the time, and the work done by then
        self._mailbox = Mailbox()

    def begin_round(self, task: int, round_: int, rounds: int) -> None:
        self._begin(task, f"shared blocks, round {round_ + 1}/{rounds}")

    def begin_drops(self, task: int, indices: Sequence[int], count: int) -> None:
        self._begin(task, f"drops {indices[0] + 1}-{indices[-1] + 1} of {count}")

    def _begin(self, task: int, description: str) -> None:
        self._done = task
        self._bar.set_description_str(description, refresh=False)

    def watch(self, progress: float, shown: Callable[[], Tensor], layout: str) -> None:
        """`shown` gives a figure for each drop, and `layout` is the format of their mean."""
        if not self._bar.disable and time.monotonic() - self._redrawn > self._redraw_seconds:
            self._redrawn = time.monotonic()
            self._bar.n = self._done + progress
            self._bar.bar_format = _ELAPSED + self._remaining(self._redrawn, self._bar.n) + "{postfix}"
            self._mailbox.post(shown().nanmean(), lambda mean: self._bar.set_postfix_str(layout.format(mean)))

    def _remaining(self, now: float, done: float) -> str:
        """From the pace since the first iteration, which leaves out the time that the kernels took to compile."""
        self._first_seen = self._first_seen or (now, done)
        seconds = now - self._first_seen[0]
        work = done - self._first_seen[1]
        if work < _LEAST_SHARE or seconds < _LEAST_SECONDS:
            return ""
        return f", about {tqdm.format_interval((self._bar.total - done) * seconds / work)} to go"

    def close(self) -> None:
        self._bar.close()
