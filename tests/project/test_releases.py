"""Designs and run folders as each release wrote them: they open, resume, and repeat."""

import json
import shutil

import numpy as np
import oracle
import oracle_ends
import pytest
import torch
import yaml
from helpers.runs import ONE_STEP, RELEASE_1_JOB, ROOT

import sfim_torch as sfim
from sfim_torch.designs.layout import FIELDS

JOBS = [
    "release_1_runs/",
    "release_2_runs/links_",
    "release_2_runs/coupled_",
    "release_3_runs/uplink_",
    "release_3_runs/two_stacks_",
    "release_3_runs/least_power_",
]
ONE_OF_EACH_RELEASE = {job.partition("/")[0]: job for job in JOBS}.values()
of_the_first_release = pytest.mark.parametrize("old", JOBS[:1], indirect=True)


@pytest.fixture(params=JOBS)
def old(request, tmp_path):
    """One job's folders `finished` and `interrupted`, in the place where commands run."""
    for state in ("finished", "interrupted"):
        shutil.copytree(oracle.DATA / f"{request.param}{state}", tmp_path / state)
    shutil.copy(oracle.DATA / "release_2_runs/cell.csv", tmp_path)
    return tmp_path


def rates_of(design):
    return (oracle_ends if design["format_version"] >= 3 else oracle).rates(design)


def assert_repeats(folder, finished):
    """Within the differences in rounding between processors."""
    new = sfim.load_design(folder)
    old = sfim.load_design(finished)
    assert set(old) <= set(new)
    assert new["format_version"] == old["format_version"]
    torch.testing.assert_close(new["rate_bps_hz"], old["rate_bps_hz"], atol=1e-3, rtol=0)
    torch.testing.assert_close(new["power_w"].sum(1), old["power_w"].sum(1), atol=0, rtol=1e-3)


def test_a_finished_run_opens_whole_and_is_rated_as_it_was(command, old):
    design = sfim.load_design(old / "finished")
    summary = json.loads((old / "finished/summary.json").read_text())
    assert design.keys() == torch.load(old / "finished/design.pt", weights_only=True).keys()
    module = sfim.SfimModule.load_from_checkpoint(old / "finished/checkpoints/last.ckpt")
    np.testing.assert_allclose(module(design.drops).detach(), rates_of(design), atol=1e-4)
    assert not command("evaluate", "design=finished", "out=rated").status
    rated = json.loads((old / "rated/summary.json").read_text())
    assert rated["mean_sum_rate"] == pytest.approx(summary["mean_sum_rate"], abs=1e-9)


def test_an_interrupted_run_resumes_and_keeps_what_it_had(command, old):
    kept = torch.load(old / "interrupted/progress/drops-00000002-2.pt")["history"]
    assert not command("train", "config=interrupted", "resume=true").status
    assert_repeats(old / "interrupted", old / "finished")
    np.testing.assert_array_equal(np.load(old / "interrupted/history.npz")["sum_rate"][2:4], kept)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "how"),
    [
        *((job, "config=finished/config.yaml") for job in JOBS),
        *((job, "--config-dir finished --config-name config") for job in ONE_OF_EACH_RELEASE),
    ],
    indirect=["old"],
)
def test_a_config_repeats_its_run(command, old, how):
    before = (old / "finished/design.pt").read_bytes()
    assert not command("train", *how.split(), "out=again").status
    assert_repeats(old / "again", old / "finished")
    assert (old / "finished/design.pt").read_bytes() == before


@of_the_first_release
def test_a_run_resumes_from_its_command_line_unless_a_newer_setting_differs(command, old):
    job = [*RELEASE_1_JOB.split(), "out=interrupted", "resume=true"]
    with pytest.raises(sfim.SfimError, match="hardware.cell_states was False"):
        sfim.train([*job, "hardware.cell_states=true", "hardware.cell=cell.csv"])
    with pytest.raises(sfim.SfimError, match=r"stack.gaps was None, now \[1.5, 2.5\]"):
        sfim.train(["config=interrupted", "resume=true", "stack.gaps=[1.5,2.5]"])
    assert not command("train", *job).status
    assert_repeats(old / "interrupted", old / "finished")


@of_the_first_release
def test_a_config_repeats_its_run_in_a_new_folder_and_adds_only_harmless_fields(command, old):
    before = (old / "finished/design.pt").read_bytes()
    assert not command("train", "config=finished/config.yaml").status
    (folder,) = old.glob("runs/*")
    assert_repeats(folder, old / "finished")
    assert set(sfim.load_design(folder)) - set(sfim.load_design(old / "finished")) == {"delay_s", "distance_m"}
    assert (old / "finished/design.pt").read_bytes() == before


def test_no_field_is_added_to_a_released_format():
    """An earlier release would read such a file, ignore the field, and give other rates."""
    versions = [field.version for field in FIELDS.values()]
    assert [versions.count(version) for version in (1, 2, 3)] == [29, 14, 19]


@of_the_first_release
def test_an_unfinished_checkpoint_loads_into_a_given_model(old):
    design = sfim.load_design(old / "finished")
    path = old / "interrupted/checkpoints/last.ckpt"
    with pytest.raises(sfim.SfimError, match="pass model="):
        sfim.SfimModule.load_from_checkpoint(path)
    module = sfim.SfimModule.load_from_checkpoint(path, model=design.model())
    np.testing.assert_allclose(module(design.drops[2:4]).detach(), oracle.rates(design)[2:4], atol=1e-4)


@pytest.mark.parametrize("suffix", [".pt", ".npz", ".mat", ".ckpt"])
def test_files_of_the_first_release_open_whole(suffix):
    design = sfim.load_design(oracle.DATA / f"release_1{suffix}")
    assert design.keys() == torch.load(oracle.DATA / "release_1.pt", weights_only=True).keys()
    oracle.check_design(design)
    torch.testing.assert_close(sfim.evaluate(design).rates, design["rate_bps_hz"], atol=1e-9, rtol=0)
    assert design.shared == ("offsets",)


def test_the_citation_is_of_this_release():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == sfim.__version__


def test_an_icc2023_run_of_the_first_release_keeps_its_feed(train):
    job = ["scenario=icc2023", *ONE_STEP]
    folder = train(*job, "link.antenna_axis=z").folder
    config = yaml.safe_load((folder / "config.yaml").read_text())
    del config["link"]["antenna_axis"]
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    (folder / "summary.json").unlink()
    assert "link.antenna_axis" not in json.loads((folder / "identity.json").read_text())
    with pytest.warns(sfim.SfimWarning, match="began with the antennas along z"):
        assert not train(*job, "resume=true").design["antenna_xz_m"][:, 0].any()
    assert not sfim.train([f"config={folder / 'config.yaml'}", f"out={folder}2"]).design["antenna_xz_m"][:, 0].any()
