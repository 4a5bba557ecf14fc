"""Subcarriers, spherical waves and targets in runs."""

import json
import re

import numpy as np
import oracle
import pytest
import torch
from helpers.runs import ONE_STEP, TINY
from jobs import SHORT_TRAINING

import sfim_torch as sfim

pytestmark = pytest.mark.slow  # every test here makes whole runs

BAND = "scenario=wideband link.subcarriers=12"
LIT = "sensing.azimuth_deg=[50,115] sensing.zenith_deg=[90,75] sensing.min_gain_db=-3"
NEAR = "scenario=near_field link.power_dbm=-25"
CANYON = f"drops.file='{oracle.DATA / 'street_canyon_sionna.npz'}'"
BROADSIDE = f"drops.file='{oracle.DATA / 'broadside_drops.npz'}'"


@pytest.mark.parametrize(
    "settings",
    [
        f"{BAND} architecture=rsim objective=max_min",
        f"{BAND} architecture=hsim solver=paper {LIT}",
        f"{BAND} {CANYON} link.precoder=digital link.antennas=4 solver=adam trainer.precision=64",
        f"{BAND} fading=rayleigh architecture=rsim solver=adam {LIT}",
        f"{BAND} link.users=6 link.subcarriers=2 hardware.phase_bits=2 hardware.max_step=0.2 drops.count=1",
        f"{BAND} errors.phase_deg=5 errors.offset=0.02 errors.channel_nmse=0.01 solver=adam {LIT}",
        f"{BAND} link.subcarriers=2 physics.model=coupled solver=adam {LIT}",
        f"{NEAR} link.subcarriers=2 link.bandwidth_mhz=3000 shared=[offsets,power] {' '.join(SHORT_TRAINING)} {LIT}",
        f"{NEAR} architecture=dsim objective=proportional_fair physics.conserve_energy=true",
    ],
    ids=lambda settings: settings.replace(BAND, "band").replace(NEAR, "near")[:30],
)
def test_they_combine_with_one_another_and_the_other_settings(train, settings):
    run = train(*settings.split())
    oracle.check_design(run.design)
    assert run.design["format_version"] == 2
    assert "custom_model" not in run.design
    assert not run.summary["failed_drops"]
    unsolved = train(*settings.split(), "solver=adam", "solver.iterations=0", out="unsolved")
    assert run.summary["mean_objective"] > unsolved.summary["mean_objective"]
    loaded = sfim.SfimModule.load_from_checkpoint(run.folder / "checkpoints/last.ckpt")
    np.testing.assert_allclose(loaded(run.design.drops).detach(), run.design["rate_bps_hz"], atol=2e-3)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("link.subcarriers=8", "needs link.bandwidth_mhz"),
        (f"{BAND} link.bandwidth_mhz=4e8", "It is in MHz"),
        (f"{BAND} link.bandwidth_mhz=6e4", "twice the carrier"),
        (f"{BAND} link.subcarriers=5000", "4096"),
        (f"{BAND} link.subcarriers=4096 drops.count=1000000 solver.iterations=1", "link.subcarriers"),
        (f"{BAND} drops.file=ns.npz", "does not look like seconds"),
        (f"{NEAR} drops.file=ns.npz", "distance_m must be 0 or more"),
        (f"{NEAR} physics.model=coupled", "physics.near_field cannot be combined with physics.model=coupled"),
        (f"{NEAR} {CANYON}", "physics.near_field needs paths with distance_m"),
        (f"{NEAR} fading=rayleigh architecture=rsim", "physics.near_field needs paths with distance_m"),
        (f"{LIT} fading=rayleigh", "an explicit channel has no angles"),
        ("sensing.min_gain_db=3", "needs targets"),
        ("sensing.azimuth_deg=[50,60] sensing.zenith_deg=90", "each target needs both"),
        (f"{LIT} sensing.min_gain_db=[1,2,3]", "lists 3 of 2 targets"),
        (f"{LIT} sensing.zenith_deg=[-10,0]", "90 is the horizon"),
    ],
)
def test_what_cannot_work_is_refused_by_name(train, tmp_path, monkeypatch, settings, cause):
    drops = {name: value[:5, :3] for name, value in np.load(oracle.DATA / "broadside_drops.npz").items()}
    drops["delay_s"][-1] *= 1e9
    drops["distance_m"][-1] *= -1
    np.savez(tmp_path / "ns.npz", **drops)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(sfim.SfimError, match=re.escape(cause)):
        train(*settings.split())
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("settings", "note"),
    [
        (f"{BAND} drops.file='{oracle.DATA / 'paper_drops.npz'}' link.users=4", "no delays"),
        ("link.bandwidth_mhz=100", "no effect with one subcarrier"),
        ("sensing.azimuth_deg=0 sensing.zenith_deg=90", "90, 90 is straight ahead"),
        (f"{NEAR} physics.near_field=false fading.distance_m=[0.05,0.1]", "physics.near_field=true"),
        (f"{NEAR} fading.distance_m=[0.05,0.1]", None),
    ],
)
def test_notes(command, settings, note):
    result = command("train", *TINY, "out=r", "solver=adam", "solver.iterations=0", *settings.split())
    assert not result.status
    assert result.err.count(note) == 1 if note else not result.err


def test_floors_are_met_where_they_can_be_and_reported_where_not(train, command):
    settings = ["scenario=sensing", "solver.iterations=150", "drops.count=2"]
    free, met = (train(*settings, f"sensing.min_gain_db={db}", out=db) for db in ("null", "-1"))
    assert oracle.target_gain_db(free.design).min() < -3
    assert -1 <= oracle.target_gain_db(met.design).min() < -0.5
    assert met.summary["drops_below_min_gain"] == []
    assert met.summary["mean_sum_rate"] < free.summary["mean_sum_rate"]
    result = command("train", *TINY, *ONE_STEP, "scenario=sensing", "sensing.min_gain_db=[-30,30]", "out=missed")
    assert "5 of 5 drops miss sensing.min_gain_db" in result.err
    assert "met in 0 of 5" in result.out
    assert "5 of 5 drops miss" in command("evaluate", "design=missed", "out=e").err


def test_a_narrowband_design_is_rated_across_a_band_near_by_and_toward_targets(train, command, tmp_path):
    run = train(*NEAR.split(), "physics.near_field=false", "link.precoder=digital", "link.antennas=4")
    assert run.design["format_version"] == 1
    more = ["link.subcarriers=3", "link.bandwidth_mhz=6000", "physics.near_field=true", *LIT.split()]
    result = command("evaluate", "design=run", "out=e", *more, "errors.phase_deg=1e-6", "errors.samples=2")
    summary = json.loads((tmp_path / "e/summary.json").read_text())
    fields = oracle.fields_of(run.design)
    fields |= {"format_version": 2, "near_field": True, "subcarrier_hz": np.array([26e9, 28e9, 30e9])}
    fields |= {"target_azimuth": np.radians([-130, -65]), "target_zenith": np.radians([90, 105])}
    fields["subcarrier_precoder"] = np.stack([fields["precoder"] / 3**0.5] * 3, 1)
    expected = oracle.rates(fields).sum(1).mean()
    assert [summary["mean_sum_rate"], summary["robustness"]["mean_sum_rate"]] == pytest.approx([expected] * 2)
    assert summary["mean_target_gain_db"] == pytest.approx(oracle.target_gain_db(fields).mean(0))
    assert f"{run.summary['mean_sum_rate']:.3f}" in result.out
    assert "on the carrier with plane waves" in result.out
    assert "needs link.subcarriers" in command("evaluate", "design=run", "out=f", "link.bandwidth_mhz=10").status


def test_a_warm_start_moves_between_bands(train):
    narrow = train("scenario=broadside", out="narrow")
    wide = train(*BAND.split(), f"warm_start='{narrow.folder}'", "solver.iterations=2", out="wide")
    back = train("scenario=broadside", f"warm_start='{wide.folder}'", "solver.iterations=2")
    for start, run, tones in ((narrow, wide, 12), (wide, back, 1)):
        moved = sfim.rerate(start.design, subcarriers=tones, bandwidth_mhz=400)
        oracle.check_design(moved)
        assert (run.design["rate_bps_hz"].sum(1) > moved["rate_bps_hz"].sum(1) - 1e-3).all()
        torch.testing.assert_close(moved["power_w"].sum(1), start.design["power_w"].sum(1))


def test_eval_changes_only_the_sensing_settings_that_it_is_given(train, command, tmp_path):
    train("scenario=sensing", "sensing.min_gain_db=40", *ONE_STEP)

    def summary(*settings):
        assert not command("evaluate", "design=run", "out=e", "overwrite=true", *settings).status
        return json.loads((tmp_path / "e/summary.json").read_text())

    own = summary()
    turned = summary("sensing.azimuth_deg=[50,100]")
    assert turned["mean_target_gain_db"][0] == pytest.approx(own["mean_target_gain_db"][0])
    assert turned["mean_target_gain_db"][1] != pytest.approx(own["mean_target_gain_db"][1])
    assert summary("sensing.azimuth_deg=[80]", "sensing.zenith_deg=[90]")["drops_below_min_gain"]
    assert "drops_below_min_gain" not in summary("sensing.min_gain_db=none")
    assert "mean_target_gain_db" not in summary("sensing.azimuth_deg=[]", "sensing.zenith_deg=[]")
    assert "comes from the design" in command("evaluate", "design=run", "hardware.insertion_loss_db=1").status


def test_new_drops_are_solved_in_the_link_that_eval_is_given(train, command, tmp_path):
    shared = train("scenario=broadside", "shared=[offsets]", *SHORT_TRAINING, *ONE_STEP).design
    new = ["drops.count=2", "seed=1", "solver.iterations=5", "scenario=broadside", "physics.model=coupled"]
    result = command("evaluate", "design=run", "out=e", *new, "link.subcarriers=2", "link.bandwidth_mhz=300")
    design = sfim.load_design(tmp_path / "e")
    summary = json.loads((tmp_path / "e/summary.json").read_text())
    assert design.physics == "coupled"
    assert summary["bandwidth_mhz"] == 300
    assert "over 300 MHz" in result.out
    assert summary["mean_sum_rate"] == pytest.approx(oracle.rates(design).sum(1).mean())
    torch.testing.assert_close(design["offset_m"][0], shared["offset_m"][0])


def test_a_shared_design_keeps_its_own_link_on_new_drops(train, command, tmp_path):
    train(*f"{BAND} {LIT} shared=[offsets]".split(), *SHORT_TRAINING, *ONE_STEP)
    new = ["drops.count=2", "seed=1", "solver.iterations=5", "scenario=wideband"]
    assert not command("evaluate", "design=run", "out=e", *new).status
    design = sfim.load_design(tmp_path / "e")
    oracle.check_design(design)
    assert len(design.subcarrier_hz) == json.loads((tmp_path / "e/summary.json").read_text())["subcarriers"] == 12
    assert design.sensing.floors_db == (-3, -3)
    assert design.sensing.azimuth_deg == pytest.approx((50, 115))


def test_a_run_with_all_of_them_is_drawn(train, command, tmp_path):
    train(*f"{NEAR} {LIT} link.subcarriers=3 link.bandwidth_mhz=400 drops.count=1".split(), *ONE_STEP)
    assert not command("evaluate", "design=run", "out=e", "plots=true").status
    assert {path.stem for path in tmp_path.glob("e/*.png")} == {"stack", "layers", "gains", "pattern", "band", "field"}


@pytest.mark.parametrize(
    ("settings", "least"), [("link.subcarriers=8 link.bandwidth_mhz=2000", 8.2), ("scenario=sensing", 9.5)]
)
def test_the_default_solver_at_the_default_size(tmp_path, settings, least):
    design = sfim.train([BROADSIDE, *settings.split(), f"out='{tmp_path}'", "trainer.logger=false"]).design
    assert oracle.rates(design).sum(1).mean() > least
    assert not design.sensing or oracle.target_gain_db(design).min() >= 10
