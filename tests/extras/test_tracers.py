"""Sionna RT and DeepMIMO themselves, against their own array channels."""

import os
import shutil
import warnings

import deepmimo
import drjit
import numpy as np
import pytest
import sionna.rt as rt
import torch
from deepmimo.exporters.sionna_exporter import sionna_exporter

import sfim_torch as sfim

drjit.set_thread_count(1)  # on several threads, Sionna's own channel differs by 1% from one trace to the next

NX = 5
NZ = 3
GEOMETRY = sfim.Geometry.regular(nx=NX, nz=NZ, antennas=2)
TRACING = {"max_depth": 2, "samples_per_src": 20_000, "synthetic_array": True, "seed": 1}


def trace(frequency=28e9, columns=1, rows=1, at_users=(1, 1), facing=(0, 0), **options):
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = frequency
    scene.tx_array = rt.PlanarArray(num_rows=rows, num_cols=columns, pattern="iso", polarization="V")
    scene.rx_array = rt.PlanarArray(num_rows=at_users[1], num_cols=at_users[0], pattern="iso", polarization="V")
    for index, position in enumerate([[-33, 0, 10], [-40, 3, 8]]):
        scene.add(rt.Transmitter(f"tx{index}", position))
    for index, position in enumerate([[10, 2, 1.5], [25, -4, 1.5], [0, 30, 1.5], [40, 5, 1.5]]):
        scene.add(rt.Receiver(f"rx{index}", position, [*map(float, np.radians(facing)), 0.0]))
    return scene, rt.PathSolver()(scene, **TRACING | options)


def saved(paths, **changes):
    a, tau = paths.cir(normalize_delays=False, out_type="numpy")
    return {"a": a, "tau": tau, "theta_t": paths.theta_t.numpy(), "phi_t": paths.phi_t.numpy()} | changes


def assert_channel(source, expected, tolerance, **options):
    channel = sfim.load_drops(source, GEOMETRY, **options).matrix(GEOMETRY).flatten(0, 1).numpy()
    assert np.abs(channel - expected).max() < tolerance * np.abs(expected).max()


@pytest.fixture(scope="module")
def canyon():
    return trace()


@pytest.mark.parametrize("transmitter", [0, 1])
def test_sionnas_own_array_channel(canyon, tmp_path, transmitter):
    scene, whole = trace(columns=NX, rows=NZ)
    a, _ = whole.cir(normalize_delays=False, out_type="numpy")
    ahead = np.cos(whole.phi_t.numpy())[:, transmitter, None] >= 0
    _, y, z = scene.tx_array.normalized_positions.numpy()
    expected = (a[:, 0, transmitter, :, :, 0] * ahead).sum(2).conj()[:, np.lexsort((-y, z))]  # our x is the scene's −y
    paths = canyon[1]
    np.savez(tmp_path / "paths.npz", **saved(paths))
    np.savez(tmp_path / "pair.npz", **saved(paths, a=[part.numpy() for part in paths.cir(normalize_delays=False)[0]]))
    raw = dict(
        zip(("a", "tau"), paths.cir(normalize_delays=False), strict=True), theta_t=paths.theta_t, phi_t=paths.phi_t
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "(?!.*behind)", sfim.SfimWarning)
        for source in (paths, trace(synthetic_array=False)[1], raw, tmp_path / "paths.npz", tmp_path / "pair.npz"):
            assert_channel(source, expected, 5e-3, transmitter=transmitter)


def between_arrays(source, grids, **options):
    """Our channel [users, their antennas, the base station's] between two bare arrays."""
    base, user = (sfim.Geometry.regular(layers=0, antenna_grid=grid) for grid in grids)
    drops = sfim.load_drops(source, base, users=4, user_geometry=user, **options)
    stacks = [sfim.Stack(user, "rsim") for _ in range(4)]
    link = {"power_dbm": 0, "noise_dbm": 0, "precoder": "digital", "user_stacks": stacks}
    model = sfim.Downlink(sfim.Stack(base, "rsim"), **link).double()
    rows = []
    for antenna in range(base.antennas):
        power = torch.zeros_like(model.variables().power)
        power[0, 0, antenna] = 1
        rows.append(model.received(drops, variables=model.variables()._replace(power=power))[0, :, 0])
    return torch.stack(rows, 1).unflatten(0, (4, -1)).numpy()


@pytest.mark.parametrize("facing", [(0, 0), (160, -20)])
def test_sionnas_own_mimo_channel(tmp_path, facing):
    """Sionna's isotropic pattern is polarized in each device's own frame, so both traces have the users turned."""
    (scene, whole) = trace(columns=NX, rows=NZ, at_users=(3, 2), facing=facing)
    single = trace(facing=facing)[1]
    a, _ = whole.cir(normalize_delays=False, out_type="numpy")
    sending, receiving = (
        np.lexsort((-xyz[1], xyz[2]))
        for xyz in (each.normalized_positions.numpy() for each in (scene.tx_array, scene.rx_array))
    )
    expected = a[:, :, 0, :, :, 0].sum(3).conj()[:, receiving][:, :, sending]
    np.savez(tmp_path / "paths.npz", **saved(single, theta_r=single.theta_r.numpy(), phi_r=single.phi_r.numpy()))
    placement = sfim.Placement(user_azimuth_deg=facing[0], user_downtilt_deg=facing[1])
    for source in (single, tmp_path / "paths.npz"):
        ours = between_arrays(source, [(NX, NZ), (3, 2)], transmitter=0, placement=placement)
        print("MIMO error", np.abs(ours - expected).max() / np.abs(expected).max())
        assert np.abs(ours - expected).max() < 5e-3 * np.abs(expected).max()
    with pytest.raises(sfim.SfimError, match="lacks phi_r and theta_r"):
        between_arrays(saved(single), [(NX, NZ), (3, 2)], transmitter=0)


def test_sionnas_own_frequency_response(canyon):
    """Each of Sionna's antennas is traced on its own: a synthetic array has no beam squint."""
    scene, whole = trace(columns=NX, rows=NZ, synthetic_array=False)
    stack = sfim.Stack(GEOMETRY, "rsim")
    model = sfim.Downlink(stack, power_dbm=0, noise_dbm=0, subcarriers=9, bandwidth_mhz=2000).double()
    detuning = np.array(model.subcarrier_hz) - 28e9
    response = whole.cfr(detuning, normalize_delays=False, normalize=False, out_type="numpy")[:, 0, 0, :, 0]
    a, tau = whole.cir(normalize_delays=False, out_type="numpy")
    behind = a[:, 0, 0, :, :, 0] * (np.cos(whole.phi_t.numpy())[:, 0, 0] < 0)
    response = response - np.einsum("rni,rnif->rnf", behind, np.exp(-2j * np.pi * tau[:, 0, 0, ..., None] * detuning))
    _, y, z = scene.tx_array.normalized_positions.numpy()
    expected = response.conj()[:, np.lexsort((-y, z))].transpose(2, 0, 1)
    users = model.as_link().channels(sfim.load_drops(canyon[1], GEOMETRY, transmitter=0)).base
    on_tones = [users.channel.with_gains(gains / 3) for gains in users.gains.unbind(3)]
    pairs = zip(on_tones, model.subcarrier_hz, strict=True)
    ours = np.stack([channel.matrix(None, hz / 28e9).flatten(0, 1) for channel, hz in pairs])
    assert np.linalg.norm(ours - expected) < 0.01 * np.linalg.norm(expected)
    unsquinted = np.stack([channel.matrix().flatten(0, 1) for channel in on_tones])
    assert np.linalg.norm(unsquinted - expected) > 4 * np.linalg.norm(ours - expected)


def test_what_sionna_users_get_wrong_is_refused(canyon):
    paths = canyon[1]
    default = trace(3.5e9)[1]
    for source, message in (
        (saved(paths, a=paths.a), "paths.a"),
        (saved(paths, a=paths.cir(out_type="numpy")[0]), "default cir"),
        (saved(paths, tau=paths.cir(out_type="numpy")[1]), "normalize_delays=False"),
        (default, "3.5 GHz, but link.frequency_ghz is 28"),
        (saved(default), "3.5 GHz, but link.frequency_ghz is 28"),
        (trace(columns=2)[1], "one antenna at each end"),
    ):
        with pytest.raises(sfim.SfimError, match=message):
            sfim.load_drops(source, GEOMETRY, transmitter=0)


@pytest.fixture(scope="module")
def scenario(canyon, tmp_path_factory):
    """The folder and the `MacroDataset` that DeepMIMO makes of the canyon."""
    before, folder = os.getcwd(), tmp_path_factory.mktemp("deepmimo")  # noqa: PTH109
    os.chdir(folder)
    sionna_exporter(*canyon, TRACING, "canyon")
    name = deepmimo.convert("canyon", overwrite=True, vis_scene=False)
    yield folder / "deepmimo_scenarios" / name, deepmimo.load(name)
    os.chdir(before)


@pytest.mark.parametrize("transmitter", [0, 1])
def test_deepmimos_own_array_channel(scenario, tmp_path, transmitter):
    folder, datasets = scenario
    dataset = datasets[transmitter]
    parameters = deepmimo.ChannelParameters(freq_domain=False)
    parameters.bs_antenna.shape = np.array([NX, NZ])
    each_path = dataset.compute_channels(parameters)[:, 0]
    azimuth, zenith = (np.nan_to_num(np.radians(np.asarray(dataset[name]))) for name in ("aod_az", "aod_el"))
    # DeepMIMO refers its array to element 0, and we to the centre.
    to_centre = np.exp(-1j * np.pi * ((NX - 1) / 2 * np.sin(zenith) * np.sin(azimuth) + (NZ - 1) / 2 * np.cos(zenith)))
    expected = (each_path * (to_centre * (np.cos(azimuth) >= 0))[:, None]).sum(2).conj()
    expected = expected.reshape(4, NZ, NX)[..., ::-1].reshape(4, -1)
    shutil.copy(folder / "params.json", tmp_path)
    for name in ("power", "phase", "aod_az", "aod_el", "delay"):
        file = tmp_path / deepmimo.utils.get_mat_filename(name, 0, 0, 1, "mat")
        deepmimo.utils.save_mat(np.asarray(dataset[name]), name, str(file), "mat")
    with pytest.warns(sfim.SfimWarning, match="export from Sionna"):
        for source in (dataset, folder / f"power_t000_tx{transmitter:03}_r001.npz", tmp_path):
            assert_channel(source, expected, 1e-4)
        for source in (datasets, folder):
            assert_channel(source, expected, 1e-4, transmitter=transmitter)


def test_deepmimos_own_mimo_channel(scenario):
    folder, datasets = scenario
    dataset = datasets[0]
    parameters = deepmimo.ChannelParameters(freq_domain=False)
    parameters.bs_antenna.shape = np.array([NX, NZ])
    parameters.ue_antenna.shape = np.array([3, 2])
    each_path = dataset.compute_channels(parameters)
    for end, (columns, rows) in (("aod", (NX, NZ)), ("aoa", (3, 2))):  # from element 0 to the centre, at both ends
        azimuth, zenith = (np.nan_to_num(np.radians(np.asarray(dataset[f"{end}_{name}"]))) for name in ("az", "el"))
        detour = (columns - 1) / 2 * np.sin(zenith) * np.sin(azimuth) + (rows - 1) / 2 * np.cos(zenith)
        each_path = each_path * np.exp(-1j * np.pi * detour)[:, None, None]
    expected = each_path.sum(3).conj().reshape(4, 2, 3, NZ, NX)[:, :, ::-1, :, ::-1].reshape(4, 6, -1)
    for source in (datasets, folder):
        ours = between_arrays(source, [(NX, NZ), (3, 2)], transmitter=0, placement=sfim.Placement(user_azimuth_deg=0))
        assert np.abs(ours - expected).max() < 1e-4 * np.abs(expected).max()


def test_a_dataset_names_its_transmitters_and_its_frequency(scenario):
    with pytest.raises(sfim.SfimError, match="2 transmitters; set drops.transmitter"):
        sfim.load_drops(scenario[1], GEOMETRY)
    for source in (scenario[1], scenario[1][0], scenario[0]):
        with pytest.raises(sfim.SfimError, match="28 GHz, but link.frequency_ghz is 3.5"):
            sfim.load_drops(source, sfim.Geometry.regular(frequency_hz=3.5e9), transmitter=0)


@pytest.mark.parametrize("more", [[], ["rx_pos", "tx_pos"], ["delay"]])
def test_a_dataset_that_was_loaded_without_its_optional_fields(scenario, more):
    folder, whole = scenario
    datasets = deepmimo.load(folder.name, matrices=["power", "phase", "aod_az", "aod_el", *more])
    expected = sfim.load_drops(whole, GEOMETRY, transmitter=0)
    for source in (datasets, datasets[0]):
        assert torch.equal(sfim.load_drops(source, GEOMETRY, transmitter=0).gain, expected.gain)
        with pytest.raises(sfim.SfimError, match="lacks aoa_az and aoa_el"):
            between_arrays(source, [(NX, NZ), (3, 2)], transmitter=0)


def test_a_dataset_that_was_built_without_positions(scenario):
    whole = scenario[1][0]
    dataset = deepmimo.Dataset({name: np.asarray(whole[name]) for name in ("power", "phase", "aod_az", "aod_el")})
    assert torch.equal(sfim.load_drops(dataset, GEOMETRY).gain, sfim.load_drops(whole, GEOMETRY).gain)
