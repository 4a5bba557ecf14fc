import re
import shutil

import pytest
from helpers.runs import ONE_STEP, SMALL_DESIGN, TINY, summary_in
from oracle import DATA

import sfim_torch as sfim

ONE_CURVE = ["figure=custom", "figure.custom.curves=[sfim]"]


@pytest.mark.parametrize("name", ["train", "evaluate", "export", "figures"])
def test_help_has_examples_and_settings(command, name):
    result = command(name, "--help")
    assert not result.status
    assert re.search(r"^  sfim-\w+ \w+=", result.out, re.M)
    assert "overwrite: false" in result.out


def test_train_export_eval(command, tmp_path):
    result = command("train", *TINY, "out=a")
    assert f"{summary_in(tmp_path / 'a')['mean_sum_rate']:.3f} ±" in result.out
    assert not command("export", "design=a/design.pt", "to=a.mat").status
    assert not command("evaluate", "design=a.mat", "out=b").status
    assert summary_in(tmp_path / "b")["mean_sum_rate"] == summary_in(tmp_path / "a")["mean_sum_rate"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "a.mat", "b"]
    assert "a.mat exists" in command("export", SMALL_DESIGN, "to=a.mat").status
    assert "already holds" in command("evaluate", SMALL_DESIGN, "out=b").status
    assert "training run" in command("evaluate", SMALL_DESIGN, "out=a", "overwrite=true").status


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("evaluate", [], "design must be given"),
        ("evaluate", ["runs/first"], "write design=runs/first"),
        ("evaluate", [f"design='{DATA / 'paper_drops.npz'}'"], "not a design"),
        ("evaluate", [SMALL_DESIGN, "drops.count=3"], "no shared blocks"),
        ("evaluate", [SMALL_DESIGN, "scenario=broadside"], "scenario applies only to new drops"),
        ("evaluate", [SMALL_DESIGN, "plot_drop=2"], "0 to 1"),
        ("evaluate", [SMALL_DESIGN, "link.power_dbm=3"], "link.power_dbm"),
        ("export", [SMALL_DESIGN], "to must be given"),
        ("export", [SMALL_DESIGN, "to=d.docx"], "must end in"),
        ("figures", ["figure=custom", "figure.custom.x=stack.depth"], "stack.depth"),
        ("figures", [*ONE_CURVE, "figure.custom.values=[25]", "figure.custom.metric=speed", *TINY], "mean_sum_rate"),
        ("figures", [*ONE_CURVE, "figure.custom.x=stack.layers", "figure.custom.values=[2,12]"], "touch"),
    ],
)
def test_bad_input_to_the_other_commands(command, tmp_path, name, arguments, message):
    assert re.match(f"Error: .*{message}", command(name, *arguments).status)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["train", "evaluate", "export", "figures"])
def test_commands_tell_their_version(command, name):
    from importlib.metadata import version

    assert (
        command(name, "--version").out == f"sfim-torch {version('sfim-torch')}\n" == f"sfim-torch {sfim.__version__}\n"
    )


def test_a_run_is_written_to_a_folder_with_special_characters(command, tmp_path):
    name = "é, a=b (2) it's [x]"
    assert not command("train", *TINY, *ONE_STEP, f"out={name}").status
    assert [path.name for path in tmp_path.iterdir()] == [name]
    assert summary_in(tmp_path / name)["drops"] == 5


@pytest.mark.parametrize("name", ["2026_12_20", "1.10", "007", "true", "1e3", "é, a=b (2)", "it's [x]"])
def test_paths_stay_as_typed(command, tmp_path, tiny_run, name):
    shutil.copytree(tiny_run.folder, tmp_path / name)
    (tmp_path / "my.yaml").write_text(f"out: {name}\n", encoding="utf-8")
    assert "already holds a run" in command("train", *TINY, f"out={name}").status
    with pytest.raises(sfim.SfimError, match="already holds a run"):
        sfim.train([*TINY, "config=my.yaml"])
    assert not command("export", f"design={name}", f"to={name}.npz").status
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted([name, f"{name}.npz", "my.yaml"])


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
    errors = command("train", *TINY, *ONE_STEP, *overrides.split()).err
    assert [errors.count(note) for note in notes] == [1] * len(notes)
