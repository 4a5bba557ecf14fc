import json
import subprocess

import numpy as np
import oracle
import pytest
from helpers.files import table
from helpers.runs import ONE_STEP, TINY, TRAIN, assert_same_design

import sfim_torch as sfim
from sfim_torch.commands import train as train_command


@pytest.mark.slow
def test_a_sweep_is_checked_whole_before_it_starts(command, tmp_path):
    assert "stack.layers=9: " in command("train", "-m", *TINY, "stack.layers=2,9", "out=s").status
    assert not list(tmp_path.iterdir())
    assert not command("train", "-m", *TINY, "solver.iterations=1", "seed=0,1", "solver=adam,paper", "out=s").status
    assert len(list(tmp_path.glob("s/seed-?_solver-*/summary.json"))) == 4


@pytest.mark.slow
def test_a_sweep_over_files_writes_its_table_and_keeps_a_foreign_one(command, tmp_path):
    for name, text in {"a": "solver: {name: paper, tolerance: 0.1}", "b": "architecture: rsim"}.items():
        (tmp_path / f"{name}.yaml").write_text(text)
    arguments = [
        "-m",
        *TINY,
        "solver.iterations=2",
        "config=a.yaml,b.yaml",
        "shared=[]",
        "hardware.insertion_loss_db=[0,1],2",
    ]
    assert not command("train", *arguments, "out=s").status
    rows = table(tmp_path / "s/results.csv")
    assert [(row["config"], row["hardware.insertion_loss_db"]) for row in rows] == [
        (name, loss) for name in ("a.yaml", "b.yaml") for loss in ("[0,1]", "2")
    ]
    for row in rows:
        design = sfim.load_design(tmp_path / "s" / row["folder"])
        assert float(row["mean_sum_rate"]) == pytest.approx(oracle.rates(design).sum(1).mean())
        assert design["motion"].any() == (row["config"] == "a.yaml")
    assert not command("train", *arguments, "out=s", "resume=true").status
    assert table(tmp_path / "s/results.csv") == rows
    (tmp_path / "results.csv").write_text("my,own\n1,2\n")
    assert "results.csv that is not" in command("train", *arguments, "out=.").status


def test_an_evaluation_sweep_writes_its_table(command, tmp_path):
    arguments = [f"design='{oracle.DATA / 'small_design.npz'}'", "errors.phase_deg=1,60", "errors.samples=20", "out=e"]
    assert not command("evaluate", "-m", *arguments).status
    slight, heavy = (float(row["robustness.mean_sum_rate"]) for row in table(tmp_path / "e/results.csv"))
    assert heavy == json.loads((tmp_path / "e/1/summary.json").read_text())["robustness"]["mean_sum_rate"] != slight


def test_paths_stay_as_typed_in_a_sweep(command, tmp_path):
    drops = sfim.sample_drops(5, sfim.Geometry.regular(), users=3).arrays()
    for name in ("é=1.npz", "b.npz"):
        np.savez(tmp_path / name, **drops)
    assert not command("train", "-m", *TINY, *ONE_STEP, "drops.file=é=1.npz,b.npz", "out=1.10").status
    assert [row["drops.file"] for row in table(tmp_path / "1.10/results.csv")] == ["é=1.npz", "b.npz"]


@pytest.mark.parametrize("finder", ["--config-dir mine", "hydra.searchpath=[file://mine]"])
@pytest.mark.slow
def test_a_sweep_over_a_users_own_choices_is_checked_and_named(command, tmp_path, finder):
    (tmp_path / "mine/experiment").mkdir(parents=True)
    for name, text in {"flat": "architecture: rsim", "loud": "seed: 3", "bad": "stack: {max_offset: 3}"}.items():
        (tmp_path / f"mine/experiment/{name}.yaml").write_text(f"# @package _global_\n{text}\n")
    arguments = ["-m", *finder.split(), *TINY, *ONE_STEP, "out=s"]
    assert "experiment=bad: " in command("train", *arguments, "+experiment=flat,bad").status
    assert not (tmp_path / "s").exists()
    assert not command("train", *arguments, "+experiment=flat,loud").status
    assert [row["folder"] for row in table(tmp_path / "s/results.csv")] == ["experiment-flat", "experiment-loud"]
    assert not sfim.load_design(tmp_path / "s/experiment-flat")["motion"].any()


@pytest.mark.slow
def test_the_task_returns_the_mean_of_its_objective(command, tmp_path, monkeypatch):
    returned = []
    launch = train_command.launch
    monkeypatch.setattr(
        train_command, "launch", lambda name, task: launch(name, lambda point: returned.append(task(point)))
    )
    command("train", "-m", *TINY, "objective=sum_rate,max_min", "out=s")
    total, least = (
        oracle.rates(sfim.load_design(tmp_path / f"s/objective-{name}")) for name in ("sum_rate", "max_min")
    )
    assert returned == pytest.approx([total.sum(1).mean(), least.min(1).mean()], rel=1e-4)


@pytest.mark.slow
def test_a_sweep_runs_through_joblib(train, tiny_run, tmp_path):
    line = [*TRAIN, "-m", "hydra/launcher=joblib", "architecture=rsim,sfim", "out=sweep"]
    subprocess.run(line, cwd=tmp_path, check=True)
    assert_same_design(sfim.load_design(tmp_path / "sweep/architecture-sfim"), tiny_run.design)
    assert_same_design(sfim.load_design(tmp_path / "sweep/architecture-rsim"), train("architecture=rsim").design)


@pytest.mark.slow
def test_a_sweep_runs_through_submitit(command, tiny_run, tmp_path):
    arguments = ["-m", "hydra/launcher=submitit_local", "architecture=choice(sfim)", "out=sweep"]
    assert not command("train", *TINY, *arguments).status
    assert_same_design(sfim.load_design(tmp_path / "sweep/architecture-sfim"), tiny_run.design)
