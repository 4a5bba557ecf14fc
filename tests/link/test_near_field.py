import numpy as np
import oracle
import pytest
import torch
from helpers.models import randomized, small_geometry

import sfim_torch as sfim


def test_users_at_positions_get_the_free_space_wave_on_every_tone():
    geometry = small_geometry()
    positions = np.array([[0.02, 0.05, -0.03], [-0.2, 0.4, 0.1]])
    drops = sfim.drops_at(positions, geometry)
    atoms = (geometry.atom_points() - geometry.atom_points().mean(0)).numpy() * geometry.wavelength_m
    d = np.linalg.norm(positions[:, None] - atoms, axis=-1)
    np.testing.assert_allclose(
        drops.matrix(geometry, near_field=True)[0],
        geometry.wavelength_m / (4 * np.pi * d) * np.exp(2j * np.pi * d / geometry.wavelength_m),
    )
    np.testing.assert_allclose(drops.delay_s[0, :, 0], d[:, 0] / 299792458)
    model = randomized(
        sfim.Downlink(sfim.Stack(geometry, near_field=True), power_dbm=-50, subcarriers=20, bandwidth_mhz=50)
    )
    at = torch.tensor(positions, requires_grad=True)
    assert torch.autograd.gradcheck(lambda p: model.double()(sfim.drops_at(p, geometry)), [at], eps=1e-8, atol=1e-4)
    with pytest.raises(sfim.SfimError, match="in front of the surface"):
        sfim.drops_at(-positions, geometry)


def test_plane_waves_to_positions_are_taken_about_the_centre():
    geometry = small_geometry()
    positions = np.array([[0.02, 0.05, -0.03], [-0.2, 0.4, 0.1]])
    atoms = (geometry.atom_points() - geometry.atom_points().mean(0)).numpy() * geometry.wavelength_m
    d = np.linalg.norm(positions, axis=1, keepdims=True)
    wavelength = geometry.wavelength_m
    np.testing.assert_allclose(
        sfim.drops_at(positions, geometry, plane_waves=True).matrix(geometry)[0],
        wavelength / (4 * np.pi * d) * np.exp(2j * np.pi * (d - positions / d @ atoms.T) / wavelength),
    )
    model = sfim.Downlink(sfim.Stack(geometry), users=2, precoder="digital")
    with pytest.warns(sfim.SfimWarning, match="plane_waves=True"):
        sfim.optimize(model, sfim.drops_at(positions, geometry), solver=sfim.Adam(iterations=0))


def test_two_users_in_one_direction_are_told_apart_only_by_spherical_waves():
    geometry = sfim.Geometry.regular(layers=2, nx=12, nz=12, antennas=2, thickness=5)
    rates = {}
    for near in (False, True):
        drops = sfim.drops_at([[0, 0.05, 0], [0, 0.25, 0]], geometry, plane_waves=not near)
        model = sfim.Downlink(sfim.Stack(geometry, "rsim", near_field=near), power_dbm=-50)
        rates[near] = oracle.rates(sfim.optimize(model, drops, solver=sfim.Search(iterations=150)))[0]
    assert rates[False].min() < 0.01
    assert rates[True].min() > 4
    assert rates[True].sum() > 1.2 * rates[False].sum()
