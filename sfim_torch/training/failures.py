"""Errors during a run that come from the machine, each told in one line with its cause."""

import re
from itertools import dropwhile

from lightning.pytorch import Trainer

from ..devices import cause_in
from ..exceptions import RESUME_ADVICE, SfimError

_LOST_PEER = re.compile("by peer|Connection (closed|reset)|Broken pipe|remote process exited|ncclRemoteError")
_GPU_FAILURE = re.compile("(CUDA|HIP) (driver )?(error|out of memory)|NCCL|cu(solver|FFT) error")
_TIED_TO_THE_CPU = re.compile("to be on the same device|can't convert cuda")  # a user's own tensors, or NumPy


class GpuError(SfimError):
    """The GPU could not do what the CPU may be able to."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause}. {RESUME_ADVICE}, and with trainer.accelerator=cpu if the cause remains")
        self.cause = cause

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return GpuError, (self.cause,)


def cause_in_traceback(text: str) -> str:
    """The whole message of the last exception, which follows the indented lines of its frames."""
    lines = text.rpartition("Traceback (most recent call last):\n")[2].strip("\n").splitlines()
    message = "\n".join(dropwhile(lambda line: line.startswith(" "), lines))
    return cause_in(re.sub(r"^[\w.]*SfimError: ", "", message))


def explained(error: Exception, trainer: Trainer) -> SfimError | None:
    """None for an error that does not come from the machine."""
    if not isinstance(error, RuntimeError | TypeError):
        return None
    cause = cause_in(str(error))
    if trainer.world_size > 1 and _LOST_PEER.search(cause):
        return SfimError(f"another process has ended, and its own output says why ({cause}). {RESUME_ADVICE}")
    if _GPU_FAILURE.search(cause):
        return GpuError(cause)
    if trainer.strategy.root_device.type == "cuda" and _TIED_TO_THE_CPU.search(cause):
        return GpuError(f"{cause}; code of your own must keep its tensors on the device of its arguments")
    return None
