import json
import math

import numpy as np
import oracle
import pytest
import torch
from helpers.models import drops_for, randomized, small_geometry, small_link
from oracle import DATA

import sfim_torch as sfim
from sfim_torch.solvers.job import Job

GEOMETRY = sfim.Geometry.regular()
PAPER_DROPS = sfim.load_drops(DATA / "paper_drops.npz", GEOMETRY)
BEST_KNOWN = json.loads((DATA / "paper_drops_rates.json").read_text())
QUICK = [sfim.Paper(iterations=8), sfim.Adam(iterations=30), sfim.Search(iterations=60)]


def sum_rates(design):
    return design["rate_bps_hz"].sum(1)


def solved(model, count=4, **options):
    design = sfim.optimize(model, drops_for(model, count), **options)
    oracle.check_design(design)
    return design


@pytest.mark.parametrize(("architecture", "mean"), [("rsim", 5.2), ("hsim", 6.4), ("sfim", 7.8)])
@pytest.mark.slow
def test_algorithm_1_never_falls_and_reaches_the_reference_means(architecture, mean):
    job = Job(sfim.Downlink(sfim.Stack(GEOMETRY, architecture)), sfim.Paper(), sfim.SumRate())
    history = job.solve(PAPER_DROPS, range(32)).history
    assert (history.diff() >= 0).all()
    assert history[:, -1].mean().item() == pytest.approx(mean, abs=0.3)


def test_one_fixed_step_of_algorithm_1_is_the_papers_update():
    """Offsets, then power, then φ ← φ + δ·g/|g|, each with its projection, by central differences of the oracle."""
    model = randomized(small_link(users=2)).double()
    start = sfim.capture(model, drops_for(model, 1))
    solver = sfim.Paper(iterations=1, backtracking=False, offset_step=0.3, power_step=0.5, phase_step=0.4)
    result = sfim.optimize(model, start.drops, solver=solver, warm_start=start)
    f = oracle.fields_of(start)
    wavelength = start.geometry.wavelength_m
    budget = model.max_power_w

    def slope(rates_at, point, along=1):
        steps = 1e-6 * along * np.eye(point.size).reshape(-1, *point.shape)
        return np.reshape([(rates_at(point + s)[0] - rates_at(point - s)[0]).sum() / 2e-6 for s in steps], point.shape)

    y = f["offset_m"] / wavelength
    f["offset_m"] = wavelength * np.clip(
        y + 0.3 * slope(lambda y: oracle.cascade(f | {"offset_m": y * wavelength}, 0), y), -0.5, 0.5
    )
    p = np.sqrt(f["power_w"] / budget)
    p = np.maximum(p + 0.5 * slope(lambda p: oracle.cascade(f | {"power_w": budget * p**2}, 0), p), 0)
    f["power_w"] = budget * (p * min(1, 1 / np.linalg.norm(p))) ** 2
    phi = np.exp(1j * f["phase_rad"][0])
    g = sum(along * slope(lambda response: oracle.cascade(f, 0, response), phi, along) for along in (1, 1j))
    phi = phi + 0.4 * g / np.abs(g)

    np.testing.assert_allclose(result["offset_m"], f["offset_m"], atol=1e-9)
    np.testing.assert_allclose(result["power_w"], f["power_w"], atol=1e-6)
    np.testing.assert_allclose(np.exp(1j * result["phase_rad"][0].numpy()), phi / np.abs(phi), atol=1e-5)


def test_algorithm_1_stops_each_drop_on_its_own():
    design = solved(small_link(), 6, solver=sfim.Paper(tolerance=0.02))
    assert (design["stop_reason"] == 1).all()
    assert len(design["iterations"].unique()) > 1


@pytest.mark.parametrize("solver", [sfim.Adam(iterations=300), sfim.Search()], ids=repr)
def test_one_layer_and_one_user_reach_the_closed_form(solver):
    geometry = small_geometry(layers=1, antennas=1)
    model = sfim.Downlink(sfim.Stack(geometry, "rsim")).double()
    drops = drops_for(model, 3)
    feed = model.stack.waves(model.transmitter())[0].field.detach()
    best = (1 + model.max_power_w / model.noise_w * (drops.matrix(geometry) * feed).abs().sum(2) ** 2).log2()
    torch.testing.assert_close(sfim.optimize(model, drops, solver=solver)["rate_bps_hz"], best, atol=1e-4, rtol=0)


@pytest.mark.parametrize("architecture", ["rsim", "hsim", "sfim"])
@pytest.mark.slow
def test_search_comes_within_three_percent_of_the_best_known(architecture):
    design = sfim.optimize(sfim.Downlink(sfim.Stack(GEOMETRY, architecture)), PAPER_DROPS)
    oracle.check_design(design)
    assert sum_rates(design).mean() >= 0.97 * BEST_KNOWN[architecture]["best_known_mean"]


@pytest.mark.parametrize(("users", "power_dbm"), [(3, 0), (3, 55), (7, 45)])
@pytest.mark.slow
def test_search_is_not_below_adam(users, power_dbm):
    model = small_link(users=users, power_dbm=power_dbm)
    search, adam = (sum_rates(solved(model, 6, solver=solver)).mean() for solver in (sfim.Search(), sfim.Adam()))
    assert search >= adam


@pytest.mark.parametrize("solver", QUICK, ids=repr)
def test_a_warm_start_is_never_made_worse(solver):
    model = small_link()
    start = solved(model, solver=sfim.Adam(iterations=200))
    assert (sum_rates(solved(model, solver=solver, warm_start=start)) >= sum_rates(start) - 1e-4).all()


@pytest.mark.parametrize("solver", QUICK[1:], ids=repr)
def test_all_pieces_combine(solver):
    hardware = sfim.Hardware(phase_bits=2, offset_levels=6, max_step=0.25, min_clearance=1.4, insertion_loss_db=0.4)
    model = small_link(["morph", "shift", "morph"], precoder="digital", hardware=hardware, conserve_energy=True)
    errors = sfim.Impairments(phase_deg=3, offset=0.01, channel_nmse=0.01)
    design = solved(model, solver=solver, objective=sfim.ProportionalFair(min_rate=0.05), errors=errors)
    assert (design["rate_bps_hz"] > 0.05).all()
    assert design["offset_m"].any()


@pytest.mark.slow
def test_discrete_phases_are_optimized_not_rounded():
    discrete = sfim.Downlink(sfim.Stack(GEOMETRY, hardware=sfim.Hardware(phase_bits=1)))
    drops = PAPER_DROPS[:4]
    continuous = sfim.optimize(sfim.Downlink(sfim.Stack(GEOMETRY)), drops, solver=sfim.Adam(iterations=200))
    rounded = sfim.Design(dict(continuous) | {"phase_rad": (continuous["phase_rad"] / math.pi).round() * math.pi})
    optimized = sfim.optimize(discrete, drops, solver=sfim.Search(effort=0.3))
    oracle.check_design(optimized)
    assert sum_rates(optimized).mean() > 1.5 * oracle.rates(rounded).sum(1).mean()


@pytest.mark.slow
def test_each_objective_wins_on_its_own_measure():
    objectives = [sfim.SumRate(), sfim.WeightedSumRate([0, 1, 0.1]), sfim.ProportionalFair(), sfim.MaxMin()]
    rates = [solved(small_link(), solver=sfim.Search(iterations=250), objective=o)["rate_bps_hz"] for o in objectives]
    measures = [
        lambda r: r.sum(),
        lambda r: (r[:, 1] + 0.1 * r[:, 2]).sum(),
        lambda r: r.log().sum(),
        lambda r: r.amin(1).sum(),
    ]
    assert [max(range(4), key=lambda i: measure(rates[i])) for measure in measures] == [0, 1, 2, 3]
    assert (rates[3].amin(1) > 0.97 * rates[3].amax(1)).all()


@pytest.mark.parametrize("solver", [sfim.Adam(), sfim.Search()], ids=repr)
@pytest.mark.slow
def test_a_reachable_floor_is_met(solver):
    assert solved(small_link(), solver=sfim.Adam(iterations=200))["rate_bps_hz"].min() < 0.01
    assert solved(small_link(), solver=solver, objective=sfim.SumRate(min_rate=0.5))["rate_bps_hz"].min() >= 0.5


@pytest.mark.slow
def test_a_floor_costs_less_than_proportional_fairness_which_also_meets_it():
    model = sfim.Downlink(sfim.Stack(GEOMETRY))
    fair, floored = (solved(model, objective=o) for o in (sfim.ProportionalFair(), sfim.SumRate(min_rate=1)))
    assert min(fair["rate_bps_hz"].min(), floored["rate_bps_hz"].min()) >= 1
    assert sum_rates(floored).mean() > sum_rates(fair).mean()


def test_a_function_serves_as_the_objective():
    rates = solved(small_link(), solver=QUICK[2], objective=lambda rates: rates[:, 2])["rate_bps_hz"]
    assert (rates[:, 2] > 2).all()
    assert (rates[:, :2] < 0.01).all()
    with pytest.raises(sfim.SfimError, match="a value for each drop"):
        solved(small_link(), objective=lambda rates: rates.sum())


@pytest.mark.slow
def test_training_under_errors_pays_under_those_errors():
    errors = sfim.Impairments(offset=0.08)
    model = small_link(power_dbm=50)
    designs = [solved(model, 8, solver=sfim.Adam(), errors=trained) for trained in (None, errors)]
    naive, robust = (sfim.rates_under_errors(design, errors).sum(2).mean() for design in designs)
    assert robust > 1.01 * naive


@pytest.mark.slow
def test_a_shared_shape_beats_flat_layers_on_unseen_drops():
    model = small_link()
    solver = sfim.Search(iterations=150)
    design = solved(model, 12, solver=solver, shared=["offsets"], training_drops=drops_for(model, 200, seed=1))
    assert (design["offset_m"] == design["offset_m"][0]).all()
    assert sum_rates(design).mean() > 1.1 * sum_rates(solved(small_link("rsim"), 12, solver=solver)).mean()
    applied = sfim.apply_shared(design, drops_for(model, 3, seed=2), solver=solver)
    oracle.check_design(applied)
    torch.testing.assert_close(applied["offset_m"], design["offset_m"][:3], atol=1e-9, rtol=0)
    with pytest.raises(sfim.SfimError, match="unseen"):
        solved(model, shared=["offsets"], training_drops=drops_for(model, 50))
