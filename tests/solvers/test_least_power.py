"""The least power for a floor on the rates, against closed forms and a general-purpose optimizer."""

import math

import pytest
import torch
from helpers.models import BROADSIDE, drops_for, randomized, small_geometry, small_link
from oracle import DATA

import sfim_torch as sfim

FIM = sfim.MinPower(min_rate=2.05737)


def has_exact_power(model):
    drops = sfim.sample_drops(1, model.stack.geometry, users=model.users, user_geometry=model.user_geometry)
    return "power" not in sfim.Problem(model, drops, sfim.MinPower(min_rate=1), model.variables()).blocks


def dbm(design):
    return 10 * design["power_w"].sum(1).log10() + 30


def array(architecture="sfim", grid=(2, 2), **options):
    stack = sfim.Stack(sfim.Geometry.regular(layers=0, antenna_grid=grid), architecture)
    return sfim.Downlink(stack, **{"users": 4, "precoder": "digital", "power_dbm": 60, "noise_dbm": -94, **options})


def array_drops(count=16):
    return sfim.load_drops(DATA / "flexible_array_drops.npz", array().stack.geometry, quiet=True)[:count]


def test_four_users_on_two_paths_share_an_sinr_of_one():
    """Σ SINR/(1 + SINR) is at most the channel's rank."""
    model = array("rsim", power_dbm=75)
    drops = sfim.sample_drops(3, model.stack.geometry, fading=sfim.SharedPaths(paths=2))
    with pytest.warns(sfim.SfimWarning, match="3 of 3 drops miss the floor .* at the cap"):
        design = sfim.optimize(model, drops, objective=FIM)
    assert design["rate_bps_hz"].numpy() == pytest.approx(1, abs=1e-3)
    assert not design["stop_reason"].any()
    assert sfim.optimize(model, drops, objective=sfim.MinPower(min_rate=0.9))["rate_bps_hz"].min() >= 0.9


def test_a_user_whom_no_path_reaches_misses_the_floor_and_leaves_other_drops_alone():
    drops = array_drops(2)
    solver = sfim.Adam(iterations=5)
    alone = sfim.optimize(array(), drops[:1], objective=FIM, solver=solver)
    drops.gain[1, 2] = 0
    with pytest.warns(sfim.SfimWarning, match=r"1 of 2 drops miss the floor .* \(1\)"):
        design = sfim.optimize(array(), drops, objective=FIM, solver=solver)
    assert torch.equal(design["precoder"][:1], alone["precoder"])
    assert design["precoder"].isfinite().all()


def test_a_rigid_array_needs_what_its_authors_beamformer_needs():
    design = sfim.optimize(array("rsim"), array_drops(), objective=FIM)
    assert dbm(design).mean().item() == pytest.approx(21.952, abs=1e-3)
    margin = design["rate_bps_hz"] - FIM.min_rate
    assert margin.min() >= 0
    assert margin.max() < 1e-6
    assert design["stop_reason"].eq(1).all()


@pytest.mark.slow
def test_a_flexible_array_finds_the_best_of_many_shapes():
    design = sfim.optimize(array(), array_drops(), objective=FIM)
    assert dbm(design).mean() < 12.7
    assert design["rate_bps_hz"].min() >= FIM.min_rate


@pytest.mark.slow
@pytest.mark.parametrize("power_dbm", [10, 45])
def test_morphing_an_array_raises_every_drops_sum_rate(power_dbm):
    solver = sfim.Search(iterations=250)
    rigid = sfim.optimize(array("rsim", power_dbm=power_dbm), array_drops(6), solver=solver)
    flexible = sfim.optimize(array("sfim", power_dbm=power_dbm), array_drops(6), solver=solver)
    assert (flexible["rate_bps_hz"].sum(1) > rigid["rate_bps_hz"].sum(1) + 0.05).all()


@pytest.mark.slow
def test_the_default_stack_with_the_built_in_objective_and_a_users_own():
    geometry = sfim.Geometry.regular()
    drops = sfim.load_drops(DATA / "broadside_drops.npz", geometry, quiet=True)
    own = sfim.CustomObjective(lambda rates, power_w: -1000 * power_w.sum(-1), min_rate=1)
    designs = [
        sfim.optimize(sfim.Downlink(sfim.Stack(geometry)), drops, objective=each)
        for each in (sfim.MinPower(min_rate=1), own)
    ]
    built_in, users = (dbm(design).mean() for design in designs)
    assert built_in <= 18.6
    assert abs(users - built_in) < 0.5
    assert all(design["rate_bps_hz"].min() >= 1 for design in designs)


def test_power_control_on_a_hooked_model_gives_the_exact_powers():
    model = small_link(power_dbm=60)
    objective = sfim.MinPower(min_rate=0.3)
    drops = sfim.sample_drops(3, model.stack.geometry, fading=BROADSIDE)
    exact = sfim.optimize(model, drops, objective=objective, solver=sfim.Adam(iterations=40))
    model.stack.layers[0].register_forward_hook(lambda *_: None)

    def too_loud(problem, start):
        assert "power" in problem.blocks
        return start._replace(power=2 * start.power)

    general = sfim.optimize(model, drops, objective=objective, solver=too_loud, warm_start=exact)
    torch.testing.assert_close(general["power_w"], exact["power_w"], rtol=1e-5, atol=0)


def test_the_exact_solution_is_used_only_where_it_is_known_to_hold():
    targets = {"azimuth_deg": [80], "zenith_deg": [90]}
    assert has_exact_power(array(sensing=sfim.Sensing(**targets)))
    assert has_exact_power(sfim.Downlink(sfim.CoupledStack(small_geometry())))
    for model in (
        array(sensing=sfim.Sensing(**targets, min_gain_db=-30)),
        array(subcarriers=2, bandwidth_mhz=100),
        small_link(conserve_energy=True),
        sfim.Uplink(sfim.Stack(small_geometry())),
        type("Own", (sfim.Downlink,), {})(sfim.Stack(small_geometry())),
    ):
        assert not has_exact_power(model)


def test_a_solver_sees_the_least_power_of_its_phases_and_offsets():
    model = randomized(small_link(precoder="digital", power_dbm=90).double())
    drops = drops_for(model, 1)
    start = model.variables()
    problem = sfim.Problem(model, drops, sfim.MinPower(min_rate=1), start)
    assert problem.blocks == ("offsets", "phases")
    filled = problem.with_least_power(start)
    assert model(drops, variables=filled).detach().numpy() == pytest.approx(1, abs=1e-6)
    assert problem.value(start).item() == pytest.approx(-90 - 10 * math.log10(filled.power.abs().square().sum()))
    assert torch.autograd.gradcheck(
        lambda phases: problem.value(start._replace(phases=phases)), start.phases.requires_grad_(), fast_mode=True
    )


def test_silence_is_never_the_best_value():
    model = sfim.Uplink(sfim.Stack(small_geometry(antennas=1)), power_dbm=60).double()
    drops = drops_for(model, 1)
    start = model.variables()
    problem = sfim.Problem(model, drops, sfim.MinPower(min_rate=0.1), start)
    least = problem.with_least_power(start)
    for factor in (1e-4, 0.9, 1.1):
        assert problem.value(least._replace(power=factor * least.power)) < problem.value(least)


def one_user(**options):
    """Two antennas that reach it with the same gain of 1e-6, so the least power has a closed form."""
    model = array("rsim", (2, 1), users=1, **options)
    broadside = torch.full((1, 1, 1), math.pi / 2)
    return model, sfim.Drops(torch.full((1, 1, 1), 1e-6 + 0j), -broadside, broadside, delay_s=0 * broadside)


@pytest.mark.parametrize("options", [{}, {"subcarriers": 3, "bandwidth_mhz": 100}])
def test_one_user_needs_the_power_of_maximum_ratio_transmission(options):
    design = sfim.optimize(*one_user(**options), objective=sfim.MinPower(min_rate=2), solver=sfim.Search(effort=0.05))
    assert dbm(design).item() == pytest.approx(-94 + 120 + 10 * math.log10(3 / 2), abs=0.01)


def test_a_gain_floor_that_needs_more_power_than_the_rates_decides_it():
    sensing = sfim.Sensing(azimuth_deg=[90], zenith_deg=[90], min_gain_db=-20)
    model, drops = one_user(sensing=sensing)
    design = sfim.optimize(model, drops, objective=sfim.MinPower(min_rate=2), solver=sfim.Search(effort=0.05))
    assert dbm(design).item() == pytest.approx(60 - 20 - 10 * math.log10(2), abs=0.01)
    assert design["target_gain_db"].item() >= -20


@pytest.mark.slow
def test_the_general_method_meets_a_floor_that_only_just_fits_under_the_cap():
    model = array("rsim", power_dbm=29.5)
    drops = sfim.sample_drops(1, model.stack.geometry, fading=sfim.SharedPaths())
    own = sfim.CustomObjective(lambda rates, power_w: -power_w.sum(-1), min_rate=FIM.min_rate)
    exact, general = (sfim.optimize(model, drops, objective=each) for each in (FIM, own))
    assert general["rate_bps_hz"].min() >= FIM.min_rate
    assert 29 < dbm(exact) < dbm(general) < dbm(exact) + 0.1


@pytest.mark.parametrize("solver", [sfim.Adam(iterations=2), sfim.Paper(iterations=2)], ids=["adam", "paper"])
def test_a_warm_start_keeps_its_floors_under_another_objective(solver):
    start = sfim.optimize(array(), array_drops(), objective=FIM, solver=sfim.Adam(iterations=10))
    own = sfim.CustomObjective(lambda rates, power_w: -power_w.sum(-1), min_rate=FIM.min_rate)
    design = sfim.optimize(array(), array_drops(), objective=own, solver=solver, warm_start=start)
    assert design["rate_bps_hz"].min() >= FIM.min_rate
    assert (dbm(design) < dbm(start) + 0.1).all()


@pytest.mark.slow
def test_users_are_spread_over_equal_tones_and_morphing_still_saves():
    band = {"subcarriers": 2, "bandwidth_mhz": 0.001}
    solver = sfim.Search(effort=0.2)
    drops = sfim.sample_drops(4, array().stack.geometry, fading=sfim.SharedPaths())
    rigid, flexible = (
        dbm(sfim.optimize(array(a, **band), drops, objective=FIM, solver=solver)) for a in ("rsim", "sfim")
    )
    assert (flexible < rigid).all()
    assert rigid[0] < 12  # on one tone, drop 0 needs 29 dBm


@pytest.mark.parametrize("band", [{}, {"subcarriers": 2, "bandwidth_mhz": 100}], ids=["exact", "general"])
def test_a_drop_with_a_user_out_of_reach_counts_at_the_cap(band):
    drops = array_drops(2)
    drops.gain[0, 1] = 0
    with pytest.warns(sfim.SfimWarning, match="1 of 2 drops miss the floor .* at the cap"):
        design = sfim.optimize(
            array("rsim", power_dbm=80, **band), drops, objective=FIM, solver=sfim.Adam(iterations=200)
        )
    assert dbm(design)[0] == pytest.approx(80)
