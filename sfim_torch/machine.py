"""How much of the machine this process may use. Importing it loads neither torch nor NumPy."""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import psutil

from .exceptions import require

_SPINS = 1000  # before a thread sleeps: microseconds, which bridge the gap between two of torch's operations
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _limits(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in the files `names` of each control group that holds this process, where they set a limit.

    `controller` is that of cgroup v1; "" stands for v2.
    """
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            for folder in (Path(group), *Path(group).parents) if controller in controllers.split(",") else ():
                with suppress(OSError):
                    place = _CGROUPS / controller / folder.relative_to("/")
                    words = " ".join((place / name).read_text() for name in names).split()
                    if words and all(map(str.isdigit, words)):
                        yield list(map(int, words))


def usable_bytes() -> int:
    limits = [*_limits("", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
    if hasattr(psutil, "RLIMIT_AS") and (cap := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append([cap])
    return min([psutil.virtual_memory().available, *(limit[0] for limit in limits)])


def share_processors(*, within_quota: bool) -> None:
    """Make idle OpenMP threads sleep, not spin, and start no more of them than a container's CPU quota pays for.

    It works only before torch is imported, and leaves a user's own settings alone. `torch.set_num_threads` would work
    later, but MKL can hang after it.
    """
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ["OMP_WAIT_POLICY"] = "passive"
        os.environ.setdefault("GOMP_SPINCOUNT", str(_SPINS))
    quotas = [*_limits("", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    if within_quota and quotas:
        threads = min(math.ceil(quota / period) for quota, period in quotas)
        if threads < min(len(os.sched_getaffinity(0)), psutil.cpu_count(logical=False) or math.inf):
            os.environ.setdefault("OMP_NUM_THREADS", str(threads))


def require_memory(needs: Mapping[str, float]) -> None:
    """`needs` holds bytes under the advice that would lower them; the advice for the largest is given."""
    total, usable = sum(needs.values()), usable_bytes()
    advice = max(needs, key=lambda key: needs[key])
    require(total <= usable, f"this job needs about {total / 1e9:.3g} GB and {usable / 1e9:.3g} GB is free; {advice}")
