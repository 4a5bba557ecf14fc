import numpy as np
import oracle
import pytest
from helpers.runs import SMALL_DESIGN, summary_in
from jobs import SHORT_TRAINING
from oracle import DATA

import sfim_torch as sfim


def test_eval_recomputes_and_notices_wrong_stored_rates(command, tmp_path):
    stored = dict(np.load(DATA / "small_design.npz"))
    np.savez(tmp_path / "wrong.npz", **stored | {"rate_bps_hz": stored["rate_bps_hz"] + 1})
    assert "stored rates differ" in command("evaluate", "design=wrong.npz", "out=e").err
    assert summary_in(tmp_path / "e")["mean_sum_rate"] == pytest.approx(stored["rate_bps_hz"].sum(1).mean(), abs=1e-9)


@pytest.mark.slow
def test_eval_with_errors_and_plots(command, tmp_path):
    assert (
        "Outage"
        in command("evaluate", SMALL_DESIGN, "out=e", "errors.phase_deg=20", "errors.samples=30", "plots=true").out
    )
    samples = np.load(tmp_path / "e/robustness.npz")["rate_bps_hz"]
    assert samples.shape == (2, 30, 2)
    assert summary_in(tmp_path / "e")["robustness"]["outage_all_users"] == (samples < 1).mean()
    assert {path.stem for path in tmp_path.glob("e/*.png")} == {"stack", "layers", "gains", "pattern", "robustness"}


def test_eval_applies_a_shared_design_to_new_drops(train, command, tmp_path):
    train(*SHORT_TRAINING, "shared=[offsets,phases,power]", out="a")
    assert not command("evaluate", "design=a", "drops.count=9", "seed=5", "scenario=broadside", "out=b").status
    assert "the design's own" in command("evaluate", "design=a", "drops.count=2", "out=c").err
    before = sfim.load_design(tmp_path / "a")
    after = sfim.load_design(tmp_path / "b")
    oracle.check_design(after)
    assert len(after.drops) == 9
    assert not np.isin(after["gain"], before["gain"]).any()
    np.testing.assert_allclose(after["phase_rad"][8], before["phase_rad"][0], atol=1e-6)
