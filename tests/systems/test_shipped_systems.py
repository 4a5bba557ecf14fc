"""Each shipped system against a closed form, another package or an independent calculation."""

import math

import numpy as np
import oracle
import pytest
import scipy.integrate
import skrf
import torch
from helpers.own_systems import small_setup
from plain_adam import plain_adam

import sfim_torch as sfim
from sfim_torch.systems import CellFree, Classifier, MatrixFit, MidLink, Multiport, RateSplitting
from sfim_torch.systems.multiport import dipole_gap


def scattered(system):
    """`system` in float64, with random phases and offsets."""
    generator = torch.Generator().manual_seed(0)
    for name, parameter in system.double().named_parameters():
        if size := {"phase": 3.0, "offset": 0.4}.get(name.rpartition(".")[2]):
            parameter.data.uniform_(-size, size, generator=generator)
    return system


def downlink_like(stack, setup, amplitudes):
    model = sfim.Downlink(setup.stack(), power_dbm=setup.power_dbm, noise_dbm=setup.noise_dbm).double()
    for layer, given in zip(model.stack, stack, strict=True):
        layer.phase.data = given.phase.data
        layer.offset.data = given.offset.data
    model.transmitter.weights.data[:] = amplitudes
    return model


def test_one_station_gives_the_downlinks_rates():
    setup = small_setup()
    system = scattered(CellFree(setup, stations=1))
    system.weights.data[:] = amplitudes = torch.tensor([0.2, 0.7, 0.5])
    (drops,) = system.sample(4, 0)
    torch.testing.assert_close(system((drops,))["rates"], downlink_like(system.stacks[0], setup, amplitudes)(drops))


def test_stations_add_coherently_and_see_the_same_users():
    setup = small_setup()
    system = scattered(CellFree(setup, stations=2, side_m=40, height_m=0))
    data = system.sample(4, 0)
    links = [downlink_like(stack, setup, system.weights[0, 0].data) for stack in system.stacks]
    received = sum(link.received(drops) for link, drops in zip(links, data, strict=True))
    torch.testing.assert_close(system(data)["rates"], sfim.user_rates(received))
    ahead = [-drops.distance_m * drops.azimuth.sin() * drops.zenith.sin() for drops in data]
    torch.testing.assert_close(ahead[0] + ahead[1], torch.full_like(ahead[0], 80), rtol=0, atol=0.05)


def test_rate_splitting_without_common_power_is_the_downlink():
    setup = small_setup()
    system = scattered(RateSplitting(setup))
    system.common.data.zero_()
    system.private.data[:] = amplitudes = torch.tensor([0.2, 0.7, 0.5])
    drops = system.sample(4, 0)
    torch.testing.assert_close(system(drops)["rates"], downlink_like(system.stack, setup, amplitudes)(drops))


def test_the_common_stream_has_the_worst_users_rate():
    system = scattered(RateSplitting(small_setup()))
    drops = system.sample(4, 0)
    sent = torch.cat([system.private, system.common], 1).square() * 10 ** (144 / 10)
    powers = (system.stack(drops).abs().square() * sent[:, None]).detach().numpy()
    common = np.log2(powers.sum(2) + 1) - np.log2(powers[..., :3].sum(2) + 1)
    result = system(drops)
    np.testing.assert_allclose((result["rates"] - result["private_rates"]).sum(1).detach(), common.min(1), rtol=1e-6)


@pytest.mark.parametrize("architecture", ["rsim", "sfim"])
def test_a_reflecting_surface_reaches_its_closed_form(architecture):
    setup = small_setup("stack.layers=1", "link.users=1", "link.antennas=1", f"architecture={architecture}")
    system = MidLink(setup, paths=1, direct_loss_db=55)
    data = system.sample(3, 0)
    gains = {name: drops.gain.abs().flatten() for name, drops in data.items()}
    best = (gains["direct"] + 12 * gains["departures"] * gains["onward"]) * 10 ** (144 / 20)
    found = sfim.optimize(system, data, solver=sfim.Search(iterations=300))["received"].abs().flatten()
    torch.testing.assert_close(found, best, rtol=1e-3, atol=0)


def test_a_transmitting_surface_follows_its_equation():
    system = scattered(MidLink(small_setup("link.users=2", "link.antennas=3", "stack.nx=[4,3]"), paths=2))
    system.precoder.data = torch.randn(1, 2, 3, dtype=torch.complex128, generator=torch.Generator().manual_seed(1))
    data = system.sample(1, 0)
    surface = system.surface.geometry
    offsets = [layer.offset[0].detach().numpy() for layer in system.surface]
    phases = [np.exp(1j * layer.phase[0].detach().numpy()) for layer in system.surface]
    planes = [np.insert(xz.numpy(), 1, offsets[i] + 2 * i, axis=1) for i, xz in enumerate(surface.layer_xz)]

    def channel(name, xz, offset):
        paths = [getattr(data[name], field)[0].numpy() for field in ("gain", "azimuth", "zenith")]
        return oracle.user_channel(*paths, xz.numpy(), offset, 1.0)

    antennas = (system.base.geometry.antenna_xz, np.zeros(3))
    lit = channel("arrivals", surface.layer_xz[0], offsets[0]).T @ channel("departures", *antennas)
    cascade = phases[1][:, None] * oracle.hop(*planes, surface.atom_area) * phases[0]
    whole = channel("direct", *antennas) + channel("onward", surface.layer_xz[1], offsets[1]) @ cascade @ lit
    expected = whole @ system.precoder[0].detach().numpy().T * 10 ** (144 / 20)
    np.testing.assert_allclose(system(data)["received"][0].detach(), expected, rtol=1e-8)


def network_of(s):
    return skrf.Network(f=[28], f_unit="GHz", s=s[None])


@pytest.mark.parametrize("layers", [2, 4])
@pytest.mark.parametrize("source", ["arrays", "touchstone"])
def test_multiport_agrees_with_scikit_rfs_cascade(tmp_path, layers, source):
    """The gaps differ from one another, and none is symmetric or reciprocal."""
    gaps = np.random.default_rng(0).normal(0, 0.08, (layers - 1, 12, 12, 2)) @ [1, 1j]
    given = gaps
    if source == "touchstone":
        given = [str(tmp_path / f"gap{index}.s12p") for index in range(layers - 1)]
        for gap, path in zip(gaps, given, strict=True):
            network_of(gap).write_touchstone(path)
    setup = sfim.Setup(["system=multiport", "stack.nx=3", "stack.nz=2", f"stack.layers={layers}"])
    system = scattered(Multiport(setup, gaps=given))
    shifts = [np.diag(np.exp(1j * layer.phase[0].detach().numpy())) for layer in system.stack]
    whole, *later = (network_of(np.kron([[0, 1], [1, 0]], shift)) for shift in shifts)
    for gap, atoms in zip(gaps, later, strict=True):
        whole = whole ** network_of(gap) ** atoms
    data = system.sample(1, 0)
    expected = data["outputs"][0].numpy() @ whole.s[0, 6:, :6] @ data["inputs"][0].numpy()
    np.testing.assert_allclose(system(data)["received"][0].detach(), expected, rtol=1e-9)


def test_the_dipoles_impedances_are_their_integrals():
    geometry = sfim.Geometry.regular(nx=2, nz=2, gaps=[1, 1 / 12], max_offset=0, antennas=1)
    s = dipole_gap(geometry)
    impedance = 50 * (np.eye(8) + s) @ np.linalg.inv(np.eye(8) - s)
    points = np.array([[x, y, z] for y in (0, 1 / 12) for z in (0, 0.5) for x in (0, 0.5)])
    k = 2 * math.pi
    h = 0.125

    def integrand(x, along, across):
        distances = np.hypot(x + along + np.array([-h, h, 0]), math.hypot(across, 0.0005))
        return math.sin(k * (h - abs(x))) * (np.exp(1j * k * distances) / distances) @ [1, 1, -2 * math.cos(k * h)]

    for point, found in zip(points[1:], impedance[0, 1:], strict=True):
        place = (point[0], math.hypot(*point[1:]))
        integral = scipy.integrate.quad(integrand, -h, h, place, points=[0], complex_func=True)[0]
        assert found == pytest.approx(-1j * 376.730313 / (4 * math.pi * math.sin(k * h) ** 2) * integral, rel=1e-7)


def test_the_dft_error_and_power_are_those_of_an_independent_cascade():
    system = MatrixFit(sfim.Setup(["system=matrix_fit", "stack.layers=3", "stack.thickness=4", "stack.nz=7"]))
    solution = sfim.optimize(system, system.sample(1, 0), solver=sfim.Adam(iterations=5))
    stored = solution.stacks["stack"]
    offsets = stored["offset_m"][0].numpy() / stored.geometry.wavelength_m

    def grid(nx, nz, pitch, y):
        x, z = np.meshgrid(*((np.arange(count) - (count - 1) / 2) * pitch for count in (nx, nz)))
        return np.stack([x.ravel(), y + np.zeros(nx * nz), z.ravel()], 1)

    layers = [grid(15, 7, 4 / 9, (index + 1) * 4 / 3 + offsets[index]) for index in range(3)]
    planes = [grid(4, 4, 0.5, 0), *layers, grid(4, 4, 0.5, 16 / 3)]
    transfer = np.eye(16)
    for source, target, phase in zip(planes, planes[1:], [*stored["phase_rad"][0].numpy(), np.zeros(16)], strict=False):
        transfer = np.exp(1j * phase)[:, None] * oracle.hop(source, target, (4 / 9) ** 2) @ transfer
    wanted = np.fft.fft2(np.eye(16).reshape(16, 4, 4)).ravel()
    residual = np.linalg.lstsq(transfer.reshape(-1, 1), wanted)[1][0]
    expected = 10 * np.log10([residual / 256, np.linalg.norm(transfer) ** 2 / 16])
    assert [float(solution["error_db"]), float(solution["passed_db"])] == pytest.approx(expected)


def test_the_classifier_learns_a_users_task_and_never_sees_its_test_labels(tmp_path):
    """The class is whether two inputs have the same sign, which no linear classifier can tell."""
    signs = np.random.default_rng(0).choice([-1, 1], (200, 2))
    np.savez(tmp_path / "task.npz", inputs=signs, labels=np.where(signs.prod(1) > 0, "same", "opposite"))
    system = Classifier(small_setup(), file=str(tmp_path / "task.npz"))
    data = system.sample(1, 0)
    solver = sfim.Adam(iterations=40)
    solution = sfim.optimize(system, data, solver=solver)
    assert solution["accuracy"] == 1
    assert solution["linear_accuracy"] < 0.85
    data["labels"][:, :60] = 1 - data["labels"][:, :60]
    misled = sfim.optimize(system, data, solver=solver)
    assert misled.stacks["stack"] == solution.stacks["stack"]
    assert misled["accuracy"] == 0


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: CellFree(stations=0), "stations and side_m must be positive"),
        (lambda: RateSplitting(small_setup("link.antennas=5")), "one antenna for each of 3 users"),
        (lambda: MidLink(small_setup("stack.layers=0")), "stack.layers of 1 or more"),
        (lambda: Multiport(gaps=np.eye(8)), r"needs 2 finite gaps of 72 ports each, and gaps has \[8, 8\]"),
        (lambda: Multiport(gaps=__file__), "not a readable Touchstone file"),
        (lambda: Multiport(small_setup("stack.layers=3")), "needs architecture=rsim"),
        (lambda: MatrixFit(matrix=np.zeros((2, 3))), "not all 0"),
        (lambda: Classifier(inputs=np.ones((5, 3)), labels=[0, 1]), "with a label each"),
        (lambda: Classifier(file=str(oracle.DATA / "paper_drops.npz")), "needs the arrays inputs and labels"),
    ],
)
def test_wrong_settings_are_named(build, message):
    with pytest.raises(sfim.SfimError, match=message):
        build()


def test_a_gap_that_amplifies_gets_a_note():
    with pytest.warns(sfim.SfimWarning, match="a gap creates energy: it gives out up to 4 times"):
        Multiport(gaps=2 * np.eye(72)[::-1])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [CellFree, RateSplitting, MidLink, Multiport])
def test_search_is_at_least_as_good_as_plain_adam(kind):
    system = kind(small_setup(*["system=multiport", "stack.layers=5", "stack.thickness=0.08"] * (kind is Multiport)))
    data = system.sample(4, 0)
    reached = plain_adam(system, data, 4, step_size=0.05, spread=0)
    assert sfim.optimize(system, data).objective.mean() >= reached
