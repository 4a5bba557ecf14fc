"""The quick set of `mixes`: the default backend and every shortcut against the reference, on random features."""

import mixes
import pytest


@pytest.mark.parametrize(
    "first", [0, 20, 40, *(pytest.param(first, marks=pytest.mark.slow) for first in (60, 80, 100))]
)
def test_a_mix_agrees_with_the_reference_or_is_refused(first):
    verdicts = [mixes.check(seed) for seed in range(first, first + 20)]
    assert verdicts.count("agrees") >= 11  # one in ten is in half precision, and the coupled model refuses more


def test_the_mixes_notice_a_shortcut_that_ignores_the_users_code(monkeypatch):
    monkeypatch.setattr("sfim_torch.fast.rules.is_stock", lambda *_: True)
    monkeypatch.setattr("sfim_torch.fast.rules.has_our_methods", lambda *_: True)
    with pytest.raises(AssertionError, match="values: off by"):
        for seed in range(160):
            mixes.check(seed)
