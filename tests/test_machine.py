"""What a run finds on its machine: the limits of a container, and failures of its libraries."""

import os
import re
import subprocess
import sys
from types import SimpleNamespace

import oracle
import pytest
from helpers.runs import ONE_STEP, TINY

import sfim_torch as sfim
from sfim_torch import machine
from sfim_torch.training.run import _LOST_PEER

GB = 10**9
NCCL_ERROR = """NCCL error in: NCCLUtils.cpp:77, unhandled system error (run with NCCL_DEBUG=INFO for details)
ncclSystemError: System call (e.g. socket, malloc) or external library call failed or device error.
Last error:
Error while creating shared memory segment /dev/shm/nccl-x (size 9637888)"""
CUDA_ERROR = """CUDA error: uncorrectable ECC error encountered
CUDA kernel errors might be asynchronously reported at some other API call.
For debugging consider passing CUDA_LAUNCH_BLOCKING=1
Compile with `TORCH_USE_CUDA_DSA` to enable device-side assertions.
"""
FAILING = """import torch
def solve(problem, start, iterations):
    raise torch.distributed.DistBackendError(f"with {{torch.get_num_threads()}} threads: " + {!r})
"""


@pytest.fixture
def control_groups(tmp_path, monkeypatch):
    """A machine with 8 cores, on which this process is in the groups of `membership`, with these `files`."""

    def make(membership, files):
        for name, text in (files | {"membership": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)
        for name, value in {"_CGROUPS": tmp_path, "_MEMBERSHIP": tmp_path / "membership"}.items():
            monkeypatch.setattr(machine, name, value)
        monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(16), raising=False)
        monkeypatch.setattr(machine.psutil, "cpu_count", lambda logical: 8)

    return make


@pytest.mark.parametrize(
    ("membership", "files", "free_gb"),
    [
        ("0::/", {"memory.max": 4 * GB, "memory.current": 39 * GB // 10}, 0.1),
        ("0::/", {"memory.max": "max", "memory.current": GB}, 64),
        ("0::/", {"memory.max": 4 * GB, "memory.current": 5 * GB}, 0),
        (
            "0::/",
            {
                "memory.max": 4 * GB,
                "memory.current": 4 * GB,
                "memory.stat": f"anon {GB}\nfile {3 * GB}\nshmem {GB}\ninactive_file {GB}\nactive_file {GB}",
            },
            2,
        ),
        ("0::/a/b", {"a/b/memory.max": 4 * GB, "a/memory.max": 8 * GB, "a/memory.current": 7 * GB}, 1),
        (
            "4:memory:/",
            {
                "memory/memory.limit_in_bytes": 4 * GB,
                "memory/memory.usage_in_bytes": 3 * GB,
                "memory/memory.stat": f"inactive_file 0\ntotal_inactive_file {2 * GB}",
            },
            3,
        ),
    ],
)
def test_a_container_has_what_is_left_of_its_limit(control_groups, monkeypatch, membership, files, free_gb):
    control_groups(membership, {name: f"{text}\n" for name, text in files.items()})
    monkeypatch.setattr(machine.psutil, "virtual_memory", lambda: SimpleNamespace(available=64 * GB))
    assert machine.usable_bytes() == pytest.approx(free_gb * GB)


@pytest.mark.parametrize(
    ("own", "as_command", "processes", "threads"),
    [(None, True, 2, "3"), (None, False, 2, "3"), (None, True, 8, "1"), (None, True, 1, "6"), ("6", True, 2, "6")],
)
def test_processes_share_a_cpu_quota(control_groups, monkeypatch, own, as_command, processes, threads):
    control_groups("0::/", {"cpu.max": "600000 100000\n"})
    monkeypatch.setattr(os, "environ", {"OMP_NUM_THREADS": own} if own else {})
    machine.share_processors(within_quota=as_command)
    before = dict(os.environ)
    with machine.quota_shared(processes):
        assert os.environ["OMP_NUM_THREADS"] == threads
    assert os.environ == before


@pytest.fixture
def failing(tmp_path, monkeypatch):
    """The override for a solver that raises an error with this message."""

    def make(message):
        name = f"failing_{len(message)}"
        (tmp_path / f"{name}.py").write_text(FAILING.format(message))
        monkeypatch.syspath_prepend(tmp_path)
        return f"solver._target_={name}.solve"

    return make


@pytest.mark.slow
def test_a_spawned_process_has_its_share_of_the_threads_and_is_quoted(control_groups, monkeypatch, train, failing):
    control_groups("0::/", {"cpu.max": "400000 100000\n"})
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setenv("MKL_DYNAMIC", "false")  # or MKL would take no more threads than this machine has cores
    cause = "failed: .*DistBackendError: with 2 threads: CUDA error: uncorrectable ECC error encountered$"
    with pytest.raises(sfim.SfimError, match=cause):
        train("trainer.devices=2", failing(CUDA_ERROR))


@pytest.mark.parametrize(
    ("message", "cause"),
    [(NCCL_ERROR, "shared memory segment"), (CUDA_ERROR, "ECC error encountered. Finished batches are kept")],
    ids=["NCCL", "CUDA"],
)
def test_an_error_of_nccl_or_cuda_is_given_with_its_cause(train, failing, message, cause):
    with pytest.raises(sfim.SfimError, match=re.escape(cause)) as raised:
        train(failing(message))
    assert "\n" not in str(raised.value)
    assert not _LOST_PEER.search(message)


V1 = {"cpu/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("membership", "files", "own", "threads"),
    [
        ("0::/", {"cpu.max": "150000 100000\n"}, None, "2"),
        ("0::/", {"cpu.max": "150000 100000\n"}, "5", "5"),
        ("0::/", {"cpu.max": "max 100000\n"}, None, None),
        ("0::/", {"cpu.max": "6400000 100000\n"}, None, None),
        ("0::/a/b", {"a/b/cpu.max": "max 100000\n", "a/cpu.max": "300000 100000\n"}, None, "3"),
        ("3:cpu,cpuacct:/docker/x\n0::/", V1 | {"cpu/cpu.cfs_quota_us": "50000\n"}, None, "1"),
        ("3:cpu,cpuacct:/\n0::/", V1 | {"cpu/cpu.cfs_quota_us": "-1\n"}, None, None),
    ],
)
def test_a_cpu_quota_limits_the_threads(control_groups, monkeypatch, membership, files, own, threads):
    control_groups(membership, files)
    monkeypatch.setattr(os, "environ", {"OMP_NUM_THREADS": own} if own else {})
    machine.share_processors(within_quota=True)
    assert (os.environ.get("OMP_NUM_THREADS"), os.environ["OMP_WAIT_POLICY"]) == (threads, "passive")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads what GNU OpenMP reports")
@pytest.mark.parametrize(
    ("program", "own", "spins"), [("train", None, False), ("evaluate", None, False), ("evaluate", "active", True)]
)
def test_the_commands_idle_threads_soon_sleep(tmp_path, program, own, spins):
    environment = {name: value for name, value in os.environ.items() if "OMP_" not in name}
    environment |= {"OMP_DISPLAY_ENV": "verbose"} | ({"OMP_WAIT_POLICY": own} if own else {})
    arguments = (
        [*TINY, *ONE_STEP] if program == "train" else [f"design='{oracle.DATA}/small_design.npz'", "plots=false"]
    )
    line = [sys.executable, "-m", f"sfim_torch.commands.{program}", *arguments, "out=a"]
    report = subprocess.run(line, env=environment, cwd=tmp_path, capture_output=True, text=True, check=True).stderr
    assert "GOMP_SPINCOUNT" in report
    assert ("GOMP_SPINCOUNT = '1000'" in report) != spins
