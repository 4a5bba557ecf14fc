"""The wire model's physics."""

import numpy as np
import oracle
import oracle_ends
import oracle_wires
import pytest
import torch
from helpers.models import BACKENDS, BROADSIDE, randomized, small_geometry

import sfim_torch as sfim
from sfim_torch.physics.wires import impedances, input_impedance

LOSSY = sfim.Hardware(insertion_loss_db=0.5)


def link(architecture="sfim", *, backend="auto", drops=1, wire=None, band=None, **geometry):
    geometry = small_geometry(**{"layers": 2, "nx": 3, "nz": 2, "antennas": 3, "thickness": 3, **geometry})
    stack = sfim.WireStack(geometry, architecture, hardware=LOSSY, backend=backend, drops=drops, **(wire or {}))
    return randomized(sfim.Downlink(stack, users=2, precoder="digital", power_dbm=40, **(band or {})).double())


def users_of(model, count=1):
    return sfim.sample_drops(count, model.stack.geometry, users=model.users, fading=BROADSIDE)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_reference_design_is_rated(backend):
    design = sfim.load_design(oracle.DATA / "wire_design.npz")
    rates = sfim.evaluate(design, backend=backend).rates
    np.testing.assert_allclose(rates, design["rate_bps_hz"], rtol=0, atol=1e-9)
    single = design.model(backend=backend).float()(design.drops)
    torch.testing.assert_close(single, rates.float(), rtol=1e-4, atol=1e-4)


def test_the_impedances_are_the_textbook_ones():
    square = torch.tensor([1e-20, 0.25], dtype=torch.float64)
    own, side_by_side = impedances(0 * square, square, 0.25, 1)[:, 0].tolist()
    assert own == pytest.approx(73.08 - 42.51j, abs=0.01)
    assert side_by_side == pytest.approx(-12.52 + 29.91j, abs=0.01)
    assert input_impedance(0.47, 0.0005) == pytest.approx(65.61 + 22.54j, abs=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_the_power_balances_and_what_is_radiated_is_the_far_field(seed):
    random = np.random.default_rng(seed)
    wire = {"wire_length": random.uniform(0.4, 0.55), "wire_radius": random.uniform(1e-4, 1e-3)}
    motions = [["morph", "shift"], ["rigid", "rigid"], ["rigid", "morph"], ["morph", "morph"]][seed]
    model = link(motions, wire=wire, nx=[2, 3], nz=[1 + seed, 2], atom_spacing=(0.6, random.uniform(0.3, 0.8)))
    design = sfim.capture(randomized(model, seed), users_of(model))
    oracle_ends.check_design(design)
    f = oracle.fields_of(design)
    forward, backward, absorbed, _ = budget = sfim.evaluate(design).power_budget[0].numpy()
    assert budget.sum() == pytest.approx(1, abs=1e-4)  # the radius enters the impedances, but not the far field
    sent = f["precoder"][0] / np.linalg.norm(f["precoder"][0])
    points, length, currents, loads = oracle_wires.solved(f, oracle_ends.end_of(f, 0), sent)
    assert absorbed == pytest.approx(loads.real[3:] @ (np.abs(currents[1::3][3:]) ** 2).sum(1))
    nodes, weights = np.polynomial.legendre.leggauss(50)
    cosine, turn = np.meshgrid((nodes + 1) / 2, np.arange(64) * np.pi / 32)
    ahead = np.stack([np.sqrt(1 - cosine**2) * np.cos(turn), cosine, np.sqrt(1 - cosine**2) * np.sin(turn)], -1)
    for sign, share in ((-1, forward), (1, backward)):
        gain = (np.abs(oracle_wires.far_field(points, length, currents, sign * ahead.reshape(-1, 3))) ** 2).sum(1)
        assert gain.reshape(64, 50).mean(0) @ weights / 4 == pytest.approx(share, abs=1e-8)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("architecture", ["sfim", "rsim", ["shift", "rigid"]], ids=str)
def test_gradcheck(architecture, backend):
    model = link(architecture, backend=backend, drops=2)
    drops = users_of(model, 2)
    variables = model.variables()
    variables.phases[:, 0, 0] = 0  # an open wire, whose load is infinite
    variables = [value.requires_grad_() for value in variables._replace(power=0.9 * variables.power)]
    assert torch.autograd.gradcheck(lambda *v: model(drops, variables=sfim.Variables(*v)), variables, fast_mode=True)


@pytest.mark.parametrize("backend", BACKENDS[:2])
@pytest.mark.parametrize(("architecture", "antennas"), [("sfim", 2), ("hsim", 3), ("rsim", 3)])
def test_the_table_and_the_elimination_give_what_the_closed_form_does(backend, architecture, antennas):
    """Under errors of the offsets, and on subcarriers, where the wires are longer or shorter in wavelengths."""
    found = []
    for name in (backend, "reference"):
        band = {"subcarriers": 2, "bandwidth_mhz": 2000}
        model = link(architecture, backend=name, drops=2, band=band, nx=4, nz=3, antennas=antennas)
        error = model.draw_errors(sfim.Impairments(phase_deg=9, offset=0.03), np.random.default_rng(0), 1)
        rates = model(users_of(model, 2), error)
        found.append((rates, *torch.autograd.grad(rates.sum(), list(model.parameters()))))
    torch.testing.assert_close(*found, rtol=1e-8, atol=1e-9)


def test_wires_at_irregular_places_take_the_closed_form():
    xz = torch.tensor([[0.6 * (atom % 8) + 0.001 * atom**1.5 / 4, 0.5 * (atom // 8)] for atom in range(40)])
    geometry = sfim.Geometry(xz.double(), xz[:2].double() + 0.1, [1.5])
    model = randomized(sfim.Downlink(sfim.WireStack(geometry), power_dbm=40).double())
    with pytest.warns(sfim.SfimWarning, match="too many different places"):
        design = sfim.optimize(model, users_of(model), solver=sfim.Adam(iterations=1))
    oracle_ends.check_design(design)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"antenna_grid": (3, 1), "antenna_spacing": 0.47}, "the wires of the antennas would touch"),
        ({"atom_spacing": (0.45, 0.5)}, "the wires of layer 1 would touch"),
        ({"gaps": [1, 1.0005], "antennas": 1}, "layer 2 could touch those before it.*hardware.min_clearance"),
        ({"wire": {"wire_length": 4.7}}, "wire_length must be from 0.05 to 0.8"),
        ({"wire": {"wire_radius": 0.05}}, "is thin"),
    ],
)
def test_wires_that_touch_or_are_not_thin_are_refused(options, message):
    with pytest.raises(sfim.SfimError, match=message):
        link(**options)


def test_a_design_keeps_its_wires_and_moves_between_the_models(tmp_path):
    model = link(wire={"wire_length": 0.45, "wire_radius": 0.001})
    design = sfim.capture(model, users_of(model))
    design.save(tmp_path / "design.mat")
    stack = sfim.load_design(tmp_path / "design.mat").model().stack
    assert (stack.wire_length, stack.wire_radius) == pytest.approx((0.45, 0.001))
    assert design["format_version"] == 4
    with pytest.warns(sfim.SfimWarning, match="the loads are tuned to the new wires"):
        sfim.rerate(design, wire_length=0.44)
    plain = sfim.rerate(design, "diffraction")
    assert plain["format_version"] == 1
    assert "wire_length_m" not in plain
    back = sfim.rerate(plain, "wires", wire_length=0.45, wire_radius=0.001)
    torch.testing.assert_close(back["rate_bps_hz"], design["rate_bps_hz"])
    oracle_ends.check_design(sfim.rerate(plain, "wires"))


@pytest.mark.parametrize("architecture", ["sfim", "rsim"])
def test_the_gradient_by_the_wires_places_is_that_of_finite_differences(architecture):
    regular = small_geometry(layers=2, nx=2, nz=2, antennas=2, thickness=3)
    drops = sfim.sample_drops(1, regular, fading=BROADSIDE)

    def rates(atom_xz):
        stack = sfim.WireStack(sfim.Geometry(atom_xz, regular.antenna_xz, regular.gaps), architecture)
        return randomized(sfim.Downlink(stack, power_dbm=40).double())(drops)

    assert torch.autograd.gradcheck(rates, [regular.atom_xz.clone().requires_grad_()], atol=1e-4, fast_mode=True)
