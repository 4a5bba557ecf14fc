"""Several processes, and SLURM."""

import os
import socket
import subprocess
import sys
import threading
import time

import numpy as np
import oracle
import pytest
import torch
from helpers.runs import ONE_STEP, TINY, TRAIN
from jobs import LINKS, SHORT_TRAINING
from lightning.pytorch import Callback

import sfim_torch as sfim
from sfim_torch.training import cluster


@pytest.mark.parametrize(
    "variables",
    ["", "SLURM_PROCID=0 SLURM_LOCALID=0 ENVIRONMENT=BATCH", "SLURM_PROCID=3 SLURM_LOCALID=3 SLURM_STEP_ID=0"],
)
def test_one_process_runs_in_any_slurm_allocation(train, monkeypatch, variables):
    for pair in ["SLURM_JOB_NAME=job", "SLURM_NTASKS=8", *variables.split()]:
        monkeypatch.setenv(*pair.split("="))
    oracle.check_design(train(*ONE_STEP).design)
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
    job = ["drops.count=12", "drops.batch_size=1", "solver=adam", "solver.iterations=60"]
    out = tmp_path / "run"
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


class StopAfterOneBatch(Callback):
    def on_train_batch_end(self, trainer, module, outputs, *_):
        trainer.should_stop = "indices" in outputs


def by_the_command(job, out):
    printed = subprocess.check_output([*TRAIN, *job, f"out='{out}'"], text=True)
    assert printed.count("Mean sum rate") == 1


def from_python(job, out):
    sfim.train([*TINY, *job, f"out='{out}'"])


COUPLED_ENDS = f"scenario=broadside link.users=2 physics.model=coupled {LINKS['uplink of stacks']} shared=[offsets]"
NEAR_BAND_AND_TARGET = (
    "scenario=near_field link.power_dbm=-25 link.subcarriers=12 link.bandwidth_mhz=400 shared=[power] "
    "sensing.azimuth_deg=[50] sensing.zenith_deg=[90] sensing.min_gain_db=-3"
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "start"),
    [(COUPLED_ENDS, by_the_command), (NEAR_BAND_AND_TARGET, from_python)],
    ids=["coupled ends", "near field, band and target"],
)
def test_two_processes_and_a_resumed_run_give_the_design_of_one(train, tmp_path, settings, start):
    """Neither the 7 training drops of a round nor the 3 batches of reported drops divide by two."""
    job = [*settings.split(), "drops.batch_size=2", "solver.iterations=8", *SHORT_TRAINING, "training.steps=4"]
    one = train(*job).design
    start([*job, "trainer.devices=2"], tmp_path / "two")
    with pytest.raises(sfim.SfimError, match="stopped early"):
        sfim.train([*TINY, *job, f"out='{tmp_path / 'resumed'}'"], callbacks=StopAfterOneBatch())
    unfinished = sfim.SfimModule.load_from_checkpoint(tmp_path / "resumed/checkpoints/last.ckpt").model
    assert (unfinished.stack.physics, unfinished.stack.near_field) == (one.physics, one.near_field)
    train(*job, "resume=true", out="resumed")
    for name in ("two", "resumed"):
        np.testing.assert_equal(oracle.fields_of(sfim.load_design(tmp_path / name)), oracle.fields_of(one))
