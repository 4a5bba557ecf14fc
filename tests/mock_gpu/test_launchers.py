"""Several processes that a launcher has started, each of which sees its own GPUs."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import oracle
import pytest
import torch
from helpers.runs import TINY
from jobs import SHORT_TRAINING

import sfim_torch as sfim

JOB = [*TINY, "physics.backend=batched", "solver._target_=test_launchers.telling_solver", "trainer.accelerator=auto"]
BAD_CARD = {"MOCK_CUDA_FAULT": "no kernels"}
ONE_CARD = {"MOCK_CUDA_CARDS": "1"}


def telling_solver(problem, start, iterations):
    print(f"solving on {start.phases.device}", file=sys.stderr)
    return sfim.Adam(iterations=2)(problem, start)


@pytest.fixture
def start(tmp_path):
    """Runs `sfim-train` once for each set of environment variables. Gives each one's status and error output."""

    def run(variables, *settings, program=()):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            common = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
        common["PYTHONPATH"] = os.pathsep.join(str(folder) for folder in Path(__file__).parents[:2])
        line = [sys.executable, *program, "-m", "sfim_torch.commands.train", *JOB, *settings, "out=a"]
        pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
        processes = [subprocess.Popen(line, env=os.environ | common | own, cwd=tmp_path, **pipes) for own in variables]
        try:
            errors = [process.communicate(timeout=300)[1] for process in processes]
        finally:
            for process in processes:
                process.kill()
        assert not any("Traceback" in text for text in errors), errors
        return [process.returncode for process in processes], errors

    return run


def srun(*own):
    common = {"SLURM_NTASKS": str(len(own)), "SLURM_STEP_ID": "0", "SLURM_JOB_NAME": "job"}
    return [common | {"SLURM_PROCID": str(n), "SLURM_LOCALID": str(n)} | more for n, more in enumerate(own)]


@pytest.mark.parametrize(("own", "cards"), [(ONE_CARD, [0, 0]), ({}, [0, 1])], ids=["bound", "unbound"])
def test_each_task_of_srun_uses_its_card(start, train, tmp_path, own, cards):
    shared = ["shared=[offsets]", *SHORT_TRAINING]
    statuses, errors = start(srun(own, own), "trainer.devices=2", *shared)
    assert statuses == [0, 0], errors
    for card, text in zip(cards, errors, strict=True):
        assert f"solving on cuda:{card}" in text
        assert "on the CPU" not in text
    torch.testing.assert_close(sfim.load_design(tmp_path / "a")["offset_m"], train(*JOB, *shared).design["offset_m"])


@pytest.mark.parametrize(
    ("second", "cause"), [(BAD_CARD, "no kernel image"), ({"MOCK_CUDA_CARDS": "0"}, "no GPU is in sight")]
)
def test_with_one_bad_card_all_tasks_take_the_cpu(start, tmp_path, second, cause):
    statuses, errors = start(srun({}, second), "trainer.devices=2")
    assert statuses == [0, 0], errors
    for text in errors:
        assert "this runs on the CPU, because for process 1" in text
        assert cause in text
        assert "solving on cpu" in text
    oracle.check_design(sfim.load_design(tmp_path / "a"))


def test_with_one_bad_card_all_tasks_that_asked_for_cuda_end_with_its_cause(start, tmp_path):
    statuses, errors = start(srun({}, BAD_CARD), "trainer.devices=2", "trainer.accelerator=cuda")
    assert all(statuses)
    assert all("for process 1 the GPU cannot be used (CUDA error: no kernel image" in text for text in errors)
    assert not (tmp_path / "a").exists()


def test_torchrun_gives_each_process_its_card(start):
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    (status,), (text,) = start([{}], "trainer.devices=2", program=[*torchrun, "--rdzv-endpoint=127.0.0.1:0"])
    assert not status, text
    assert "solving on cuda:0" in text
    assert "solving on cuda:1" in text


def test_machines_that_were_started_by_hand_end_if_they_differ(start):
    statuses, errors = start([{"NODE_RANK": "0"}, {"NODE_RANK": "1"} | BAD_CARD], "trainer.num_nodes=2")
    assert all(statuses)
    assert all("process 1 has no GPU that it can use" in text for text in errors)
    assert "no kernel image" in errors[1]
