"""Directions of arrival and channels between two surfaces: sampled, and from files."""

import numpy as np
import pytest
import torch
from helpers.files import save_v73
from helpers.models import BROADSIDE

import sfim_torch as sfim

BASE = sfim.Geometry.regular(layers=1, nx=3, nz=2, antennas=2)
ARRAY, LAYERED = (sfim.Geometry.regular(layers=layers, nx=2, nz=2, antenna_grid=[2, 2]) for layers in (0, 1))
HEADER = "user,power_db,phase_deg,azimuth_deg,zenith_deg"
ROWS = ["a,-110,12,20.5,95,-150,80", "a,-100,-170,-35.7,88,140.5,100", "a,-105,77,10,91,-30,70"]


def true_directions(azimuth, zenith):
    return -torch.stack([azimuth.cos() * zenith.sin(), azimuth.sin() * zenith.sin(), zenith.cos()], -1)


def test_arrivals_follow_the_law_of_the_departures_independently():
    drops = sfim.sample_drops(400, BASE, users=2, fading=BROADSIDE)
    for departure, arrival in ((drops.azimuth, drops.arrival_azimuth), (drops.zenith, drops.arrival_zenith)):
        np.testing.assert_allclose(*(np.quantile(x, [0, 0.25, 0.5, 1]) for x in (departure, arrival)), atol=0.05)
        assert abs(np.corrcoef(departure.flatten(), arrival.flatten())[0, 1]) < 0.05
    more = sfim.sample_drops(2, BASE, users=3, fading=BROADSIDE)
    assert torch.equal(more.arrival_zenith[:, :2], drops.arrival_zenith[:2])


def test_rayleigh_fading_is_correlated_at_both_ends():
    user = sfim.Geometry.regular(layers=0, antennas=3, antenna_spacing=0.2)
    base = sfim.Geometry.regular(layers=1, nx=2, nz=1, atom_spacing=0.3)
    channel = sfim.sample_drops(4000, base, users=1, fading=sfim.CorrelatedRayleigh(), user_geometry=user).channel
    entries = channel.flatten(1).numpy() / channel.abs().square().mean().sqrt().item()
    at_user, at_base = (np.sinc(2 * torch.cdist(xz, xz).numpy()) for xz in (user.antenna_xz, base.atom_xz))
    np.testing.assert_allclose(entries.T @ entries.conj() / 4000, np.kron(at_user, at_base), atol=0.06)


def read_table(tmp_path, titles="arrival_azimuth_deg,arrival_zenith_deg", user=ARRAY, base=BASE, **placement):
    (tmp_path / "paths.csv").write_text("\n".join([f"{HEADER},{titles}", *ROWS]))
    return sfim.load_drops(
        tmp_path / "paths.csv", base, users=1, user_geometry=user, placement=sfim.Placement(**placement)
    )


def test_a_traced_user_faces_its_strongest_path_unless_it_is_told_otherwise(tmp_path):
    drops = read_table(tmp_path)
    toward = true_directions(drops.arrival_azimuth, drops.arrival_zenith)[0, 0]
    np.testing.assert_allclose(toward[1], [0, 1, 0], atol=1e-12)
    in_scene = -true_directions(*torch.tensor([[-150, 140.5, -30], [80, 100, 70]]).double().deg2rad())
    torch.testing.assert_close(toward @ toward.T, in_scene @ in_scene.T)
    turned = read_table(tmp_path, user_azimuth_deg=90)  # its frame is then the scene's
    torch.testing.assert_close(true_directions(turned.arrival_azimuth, turned.arrival_zenith)[0, 0], in_scene)


def test_layers_block_the_paths_behind_them_and_bare_antennas_do_not(tmp_path):
    with pytest.warns(sfim.SfimWarning, match="1 of 3 paths arrive behind the users' layers"):
        assert read_table(tmp_path, user=LAYERED).gain[0, 0].bool().tolist() == [True, True, False]
    assert read_table(tmp_path, base=ARRAY, boresight_azimuth_deg=180).gain.all()


def test_a_table_that_lacks_arrivals_serves_only_users_who_need_none(tmp_path):
    assert read_table(tmp_path, "x,y", user=None).arrival_azimuth is None
    with pytest.raises(sfim.SfimError, match="arrival_azimuth_deg"):
        read_table(tmp_path, "x,y")
    with pytest.raises(sfim.SfimError, match="arrival_elevation_deg must lie from -90 to 90"):
        read_table(tmp_path, "arrival_azimuth_deg,arrival_elevation_deg")
    with pytest.raises(sfim.SfimError, match="need users with several antennas"):
        read_table(tmp_path, user=None, user_azimuth_deg=10)


def test_native_arrivals_in_degrees_are_left_out_and_then_missed(tmp_path):
    drops = sfim.sample_drops(2, BASE, fading=BROADSIDE)
    model = sfim.Downlink(sfim.Stack(BASE), user_stacks=[sfim.Stack(ARRAY), sfim.Stack(ARRAY)])
    arrays = drops.tensors()
    assert torch.equal(model(sfim.load_drops(arrays, BASE)), model(drops))
    with pytest.warns(sfim.SfimWarning, match="arrival_zenith reaches .* degrees"):
        loaded = sfim.load_drops(arrays | {"arrival_zenith": drops.arrival_zenith.rad2deg()}, BASE)
    with pytest.raises(sfim.SfimError, match="directions of arrival"):
        model(loaded)


def test_an_explicit_channel_between_two_surfaces(tmp_path):
    drops = sfim.sample_drops(3, BASE, users=1, fading=sfim.CorrelatedRayleigh(), user_geometry=ARRAY)
    model = sfim.Downlink(sfim.Stack(BASE, "rsim"), streams=2, user_stacks=[sfim.Stack(ARRAY, "rsim")])
    save_v73(tmp_path / "h.mat", {"channel": drops.channel.numpy()})
    assert torch.equal(sfim.load_drops(tmp_path / "h.mat", BASE, user_geometry=ARRAY).channel, drops.channel)
    squeezed = {"channel": drops.channel[:, 0]}
    assert torch.equal(sfim.load_drops(squeezed, BASE, axes="DUN").channel, drops.channel)
    with pytest.raises(sfim.SfimError, match="the drops have 4 users"):
        model(sfim.load_drops(squeezed, BASE))
    with pytest.raises(sfim.SfimError, match=r"must be \[D, K, 4, N\]"):
        model(sfim.Drops(channel=drops.channel[:, :, 0]))
    with pytest.raises(sfim.SfimError, match="users with 4 elements, and these have one antenna"):
        sfim.Downlink(sfim.Stack(BASE, "rsim"), users=1, precoder="digital")(drops)
