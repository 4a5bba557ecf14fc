"""The coupled model's physics."""

import subprocess
import sys

import numpy as np
import oracle
import pytest
import torch
from helpers.models import BACKENDS, BROADSIDE, randomized, small_geometry

import sfim_torch as sfim
from sfim_torch.physics.dipoles import lattice_impedance


def link(architecture="sfim", *, backend="auto", kind=sfim.CoupledStack, loss=0.5, drops=1, **geometry):
    geometry = small_geometry(**{"layers": 2, "nx": 3, "nz": 2, "antennas": 3, "thickness": 3, **geometry})
    stack = kind(geometry, architecture, hardware=sfim.Hardware(insertion_loss_db=loss), backend=backend, drops=drops)
    return randomized(sfim.Downlink(stack, users=2, precoder="digital", power_dbm=40).double())


def users_of(model, count=1, seed=0):
    return sfim.sample_drops(count, model.stack.geometry, users=model.users, fading=BROADSIDE, seed=seed)


def random_design(seed):
    random = np.random.default_rng(seed)
    layers = int(random.integers(1, 4))
    pitch = random.choice([0.4, 0.5, 0.6])
    model = link(
        random.choice(["morph", "morph", "shift", "rigid"], layers).tolist(),
        loss=random.uniform(0, 2, layers).tolist() if seed % 3 else 0.0,
        layers=layers,
        gaps=random.uniform(1.05, 2.5, layers).tolist(),
        nx=int(random.integers(1, 6)),
        nz=int(random.integers(2, 5)),
        atom_spacing=(pitch, random.uniform(0.3, 0.8)),
        atom_area=pitch**2,
    )
    return sfim.capture(randomized(model, seed), sfim.sample_drops(1, model.stack.geometry, users=2, seed=seed))


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_reference_design_is_rated(backend):
    design = sfim.load_design(oracle.DATA / "coupled_design.npz")
    rates = sfim.evaluate(design, backend=backend).rates
    np.testing.assert_allclose(rates, design["rate_bps_hz"], rtol=0, atol=1e-9)
    np.testing.assert_allclose(oracle.rates(design), design["rate_bps_hz"], rtol=0, atol=1e-9)
    single = design.model(backend=backend).float()(design.drops)
    torch.testing.assert_close(single, rates.float(), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("area", "reactance"), oracle.LATTICE_REACTANCE.items())
def test_the_lattice_sum(area, reactance):
    assert lattice_impedance(area) == pytest.approx(3 / (4 * np.pi * area) + 1j * reactance, abs=1e-10)


@pytest.mark.parametrize("seed", range(6))
def test_the_power_balances_and_what_is_radiated_is_the_far_field(seed):
    design = random_design(seed)
    oracle.check_design(design)
    evaluation = sfim.evaluate(design)
    f = oracle.fields_of(design)
    forward, backward, absorbed, _ = budget = evaluation.power_budget[0].numpy()
    assert budget.sum() == pytest.approx(1, abs=1e-10)
    assert budget.min() >= 0
    assert (absorbed > 0) == bool(seed % 3)
    assert forward == evaluation.output_power_ratio
    assert evaluation.stream_gain <= 1

    model = design.model()
    (points, _, loss) = oracle.dipole_currents(f, 0)
    currents = model.stack.currents(model.transmitter())[0].detach().flatten(1).T.numpy()
    currents = currents / np.sqrt(f["power_w"].sum() / f["max_power_w"])
    assert absorbed == pytest.approx(loss @ (np.abs(currents) ** 2).sum(1), abs=1e-10)
    taken = np.trace(currents.conj().T @ oracle.dipole_impedances(points) @ currents).real
    assert forward + backward == pytest.approx(taken, abs=1e-10)
    nodes, weights = np.polynomial.legendre.leggauss(50)
    cosine, turn = np.meshgrid((nodes + 1) / 2, np.arange(64) * np.pi / 32)
    ahead = np.stack([np.sqrt(1 - cosine**2) * np.cos(turn), cosine, np.sqrt(1 - cosine**2) * np.sin(turn)], -1)
    for sign, share in ((1, forward), (-1, backward)):
        gain = (np.abs(oracle.far_field(points, currents, sign * ahead.reshape(-1, 3))) ** 2).sum((1, 2))
        assert gain.reshape(64, 50).mean(0) @ weights / 4 == pytest.approx(share, abs=1e-10)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("architecture", ["sfim", "hsim", "dsim", "rsim", ["morph", "rigid"]], ids=str)
def test_gradcheck(architecture, backend):
    model = link(architecture, backend=backend, drops=2)
    drops = users_of(model, 2)
    variables = model.variables()
    variables.phases[:, 0, 0] = 0  # a transparent atom, whose load is infinite
    variables = [value.requires_grad_() for value in variables._replace(power=0.9 * variables.power)]
    assert torch.autograd.gradcheck(lambda *v: model(drops, variables=sfim.Variables(*v)), variables, fast_mode=True)


@pytest.mark.parametrize("backend", BACKENDS[:2])
@pytest.mark.parametrize("rows", [1, 3])
def test_gradients_under_errors_and_torch_func_are_those_of_plain_autograd(backend, rows):
    found = []
    for model in (link(backend=name, drops=rows, nx=7, nz=3) for name in (backend, "reference")):
        errors = sfim.Impairments(phase_deg=9, offset=0.03, channel_nmse=0.1)
        drops = users_of(model, 3)
        error = model.draw_errors(errors, np.random.default_rng(0), 1)

        def total(variables, model=model, drops=drops, error=error):
            return model(drops, error, variables=variables).sum()

        pair = sfim.Variables(*(torch.stack([value, value / 2]) for value in model.variables()))
        found.append(torch.func.vmap(torch.func.grad(total))(pair))
    torch.testing.assert_close(*found, rtol=1e-9, atol=1e-10)


def test_a_lone_antenna_behind_transparent_atoms_has_gain_3_ahead_and_none_behind():
    stack = sfim.CoupledStack(small_geometry(antennas=1)).double()
    azimuth = torch.tensor([[[-np.pi / 2], [np.pi / 2], [0]]], dtype=torch.float64)
    probes = sfim.Drops(torch.ones_like(azimuth), azimuth, torch.full_like(azimuth, np.pi / 2))
    np.testing.assert_allclose(stack(probes).detach().abs().square().flatten(), [3, 0, 0.75], atol=1e-12)


@pytest.mark.parametrize(("phase", "loss"), [(1.0, 0.0), (-2.2, 0.0), (np.pi, 2.0)])
def test_a_large_flat_layer_transmits_its_phase(phase, loss):
    """A beam that fits the layer sees an infinite one."""
    geometry = sfim.Geometry.regular(layers=1, nx=17, nz=17, antenna_grid=(13, 13), thickness=3)
    stack = sfim.CoupledStack(geometry, "rsim", hardware=sfim.Hardware(insertion_loss_db=loss))
    beam = torch.exp(-(geometry.antenna_xz - geometry.antenna_xz.mean(0)).square().sum(1) / 3)[None, None]
    ahead = sfim.Drops(torch.ones(1, 1, 1), torch.full((1, 1, 1), -np.pi / 2), torch.full((1, 1, 1), np.pi / 2))
    with torch.no_grad():
        clear = stack(ahead, beam.cfloat())
        stack.layers[0].phase.fill_(phase)
        assert (stack(ahead, beam.cfloat()) / clear).item() == pytest.approx(
            10 ** (-loss / 20) * np.exp(1j * phase), abs=0.05
        )


def test_own_loads_take_part_even_where_the_system_needs_pivoting():
    class Active(sfim.CoupledStack):
        def loads(self, phases):
            return torch.complex(torch.full_like(phases, -1.0), 0 * phases)

    fused, reference = (link(kind=Active, backend=name, thickness=60, nx=2, nz=1) for name in ("fused", "reference"))
    drops = users_of(fused)
    torch.testing.assert_close(fused.float()(drops), reference(drops).float(), rtol=1e-4, atol=0)
    with pytest.warns(sfim.SfimWarning, match="a file cannot hold"):
        assert sfim.capture(reference, drops)["custom_model"] == 1


@pytest.mark.slow
def test_the_reference_backend_survives_a_set_number_of_threads():
    code = "import torch, sfim_torch as s; torch.set_num_threads(2); g = s.Geometry.regular(layers=2); "
    code += "s.Downlink(s.CoupledStack(g, drops=4, backend='reference'))(s.sample_drops(4, g)).sum().backward()"
    assert not subprocess.check_output([sys.executable, "-c", code], timeout=120, env={})


def test_it_stays_on_the_models_device():
    model = link(drops=2).float().to("meta")
    model(users_of(model, 2)).sum().backward()
    assert all(parameter.grad.is_meta for parameter in model.parameters())


def test_what_the_layers_would_never_do_is_refused():
    model = link()
    with pytest.raises(sfim.SfimError, match="use currents"):
        model.stack.waves(model.transmitter())
    model.stack.layers[1].register_forward_hook(lambda *_: None)
    with pytest.raises(sfim.SfimError, match=r"stack.layers\[1\] has a hook"):
        model(users_of(model))


def test_the_pattern_is_the_far_field_of_the_currents():
    design = random_design(1)
    f = oracle.fields_of(design)
    axis = sfim.plot_pattern(design).axes[0]
    level = np.asarray(axis.images[0].get_array())
    stream = int(axis.get_title().split()[1].rstrip(":")) - 1
    row, column = np.unravel_index(level.argmax(), level.shape)
    x, z = np.array([column, row]) / 80 - 1
    x, y, z = -np.array([x, np.sqrt(max(0, 1 - x * x - z * z)), z]) / max(1, np.hypot(x, z))  # as drops store it
    probe = {"gain": np.ones((1, 1, 1)), "azimuth": np.arctan2([y], x), "zenith": np.arccos([z])}
    gain = abs(oracle.coupled_received(f | probe, 0)[0, stream]) ** 2 / f["power_w"].sum()
    assert level.max() == pytest.approx(10 * np.log10(gain), abs=1e-6)
