"""A design that was made for estimated channels, rated unchanged on the true ones."""

import json
from dataclasses import replace

import numpy as np
import oracle
import pytest
import torch
from helpers.models import drops_for, randomized, small_link

import sfim_torch as sfim


@pytest.fixture
def files(tmp_path):
    """The design and the true drops, also as estimated.pt and true.npz."""
    model = randomized(small_link(drops=2))
    true = drops_for(model, 2)
    design = sfim.capture(model, replace(true, gain=true.gain.roll(1, 2)))
    design.save(tmp_path / "estimated.pt")
    np.savez(tmp_path / "true.npz", **true.tensors())
    return design, true


def test_sfim_eval_and_rerate_rate_the_unchanged_design(command, files, tmp_path):
    design, true = files
    expected = oracle.rates({**design, "gain": true.gain})
    result = command("evaluate", "design=estimated.pt", "drops.file=true.npz", "out=e", "solver=adam")
    assert not result.status
    assert "unchanged, on true.npz" in result.out
    assert "solver has no effect" in result.err
    summary = json.loads((tmp_path / "e/summary.json").read_text())
    assert summary["mean_sum_rate"] == pytest.approx(expected.sum(1).mean())
    assert summary["as_designed"]["mean_sum_rate"] == pytest.approx(oracle.rates(design).sum(1).mean())
    assert summary["mean_sum_rate"] != pytest.approx(summary["as_designed"]["mean_sum_rate"], rel=1e-3)
    for rated in (sfim.rerate(design, drops=true), sfim.load_design(tmp_path / "e")):
        np.testing.assert_allclose(rated["rate_bps_hz"], expected, atol=1e-9)
        assert all(torch.equal(rated[name], design[name]) for name in ("phase_rad", "offset_m", "power_w"))


def test_each_drop_of_the_design_needs_its_own_true_channel(files):
    design, true = files
    with pytest.raises(sfim.SfimError, match="only 1 are given"):
        sfim.rerate(design, drops=true[0])
    with pytest.raises(sfim.SfimError, match="2 users each"):
        sfim.rerate(design, drops=sfim.sample_drops(2, design.geometry, users=2))
    with pytest.raises(sfim.SfimError, match="explicit channel"):
        sfim.rerate(design, drops=sfim.Drops(channel=true.matrix(design.geometry)))
    with pytest.warns(sfim.SfimWarning, match="the other 1 are not used"):
        assert len(sfim.rerate(design, drops=true[[0, 1, 0]]).drops) == 2


def test_nothing_of_the_old_drops_stays_behind():
    geometry = sfim.Geometry.regular(layers=1, nx=3, nz=2, antennas=2)
    true = sfim.sample_drops(2, geometry)
    estimated = replace(true, delay_s=torch.full(true.gain.shape, 1e-8), labels=(("a", "b"),) * 2)
    design = sfim.capture(sfim.Downlink(sfim.Stack(geometry, "rsim"), power_dbm=60), estimated)
    rated = sfim.rerate(design, drops=sfim.Drops(channel=true.matrix(geometry)))
    assert not {"gain", "delay_s", "user_label"} & set(rated)
    np.testing.assert_allclose(rated["rate_bps_hz"], design["rate_bps_hz"], atol=1e-9)


@pytest.mark.slow
def test_a_shared_design_is_optimized_again_unless_told_not_to(command, files, tmp_path):
    design, _ = files
    sfim.Design({**design, "shared": [1, 0, 0]}).save(tmp_path / "shared.pt")
    arguments = ["evaluate", "design=shared.pt", "drops.file=true.npz"]
    assert not command(*arguments, "out=again", "solver=adam", "solver.iterations=3").status
    assert not command(*arguments, "out=kept", "reoptimize=false").status
    again, kept = (sfim.load_design(tmp_path / name)["phase_rad"] for name in ("again", "kept"))
    assert torch.equal(kept, design["phase_rad"])
    assert not torch.equal(again, kept)
    assert "only to a drops.file" in command(*arguments[:2], "reoptimize=false", "drops.count=2").status
