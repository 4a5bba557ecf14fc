"""Run folders as each release wrote them: they open, resume, and repeat."""

import json
import shutil

import numpy as np
import oracle
import pytest
import torch

import sfim_torch as sfim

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
    assert set(old) <= set(new) and new["format_version"] == old["format_version"]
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
