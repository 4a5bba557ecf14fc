"""Weights & Biases, offline, and Hydra's Optuna sweeper."""

import json

import oracle
import pytest
import wandb
import yaml
from helpers.files import table
from helpers.runs import TINY

import sfim_torch as sfim


def test_weights_and_biases_gets_the_results_and_the_settings(command, tmp_path, monkeypatch):
    for name, value in {"MODE": "offline", "ERROR_REPORTING": "false", "CACHE_DIR": tmp_path, "CONSOLE": "off"}.items():
        monkeypatch.setenv(f"WANDB_{name}", str(value))
    result = command("train", *TINY, "out=a", "trainer.logger._target_=lightning.pytorch.loggers.WandbLogger")
    try:
        assert not result.status and "failed" not in result.err
        stored = json.loads((tmp_path / "a/summary.json").read_text())
        assert wandb.run.summary["result/mean_sum_rate"] == stored["mean_sum_rate"]
        assert wandb.run.config["stack.nx"] == 4 and list(tmp_path.glob("a/wandb/offline-run-*"))
    finally:
        wandb.finish()
        wandb.teardown()


def test_optuna_maximizes_the_objective(command, tmp_path):
    sweeper = [
        "hydra/sweeper=optuna",
        *(f"hydra.sweeper.{s}" for s in ("direction=maximize", "n_trials=4", "n_jobs=1")),
    ]
    arguments = ["-m", *sweeper, *TINY, "objective=max_min", "architecture=rsim,sfim", "out=s"]
    assert "could touch" in command("train", *arguments, "stack.max_offset=interval(0.1,3)").status
    assert not (tmp_path / "s").exists()
    assert not command("train", *arguments, "link.power_dbm=interval(30,45)").status
    rows = table(tmp_path / "s/results.csv")
    worst = [oracle.rates(sfim.load_design(tmp_path / "s" / row["folder"])).min(1).mean() for row in rows]
    best = yaml.safe_load((tmp_path / "s/optimization_results.yaml").read_text())
    assert len(rows) == 4 and best["best_value"] == pytest.approx(max(worst), rel=1e-4)
    assert best["best_params"]["link.power_dbm"] == float(rows[worst.index(max(worst))]["link.power_dbm"])
