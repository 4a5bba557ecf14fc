"""The quick set of `mixes`: the default backend and every shortcut against the reference, on random features."""

import mixes
import pytest

import sfim_torch as sfim

SEEDS = range(40)
SLOW_SEEDS = range(40, 80)


@pytest.mark.parametrize("seed", [*SEEDS, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW_SEEDS)])
def test_a_mix_agrees_with_the_reference_or_gets_an_expected_refusal(seed):
    mixes.check(seed)


def test_the_mixes_that_must_agree_have_every_feature_route_and_change():
    drawn = [mix for mix in map(mixes.draw, [*SEEDS, *SLOW_SEEDS]) if not mixes.expected_refusals(mix)]
    switches = {name for name, value in vars(drawn[0]).items() if isinstance(value, bool)}
    assert {name for name in switches if len({getattr(mix, name) for mix in drawn}) == 2} == switches
    assert {mix.route for mix in drawn} == set(mixes.ROUTES)
    assert {how for mix in drawn for how, _, _ in mix.changes} == set(mixes.CHANGES)
    assert {part for mix in drawn for _, part, _ in mix.changes} == set(mixes.METHODS)
    assert {name for mix in drawn for name in mix.learnt} == {*mixes.POSITIONS, *mixes.DROP_INPUTS, "excitation"}
    assert {mix.parameters for mix in drawn} == {"plain", "tied", "parametrized", "frozen"}
    assert {mix.at_users for mix in drawn} == {"point", "array", "stack"}
    assert {mix.tones for mix in drawn} == {1, 3, 19}


def test_the_mixes_notice_a_shortcut_that_ignores_the_users_code(monkeypatch):
    monkeypatch.setattr("sfim_torch.fast.rules.is_stock", lambda *_: True)
    monkeypatch.setattr("sfim_torch.fast.rules.has_our_methods", lambda *_: True)
    interpolated = [mix for mix in map(mixes.draw, range(160)) if mix.tones == 19 and mix.changes]
    with pytest.raises(AssertionError, match="values: off by"):
        for mix in interpolated:
            mixes.check(mix.seed)


def test_the_mixes_notice_an_unexpected_refusal(monkeypatch):
    def refuse(*_, **__):
        raise sfim.SfimError("not today")

    monkeypatch.setattr(sfim, "Hardware", refuse)
    with pytest.raises(AssertionError, match="an unexpected refusal: not today"):
        mixes.check(0)
