"""`search` against the textbook's powers and beams, and the references that share their code."""

from functools import partial

import numpy as np
import oracle
import oracle_textbook
import pytest
import random_links
import torch
from helpers.files import table
from scipy.optimize import minimize

import sfim_torch as sfim
from sfim_torch.solvers.hybrid import hybrid_precoder
from sfim_torch.solvers.textbook.capacity import sum_capacity
from sfim_torch.solvers.textbook.channel import Channel
from sfim_torch.solvers.textbook.measuring import channel_matrix

SHORT = sfim.Search(iterations=12)


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5


def bare_array(channel, kind=sfim.Downlink, precoder="digital", **options):
    """A model and drops for `channel` [D, K, M], with a power and a noise of 1."""
    stack = sfim.Stack(sfim.Geometry.regular(layers=0, antennas=channel.shape[2]), "rsim")
    model = kind(stack, users=channel.shape[1], precoder=precoder, power_dbm=30, noise_dbm=30, **options)
    return model, sfim.Drops(channel=torch.from_numpy(channel))


@pytest.mark.parametrize("seed", range(12))
def test_even_a_short_search_is_not_beaten_on_its_own_phases(seed):
    case = random_links.draw(seed)
    assert not random_links.faults(random_links.textbook_ratios(case, random_links.solved(case, SHORT)), {})


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12, 20))
def test_search_beats_the_textbook_and_gains_from_more_power_a_precoder_or_streams(seed):
    assert not random_links.faults(*random_links.ratios(random_links.draw(seed)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "least"),
    [
        ("scenario=uplink link.precoder=digital link.antennas=1 link.power_dbm=60", 17.06),
        ("scenario=uplink stack.layers=0 link.power_dbm=60", 13.165),
        ("scenario=broadside stack.layers=0 link.power_dbm=60", 13.165),
        (
            "scenario=uplink stack.layers=0 link.precoder=digital link.antennas=2 link.power_dbm=80 drops.count=16",
            37.83,
        ),
        (
            "scenario=broadside link.precoder=digital link.users=2 link.streams=2 user.antennas=2 link.power_dbm=70",
            53.5,
        ),
    ],
)
def test_a_high_snr(tmp_path, overrides, least):
    run = sfim.train(["architecture=rsim", "drops.count=4", *overrides.split(), f"out='{tmp_path}'"])
    assert run.summary["mean_sum_rate"] >= least


def test_among_many_users_the_best_one_is_found_for_a_single_antenna():
    channel = 1e3 * normal(0, 3, 11, 1)
    design = sfim.optimize(*bare_array(channel, sfim.Uplink), solver=SHORT)
    np.testing.assert_allclose(design["rate_bps_hz"].sum(1), np.log2(1 + abs(channel).max((1, 2)) ** 2), rtol=1e-5)


def test_the_weights_decide_which_user_is_served():
    channel = 1e3 * np.ones((1, 3, 3), complex)
    objective = sfim.WeightedSumRate([1, 1.5, 1])
    rates = sfim.optimize(*bare_array(channel, precoder="power"), solver=SHORT, objective=objective)["rate_bps_hz"]
    np.testing.assert_allclose(rates[0], [0, np.log2(1 + 1e6), 0], atol=1e-4)


def test_the_oracles_rate_is_the_designs():
    case = random_links.Case(0, False, 1, "sfim", 2, 2, 5, True, 3, True, 1, 1, snr_db=20)
    design = random_links.solved(case, SHORT)
    precoder = (design["precoder"][1] / design["max_power_w"].sqrt()).numpy()
    link = oracle_textbook.link_of(design, 1, digital=True)
    assert oracle_textbook.sum_rate(link, [np.hsplit(precoder, 2)]) == pytest.approx(design["rate_bps_hz"][1].sum())


@pytest.mark.parametrize("antennas", [3, 13], ids=["by probes", "by derivatives"])
def test_the_measured_channel_is_the_given_one(antennas):
    channel = normal(1, 4, 2, antennas)
    model, drops = bare_array(channel)
    start = model.double().variables().expand(4)
    measured = channel_matrix(sfim.Problem(model, drops, sfim.SumRate(), start), start)
    np.testing.assert_allclose(measured[:, 0], channel, atol=1e-12)


def test_the_capacity_of_one_user_is_water_filling_over_tones_and_modes():
    gains = normal(2, 1, 2, 1, 1, 4, 3)
    costs = np.sort(np.linalg.svd(gains, compute_uv=False).ravel() ** -2.0)
    level = min((1 + costs.cumsum()) / np.arange(1, 7))
    expected = np.log2(np.maximum(level / costs, 1)).sum() / 2
    assert sum_capacity(Channel(gains, np.ones(1), 2, 1))[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("snr_db", [-20, 10, 70])
def test_the_capacity_of_a_downlink_is_the_best_dual_uplink(snr_db):
    channel = 10 ** (snr_db / 20) * normal(3, 4, 3)

    def loss(roots):
        powers = roots**2 / (roots**2).sum()
        return -np.linalg.slogdet(np.eye(3) + (channel.conj().T * powers) @ channel)[1] / np.log(2)

    expected = -minimize(loss, np.ones(4), method="Nelder-Mead", options={"fatol": 1e-12, "xatol": 1e-8}).fun
    found = sum_capacity(Channel(channel[None, None, :, None, :, None], np.ones(4), 4, 1))[0]
    assert found == pytest.approx(expected, rel=1e-5)


def test_in_the_uplink_the_capacity_has_every_user_at_full_power():
    channel = normal(4, 3, 5)
    expected = np.linalg.slogdet(np.eye(3) + channel @ channel.conj().T)[1] / np.log(2)
    assert sum_capacity(Channel(channel[None, None, None, :, None], np.ones(3), 3, 3))[0] == pytest.approx(expected)


@pytest.mark.parametrize("chains", [1, 2])
@pytest.mark.slow
def test_hybrid_beamforming_to_one_user(chains):
    """One chain is equal-gain transmission, and two can send any beam."""
    channel = 3 * normal(5, 2, 1, 7)
    design = sfim.optimize(*bare_array(channel), solver=partial(hybrid_precoder, search=SHORT, chains=chains))
    snr = abs(channel).sum((1, 2)) ** 2 / 7 if chains == 1 else (abs(channel) ** 2).sum((1, 2))
    np.testing.assert_allclose(design["rate_bps_hz"][:, 0], np.log2(1 + snr), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("drawn")
def test_the_references_on_the_broadside_drops(command, tmp_path):
    arguments = ["figure=custom", "figure.custom.values=[25]", "figure.custom.curves=[rsim]", "solver.iterations=1"]
    arguments += [f"drops.file={oracle.DATA / 'broadside_drops.npz'}", "figure.custom.references=[hybrid,capacity]"]
    assert not command("figures", "out=f", *arguments).status
    _, hybrid, capacity = table(tmp_path / "f/custom.csv")
    assert float(capacity["mean_sum_rate"]) == pytest.approx(18.147, abs=5e-4)
    assert 16.69 <= float(hybrid["mean_sum_rate"]) <= 17.83
    assert (hybrid["rf_chains"], capacity["rf_chains"]) == ("4", "64")
