"""Designs and run folders as each release wrote them: they open, resume, and repeat."""

import json
import shutil

import numpy as np
import oracle
import pytest
import torch
import yaml
from helpers.runs import RELEASE_1_JOB, ROOT

import sfim_torch as sfim
from sfim_torch.designs.layout import FIELDS

PREFIXES = ["release_1_runs/", "release_2_runs/links_", "release_2_runs/coupled_"]


@pytest.fixture(params=PREFIXES)
def old(request, tmp_path):
    """One job's folders `finished` and `interrupted`, in the place where commands run."""
    for state in ("finished", "interrupted"):
        shutil.copytree(oracle.DATA / f"{request.param}{state}", tmp_path / state)
    shutil.copy(oracle.DATA / "release_2_runs/cell.csv", tmp_path)
    return tmp_path


def assert_same_design(folder, finished):
    new, old = sfim.load_design(folder), sfim.load_design(finished)
    assert set(old) <= set(new)
    assert new["format_version"] == old["format_version"]
    torch.testing.assert_close(
        new["rate_bps_hz"], old["rate_bps_hz"], atol=1e-3, rtol=0
    )  # processors round differently


def test_a_finished_run_opens_whole_and_is_rated_as_it_was(command, old):
    design, summary = sfim.load_design(old / "finished"), json.loads((old / "finished/summary.json").read_text())
    assert design.keys() == torch.load(old / "finished/design.pt", weights_only=True).keys()
    module = sfim.SfimModule.load_from_checkpoint(old / "finished/checkpoints/last.ckpt")
    np.testing.assert_allclose(module(design.drops).detach(), oracle.rates(design), atol=1e-4)
    assert not command("evaluate", "design=finished", "out=rated").status
    rated = json.loads((old / "rated/summary.json").read_text())
    assert rated["mean_sum_rate"] == pytest.approx(summary["mean_sum_rate"], abs=1e-9)


def test_an_interrupted_run_resumes_and_keeps_what_it_had(command, old):
    kept = torch.load(old / "interrupted/progress/drops-00000002-2.pt")["history"]
    assert not command("train", "config=interrupted", "resume=true").status
    assert_same_design(old / "interrupted", old / "finished")
    np.testing.assert_array_equal(np.load(old / "interrupted/history.npz")["sum_rate"][2:4], kept)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["config=finished/config.yaml", "--config-dir finished --config-name config"])
def test_a_config_repeats_its_run(command, old, how):
    before = (old / "finished/design.pt").read_bytes()
    assert not command("train", *how.split(), "out=again").status
    assert_same_design(old / "again", old / "finished")
    assert (old / "finished/design.pt").read_bytes() == before


@pytest.fixture
def old_runs(tmp_path):
    shutil.copytree(oracle.DATA / "release_1_runs", tmp_path, dirs_exist_ok=True)
    return tmp_path


def assert_like_the_old_run(folder):
    old, new = sfim.load_design(oracle.DATA / "release_1_runs/finished"), sfim.load_design(folder)
    assert set(new) == {*old, "delay_s", "distance_m"}
    assert new["format_version"] == 1
    torch.testing.assert_close(
        new["rate_bps_hz"], old["rate_bps_hz"], atol=1e-3, rtol=0
    )  # processors round differently


@pytest.mark.parametrize("arguments", [f"{RELEASE_1_JOB} out=interrupted", "config=interrupted"])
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


def test_no_field_is_added_to_a_released_format():
    """An earlier release would read such a file, ignore the field, and give other rates."""
    versions = [field.version for field in FIELDS.values()]
    assert (versions.count(1), versions.count(2)) == (29, 14)


def test_an_unfinished_checkpoint_of_the_first_release_loads_into_a_given_model(tmp_path):
    runs = shutil.copytree(oracle.DATA / "release_1_runs", tmp_path / "runs")
    design, path = sfim.load_design(runs / "finished"), runs / "interrupted/checkpoints/last.ckpt"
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
    folder = train("scenario=icc2023", "link.antenna_axis=z").folder
    config = yaml.safe_load((folder / "config.yaml").read_text())
    del config["link"]["antenna_axis"]
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    (folder / "summary.json").unlink()
    assert "link.antenna_axis" not in json.loads((folder / "identity.json").read_text())
    with pytest.warns(sfim.SfimWarning, match="began with the antennas along z"):
        assert not train("scenario=icc2023", "resume=true").design["antenna_xz_m"][:, 0].any()
    assert not sfim.train([f"config={folder / 'config.yaml'}", f"out={folder}2"]).design["antenna_xz_m"][:, 0].any()
