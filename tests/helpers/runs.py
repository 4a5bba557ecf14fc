"""The settings of small runs, and ways to read their results."""

import json
import sys
from pathlib import Path

import numpy as np
import scipy.stats
import torch
from oracle import DATA

ROOT = Path(__file__).parents[2]
TINY = ["stack.nx=4", "stack.nz=3", "stack.layers=2", "stack.thickness=4", "link.users=3", "link.power_dbm=40"]
TINY += ["drops.count=5", "solver.iterations=20", "trainer.logger=false", "trainer.enable_progress_bar=false"]
TINY += ["trainer.accelerator=cpu"]
ONE_STEP = ["solver=adam", "solver.iterations=1"]  # for runs whose result does not matter
TRAIN = [sys.executable, "-m", "sfim_torch.commands.train", *TINY]
LEAST_POWER = ["objective=min_power", "objective.min_rate=0.2", "scenario=broadside", "link.power_dbm=60"]
SMALL_DESIGN = f"design='{DATA / 'small_design.npz'}'"
RELEASE_1_JOB = (
    "stack.nx=3 stack.nz=2 stack.layers=2 stack.thickness=4 link.users=2 link.power_dbm=45 scenario=broadside "
    "drops.count=5 drops.batch_size=2 solver=adam solver.iterations=10 shared=[offsets] training.rounds=2 "
    "training.steps=4 training.batch_size=3 training.validation_drops=2 trainer.accelerator=cpu"
)


def assert_same_design(got, expected):
    for name in ("phase_rad", "offset_m", "power_w", "gain", "iterations"):
        assert torch.equal(got[name], expected[name]), name


def half_interval(values):
    return scipy.stats.t.ppf(0.975, len(values) - 1) * scipy.stats.sem(values)


def dbm(design):
    return 10 * np.log10(design["power_w"].sum(1).numpy()) + 30


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())
