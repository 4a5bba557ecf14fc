"""Clusters, paths, sweepers and loggers as users really have them."""

import json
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
import yaml
from conftest import TINY, table
from lightning.pytorch.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sfim_torch as sfim
from sfim_torch.commands import train as train_command
from sfim_torch.plots import design as design_plots
from sfim_torch.training import cluster


def test_a_histogram_of_equal_powers_is_drawn(train):
    overrides = "link.users=1 link.antennas=4 link.precoder=digital trainer.precision=64 trainer.logger=true"
    run = train("drops.count=16", *overrides.split())
    assert (
        EventAccumulator(str(run.folder / "tensorboard"))
        .Reload()
        .Histograms("final_power_w/user_1_of_1")[0]
        .histogram_value.num
        == 16
    )


@pytest.mark.parametrize("method", ["log_metrics", "log_hyperparams", "finalize"])
def test_a_failing_logger_costs_no_result(tmp_path, monkeypatch, method):
    monkeypatch.setattr(CSVLogger, method, lambda *_, **__: 1 / 0)
    with pytest.warns(sfim.SfimWarning, match="logger.* failed.*ZeroDivisionError"):
        run = sfim.train([*TINY, f"out='{tmp_path}'"], logger=CSVLogger(tmp_path))
    oracle.check_design(run.design)


def test_a_failing_plot_costs_no_result(command, tmp_path, monkeypatch):
    def fail(*_):
        stored.append(sorted(path.name for path in tmp_path.glob("*/summary.json")))
        raise RuntimeError("no fonts")

    stored = []
    monkeypatch.setattr(design_plots, "_heat_map", fail)
    for result in (
        command("train", *TINY, "trainer.logger=true", "out=a"),
        command("evaluate", "design=a", "plots=true", "out=b"),
    ):
        assert not result.status and "no fonts" in result.err and "Mean sum rate" in result.out
    assert list(map(len, stored)) == [1, 2]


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
    assert first.returncode and "another process has ended" in errors and "Traceback" not in errors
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
    assert ended.wait(60) and "process 1 gives no sign of life" in capsys.readouterr().err


def test_two_devices_in_a_notebook_are_refused_with_what_to_do(train, monkeypatch):
    monkeypatch.setattr(sys, "ps1", ">>> ", raising=False)
    with pytest.raises(sfim.SfimError, match="notebook .* run sfim-train"):
        train("trainer.devices=2")


@pytest.mark.parametrize("name", ["2026_12_20", "1.10", "007", "true", "1e3", "é, a=b (2)", "it's [x]"])
def test_paths_stay_as_typed(command, tmp_path, name):
    (tmp_path / "my.yaml").write_text(f"out: {name}\n", encoding="utf-8")
    assert not command("train", *TINY, "solver.iterations=1", f"out={name}").status
    assert "already holds a run" in command("train", *TINY, "config=my.yaml").status
    assert not command("export", f"design={name}", f"to={name}.npz").status
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted([name, f"{name}.npz", "my.yaml"])


def test_paths_stay_as_typed_in_a_sweep(command, tmp_path):
    drops = sfim.sample_drops(5, sfim.Geometry.regular(), users=3).arrays()
    for name in ("é=1.npz", "b.npz"):
        np.savez(tmp_path / name, **drops)
    assert not command("train", "-m", *TINY, "drops.file=é=1.npz,b.npz", "out=1.10").status
    assert [row["drops.file"] for row in table(tmp_path / "1.10/results.csv")] == ["é=1.npz", "b.npz"]


@pytest.mark.parametrize("finder", ["--config-dir mine", "hydra.searchpath=[file://mine]"])
@pytest.mark.slow
def test_a_sweep_over_a_users_own_choices_is_checked_and_named(command, tmp_path, finder):
    (tmp_path / "mine/experiment").mkdir(parents=True)
    for name, text in {"flat": "architecture: rsim", "loud": "seed: 3", "bad": "stack: {max_offset: 3}"}.items():
        (tmp_path / f"mine/experiment/{name}.yaml").write_text(f"# @package _global_\n{text}\n")
    arguments = ["-m", *finder.split(), *TINY, "out=s"]
    assert "experiment=bad: " in command("train", *arguments, "+experiment=flat,bad").status
    assert not (tmp_path / "s").exists()
    assert not command("train", *arguments, "+experiment=flat,loud").status
    assert [row["folder"] for row in table(tmp_path / "s/results.csv")] == ["experiment-flat", "experiment-loud"]
    assert not sfim.load_design(tmp_path / "s/experiment-flat")["motion"].any()


@pytest.mark.slow
def test_the_task_returns_the_mean_of_its_objective(command, tmp_path, monkeypatch):
    returned, launch = [], train_command.launch
    monkeypatch.setattr(
        train_command, "launch", lambda name, task: launch(name, lambda point: returned.append(task(point)))
    )
    command("train", "-m", *TINY, "objective=sum_rate,max_min", "out=s")
    total, least = (
        oracle.rates(sfim.load_design(tmp_path / f"s/objective-{name}")) for name in ("sum_rate", "max_min")
    )
    assert returned == pytest.approx([total.sum(1).mean(), least.min(1).mean()], rel=1e-4)


def test_an_icc2023_run_of_the_first_release_keeps_its_feed(train):
    folder = train("scenario=icc2023", "link.antenna_axis=z").folder
    config = yaml.safe_load((folder / "config.yaml").read_text())
    del config["link"]["antenna_axis"]
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    (folder / "summary.json").unlink()
    assert "link.antenna_axis" not in json.loads((folder / "identity.json").read_text())
    with pytest.warns(sfim.SfimWarning, match="began with the antennas along z"):
        assert not train("scenario=icc2023", "resume=true").design["antenna_xz_m"][:, 0].any()
    assert not sfim.train([f"config={folder / 'config.yaml'}", f"out={folder}2"]).design["antenna_xz_m"][:, 0].any()


@pytest.mark.parametrize(
    ("overrides", "notes"),
    [
        ("stack.nx=8 stack.nz=8 fading.distance_m=[0.3,0.3]", ["near field", "7.8 dB stronger than free space"]),
        ("fading.scatter_distance_m=[0.5,9] shared=[power] training.rounds=2 training.steps=1", ["4.5 dB stronger"]),
        ("architecture=rsim stack.thickness=0.107", ["if you meant metres, that is 9.99 wavelengths"]),
        ("stack.atom_spacing=[0.5,0.25]", ["the area does not follow"]),
    ],
)
def test_doubtful_physics_gets_each_note_once(command, overrides, notes):
    errors = command("train", *TINY, *overrides.split()).err
    assert [errors.count(note) for note in notes] == [1] * len(notes)
