"""Whether a GPU can do the work, and how to keep away from one. As a program, it tries the GPUs that it is given."""

import functools
import re
import subprocess
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch

from .exceptions import require
from .machine import start_module

NO_MPS = "Apple's mps lacks float64, in which designs are rated"
_VERDICT = "fault:"  # marks our line, since a site's start-up code may print others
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


def cuda_fault(indices: Sequence[int | None]) -> str | None:
    """Why one of these GPUs cannot compute; None if all can. An index of None is the present GPU.

    Only an operation tells. Once Lightning is imported, `torch.cuda.is_available` merely counts the cards.
    """
    try:
        with warnings.catch_warnings(action="ignore"):  # torch would say the same in many lines
            for index in indices:
                identity = torch.eye(2, dtype=torch.complex64, device="cuda" if index is None else f"cuda:{index}")
                (identity @ identity).abs().sum().item()
    except Exception as error:
        return cause_in(str(error))
    return None


@functools.cache
def cuda_fault_seen_apart(indices: tuple[int, ...]) -> str | None:
    """`cuda_fault` in a process of its own, which leaves the GPUs free for those that will do the work."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with start_module(__name__, *map(str, indices), text=True, errors="replace", **pipes) as trial:
        printed, _ = trial.communicate()
    if trial.returncode:
        return f"a process that tried it ended with status {trial.returncode}"
    return printed.rpartition(_VERDICT)[2].partition("\n")[0] or None


def advice_on_torch() -> str:
    platform = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
    return (
        f"This torch is built for {platform}; if that does not suit the driver or the card, "
        "install another build from pytorch.org/get-started/locally"
    )


@contextmanager
def cuda_hidden_unless(device: torch.device) -> Iterator[None]:
    """A context in which torch says that there is no GPU, unless `device` is one.

    Lightning saves the GPUs' random states even in a run on the CPU, and torch's optimizers ask for their streams.
    Either would start CUDA, which fails with a driver that is too old.
    """
    is_available = torch.cuda.is_available
    if device.type != "cuda":
        torch.cuda.is_available = lambda: False
    try:
        yield
    finally:
        torch.cuda.is_available = is_available


if __name__ == "__main__":
    print(_VERDICT + (cuda_fault([int(index) for index in sys.argv[1:]]) or ""))
