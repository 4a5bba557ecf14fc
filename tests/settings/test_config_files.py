import re

import oracle
import pytest
from helpers.runs import ONE_STEP, RELEASE_1_JOB, TINY

import sfim_torch as sfim
from sfim_torch.settings.composing import train_settings


def settings_of(tmp_path, text, *overrides, encoding="utf-8"):
    (tmp_path / "my.yaml").write_text(text, encoding=encoding)
    return train_settings([*overrides, f"config='{tmp_path / 'my.yaml'}'", "out=x"])


OLD = (oracle.DATA / "release_1_runs/finished/config.yaml").read_text()
OLD_OVERRIDES = f"{RELEASE_1_JOB} trainer.logger=false trainer.enable_progress_bar=false"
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
        ("scenario:", "my.yaml: system, scenario, .* need a name"),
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


def test_a_leading_zero_in_a_config_file_is_no_octal_number(command, tmp_path):
    (tmp_path / "my.yaml").write_text("seed: 010\nlink: {antenna_spacing: [01, 010]}\n")
    assert not command("train", "config=my.yaml", *TINY, *ONE_STEP, "out=a").status
    config = (tmp_path / "a/config.yaml").read_text()
    assert "seed: 10\n" in config
    assert "- 10.0\n" in config
    assert "reads seed: 010 as 8" in command("train", "--config-dir", tmp_path, "--config-name", "my").status
