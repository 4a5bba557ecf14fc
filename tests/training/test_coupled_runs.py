"""The coupled model in runs."""

import json
import re

import numpy as np
import oracle
import pytest
from helpers.runs import TINY
from jobs import SHORT_TRAINING

import sfim_torch as sfim

pytestmark = pytest.mark.slow  # every test here makes whole runs

COUPLED = ["physics.model=coupled", "scenario=broadside"]


@pytest.mark.parametrize(
    "settings",
    [
        "architecture=rsim objective=max_min",
        "architecture=hsim solver=paper",
        "architecture=dsim solver=adam objective=proportional_fair trainer.precision=64",
        "link.precoder=digital link.antennas=5 objective.min_rate=0.1 hardware.insertion_loss_db=[0.5,1]",
        "hardware.phase_bits=2 hardware.offset_levels=5 hardware.max_step=0.25 hardware.min_clearance=1.4",
        "errors.phase_deg=5 errors.offset=0.02 errors.channel_nmse=0.01 solver=adam",
        f"shared=[offsets] {' '.join(SHORT_TRAINING)}",
        f"drops.file='{oracle.DATA / 'street_canyon_sionna.npz'}' physics.backend=batched solver=adam",
    ],
    ids=lambda settings: settings[:25],
)
def test_it_combines_with_the_other_settings(train, settings):
    run = train(*COUPLED, *settings.split())
    oracle.check_design(run.design)
    history = np.load(run.folder / "history.npz")["sum_rate"]
    assert run.summary["model"] == run.design["model"] == "coupled"
    assert run.design["format_version"] == 2
    assert history[:, -1].mean() > history[:, 0].mean()
    assert sum(run.summary["power_budget"].values()) == pytest.approx(1, abs=1e-10)
    loaded = sfim.SfimModule.load_from_checkpoint(run.folder / "checkpoints/last.ckpt")
    np.testing.assert_allclose(loaded(run.design.drops).detach(), run.design["rate_bps_hz"], atol=1e-3)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("physics.conserve_energy=true", "physics.conserve_energy has no meaning"),
        ("hardware.cell=cell.csv", "hardware.cell has no meaning"),
        ("fading=rayleigh architecture=rsim", "an explicit channel has no meaning"),
        ("stack.nx=64 stack.nz=40", "With 2 layers, 45×45 atoms fit; with 2,560 atoms a layer, stack.layers=1 fits"),
        ("stack.atom_area=1", "stack.atom_area below 1"),
        ("stack.thickness=1e4", "500 wavelengths"),
        ("physics.model=maxwell", "diffraction"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(train, tmp_path, monkeypatch, settings, cause):
    (tmp_path / "cell.csv").write_text("phase_deg,amplitude\n0,1\n180,0.5\n")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(sfim.SfimError, match=re.escape(cause)):
        train(*COUPLED, *settings.split())
    assert not (tmp_path / "run").exists()


def test_users_beside_the_surface_get_a_note(command):
    aside, ahead = (command("train", *TINY, *COUPLED[:n], f"out={n}", "solver.iterations=0") for n in (1, 2))
    assert "scenario=broadside" in aside.err
    assert not ahead.err
    assert "radiated backward" in ahead.out


def test_any_design_is_rated_in_the_other_model(train, command, tmp_path):
    for made, other in (("diffraction", "coupled"), ("coupled", "diffraction")):
        run = train("scenario=broadside", f"physics.model={made}", "solver=adam", out=made)
        result = command("evaluate", f"design={made}", f"physics.model={other}", "out=e", "overwrite=true")
        summary = json.loads((tmp_path / "e/summary.json").read_text())
        expected = oracle.rates({**run.design, "model": other}).sum(1).mean()
        assert summary["mean_sum_rate"] == pytest.approx(expected)
        assert summary["model"] == other
        assert f"{expected:.3f}" in result.out
        assert f"{run.summary['mean_sum_rate']:.3f}" in result.out
        assert not summary["warnings"]
        assert summary["max_rate_difference"] < 1e-12
        moved = sfim.rerate(run.design, other)
        oracle.check_design(moved)
        assert moved["format_version"] == 1 + (other == "coupled")
    assert not command("evaluate", "design=coupled", "out=own", "errors.channel_nmse=0.1", "errors.samples=3").status
    assert json.loads((tmp_path / "own/summary.json").read_text())["mean_sum_rate"] == run.summary["mean_sum_rate"]


def test_a_warm_start_from_the_other_model_is_never_lost(train, tmp_path):
    first = train("scenario=broadside", "architecture=rsim", out="first")
    second = train(*COUPLED, f"warm_start='{first.folder}'", "solver.iterations=3")
    assert (
        second.design["rate_bps_hz"].sum(1) > sfim.rerate(first.design, "coupled")["rate_bps_hz"].sum(1) - 1e-4
    ).all()
    with pytest.raises(sfim.SfimError, match=r"physics\.model was diffraction, now coupled"):
        train(*COUPLED, "architecture=rsim", "resume=true", out="first")


@pytest.mark.parametrize(("architecture", "drops", "least"), [("rsim", 3, 13.15), ("sfim", 2, 14.77)])
def test_the_default_solver_at_the_default_size(tmp_path, architecture, drops, least):
    settings = [f"drops.file='{oracle.DATA / 'broadside_drops.npz'}'", "hardware.insertion_loss_db=0.5"]
    settings += [f"drops.count={drops}"]
    run = sfim.train([*COUPLED, *settings, f"architecture={architecture}", f"out='{tmp_path}'", "trainer.logger=false"])
    assert oracle.rates(run.design).sum(1).mean() > least
