"""The least power for a floor on the rates, against closed forms and a general-purpose optimizer."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import BROADSIDE, drops_for, randomized, small_geometry, small_link
from scipy.optimize import minimize

import sfim_torch as sfim
from sfim_torch.physics.power_control import least_power

DATA = Path(__file__).parent / "data"
FIM = sfim.MinPower(min_rate=2.05737)


def has_exact_power(model):
    drops = sfim.sample_drops(1, model.stack.geometry, users=model.users, user_geometry=model.user_geometry)
    return "power" not in sfim.Problem(model, drops, sfim.MinPower(min_rate=1), model.variables()).blocks


def channel(seed, users, antennas, drops=1, scale=30.0):
    parts = np.random.default_rng(seed).normal(0, scale, (2, drops, users, antennas))
    return torch.from_numpy(parts[0] + 1j * parts[1])


def sinrs(h, w):
    """For NumPy's `h` [K, M] and a beam in each row of `w`."""
    power = abs(h @ w.T) ** 2
    return power.diagonal() / (power.sum(1) - power.diagonal() + 1)


def solved(h, sinr, digital):
    beams, amplitudes, _ = least_power(h, sinr, digital=digital)
    return (beams * amplitudes[..., None]).detach().numpy()


def dbm(design):
    return 10 * design["power_w"].sum(1).log10() + 30


def array(architecture="sfim", grid=(2, 2), **options):
    stack = sfim.Stack(sfim.Geometry.regular(layers=0, antenna_grid=grid), architecture)
    return sfim.Downlink(stack, **{"users": 4, "precoder": "digital", "power_dbm": 60, "noise_dbm": -94, **options})


def array_drops(count=16):
    return sfim.load_drops(DATA / "flexible_array_drops.npz", array().stack.geometry, quiet=True)[:count]


@pytest.mark.parametrize("seed", range(6))
def test_the_beams_are_those_of_a_general_optimizer(seed):
    users, antennas, sinr = 2 + seed % 2, 3 + seed % 3, 0.3 * 2**seed
    h = channel(seed, users, antennas)
    ours, h = solved(h, sinr, True)[0], h[0].numpy()

    def beams(x):
        return x.view(complex).reshape(users, antennas) / 30

    floors = {"type": "ineq", "fun": lambda x: np.log(sinrs(h, beams(x.copy())) / sinr)}
    start = (90 * sinr**0.5 * np.linalg.pinv(h).T).copy().view(float).ravel()
    best = minimize(lambda x: x @ x, start, constraints=floors, method="SLSQP", options={"ftol": 1e-12, "maxiter": 500})
    assert sinrs(h, ours) == pytest.approx(sinr, rel=1e-9)
    assert (abs(ours) ** 2).sum() == pytest.approx(best.fun / 900, rel=1e-5)


def test_direct_powers_solve_the_linear_system_exactly_where_it_has_a_positive_solution():
    h, sinr, feasible = channel(0, 3, 3, drops=200, scale=2.0), 0.3, 0
    for own, w in zip(h.numpy(), solved(h, sinr, False), strict=True):
        g = abs(own) ** 2
        powers = np.linalg.solve(np.where(np.eye(3), g / sinr, -g), np.ones(3))
        if powers.min() > 0 and powers.sum() <= 1:
            feasible += 1
            assert abs(w.diagonal()) ** 2 == pytest.approx(powers, rel=1e-9)
        else:  # the highest common SINR is one over a Perron root
            highest = 1 / abs(np.linalg.eigvals((g * (1 - np.eye(3)) + 1) / g.diagonal()[:, None])).max()
            assert (abs(w) ** 2).sum() == pytest.approx(1) and sinrs(own, w) == pytest.approx(highest, rel=1e-3)
    assert 40 < feasible < 160


@pytest.mark.parametrize(("digital", "antennas"), [(True, 5), (False, 3)])
def test_the_least_power_has_its_true_gradient(digital, antennas):
    h = (channel(1, 3, antennas, drops=2, scale=3.0) + 30 * torch.eye(3, antennas)).requires_grad_()
    assert torch.autograd.gradcheck(lambda h: least_power(h, 2.0, digital=digital).amplitudes.square().sum(1) * 1e3, h)


def test_four_users_on_two_paths_share_an_sinr_of_one():
    """Σ SINR/(1 + SINR) is at most the channel's rank."""
    model = array("rsim", power_dbm=75)
    drops = sfim.sample_drops(3, model.stack.geometry, fading=sfim.SharedPaths(paths=2))
    with pytest.warns(sfim.SfimWarning, match="3 of 3 drops miss the floor .* at the cap"):
        design = sfim.optimize(model, drops, objective=FIM)
    assert design["rate_bps_hz"].numpy() == pytest.approx(1, abs=1e-3) and not design["stop_reason"].any()
    assert sfim.optimize(model, drops, objective=sfim.MinPower(min_rate=0.9))["rate_bps_hz"].min() >= 0.9


def test_a_user_whom_no_path_reaches_misses_the_floor_and_leaves_other_drops_alone():
    drops, solver = array_drops(2), sfim.Adam(iterations=5)
    alone = sfim.optimize(array(), drops[:1], objective=FIM, solver=solver)
    drops.gain[1, 2] = 0
    with pytest.warns(sfim.SfimWarning, match=r"1 of 2 drops miss the floor .* \(1\)"):
        design = sfim.optimize(array(), drops, objective=FIM, solver=solver)
    assert torch.equal(design["precoder"][:1], alone["precoder"]) and design["precoder"].isfinite().all()


def test_a_rigid_array_needs_what_its_authors_beamformer_needs():
    design = sfim.optimize(array("rsim"), array_drops(), objective=FIM)
    assert dbm(design).mean().item() == pytest.approx(21.952, abs=1e-3)
    margin = design["rate_bps_hz"] - FIM.min_rate
    assert margin.min() >= 0 and margin.max() < 1e-6 and design["stop_reason"].eq(1).all()


@pytest.mark.slow
def test_a_flexible_array_finds_the_best_of_many_shapes():
    design = sfim.optimize(array(), array_drops(), objective=FIM)
    assert dbm(design).mean() < 12.7 and design["rate_bps_hz"].min() >= FIM.min_rate


@pytest.mark.slow
@pytest.mark.parametrize("power_dbm", [10, 45])
def test_morphing_an_array_raises_every_drops_sum_rate(power_dbm):
    rigid, flexible = (sfim.optimize(array(a, power_dbm=power_dbm), array_drops(6)) for a in ("rsim", "sfim"))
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
    assert built_in <= 18.6 and abs(users - built_in) < 0.5
    assert all(design["rate_bps_hz"].min() >= 1 for design in designs)


def test_power_control_on_a_hooked_model_gives_the_exact_powers():
    model, objective = small_link(power_dbm=60), sfim.MinPower(min_rate=0.3)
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
    drops, start = drops_for(model, 1), model.variables()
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
    drops, start = drops_for(model, 1), model.variables()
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


@pytest.mark.parametrize("model", [array, lambda: array(subcarriers=2, bandwidth_mhz=100)])
@pytest.mark.filterwarnings("ignore::sfim_torch.SfimWarning")
def test_a_drop_does_not_depend_on_its_batch(model):
    options = {"objective": FIM, "solver": sfim.Search(iterations=14)}
    together, alone = (sfim.optimize(model(), array_drops(count), **options).variables() for count in (3, 1))
    assert all(torch.equal(whole[:1], part) for whole, part in zip(together, alone, strict=True))


def test_shared_paths_follow_their_law():
    geometry, law = array().stack.geometry, sfim.SharedPaths(radius_m=0)
    drops = sfim.sample_drops(2000, geometry, users=3, fading=law)
    assert (drops.azimuth == drops.azimuth[:, :1]).all() and (drops.zenith == drops.zenith[:, :1]).all()
    for true_angle in (drops.azimuth.rad2deg() + 180, 180 - drops.zenith.rad2deg()):
        assert 30 <= true_angle.min() < 31 and 149 < true_angle.max() <= 150
    assert drops.gain.abs().square().mean().item() == pytest.approx(10**-6.138 * 425**-1.1 / 4, rel=0.03)
    assert (drops.gain[:, 0] * drops.gain[:, 1].conj()).mean().abs() < 0.05 * drops.gain.abs().square().mean()
    spread = sfim.sample_drops(2000, geometry, users=3, fading=sfim.SharedPaths())
    distance_m = 425**0.5 * (drops.gain / spread.gain).abs() ** (1 / 1.1)
    assert 125**0.5 <= distance_m.min() < 11.6 and 30 < distance_m.max() <= 925**0.5
    fewer = sfim.sample_drops(2, geometry, users=2, fading=law)
    assert torch.equal(fewer.gain, drops.gain[:2, :2])


@pytest.mark.parametrize(
    "options", [{"paths": 0}, {"radius_m": -1}, {"height_m": 0, "ahead_m": 5}, {"zenith_deg": [9]}]
)
def test_an_impossible_law_is_refused(options):
    with pytest.raises(sfim.SfimError, match="fading"):
        sfim.SharedPaths(**options)


@pytest.mark.slow
def test_the_general_method_meets_a_floor_that_only_just_fits_under_the_cap():
    model = array("rsim", power_dbm=29.5)
    drops = sfim.sample_drops(1, model.stack.geometry, fading=sfim.SharedPaths())
    own = sfim.CustomObjective(lambda rates, power_w: -power_w.sum(-1), min_rate=FIM.min_rate)
    exact, general = (sfim.optimize(model, drops, objective=each) for each in (FIM, own))
    assert general["rate_bps_hz"].min() >= FIM.min_rate and 29 < dbm(exact) < dbm(general) < dbm(exact) + 0.1


@pytest.mark.parametrize("solver", [sfim.Adam(iterations=2), sfim.Paper(iterations=2)], ids=["adam", "paper"])
def test_a_warm_start_keeps_its_floors_under_another_objective(solver):
    start = sfim.optimize(array(), array_drops(), objective=FIM, solver=sfim.Adam(iterations=10))
    own = sfim.CustomObjective(lambda rates, power_w: -power_w.sum(-1), min_rate=FIM.min_rate)
    design = sfim.optimize(array(), array_drops(), objective=own, solver=solver, warm_start=start)
    assert design["rate_bps_hz"].min() >= FIM.min_rate and (dbm(design) < dbm(start) + 0.1).all()


@pytest.mark.slow
def test_users_are_spread_over_equal_tones_and_morphing_still_saves():
    band, solver = {"subcarriers": 2, "bandwidth_mhz": 0.001}, sfim.Search(effort=0.2)
    drops = sfim.sample_drops(4, array().stack.geometry, fading=sfim.SharedPaths())
    rigid, flexible = (
        dbm(sfim.optimize(array(a, **band), drops, objective=FIM, solver=solver)) for a in ("rsim", "sfim")
    )
    assert (flexible < rigid).all() and rigid[0] < 12  # on one tone, drop 0 needs 29 dBm
