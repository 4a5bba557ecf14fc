import math

import numpy as np
import oracle
import pytest
import torch
from conftest import randomized, small_geometry
from oracle import DATA

import sfim_torch as sfim
from sfim_torch.kernels import pieces
from sfim_torch.kernels.fused import threads
from sfim_torch.operators import placed_hop as hop
from sfim_torch.physics import diffraction

BACKENDS = ["fused", "batched", "reference"]


def value_and_gradients(model, drops):
    model.zero_grad()
    rates = model(drops)
    (rates * torch.arange(1, rates.shape[1] + 1)).sum().backward()
    return [rates.detach(), *(parameter.grad for parameter in model.parameters())]


def assert_agree(got, expected, tolerance):
    for ours, theirs in zip(got, expected, strict=True):
        assert (ours - theirs).abs().max() <= tolerance * theirs.abs().max().clamp(min=1e-3)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["small_design.npz", "icc2023_design.npz", "cell_design.npz"])
def test_reference_designs_give_their_stored_rates(name, backend):
    stored = dict(np.load(DATA / name))
    design = sfim.Design(stored | {"rate_bps_hz": 0 * stored["rate_bps_hz"]})
    np.testing.assert_allclose(sfim.evaluate(design, backend=backend).rates, stored["rate_bps_hz"], atol=1e-9, rtol=0)


@pytest.mark.parametrize("backend", BACKENDS)
def test_gradients_match_the_stored_finite_differences(backend):
    design, expected = sfim.load_design(DATA / "small_design.npz"), np.load(DATA / "small_design_gradient.npz")
    model = design.model(backend=backend)
    model(design.drops).sum().backward()
    weights = model.transmitter.weights
    got = {
        "phase_rad": torch.stack([layer.phase.grad for layer in model.stack], 1),
        "offset_m": torch.stack([layer.offset.grad for layer in model.stack], 1) / design.geometry.wavelength_m,
        "power_w": weights.grad / (2 * weights.detach() * model.max_power_w),
    }
    for name, gradient in got.items():
        np.testing.assert_allclose(gradient, expected[name], rtol=0, atol=1e-6 * np.abs(expected[name]).max())


@pytest.mark.parametrize("backend", BACKENDS)
def test_one_atom_on_the_axis_has_the_closed_form(backend):
    layer = sfim.Layer(
        sfim.Geometry.regular(layers=1, nx=1, nz=1, antennas=1, thickness=2), 0, backend=backend
    ).double()
    layer.offset.data.fill_(0.25)
    layer.phase.data.fill_(math.pi)
    field = layer(sfim.Wave(torch.ones(1, 1, 1, dtype=torch.complex128))).field
    assert field.item() == pytest.approx(0.25 / 2.25 * (1 / (2 * math.pi * 2.25) - 1j) * 1j * -1, abs=1e-14)


@pytest.mark.parametrize("seed", range(24))
def test_random_systems_agree_with_the_oracle_and_across_backends(seed):
    random = np.random.default_rng(seed)
    layers, nx, nz, users = (int(random.integers(1, top)) for top in (5, 11, 11, 7))
    digital = seed % 3 == 0
    geometry = sfim.Geometry.regular(layers=layers, nx=nx, nz=nz, antennas=users + 2 * digital, antenna_area=0.2)
    motions = random.choice(["rigid", "shift", "morph"], layers).tolist()
    drops = sfim.sample_drops(3, geometry, users=users, seed=seed, fading=sfim.Multipath(paths=seed % 4 + 1))

    def build(backend, dtype):
        hardware = sfim.Hardware(insertion_loss_db=0.3 * (seed % 2))
        stack = sfim.Stack(geometry, motions, drops=3, backend=backend, conserve_energy=seed > 11, hardware=hardware)
        model = sfim.Downlink(stack, users=users, power_dbm=45, precoder="digital" if digital else "power")
        return randomized(model, seed).to(dtype)

    model = build("reference", torch.float64)
    expected = value_and_gradients(model, drops)
    oracle.check_design(sfim.capture(model, drops))
    for backend in ("fused", "batched"):
        assert_agree(value_and_gradients(build(backend, torch.float64), drops), expected, 1e-9)
        assert_agree(value_and_gradients(build(backend, torch.float32), drops)[:1], expected[:1], 1e-4)


def test_float32_gradients_agree_with_the_reference_at_the_default_size():
    geometry = sfim.Geometry.regular()
    drops = sfim.sample_drops(6, geometry)
    fused, reference = (randomized(sfim.Downlink(sfim.Stack(geometry, drops=6, backend=b))) for b in BACKENDS[::2])
    assert_agree(value_and_gradients(fused, drops), value_and_gradients(reference.double(), drops), 1e-4)


def between_planes(source_xz, target_xz, gap, area):
    """A hop as a function of (field, phase, source offsets, target offsets)."""
    points = [torch.stack([xz[:, 0], y + 0 * xz[:, 0], xz[:, 1]], 1) for xz, y in ((source_xz, 0), (target_xz, gap))]
    built = sfim.Hop(*points, area)
    return lambda field, phase, *offsets, backend="auto": built(field, *offsets, phase=phase, backend=backend)


def hop_inputs(sources, targets, drops=2, streams=3):
    torch.manual_seed(0)
    shapes = [(drops, targets), (drops, sources), (drops, targets)]
    real = [0.4 * torch.rand(shape, dtype=torch.float64) for shape in shapes]
    return [value.requires_grad_() for value in (torch.randn(drops, streams, sources, dtype=torch.complex128), *real)]


@pytest.mark.parametrize("backend", BACKENDS)
def test_gradcheck_of_a_hop(backend):
    between = between_planes(torch.rand(5, 2).double(), torch.rand(11, 2).double(), 1.3, 0.2)
    assert torch.autograd.gradcheck(lambda *inputs: between(*inputs, backend=backend), hop_inputs(5, 11))


def test_second_derivatives_come_from_the_reference_and_are_refused_elsewhere():
    between, inputs = between_planes(torch.rand(2, 2).double(), torch.rand(3, 2).double(), 1.3, 0.2), hop_inputs(2, 3)
    assert torch.autograd.gradgradcheck(lambda *inputs: between(*inputs, backend="reference"), inputs)
    for backend in ("fused", "batched"):
        first = torch.autograd.grad(between(*inputs, backend=backend).real.sum(), inputs, create_graph=True)
        for gradient in first[2:]:
            with pytest.raises(sfim.SfimError, match="backend='reference'"):
                gradient.abs().sum().backward(retain_graph=True)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_hop_joins_any_two_sets_of_points(backend):
    field, _, below, above = hop_inputs(5, 11)
    source, target = torch.rand(5, 3).double(), torch.rand(11, 3).double() + torch.tensor([3, 2, -1])
    between, up = sfim.Hop(source, target, 0.2), torch.tensor([0, 1, 0])
    np.testing.assert_allclose(
        between(field.detach(), backend=backend), field.detach() @ torch.tensor(oracle.hop(source, target, 0.2)).T
    )
    moved = [(points + y[1, :, None] * up).detach() for points, y in ((source, below), (target, above))]
    got = between(field, below, above, backend=backend)[1].detach()
    np.testing.assert_allclose(got, field[1].detach().numpy() @ oracle.hop(*moved, 0.2).T)
    assert torch.autograd.gradcheck(
        lambda *points: sfim.Hop(*points)(field.detach(), backend=backend),
        [source.requires_grad_(), target.requires_grad_()],
    )
    with pytest.raises(sfim.SfimError, match="runs along .y"):
        sfim.Hop(target, source)


def hop_results(between, inputs, backend):
    out = between(*inputs, backend=backend)
    return [out, *torch.autograd.grad((out.conj() * (1 + 2j)).real.square().sum(), inputs)]


def test_large_layers_split_into_parts_and_chunks(monkeypatch):
    monkeypatch.setattr(pieces, "_CPU_ENTRIES", 50_000)
    between = between_planes(9 * torch.rand(530, 2).double(), 9 * torch.rand(601, 2).double(), 2.0, 0.25)
    inputs = hop_inputs(530, 601)
    for backend in ("fused", "batched"):
        assert_agree(hop_results(between, inputs, backend), hop_results(between, inputs, "reference"), 1e-11)


@pytest.mark.parametrize(("nx", "nz"), [(7, 4), (1, 5), (6, 1)])
def test_the_fft_equals_the_matrix(monkeypatch, nx, nz):
    monkeypatch.setattr(hop, "_FFT_FROM_ATOMS", 0)
    xz = small_geometry(nx=nx, nz=nz).atom_xz * torch.tensor([1.0, 0.75])
    between, inputs = between_planes(xz, xz, 1.1, 0.25), hop_inputs(nx * nz, nx * nz)[:2]
    convolutions = []
    monkeypatch.setattr(hop, "convolve", lambda *args: convolutions.append(1) or diffraction.convolve(*args))
    got = hop_results(between, inputs, "auto")
    assert convolutions
    assert_agree(got, hop_results(between, inputs, "reference"), 1e-12)


def test_a_stream_that_is_zero_still_gets_its_gradient():
    between, inputs = between_planes(torch.rand(5, 2).double(), torch.rand(9, 2).double(), 1.3, 0.2), hop_inputs(5, 9)
    inputs[0].data[0] = inputs[0].data[1, 1] = 0
    got, expected = (
        torch.autograd.grad(between(*inputs, backend=b).real.sum(), inputs) for b in ("fused", "reference")
    )
    assert_agree(got, expected, 1e-12)


def test_results_do_not_depend_on_the_threads(monkeypatch):
    geometry, before = sfim.Geometry.regular(), torch.get_num_threads()
    model, drops = randomized(sfim.Downlink(sfim.Stack(geometry, drops=19))), sfim.sample_drops(19, geometry)
    try:
        torch.set_num_threads(1)
        expected = value_and_gradients(model, drops)
        torch.set_num_threads(3)
        assert_agree(value_and_gradients(model, drops), expected, 0)
        monkeypatch.setattr(threads, "_openmp", lambda: None)
        assert_agree(value_and_gradients(model, drops), expected, 0)
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize(("backend", "stores"), [("auto", False), ("batched", False), ("reference", True)])
def test_only_the_reference_stores_hop_matrices(backend, stores):
    geometry, sizes = sfim.Geometry.regular(), []
    model = sfim.Downlink(sfim.Stack(geometry, drops=3, backend=backend))
    with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
        model(sfim.sample_drops(3, geometry))
    assert (max(sizes) >= 3 * 64 * 64) == stores


@pytest.mark.parametrize(("gap", "gain"), [(2.5, 1.00), (0.5, 1.09), (0.3, 1.46)])
def test_largest_singular_value_of_a_flat_hop(gap, gain):
    layer = sfim.Layer(sfim.Geometry.regular(thickness=4 * gap), 1, motion="rigid").double()
    matrix = layer(sfim.Wave(torch.eye(64, dtype=torch.complex128)[None])).field[0]
    assert torch.linalg.matrix_norm(matrix.detach(), 2).item() == pytest.approx(gain, abs=0.01)


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (torch.ones(2, 1, 3, dtype=torch.complex64), "shape"),
        (torch.ones(3, 1, 2, dtype=torch.complex64), "shape"),
        (torch.ones(2, 1, 2, dtype=torch.complex128), "complex128"),
        (torch.ones(2, 2), "drops, streams, sources"),
    ],
)
def test_the_kernel_is_never_given_a_mismatched_tensor(field, message):
    with pytest.raises(sfim.SfimError, match=message):
        sfim.Layer(small_geometry(), 0, drops=2)(sfim.Wave(field))
