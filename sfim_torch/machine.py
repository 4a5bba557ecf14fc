"""How much of the machine this process may use, and how it starts others. It loads neither torch nor NumPy."""

import math
import os
import subprocess
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from .exceptions import require

_SPINS = 1000  # before a thread sleeps: microseconds, which bridge the gap between two of torch's operations
_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
_RECLAIMABLE = ("active_file", "inactive_file", "slab_reclaimable")
_OUR_THREADS = "_SFIM_QUOTA_THREADS"  # in the environment: the OMP_NUM_THREADS that we chose, as opposed to a user


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the control groups that hold this process. `controller` is that of cgroup v1; "" stands for v2."""
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controller in controllers.split(","):
                for folder in (Path(group), *Path(group).parents):
                    yield _CGROUPS / controller / folder.relative_to("/")


def _words(folder: Path, *names: str) -> list[str]:
    """Of the files `names`; none if one cannot be read."""
    try:
        return " ".join((folder / name).read_text() for name in names).split()
    except OSError:
        return []


def _numbers(folder: Path, *names: str) -> list[int]:
    """Their numbers; none if a file says that there is no limit."""
    words = _words(folder, *names)
    return list(map(int, words)) if all(map(str.isdigit, words)) else []


def _bytes_left(controller: str, limit_file: str, usage_file: str, cache_prefix: str) -> Iterator[int]:
    """In each group that has a limit. Cached files count as free, because the kernel gives them up when it must."""
    for folder in _groups(controller):
        for limit in _numbers(folder, limit_file):
            words = _words(folder, "memory.stat")
            figures = dict(zip(words[::2], words[1::2], strict=False))
            cache = sum(int(figures.get(cache_prefix + name, 0)) for name in _RECLAIMABLE)
            yield limit - max(0, sum(_numbers(folder, usage_file)) - cache)


def usable_bytes() -> int:
    """What this process can still get."""
    left = [
        psutil.virtual_memory().available,
        *_bytes_left("", "memory.max", "memory.current", ""),
        *_bytes_left("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ]
    cap = psutil.Process().rlimit(psutil.RLIMIT_AS)[0] if hasattr(psutil, "RLIMIT_AS") else 0
    if cap > 0:
        left.append(cap - psutil.Process().memory_info().vms)
    return max(0, min(left))


def _quota_threads() -> int | None:
    """How many threads a container's CPU quota pays for; None if that is no fewer than there are cores."""
    files = {"": ["cpu.max"], "cpu": ["cpu.cfs_quota_us", "cpu.cfs_period_us"]}
    quotas = [_numbers(folder, *names) for controller, names in files.items() for folder in _groups(controller)]
    threads = min((math.ceil(quota / period) for quota, period in filter(None, quotas)), default=None)
    if threads and threads < min(len(os.sched_getaffinity(0)), psutil.cpu_count(logical=False) or math.inf):
        return threads
    return None


def share_processors(*, within_quota: bool) -> None:
    """Make idle OpenMP threads sleep, not spin, and start no more of them than a container's CPU quota pays for.

    It works only before torch is imported, and leaves a user's own settings alone. `torch.set_num_threads` would work
    later, but MKL can hang after it.
    """
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ["OMP_WAIT_POLICY"] = "passive"
        os.environ.setdefault("GOMP_SPINCOUNT", str(_SPINS))
    if within_quota and "OMP_NUM_THREADS" not in os.environ and (threads := _quota_threads()):
        os.environ["OMP_NUM_THREADS"] = os.environ[_OUR_THREADS] = str(threads)


@contextmanager
def quota_shared(processes: int) -> Iterator[None]:
    """A context for starting that many `processes`, which then share the CPU quota. A user's own setting stays."""
    before = os.environ.get("OMP_NUM_THREADS")
    is_set_by_user = before not in (None, os.environ.get(_OUR_THREADS))
    threads = None if processes == 1 or is_set_by_user else _quota_threads()
    if not threads:
        yield
        return
    os.environ["OMP_NUM_THREADS"] = str(max(1, threads // processes))
    try:
        yield
    finally:
        del os.environ["OMP_NUM_THREADS"]
        if before is not None:
            os.environ["OMP_NUM_THREADS"] = before


def is_users_own(file: Path) -> bool:
    """Whether it is no part of Python, of an installed package or of ours."""
    installed = [*(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib")), Path(__file__).parent]
    return file.is_file() and "site-packages" not in file.parts and not any(map(file.is_relative_to, installed))


def start_module(name: str, *arguments: str, **options: Any) -> subprocess.Popen[Any]:
    """Run one of our modules in a process of its own, which finds packages where this one does."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    return subprocess.Popen([sys.executable, "-P", "-m", name, *arguments], env=environment, **options)


def require_memory(needs: Mapping[str, float]) -> None:
    """`needs` holds bytes under the advice that would lower them; the advice for the largest is given."""
    total = sum(needs.values())
    usable = usable_bytes()
    advice = max(needs, key=lambda key: needs[key])
    require(total <= usable, f"this job needs about {total / 1e9:.3g} GB and {usable / 1e9:.3g} GB is free; {advice}")
