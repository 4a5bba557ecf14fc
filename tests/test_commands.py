import json
import re

import numpy as np
import oracle
import pytest
from conftest import TINY
from jobs import SHORT_TRAINING
from oracle import DATA

import sfim_torch as sfim

SMALL = f"design='{DATA / 'small_design.npz'}'"


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.parametrize("name", ["train", "evaluate", "export", "figures"])
def test_help_has_examples_and_settings(command, name):
    result = command(name, "--help")
    assert not result.status and re.search(r"^  sfim-\w+ \w+=", result.out, re.M) and "overwrite: false" in result.out


def test_train_export_eval(command, tmp_path):
    result = command("train", *TINY, "out=a")
    assert f"{summary_in(tmp_path / 'a')['mean_sum_rate']:.3f} ±" in result.out
    assert not command("export", "design=a/design.pt", "to=a.mat").status
    assert not command("evaluate", "design=a.mat", "out=b").status
    assert summary_in(tmp_path / "b")["mean_sum_rate"] == summary_in(tmp_path / "a")["mean_sum_rate"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "a.mat", "b"]
    assert "a.mat exists" in command("export", SMALL, "to=a.mat").status
    assert "already holds" in command("evaluate", SMALL, "out=b").status
    assert "training run" in command("evaluate", SMALL, "out=a", "overwrite=true").status


def test_eval_recomputes_and_notices_wrong_stored_rates(command, tmp_path):
    stored = dict(np.load(DATA / "small_design.npz"))
    np.savez(tmp_path / "wrong.npz", **stored | {"rate_bps_hz": stored["rate_bps_hz"] + 1})
    assert "stored rates differ" in command("evaluate", "design=wrong.npz", "out=e").err
    assert summary_in(tmp_path / "e")["mean_sum_rate"] == pytest.approx(stored["rate_bps_hz"].sum(1).mean(), abs=1e-9)


@pytest.mark.slow
def test_eval_with_errors_and_plots(command, tmp_path):
    assert "Outage" in command("evaluate", SMALL, "out=e", "errors.phase_deg=20", "errors.samples=30", "plots=true").out
    samples = np.load(tmp_path / "e/robustness.npz")["rate_bps_hz"]
    assert samples.shape == (2, 30, 2)
    assert summary_in(tmp_path / "e")["robustness"]["outage_all_users"] == (samples < 1).mean()
    assert {path.stem for path in tmp_path.glob("e/*.png")} == {"stack", "layers", "gains", "pattern", "robustness"}


def test_eval_applies_a_shared_design_to_new_drops(command, tmp_path):
    command("train", *TINY, *SHORT_TRAINING, "shared=[offsets,phases,power]", "out=a")
    assert not command("evaluate", "design=a", "drops.count=9", "seed=5", "scenario=broadside", "out=b").status
    assert "the design's own" in command("evaluate", "design=a", "drops.count=2", "out=c").err
    before, after = sfim.load_design(tmp_path / "a"), sfim.load_design(tmp_path / "b")
    oracle.check_design(after)
    assert len(after.drops) == 9 and not np.isin(after["gain"], before["gain"]).any()
    np.testing.assert_allclose(after["phase_rad"][8], before["phase_rad"][0], atol=1e-6)


@pytest.mark.slow
def test_a_sweep_is_checked_whole_before_it_starts(command, tmp_path):
    assert "stack.layers=9: " in command("train", "-m", *TINY, "stack.layers=2,9", "out=s").status
    assert not list(tmp_path.iterdir())
    assert not command("train", "-m", *TINY, "seed=0,1", "solver=adam,paper", "out=s").status
    assert len(list(tmp_path.glob("s/seed-?_solver-*/summary.json"))) == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("stack.layer=3", "did you mean stack.layers"),
        ("power_dbm=3", "did you mean link.power_dbm"),
        ("+stack.depth=3", "unknown setting stack.depth"),
        ("solver=adam solver.effort=2", "solver=search only"),
        ("solver=newton", "choose from adam, custom, paper, search"),
        ("stack.layers=-1", "stack.layers=-1: it should be greater"),
        ("stack.nx=2.5", "stack.nx=2.5"),
        ("link.power_dbm=nan", "link.power_dbm"),
        ("seed=-1", "seed=-1"),
        ("seed", "key=value"),
        ("seed=1,2", "multirun"),
        ("out=${nowhere}", "nowhere"),
        ("architecture=flat", "architecture must be one of"),
        ("architecture=[rigid,morph]", "for 4 layers"),
        ("stack.layers=10", "could touch or cross"),
        ("stack.nx=1000 stack.nz=1000", "stack.nx × stack.nz .* limit"),
        ("link.users=5000", "link.users=5000"),
        ("drops.count=9000000 stack.nx=200 stack.nz=200", "GB .* lower drops.count"),
        ("link.antennas=6", "link.precoder=digital"),
        ("link.antennas=2 link.precoder=digital", "at least the 4 users"),
        ("scenario=icc2023 architecture=hsim", "last layer that cannot move"),
        ("solver=paper hardware.phase_bits=2", "solver=paper .* hardware.phase_bits"),
        ("solver=paper errors.phase_deg=2", "solver=paper .* errors"),
        ("architecture=rsim shared=[offsets]", "shared=.offsets. needs layers that move"),
        ("shared=[shape]", "shared=.*'offsets', 'phases' or 'power'"),
        ("hardware.min_clearance=3", "hardware.min_clearance=3 exceeds"),
        ("hardware.offset_levels=3 hardware.max_step=0.2", "no layer could bend"),
        ("hardware.phase_bits=none shared=offsets", "shared=offsets: it should be a list"),
        ("hardware.insertion_loss_db=[1,2]", "2 of 4 layers"),
        ("objective=weighted objective.weights=[1,2]", "2 entries for 4 users"),
        ("objective=custom", "objective._target_"),
        ("objective._target_=no.such", "cannot be loaded"),
        ("fading.distance_m=[9,1]", "fading.distance_m must be .low, high."),
        ("drops.file=none.npz", "none.npz: no such file"),
        ("drops.downtilt_deg=5", "only to a drops.file"),
        (f"drops.file='{DATA / 'paper_drops.npz'}' drops.count=33", "holds 32"),
        (f"drops.file='{DATA / 'paper_drops.npz'}' link.users=3", "has 4 users"),
        (f"warm_start='{DATA / 'small_design.npz'}'", "warm start has"),
        ("solver.lr=0.1", "solver has .*effort.*phase_step"),
        ("link.frequency_ghz=28e9", "in GHz, so 28 GHz is 28"),
        ("errors.channel_nmse=-20", "a ratio, not dB"),
        ("stack.thickness=0.107", "wavelengths, not metres"),
        ("trainer.accelerator=mps", "mps lacks float64"),
        ("my.yaml", "write config=my.yaml"),
        ("-m link.power_dbm=interval(10,30)", "hydra/sweeper=optuna"),
        ("drops.transmitter=1", "only to a drops.file"),
        ("solver=custom", "solver._target_=module.name"),
        ("solver._target_=no.such", "cannot be loaded"),
        ("solver._target_=math.sqrt", "does not fit"),
        ("solver._target_=test_own_pieces.climb solver.speed=2", "unexpected keyword argument 'speed'"),
        ("solver=adam solver._target_=test_own_pieces.climb", "solver=custom only"),
        ("config=none.yaml", "none.yaml: no such file"),
        ("stack.gaps=[2,3]", "2 gaps, but stack.layers=4"),
        ("stack.atom_spacing=[1,2,3]", "stack.atom_spacing=.* at most 2"),
        ("link.antenna_grid=[2,3]", "link.precoder=digital"),
        ("link.antenna_grid=[2,2] link.antennas=6", "has 4 antennas, but link.antennas=6"),
        ("hardware.cell_states=true", "needs a table in hardware.cell"),
        ("hardware.cell=none.csv", "none.csv: no such file"),
        ("trainer.callbacks._target_=pathlib.Path", "instance of Callback"),
        ("trainer.logger._target_=lightning.pytorch.loggers.CSVLogger trainer.logger.nam=x", "cannot be built"),
        ("trainer.max_epoch=3", "unknown setting trainer.max_epoch"),
        ("trainer.max_steps=3", "trainer.max_steps cannot be set"),
        ("trainer.accelerator=abacus", "abacus"),
        ("trainer.precision=16", "trainer.precision=16"),
    ],
)
def test_bad_settings_get_one_line_before_any_work(command, tmp_path, arguments, message):
    result = command("train", *arguments.split())
    assert re.match(f"Error: .*{message}", result.status) and "\n" not in result.status
    assert result.out == result.err == ""
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("evaluate", [], "design must be given"),
        ("evaluate", ["runs/first"], "write design=runs/first"),
        ("evaluate", [f"design='{DATA / 'paper_drops.npz'}'"], "not a design"),
        ("evaluate", [SMALL, "drops.count=3"], "no shared blocks"),
        ("evaluate", [SMALL, "scenario=broadside"], "scenario applies only to new drops"),
        ("evaluate", [SMALL, "plot_drop=2"], "0 to 1"),
        ("evaluate", [SMALL, "link.power_dbm=3"], "link.power_dbm"),
        ("export", [SMALL], "to must be given"),
        ("export", [SMALL, "to=d.xlsx"], "must end in"),
        ("figures", ["figure=custom", "figure.custom.x=stack.depth"], "stack.depth"),
        ("figures", ["figure=custom", "figure.custom.metric=speed"], "mean_sum_rate"),
        ("figures", ["figure=custom", "figure.custom.x=stack.layers", "figure.custom.values=[2,12]"], "touch"),
    ],
)
def test_bad_input_to_the_other_commands(command, tmp_path, name, arguments, message):
    assert re.match(f"Error: .*{message}", command(name, *arguments).status)
    assert not list(tmp_path.iterdir())
