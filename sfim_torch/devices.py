"""Whether a GPU can do the work, and how to keep away from one. As a program, it tries the GPUs that it is given."""

import re
import subprocess
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch

from .exceptions import require
from .machine import start_module

NO_MPS = "Apple's mps lacks float64, in which designs are rated"
NO_ANSWER = "its driver gives no answer"
_PATIENCE_SECONDS = 60  # for each card; a healthy one needs a few
_COUNTING = "counting the GPUs"
# These two mark our lines, since a site's start-up code may print others.
_BEGINNING = "trying the GPU"
_VERDICT = "fault:"
_lasting_verdicts: dict[tuple[int, ...], str | None] = {}
# What torch adds to every CUDA error, and to the one about an old driver.
_BOILERPLATE = re.compile(
    "(Search for `cuda|CUDA kernel errors might|For debugging consider|Compile with `TORCH|If reserved but"
    "|Please update your).*"
)


def require_double_precision(device: torch.device) -> None:
    require(device.type != "mps", f'{NO_MPS}; move the model with model.to("cpu")')


def cause_in(message: str) -> str:
    """The message of an error from CUDA or NCCL in one line, without the advice that every such message has."""
    return " ".join(_BOILERPLATE.sub("", message).split()).removesuffix(".")


def gpu_count() -> int | None:
    """How many GPUs are in sight; None if the driver gives no answer. Asking does not start CUDA."""
    if any(thread.name == _COUNTING for thread in threading.enumerate()):  # it has not answered an earlier question
        return None
    answers: list[int] = []
    asking = threading.Thread(target=lambda: answers.append(torch.cuda.device_count()), name=_COUNTING, daemon=True)
    asking.start()
    asking.join(_PATIENCE_SECONDS)
    return answers[0] if answers else None


def cuda_fault(index: int | None) -> str | None:
    """Why this process could not compute on that GPU; None if it can. An index of None is the present GPU."""
    # Once CUDA has started here, the driver is known to answer, and the card may admit no second process.
    fault = None if torch.cuda.is_initialized() else cuda_fault_seen_apart((index or 0,))
    return fault or _fault_in_this_process([index])


def _fault_in_this_process(indices: Sequence[int | None]) -> str | None:
    """Only an operation tells. Once Lightning is imported, `torch.cuda.is_available` merely counts the cards."""
    try:
        with warnings.catch_warnings(action="ignore"):  # torch would say the same in many lines
            for index in indices:
                identity = torch.eye(2, dtype=torch.complex64, device="cuda" if index is None else f"cuda:{index}")
                (identity @ identity).abs().sum().item()
    except Exception as error:
        return cause_in(str(error))
    return None


def cuda_fault_seen_apart(indices: tuple[int, ...]) -> str | None:
    """Why one of these GPUs cannot compute, found by a process of its own.

    That leaves the GPUs free for those that will do the work, and it can be given up if the driver hangs.
    """
    if indices in _lasting_verdicts:
        return _lasting_verdicts[indices]
    fault = _trial_in_another_process(indices)
    if fault in (None, NO_ANSWER):  # any other may pass, as when the card is busy
        _lasting_verdicts[indices] = fault
    return fault


def _trial_in_another_process(indices: tuple[int, ...]) -> str | None:
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    trial = start_module(__name__, *map(str, indices), text=True, errors="replace", **pipes)
    assert trial.stdout is not None
    with trial.stdout as printed:
        for line in printed:  # importing torch from a slow file system is no fault of the driver
            if line.rstrip().endswith(_BEGINNING):
                break
        try:
            status = trial.wait(_PATIENCE_SECONDS * len(indices))
        except subprocess.TimeoutExpired:
            return NO_ANSWER
        finally:
            trial.kill()  # and no waiting for it, since one that is stuck in the driver may never end
        if status:
            return f"a process that tried it ended with status {status}"
        return printed.read().rpartition(_VERDICT)[2].partition("\n")[0] or None


def gpu_platform() -> str:
    """What this torch is built for, such as "CUDA 13.0"."""
    return f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"


def advice_on_torch() -> str:
    return (
        f"This torch is built for {gpu_platform()}; if that does not suit the driver or the card, "
        "install another build from pytorch.org/get-started/locally"
    )


@contextmanager
def cuda_hidden_unless(device: torch.device) -> Iterator[None]:
    """A context in which torch says that there is no GPU, unless `device` is one.

    Lightning saves the GPUs' random states even in a run on the CPU, and torch's optimizers ask for their streams.
    Either would start CUDA, which fails with a driver that is too old. With one that hangs, even counting fails.
    """
    is_available = torch.cuda.is_available
    device_count = torch.cuda.device_count
    if device.type != "cuda":
        torch.cuda.is_available = lambda: False
        torch.cuda.device_count = lambda: 0
    try:
        yield
    finally:
        torch.cuda.is_available = is_available
        torch.cuda.device_count = device_count


if __name__ == "__main__":
    print(_BEGINNING, flush=True)
    print(_VERDICT + (_fault_in_this_process([int(index) for index in sys.argv[1:]]) or ""))
