"""Codebooks, the pilots that they receive, and the estimators."""

import dataclasses
import math

import numpy as np
import oracle
import pytest
import torch
from helpers.estimating import GEOMETRY, broadside, drops_of, heard_by_the_oracle, information, link

import sfim_torch as sfim

RAYLEIGH = sfim.CorrelatedRayleigh(user_spacing_m=40)
MODELS = pytest.mark.parametrize("kind", [sfim.Stack, sfim.CoupledStack])


def cosines(drops):
    return torch.stack([drops.azimuth.cos() * drops.zenith.sin(), drops.zenith.cos()], -1)


@MODELS
@pytest.mark.parametrize("morph", [False, True])
def test_the_pilots_are_those_of_an_independent_model_plus_unit_noise(kind, morph):
    drops = drops_of(4)
    options = {"codebook": "random", "morph": morph}
    loud = sfim.Pilots(link(kind=kind), 7, power_dbm=200, **options)
    expected = heard_by_the_oracle(loud, drops, coupled=kind is sfim.CoupledStack)
    assert loud.offset_m.any() == morph
    torch.testing.assert_close(loud.receive(drops) / math.sqrt(2 * 10**30.4), expected, rtol=1e-6, atol=0)
    pilots = sfim.Pilots(link(kind=kind), 7, **options)
    noise = pilots.receive(drops) - math.sqrt(2 * 10**13.9) * expected
    assert noise.abs().square().mean() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("backend", ["fused", "batched"])
def test_the_gradient_of_a_coupled_stacks_sources_is_that_of_plain_autograd(backend):
    def gradients(backend):
        torch.manual_seed(0)
        stack = sfim.CoupledStack(GEOMETRY, drops=2, backend=backend).double()
        for parameter in stack.parameters():
            parameter.data.uniform_(-0.4, 0.4)
        currents = stack.radiation(torch.eye(3, dtype=torch.complex128)[None]).amplitudes
        return torch.autograd.grad(
            (currents * torch.randn(currents.shape, dtype=currents.dtype)).real.sum(), [*stack.parameters()]
        )

    torch.testing.assert_close(gradients(backend), gradients("reference"))


@pytest.mark.parametrize("estimator", ["least_squares", "lmmse"])
@pytest.mark.parametrize("prior", [RAYLEIGH, None])
def test_a_linear_estimator_has_its_closed_form_error_on_rayleigh_drops(estimator, prior):
    pilots = sfim.Pilots(link("rsim"), 9, estimator=estimator, prior=prior, power_dbm=32)
    drops = drops_of(1500, RAYLEIGH)
    matrix = pilots.matrix().numpy()
    xz = GEOMETRY.atom_xz.numpy()
    gains = (GEOMETRY.wavelength_m / (4 * np.pi)) ** 2 * np.hypot(np.sqrt(2) * 40 * np.array([1, 2]), 10) ** -3.5
    errors = []
    covariances = [2 * 10**13.6 * gain * np.sinc(2 * np.linalg.norm(xz[:, None] - xz, axis=2)) for gain in gains]
    for r in covariances:
        heard = matrix @ r @ matrix.conj().T + np.eye(27)
        of_lmmse = r - r @ matrix.conj().T @ np.linalg.solve(heard, matrix @ r)
        errors.append(np.trace(of_lmmse if estimator == "lmmse" else np.linalg.inv(matrix.conj().T @ matrix)).real)
    expected = 10 * np.log10(sum(errors) / sum(map(np.trace, covariances)))
    assert pilots.errors(pilots.estimate(pilots.receive(drops)), drops)["nmse_db"] == pytest.approx(expected, abs=0.2)


def test_each_codebook_tells_more_than_the_next():
    told = [information(sfim.Pilots(link(), 5, codebook=name), 6) for name in ("trained", "lens", "random")]
    assert told[0] > 1.1 * told[1]
    assert told[1] > 1.1 * told[2]


@MODELS
@pytest.mark.parametrize("morph", [False, True])
def test_at_a_high_snr_the_paths_are_found_and_hold_for_any_shape(kind, morph):
    model = link(kind=kind).double()
    pilots = sfim.Pilots(model, 8, codebook="lens", power_dbm=110, morph=morph)
    drops = drops_of(6, broadside(2))
    estimates = pilots.estimate(pilots.receive(drops))
    torch.manual_seed(0)
    for parameter in model.stack.parameters():
        parameter.data.uniform_(-0.5, 0.5)
    true = model.stack(drops)
    assert (model.stack(estimates) - true).norm() < 2e-3 * true.norm()


@pytest.mark.parametrize(("kind", "morph"), [(sfim.Stack, False), (sfim.Stack, True), (sfim.CoupledStack, False)])
def test_the_direction_error_meets_a_bound_that_an_independent_model_confirms(kind, morph):
    pilots = sfim.Pilots(link(kind=kind), 6, codebook="lens", power_dbm=50, morph=morph)
    drops = drops_of(150, broadside(1))
    estimates = pilots.estimate(pilots.receive(drops))
    errors = pilots.errors(estimates, drops)
    apart = cosines(estimates)[:, :, 0] - cosines(drops)[:, :, 0]
    assert errors["direction_rmse"] == pytest.approx(float(apart.square().sum(2).mean().sqrt()))
    assert errors["direction_rmse"] == pytest.approx(errors["direction_bound"], rel=0.2)

    def heard(x, z):
        moved = sfim.Drops(drops.gain[:1], torch.atan2(-(1 - x * x - z * z).sqrt(), x), z.acos())
        return pilots.scale * heard_by_the_oracle(pilots, moved, kind is sfim.CoupledStack)[0].flatten(1)

    x, z = cosines(drops[0]).unbind(-1)
    y = heard(x, z)
    slopes = torch.stack([(heard(x + 1e-7, z) - y) / 1e-7, (heard(x, z + 1e-7) - y) / 1e-7, y, 1j * y], 2)
    bound = torch.linalg.inv(2 * (slopes.mH @ slopes).real).diagonal(dim1=1, dim2=2)[:, :2].sum(1).mean().sqrt()
    assert pilots.errors(estimates[0], drops[0])["direction_bound"] == pytest.approx(float(bound), rel=1e-4)


def test_sixteen_slots_reach_minus_nine_db_on_the_reference_drops():
    geometry = sfim.Geometry.regular()
    drops = sfim.load_drops(oracle.DATA / "broadside_drops.npz", geometry, quiet=True)
    pilots = sfim.Pilots(sfim.Downlink(sfim.Stack(geometry)), 16)
    error = pilots.estimate(pilots.receive(drops)).matrix(geometry) - drops.matrix(geometry)
    assert 20 * (error.norm() / drops.matrix(geometry).norm()).log10() < -9


def test_pilots_that_are_lost_in_noise_give_small_estimates():
    pilots = sfim.Pilots(link(), 6, codebook="lens", power_dbm=-30, prior=broadside())
    drops = drops_of(20)
    assert pilots.errors(pilots.estimate(pilots.receive(drops)), drops)["nmse_db"] < 0.1


def test_the_law_tells_front_from_back():
    behind = dataclasses.replace(broadside(1), physical_signs=False)
    pilots = sfim.Pilots(link(), 6, codebook="lens", power_dbm=60, prior=behind)
    estimates = pilots.estimate(pilots.receive(drops_of(10, behind)))
    assert (estimates.azimuth[..., 0].sin() > 0).all()
    with pytest.warns(sfim.SfimWarning, match="cannot tell front from back"):
        sfim.Pilots(link(), 6, prior=sfim.Multipath())


@pytest.mark.parametrize("estimator", ["paths", "lmmse", "least_squares"])
def test_a_drops_estimate_does_not_depend_on_the_others(estimator):
    pilots = sfim.Pilots(link("rsim"), 8, codebook="lens", estimator=estimator)
    drops = drops_of(11)
    received = pilots.receive(drops)
    assert torch.equal(pilots.receive(drops[:3]), received[:3])
    together = pilots.estimate(received)
    for drop in (0, 4, 10):
        for name, alone in pilots.estimate(received[drop : drop + 1]).arrays().items():
            assert torch.equal(alone[0], together.arrays()[name][drop, :, : alone.shape[2]]), name


@pytest.mark.parametrize("codebook", ["trained", "lens", "random"])
def test_a_codebook_keeps_to_the_hardware(codebook):
    hardware = sfim.Hardware(phase_bits=2, offset_levels=5, max_step=0.25, min_clearance=0.9)
    pilots = sfim.Pilots(link(hardware=hardware), 3, codebook=codebook, morph=True)
    offsets = pilots.offset_m / GEOMETRY.wavelength_m
    assert offsets.any()
    for steps in (pilots.phase_rad / (math.pi / 2), 4 * offsets):
        torch.testing.assert_close(steps, steps.round())
    assert max(offsets.unflatten(2, (4, 5)).diff(dim=axis).abs().max() for axis in (2, 3)) < 0.25 + 1e-9
    assert (1.2 + offsets[:, 0]).min() > 0.9 - 1e-9
    assert (1.5 + offsets[:, 1].amin(1) - offsets[:, 0].amax(1)).min() > 0.9 - 1e-9


def test_the_model_is_left_alone_and_all_architectures_get_one_codebook():
    model = link()
    assert torch.equal(sfim.Pilots(model, 3).phase_rad, sfim.Pilots(link("rsim"), 3).phase_rad)
    assert [parameter.shape for parameter in model.stack.parameters()] == [(1, 20)] * 4
    assert not any(parameter.any() for parameter in model.stack.parameters())


def test_an_estimator_of_ones_own_gets_the_pilots_and_the_matrix():
    def own(received, pilots):
        return sfim.Drops(channel=received.flatten(2) @ torch.linalg.pinv(pilots.matrix()).T / pilots.scale)

    pilots = sfim.Pilots(link("rsim"), 8, codebook="lens", estimator=own)
    measured = pilots.receive(drops_of(3)).numpy()
    expected = pilots.estimate(measured, "least_squares").channel
    torch.testing.assert_close(pilots.estimate(measured).channel, expected, rtol=1e-8, atol=0)
    with pytest.warns(sfim.SfimWarning, match="less than the noise alone"):
        pilots.estimate(measured * 1e-6, "paths")


@pytest.mark.parametrize(
    ("received", "estimator", "message"),
    [
        (np.ones((2, 2, 3, 4)), "paths", r"expected \[drops, users, slots, antennas\]"),
        (np.full((1, 2, 4, 3), np.nan), "paths", "NaN"),
        (np.ones((1, 2, 4, 3)), "music", "must be paths, lmmse, least_squares or a function"),
        (np.ones((1, 2, 4, 3)), "least_squares", "at least 7"),
        (np.ones((1, 2, 4, 3)), lambda received, pilots: received, "must be an instance of Drops"),
        (np.ones((1, 2, 4, 3)), lambda received, pilots: drops_of(2), r"gave \[drops, users\] = \[2, 2\]"),
    ],
)
def test_what_cannot_be_estimated_is_refused(received, estimator, message):
    with pytest.raises(sfim.SfimError, match=message):
        sfim.Pilots(link(), 4, codebook="lens").estimate(received, estimator)


def test_the_prior_may_not_hold_a_true_drop_and_pilots_serve_only_their_stack():
    with pytest.raises(sfim.SfimError, match="holds some of the drops to be estimated"):
        sfim.Pilots(link(), 4, prior=drops_of(30)).receive(drops_of(2))
    with pytest.raises(sfim.SfimError, match="made for another stack"):
        sfim.optimize(link(kind=sfim.CoupledStack), drops_of(2), pilots=sfim.Pilots(link(), 4))


def test_a_path_along_the_surface_is_told_from_its_grating_lobe():
    zenith = torch.linspace(0.1, 0.3, 24, dtype=torch.float64).reshape(12, 2, 1)
    drops = sfim.Drops(1e-7 + 0j * zenith, 0 * zenith - math.pi / 2, zenith)
    pilots = sfim.Pilots(link("rsim"), 8, codebook="lens", power_dbm=90)
    assert pilots.errors(pilots.estimate(pilots.receive(drops)), drops)["direction_rmse"] < 0.01


def test_a_bare_array_must_move_during_the_pilots_to_resolve_many_paths():
    geometry = sfim.Geometry.regular(layers=0, antenna_grid=(2, 2))
    rigid, moving = (
        sfim.Downlink(sfim.Stack(geometry, name), users=2, precoder="digital", power_dbm=60)
        for name in ("rsim", "sfim")
    )
    drops = sfim.sample_drops(4, geometry, users=2, fading=broadside(4))
    pilots = sfim.Pilots(rigid, 8, estimator="least_squares")
    error = pilots.estimate(pilots.receive(drops)).matrix(geometry) - drops.matrix(geometry)
    assert float(error.abs().square().mean()) * pilots.scale**2 == pytest.approx(1 / 8, rel=0.4)
    with pytest.warns(sfim.SfimWarning, match="resolve at most 2 paths.*pilots.morph=true"):
        sfim.Pilots(moving, 8)
    with pytest.raises(sfim.SfimError, match="another architecture"):
        sfim.optimize(rigid, drops, pilots=sfim.Pilots(moving, 8, codebook="random", morph=True))


def test_paths_behind_the_surface_and_a_warm_start_that_knows_the_drops_get_a_note():
    model = link()
    pilots = sfim.Pilots(model, 4, codebook="lens")
    with pytest.warns(sfim.SfimWarning, match="of the drops' power lies behind it"):
        pilots.receive(drops_of(4, sfim.Multipath()))
    drops = drops_of(2)
    with pytest.warns(sfim.SfimWarning, match="the warm start holds some of the true drops"):
        sfim.optimize(
            model, drops, pilots=pilots, solver=sfim.Adam(iterations=0), warm_start=sfim.capture(model, drops)
        )
