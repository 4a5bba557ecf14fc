"""A run reports what it optimized."""

import json

import numpy as np
import pytest
from helpers.files import table
from helpers.runs import LEAST_POWER, ONE_STEP, TINY, dbm, half_interval
from jobs import SHORT_TRAINING
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sfim_torch as sfim

FIM = ["scenario=fim", "drops.count=5", "solver.iterations=20", "trainer.accelerator=cpu"]


def test_the_least_power_leads_every_report(command, tmp_path):
    result = command("train", *FIM, "out=run", "trainer.log_every_n_steps=1")
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    powers = dbm(sfim.load_design("run"))
    assert result.out.startswith(f"Mean power     {powers.mean():.3f} ± {half_interval(powers):.3f} dBm")
    assert " dBm" in result.err
    assert "bit/s/Hz" not in result.err  # the progress bar
    assert summary["mean_power_dbm"] == pytest.approx(powers.mean()) == -summary["mean_objective"]
    history = np.load("run/history.npz")
    assert history.files[0] == "power_dbm"
    assert history["power_dbm"][:, -1] == pytest.approx(powers, abs=1e-4)
    assert np.diff(history["best_power_dbm"]).max() <= 0
    assert (history["objective"] == -history["power_dbm"]).all()
    events = EventAccumulator(str(next((tmp_path / "run/tensorboard").rglob("events*")).parent)).Reload()
    tags = sorted(events.Tags()["scalars"])
    assert tags[0] == "all_drops/best_power_dbm"
    assert {"live/power_dbm", "result/mean_power_dbm"} <= set(tags)
    assert events.Scalars(tags[0])[-1].value == pytest.approx(powers.mean(), abs=1e-4)
    assert command("evaluate", "design=run", "out=again").out.splitlines()[0] == result.out.splitlines()[0]


def test_another_objective_leads_with_its_own_value(command):
    result = command("train", *TINY, "objective=max_min", "out=run")
    worst = sfim.load_design("run")["rate_bps_hz"].amin(1).numpy()
    assert result.out.startswith("Mean objective")
    assert float(result.out.split()[2]) == pytest.approx(worst.mean(), 1e-3)
    history = np.load("run/history.npz")
    assert history.files[0] == "objective"
    assert history["objective"][:, -1] == pytest.approx(worst, rel=1e-3)


def test_the_sum_rate_is_reported_with_its_power(tiny_run):
    assert tiny_run.summary["mean_power_dbm"] == pytest.approx(40, abs=1e-4)
    assert np.load(tiny_run.folder / "history.npz").files == ["sum_rate"]


@pytest.mark.parametrize(
    "settings", [["architecture=rsim"], ["solver=paper"], ["objective=sum_rate", "objective.min_rate=2"]]
)
@pytest.mark.slow
def test_a_drop_that_misses_a_floor_is_never_converged(command, tmp_path, settings):
    result = command("train", *FIM, "link.power_dbm=11", "trainer.logger=false", *settings, "out=run")
    design = sfim.load_design("run")
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    below = design["rate_bps_hz"].amin(1) < design["min_rate_bps_hz"]
    assert below.any()
    assert summary["drops_below_min_rate"] == below.nonzero().flatten().tolist()
    assert summary["stop_reasons"]["missed_floor"] == below.sum()
    assert f"{below.sum()} missed floor" in result.out
    assert not design["stop_reason"][below].any()
    assert [row["stop_reason"] == "missed_floor" for row in table(tmp_path / "run/rates.csv")[::4]] == below.tolist()


def test_the_least_power_needs_a_floor(command):
    result = command("train", *TINY, "objective=min_power")
    assert "needs objective.min_rate" in result.status


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        "solver=paper",
        "link.subcarriers=3 link.bandwidth_mhz=400",
        "link.direction=uplink",
        "link.direction=uplink link.precoder=digital",
        "link.users=2 link.streams=2 user.antennas=2",
        "errors.phase_deg=3",
        "physics.conserve_energy=true",
        "physics.model=coupled",
        "hardware.phase_bits=2 hardware.max_step=0.1",
        "trainer.precision=64",
        f"shared=[offsets] {' '.join(SHORT_TRAINING)}",
    ],
)
def test_every_link_just_meets_its_floors(train, settings):
    rates = train(*LEAST_POWER, "drops.count=2", "solver.iterations=50", *settings.split()).design["rate_bps_hz"]
    assert rates.min() >= 0.2
    assert rates.max() < (0.21 if "errors" in settings else 0.2001)


@pytest.mark.slow
def test_a_warm_start_is_never_made_worse(train):
    first = train(*LEAST_POWER, "solver.iterations=60", out="first")
    second = train(*LEAST_POWER, f"warm_start='{first.folder}'", "solver=adam", "solver.iterations=2", out="second")
    assert (dbm(second.design) <= dbm(first.design) + 1e-4).all()


def test_a_scenarios_floor_under_another_objective_gets_a_note(command):
    result = command("train", *FIM, "objective=sum_rate", *ONE_STEP, "trainer.logger=false", "out=a")
    assert "scenario=fim sets objective.min_rate=2.05737" in result.err


@pytest.mark.slow
def test_a_scenario_for_new_drops_leaves_a_shared_designs_objective_alone(command):
    job = [*FIM, "objective=sum_rate", "objective.min_rate=0", "shared=[offsets]", *SHORT_TRAINING]
    job += [*ONE_STEP, "trainer.logger=false"]
    assert not command("train", *job, "out=a").status
    new = ["design=a", "scenario=fim", "drops.count=2", "seed=1", "solver.iterations=5"]
    for out, more in {"b": [], "c": ["objective=max_min"]}.items():
        assert not command("evaluate", *new, *more, f"out={out}").status
        design = sfim.load_design(out)
        assert design["objective"] == ("max_min" if more else "sum_rate")
        assert "min_rate_bps_hz" not in design
