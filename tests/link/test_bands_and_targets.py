"""The physics of subcarriers, spherical waves and targets."""

import dataclasses
from unittest import mock

import numpy as np
import oracle
import pytest
import torch
from helpers.models import BACKENDS, BROADSIDE, randomized, small_geometry

import sfim_torch as sfim
from sfim_torch.link import band

TARGETS = sfim.Sensing(azimuth_deg=[50, 115, 80], zenith_deg=[90, 75, 120])
NEAR = dataclasses.replace(
    BROADSIDE, distance_m=(0.03, 0.2), scatter_distance_m=(0.05, 3), path_loss_exponent=2, paths=3
)


def link(tones=1, mhz=300, *, kind=sfim.Stack, sensing=None, precoder="digital", architecture="sfim", **options):
    geometry = small_geometry(layers=2, nx=3, nz=2, antennas=3 if precoder == "digital" else 2, thickness=3)
    stack = kind(geometry, architecture, drops=2, **options)
    tones_in = {"subcarriers": tones, "bandwidth_mhz": mhz}
    power = -50 if options.get("near_field") else 40
    model = sfim.Downlink(stack, users=2, precoder=precoder, power_dbm=power, sensing=sensing, **tones_in)
    randomized(model.double()).transmitter.weights.data /= tones**0.5
    return model


def users_of(model, count=2):
    law = NEAR if model.stack.near_field else BROADSIDE
    return sfim.sample_drops(count, model.stack.geometry, users=model.users, fading=law)


def frequencies_computed(model, drops):
    """At how many frequencies one evaluation runs the stack. A hook could not count them: it stops the shortcut."""
    with mock.patch.object(band, "_on_each_tone", wraps=band._on_each_tone) as computed:
        model(drops)
    return sum(len(call.args[3].ratios) for call in computed.call_args_list) or 1


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["wideband", "near_field"])
def test_the_reference_designs_are_rated(name, backend):
    design = sfim.load_design(oracle.DATA / f"{name}_design.npz")
    evaluation = sfim.evaluate(design, backend=backend)
    for rates in (evaluation.rates, oracle.rates(design)):
        np.testing.assert_allclose(rates, design["rate_bps_hz"], rtol=0, atol=1e-9)
    for gains in (evaluation.target_gain_db, oracle.target_gain_db(design)) if name == "wideband" else ():
        np.testing.assert_allclose(gains, design["target_gain_db"], rtol=0, atol=1e-9)
    single = design.model(backend=backend).float()(design.drops)
    torch.testing.assert_close(single, evaluation.rates.float(), rtol=1e-3, atol=1e-4)


CASES = {
    "tone by tone": {"tones": 3, "mhz": 4000, "precoder": "power"},
    "interpolated": {"tones": 19, "mhz": 100},
    "interpolated, rigid": {"tones": 19, "mhz": 100, "architecture": "rsim", "precoder": "power"},
    "near": {"near_field": True},
    "near, interpolated": {"near_field": True, "tones": 19, "mhz": 100},
    "capped": {"tones": 3, "conserve_energy": True},
    "coupled": {"tones": 3, "mhz": 4000, "kind": sfim.CoupledStack},
}


@pytest.mark.parametrize(
    ("case", "backend"),
    # The reference takes every band tone by tone, so one wide band is enough for it.
    [(case, backend) for case in CASES for backend in BACKENDS if backend != "reference" or "," not in case],
)
def test_values_and_gradients(case, backend):
    model = link(**CASES[case], sensing=TARGETS, backend=backend)
    drops = users_of(model)
    interpolated = frequencies_computed(model, drops) < len(model.subcarrier_hz)
    assert interpolated == ("interpolated" in case and backend != "reference")
    design = sfim.capture(model, drops)
    oracle.check_design(design)
    assert "custom_model" not in design
    assert design["rate_bps_hz"].min() > 1e-4

    def results(*blocks):
        variables = sfim.Variables(*blocks)
        return model(drops, variables=variables), model.target_gain_db(drops, variables=variables)

    assert torch.autograd.gradcheck(results, [value.requires_grad_() for value in model.variables()], fast_mode=True)


@pytest.mark.parametrize("backend", BACKENDS[:2])
@pytest.mark.parametrize("explicit", [False, True])
def test_interpolation_under_errors_and_torch_func_is_tone_by_tone(backend, explicit):
    found = []
    for name in (backend, "reference"):
        model = link(21, 100, sensing=TARGETS, backend=name, architecture=["morph", "rigid" if explicit else "morph"])
        errors = sfim.Impairments(phase_deg=9, offset=0.03, channel_nmse=0.1)
        drops = users_of(model)
        drops = sfim.Drops(channel=drops.matrix(model.stack.geometry)) if explicit else drops
        error = model.draw_errors(errors, np.random.default_rng(0), 1)

        def total(variables, model=model, drops=drops, error=error):
            return (
                model(drops, error, variables=variables).sum()
                + model.target_gain_db(drops, error, variables=variables).sum()
            )

        pair = sfim.Variables(*(torch.stack([value, value / 2]) for value in model.variables()))
        found.append(torch.func.vmap(torch.func.grad_and_value(total))(pair))
    torch.testing.assert_close(*found, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_interpolation_keeps_its_error_on_random_stacks_and_bands(seed):
    random = np.random.default_rng(seed)
    layers = int(random.integers(1, 7))
    (nx, nz) = random.integers(1, 10, 2).tolist()
    geometry = small_geometry(layers=layers, nx=nx, nz=nz, gaps=random.uniform(1.05, 6, layers).tolist())
    tones = {"subcarriers": 48, "bandwidth_mhz": 10 ** random.uniform(1, 3.4)}
    single, exact = (randomized(sfim.Downlink(sfim.Stack(geometry, backend=name), **tones)) for name in BACKENDS[::2])
    drops = sfim.sample_drops(1, geometry, seed=seed, fading=BROADSIDE if seed % 2 else None)
    expected = exact.double().received(drops)
    assert frequencies_computed(single, drops) < 20
    assert (single.received(drops) - expected).abs().max() < 1e-4 * expected.abs().max()
    assert (single.double().received(drops) - expected).abs().max() < 1e-12 * expected.abs().max()


def test_a_users_layer_sees_every_tone():
    model = link(40, 100)
    ratios = []
    drops = users_of(model)
    before = model.received(drops)

    def dispersive(layer, _, wave):
        ratios.append(layer.frequency_ratio)
        return sfim.Wave(wave.field * (layer.frequency_ratio > 1), wave.offset)

    model.stack.layers[0].register_forward_hook(dispersive)
    after = model.received(drops)
    assert ratios == pytest.approx(1 + (np.arange(40) - 19.5) * 2.5e6 / 28e9)
    assert not after[:, :20].any()
    torch.testing.assert_close(after[:, 20:], before[:, 20:])


def test_one_tone_is_the_carrier_and_a_vanishing_band_nears_it():
    narrow = link()
    drops = users_of(narrow)
    variables = narrow.variables()
    assert variables.power.shape == (2, 2, 3)
    assert sfim.capture(narrow, drops)["format_version"] == 1
    listed = sfim.Downlink(narrow.stack, users=2, precoder="digital", power_dbm=40, subcarrier_hz=[28e9])
    for model in (listed, link(7, 1e-9)):
        torch.testing.assert_close(model(drops, variables=variables), narrow(drops))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("distance", "dtype"), [(0, torch.float64), (1e9, torch.float64), (1e9, torch.float32)])
def test_a_distant_spherical_wave_is_the_plane_wave(backend, distance, dtype):
    near, plane = (link(near_field=on, backend=backend).to(dtype) for on in (True, False))
    drops = users_of(plane)
    drops = dataclasses.replace(drops, distance_m=torch.full_like(drops.azimuth, distance))
    torch.testing.assert_close(1e5 * near.stack(drops), 1e5 * plane.stack(drops), rtol=1e-4, atol=1e-8)


def test_the_targets_angles_are_true_directions():
    """A flat layer with a phase ramp steers its beam toward +x and +z."""
    geometry = sfim.Geometry.regular(layers=1, nx=10, nz=10, antennas=1, thickness=200)
    sensing = sfim.Sensing(azimuth_deg=[60, 120, 60], zenith_deg=[70, 70, 110])
    model = sfim.Downlink(sfim.Stack(geometry, "rsim"), sensing=sensing).double()
    toward = torch.tensor([np.cos(np.pi / 3) * np.sin(np.radians(70)), np.cos(np.radians(70))])
    model.stack.layers[0].phase.data[0] = 2 * np.pi * geometry.atom_xz @ toward
    gains = model.target_gain_db(users_of(model, 1))[0].detach()
    assert gains[0] == pytest.approx(20 * np.log10(100 * 0.25 / 200), abs=0.05)
    assert gains[1:].max() < gains[0] - 12


@pytest.mark.parametrize("case", ["tone by tone", "near, interpolated", "coupled"])
def test_nothing_leaves_the_models_device(case):
    model = link(**CASES[case], sensing=TARGETS).float()
    drops = users_of(model)
    model(drops)
    model.to("meta")(drops).sum().backward()
    assert all(parameter.grad.is_meta for parameter in model.parameters())


def test_the_plots_show_the_oracles_values():
    model = link(5, 3000, near_field=True)
    design = sfim.capture(model, users_of(model))
    top, bottom = sfim.plot_band(design, 1).axes
    np.testing.assert_allclose(top.lines[0].get_ydata(), oracle.tone_rates(design).sum(2).mean(1))
    np.testing.assert_allclose(bottom.lines[1].get_ydata(), oracle.tone_rates(design)[:, 1, 1])
