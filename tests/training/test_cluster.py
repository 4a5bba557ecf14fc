"""Several processes, and SLURM."""

import os
import socket
import subprocess
import sys
import threading
import time

import oracle
import pytest
import torch
from helpers.runs import TINY, TRAIN, assert_same_design
from jobs import SHORT_TRAINING

import sfim_torch as sfim
from sfim_torch.training import cluster


@pytest.mark.parametrize(
    "variables",
    ["", "SLURM_PROCID=0 SLURM_LOCALID=0 ENVIRONMENT=BATCH", "SLURM_PROCID=3 SLURM_LOCALID=3 SLURM_STEP_ID=0"],
)
def test_one_process_runs_in_any_slurm_allocation(train, monkeypatch, variables):
    for pair in ["SLURM_JOB_NAME=job", "SLURM_NTASKS=8", *variables.split()]:
        monkeypatch.setenv(*pair.split("="))
    oracle.check_design(train().design)
    if "STEP" in variables:
        with pytest.raises(sfim.SfimError, match="srun started 8 tasks .* trainer.devices=2"):
            train("trainer.devices=2", out="two")
    else:
        assert not cluster.cluster_environment(2, 1).creates_processes_externally


@pytest.mark.slow
def test_a_task_of_srun_reports_the_death_of_another_and_the_run_resumes(train, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    job, out = ["drops.count=12", "drops.batch_size=1", "solver=adam", "solver.iterations=60"], tmp_path / "run"
    command = [sys.executable, "-m", "sfim_torch.commands.train", *TINY, *job, f"out={out}", "trainer.devices=2"]
    slurm = os.environ | {"SLURM_NTASKS": "2", "SLURM_STEP_ID": "0", "SLURM_JOB_NAME": "job", "MASTER_PORT": str(port)}
    slurm |= {"MASTER_ADDR": "127.0.0.1"}
    first, second = (
        subprocess.Popen(
            command, env=slurm | {"SLURM_PROCID": n, "SLURM_LOCALID": n}, stderr=subprocess.PIPE, text=True
        )
        for n in "01"
    )
    while len(list(out.glob("progress/drops-*.pt"))) < 2 and first.poll() is second.poll() is None:
        time.sleep(0.01)
    second.kill()
    errors = first.communicate(timeout=120)[1] + second.communicate()[1]
    assert first.returncode
    assert "another process has ended" in errors
    assert "Traceback" not in errors
    assert torch.equal(train(*job, "resume=true").design["phase_rad"], train(*job, out="plain").design["phase_rad"])


def test_a_process_waits_for_a_busy_peer_and_gives_up_on_a_silent_one(tmp_path, monkeypatch, capsys):
    ended = threading.Event()

    def end(status):
        ended.set()
        sys.exit(status)

    for name, value in {"_BEAT_SECONDS": 0.005, "_MISSED_BEATS": 100}.items():
        monkeypatch.setattr(cluster, name, value)
    monkeypatch.setattr(os, "_exit", end)
    monkeypatch.setattr(threading, "excepthook", lambda _: None)
    waiting, busy = (cluster.Heartbeat(tmp_path, rank, 2) for rank in (0, 1))
    waiting.start()
    busy.start()
    assert not ended.wait(1.5)
    busy.stop()
    assert ended.wait(60)
    assert "process 1 gives no sign of life" in capsys.readouterr().err


def test_two_devices_in_a_notebook_are_refused_with_what_to_do(train, monkeypatch):
    monkeypatch.setattr(sys, "ps1", ">>> ", raising=False)
    with pytest.raises(sfim.SfimError, match="notebook .* run sfim-train"):
        train("trainer.devices=2")


@pytest.mark.slow
def test_two_processes_match_one(train, tmp_path):
    """Neither the 7 training drops of a round nor the 3 batches of reported drops divide by two."""
    job = ["drops.batch_size=2", "shared=[offsets]", *SHORT_TRAINING]
    command = [*TRAIN, *job, f"out='{tmp_path / 'two'}'", "trainer.devices=2"]
    assert subprocess.check_output(command, text=True).count("Mean sum rate") == 1
    assert_same_design(sfim.load_design(tmp_path / "two"), train(*job).design)
