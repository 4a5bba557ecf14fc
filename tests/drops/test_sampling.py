import math

import numpy as np
import pytest
import torch
from helpers.models import small_geometry

import sfim_torch as sfim

GEOMETRY = sfim.Geometry.regular()


def test_a_drop_depends_only_on_the_seed_and_its_index():
    many = sfim.sample_drops(9, GEOMETRY, seed=3)
    assert torch.equal(many.gain[:4], sfim.sample_drops(4, GEOMETRY, seed=3).gain)
    assert not np.isin(many.gain, sfim.sample_drops(9, GEOMETRY, seed=4).gain).any()


def test_the_sampler_follows_the_papers_law():
    drops = sfim.sample_drops(3000, GEOMETRY)
    unit = (GEOMETRY.wavelength_m / (4 * math.pi)) ** 2
    distance = (drops.gain[..., 0].abs() ** 2 / unit) ** (-1 / 3.5)
    assert [distance.min(), distance.mean(), distance.max()] == pytest.approx([95, 100, 105], abs=0.1)
    scatter = 0.1 * unit * (50**-2.5 - 105**-2.5) / 2.5 / 55
    assert drops.gain[..., 1:].abs().square().mean() / scatter == pytest.approx(1, rel=0.03)
    assert drops.gain.sgn().mean().abs() < 0.02
    for angle in (drops.azimuth.rad2deg(), drops.zenith.rad2deg()):
        ends = [angle[..., 0].min(), angle[..., 0].max(), angle[..., 1:].min(), angle[..., 1:].max()]
        assert ends == pytest.approx([-45, 45, -90, -45], abs=0.1)


def test_physical_signs_make_a_forward_shift_change_nothing_on_the_boresight():
    """A wave that has come Δ further has Δ less to go, so the phases of the hop and of the path cancel."""
    law = sfim.Multipath(paths=1, azimuth_deg=(90, 90), zenith_deg=(90, 90), physical_signs=True)
    geometry = small_geometry(layers=1, nx=1, nz=1, antennas=1, thickness=500)
    drops = sfim.sample_drops(1, geometry, fading=law)
    stack = sfim.Stack(geometry).double()
    flat = stack(drops)
    stack.layers[0].offset.data.fill_(0.2)
    assert (stack(drops) / flat).item() == pytest.approx(1, abs=1e-3)


def test_rayleigh_channels_have_the_stated_covariance():
    geometry = small_geometry(nx=3, nz=2, atom_spacing=0.3)
    channel = sfim.sample_drops(6000, geometry, fading=sfim.CorrelatedRayleigh()).channel
    for user, h in enumerate(channel.unbind(1), 1):
        power = (geometry.wavelength_m / (4 * math.pi)) ** 2 * math.hypot(10 * user, 10 * user, 10) ** -3.5
        expected = torch.sinc(2 * torch.cdist(geometry.atom_xz, geometry.atom_xz))
        assert (h.mH @ h / len(h) / power - expected).abs().max() < 0.05


def test_shared_paths_follow_their_law():
    geometry = sfim.Geometry.regular(layers=0, antenna_grid=(2, 2))
    law = sfim.SharedPaths(radius_m=0)
    drops = sfim.sample_drops(2000, geometry, users=3, fading=law)
    assert (drops.azimuth == drops.azimuth[:, :1]).all()
    assert (drops.zenith == drops.zenith[:, :1]).all()
    for true_angle in (drops.azimuth.rad2deg() + 180, 180 - drops.zenith.rad2deg()):
        assert 30 <= true_angle.min() < 31
        assert 149 < true_angle.max() <= 150
    assert drops.gain.abs().square().mean().item() == pytest.approx(10**-6.138 * 425**-1.1 / 4, rel=0.03)
    assert (drops.gain[:, 0] * drops.gain[:, 1].conj()).mean().abs() < 0.05 * drops.gain.abs().square().mean()
    spread = sfim.sample_drops(2000, geometry, users=3, fading=sfim.SharedPaths())
    distance_m = 425**0.5 * (drops.gain / spread.gain).abs() ** (1 / 1.1)
    assert 125**0.5 <= distance_m.min() < 11.6
    assert 30 < distance_m.max() <= 925**0.5
    fewer = sfim.sample_drops(2, geometry, users=2, fading=law)
    assert torch.equal(fewer.gain, drops.gain[:2, :2])


@pytest.mark.parametrize(
    "options", [{"paths": 0}, {"radius_m": -1}, {"height_m": 0, "ahead_m": 5}, {"zenith_deg": [9]}]
)
def test_an_impossible_law_is_refused(options):
    with pytest.raises(sfim.SfimError, match="fading"):
        sfim.SharedPaths(**options)
