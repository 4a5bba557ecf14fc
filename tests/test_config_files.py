import json
import re
import shutil

import numpy as np
import oracle
import pytest
import torch
from conftest import TINY, table

import sfim_torch as sfim
from sfim_torch.settings.composing import train_settings

OLD_JOB = "stack.nx=3 stack.nz=2 stack.layers=2 stack.thickness=4 link.users=2 link.power_dbm=45 scenario=broadside "
OLD_JOB += "drops.count=5 drops.batch_size=2 solver=adam solver.iterations=10 shared=[offsets] training.rounds=2 "
OLD_JOB += "training.steps=4 training.batch_size=3 training.validation_drops=2 trainer.accelerator=cpu"


@pytest.fixture
def old_runs(tmp_path):
    shutil.copytree(oracle.DATA / "release_1_runs", tmp_path, dirs_exist_ok=True)
    return tmp_path


def assert_like_the_old_run(folder):
    old, new = sfim.load_design(oracle.DATA / "release_1_runs/finished"), sfim.load_design(folder)
    assert set(new) == {*old, "delay_s", "distance_m"} and new["format_version"] == 1
    torch.testing.assert_close(
        new["rate_bps_hz"], old["rate_bps_hz"], atol=1e-3, rtol=0
    )  # processors round differently


@pytest.mark.parametrize("arguments", [f"{OLD_JOB} out=interrupted", "config=interrupted"])
def test_an_interrupted_run_of_the_first_release_resumes(command, old_runs, arguments):
    kept = torch.load(old_runs / "interrupted/progress/drops-00000002-2.pt")["history"]
    assert (
        "hardware.cell_states was False"
        in command(
            "train",
            *arguments.split(),
            "resume=true",
            "hardware.cell_states=true",
            f"hardware.cell='{cell_file(old_runs)}'",
        ).status
    )
    assert (
        "stack.gaps was None, now [1.5, 2.5]"
        in command("train", *arguments.split(), "resume=true", "stack.gaps=[1.5,2.5]").status
    )
    assert not command("train", *arguments.split(), "resume=true").status
    assert_like_the_old_run(old_runs / "interrupted")
    np.testing.assert_array_equal(np.load(old_runs / "interrupted/history.npz")["sum_rate"][2:4], kept)


def cell_file(folder):
    (folder / "cell.csv").write_text("phase_deg,amplitude\n0,1\n180,1\n")
    return folder / "cell.csv"


def test_a_config_of_the_first_release_repeats_its_run_elsewhere(command, old_runs):
    before = (old_runs / "finished/design.pt").read_bytes()
    assert not command("train", "config=finished/config.yaml").status
    assert_like_the_old_run(next(old_runs.glob("runs/*")))
    assert (old_runs / "finished/design.pt").read_bytes() == before


def settings_of(tmp_path, text, *overrides, encoding="utf-8"):
    (tmp_path / "my.yaml").write_text(text, encoding=encoding)
    return train_settings([*overrides, f"config='{tmp_path / 'my.yaml'}'", "out=x"])


OLD = (oracle.DATA / "release_1_runs/finished/config.yaml").read_text()
OLD_OVERRIDES = f"{OLD_JOB} trainer.logger=false trainer.enable_progress_bar=false"
WITHOUT_SOLVER = OLD_OVERRIDES.replace("solver=adam solver.iterations=10", "")


@pytest.mark.parametrize(
    ("text", "overrides", "same_as"),
    [
        ("stack: {layers: 3}\nlink.users: 2\nseed: 4", "seed=5", "stack.layers=3 link.users=2 seed=5"),
        ("solver: paper", "solver.tolerance=1e-3", "solver=paper solver.tolerance=1e-3"),
        ("solver: {name: paper, tolerance: 1e-3}", "solver=paper", "solver=paper solver.tolerance=1e-3"),
        ("solver: {iterations: 7}", "solver=adam", "solver=adam solver.iterations=7"),
        ("solver: {_target_: a.b, rate: 2}", "", "solver=custom solver._target_=a.b solver.rate=2"),
        ("scenario: icc2023\nstack: {nx: 6}", "", "scenario=icc2023 stack.nx=6"),
        ('overwrite: true\nwarm_start: "é, a=b/it\'s.pt"', "", 'warm_start="é,\x20a=b/it\'s.pt"'),
        (
            "trainer: {callbacks: [{_target_: a.B, at: [1, x y]}]}",
            "",
            "trainer.callbacks=[{_target_:a.B,at:[1,'x\x20y']}]",
        ),
        (OLD, "", OLD_OVERRIDES),
        (OLD, "link.users=3", f"{OLD_OVERRIDES} link.users=3"),
        (OLD, "solver=search", WITHOUT_SOLVER),
        (OLD, "solver._target_=a.b", f"{WITHOUT_SOLVER} solver._target_=a.b"),
        (OLD, "scenario=paper", OLD_OVERRIDES.replace("broadside", "paper")),
        (OLD, "scenario=icc2023", OLD_OVERRIDES.replace("broadside", "icc2023") + " link.antenna_axis=x"),
        ("solver: {_target_: a.b, n: 2}\nhardware:", "solver._target_=c.d", "solver._target_=c.d"),
        (OLD, "fading=rayleigh", f"{OLD_OVERRIDES} fading=rayleigh"),
    ],
    ids=range(16),
)
def test_a_file_and_overrides_say_what_overrides_alone_would(tmp_path, text, overrides, same_as):
    expected = train_settings([*re.split(r" +(?=[\w.]+=(?!b/))", same_as.strip()), "out=x"])
    assert settings_of(tmp_path, text, *overrides.split(), encoding="utf-16") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("stack: {layer: 3}", "my.yaml: unknown setting stack.layer; did you mean stack.layers"),
        ("stack:\n\tlayers: 3", "my.yaml: this is not valid YAML"),
        ("seed: 1\nseed: 2", "my.yaml: .*duplicate key"),
        ("scenario:", "my.yaml: scenario, .* need a name"),
        ("seed: '3'", "seed='3' is text"),
        ("config: other.yaml", "my.yaml: it names another config"),
        ("stack: 3", "my.yaml: stack must hold settings"),
        ("- 1", "my.yaml: it must hold settings"),
        ("stack.layers=3", "my.yaml: it must hold settings"),
        ("solver: newton", "my.yaml: unknown solver 'newton'"),
        ("solver: {effor: 2}", "did you mean solver.effort"),
        ("defaults: [a]", "my.yaml: it has a defaults"),
        ("seed: !!python/object/apply:os.getpid []", "my.yaml: this is not valid YAML"),
    ],
)
def test_bad_files_are_named(tmp_path, text, message):
    with pytest.raises(sfim.SfimError, match=message):
        settings_of(tmp_path, text)


@pytest.mark.slow
def test_a_sweep_over_files_writes_its_table_and_keeps_a_foreign_one(command, tmp_path):
    for name, text in {"a": "solver: {name: paper, tolerance: 0.1}", "b": "architecture: rsim"}.items():
        (tmp_path / f"{name}.yaml").write_text(text)
    arguments = ["-m", *TINY, "config=a.yaml,b.yaml", "shared=[]", "hardware.insertion_loss_db=[0,1],2"]
    assert not command("train", *arguments, "out=s").status
    rows = table(tmp_path / "s/results.csv")
    assert [(row["config"], row["hardware.insertion_loss_db"]) for row in rows] == [
        (name, loss) for name in ("a.yaml", "b.yaml") for loss in ("[0,1]", "2")
    ]
    for row in rows:
        design = sfim.load_design(tmp_path / "s" / row["folder"])
        assert float(row["mean_sum_rate"]) == pytest.approx(oracle.rates(design).sum(1).mean())
        assert design["motion"].any() == (row["config"] == "a.yaml")
    assert not command("train", *arguments, "out=s", "resume=true").status and table(tmp_path / "s/results.csv") == rows
    (tmp_path / "results.csv").write_text("my,own\n1,2\n")
    assert "results.csv that is not" in command("train", *arguments, "out=.").status


def test_an_evaluation_sweep_writes_its_table(command, tmp_path):
    arguments = [f"design='{oracle.DATA / 'small_design.npz'}'", "errors.phase_deg=1,60", "errors.samples=20", "out=e"]
    assert not command("evaluate", "-m", *arguments).status
    slight, heavy = (float(row["robustness.mean_sum_rate"]) for row in table(tmp_path / "e/results.csv"))
    assert heavy == json.loads((tmp_path / "e/1/summary.json").read_text())["robustness"]["mean_sum_rate"] != slight


@pytest.mark.parametrize("name", ["train", "evaluate", "export", "figures"])
def test_commands_tell_their_version(command, name):
    from importlib.metadata import version

    assert (
        command(name, "--version").out == f"sfim-torch {version('sfim-torch')}\n" == f"sfim-torch {sfim.__version__}\n"
    )


def test_pitch_gaps_and_feed_from_the_command_line(train):
    overrides = "stack.atom_spacing=[0.6,0.45] stack.gaps=[1.5,2.5] link.antenna_grid=[3,2] link.precoder=digital"
    run = train(*overrides.split())
    oracle.check_design(run.design)
    atoms, feed, gaps = (run.design[n].numpy() * 28e9 / 299792458 for n in ("atom_xz_m", "antenna_xz_m", "gap_m"))
    np.testing.assert_allclose(atoms - atoms[0], [(0.6 * x, 0.45 * z) for z in range(3) for x in range(4)], atol=1e-12)
    np.testing.assert_allclose(
        feed - atoms.mean(0), [(x, z) for z in (-0.25, 0.25) for x in (-0.5, 0, 0.5)], atol=1e-12
    )
    assert gaps == pytest.approx([1.5, 2.5]) and run.summary["version"] == sfim.__version__
