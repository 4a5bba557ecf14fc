import numpy as np
import oracle
import pytest
import torch
from helpers.gradients import assert_agree, between_planes, hop_inputs, hop_results
from helpers.models import BACKENDS, small_geometry

import sfim_torch as sfim
from sfim_torch.kernels import pieces
from sfim_torch.operators import hop
from sfim_torch.physics import diffraction


@pytest.mark.parametrize("backend", BACKENDS)
def test_gradcheck_of_a_hop(backend):
    between = between_planes(torch.rand(5, 2).double(), torch.rand(11, 2).double(), 1.3, 0.2)
    assert torch.autograd.gradcheck(lambda *inputs: between(*inputs, backend=backend), hop_inputs(5, 11))


def test_second_derivatives_come_from_the_reference_and_are_refused_elsewhere():
    between = between_planes(torch.rand(2, 2).double(), torch.rand(3, 2).double(), 1.3, 0.2)
    inputs = hop_inputs(2, 3)
    assert torch.autograd.gradgradcheck(lambda *inputs: between(*inputs, backend="reference"), inputs)
    for backend in ("fused", "batched"):
        first = torch.autograd.grad(between(*inputs, backend=backend).real.sum(), inputs, create_graph=True)
        for gradient in first[2:]:
            with pytest.raises(sfim.SfimError, match="backend='reference'"):
                gradient.abs().sum().backward(retain_graph=True)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_hop_joins_any_two_sets_of_points(backend):
    field, _, below, above = hop_inputs(5, 11)
    source = torch.rand(5, 3).double()
    target = torch.rand(11, 3).double() + torch.tensor([3, 2, -1])
    between = sfim.Hop(source, target, 0.2)
    up = torch.tensor([0, 1, 0])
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
    between = between_planes(xz, xz, 1.1, 0.25)
    inputs = hop_inputs(nx * nz, nx * nz)[:2]
    convolutions = []
    monkeypatch.setattr(hop, "convolve", lambda *args: convolutions.append(1) or diffraction.convolve(*args))
    got = hop_results(between, inputs, "auto")
    assert convolutions
    assert_agree(got, hop_results(between, inputs, "reference"), 1e-12)


def test_a_stream_that_is_zero_still_gets_its_gradient():
    between = between_planes(torch.rand(5, 2).double(), torch.rand(9, 2).double(), 1.3, 0.2)
    inputs = hop_inputs(5, 9)
    inputs[0].data[0] = inputs[0].data[1, 1] = 0
    got, expected = (
        torch.autograd.grad(between(*inputs, backend=b).real.sum(), inputs) for b in ("fused", "reference")
    )
    assert_agree(got, expected, 1e-12)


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


def test_a_hop_has_a_gradient_by_its_points():
    source = torch.rand(3, 3, dtype=torch.float64)
    target = torch.rand(4, 3, dtype=torch.float64) + 2
    field = torch.randn(1, 2, 3, dtype=torch.complex128)
    points = (source.requires_grad_(), target.requires_grad_())
    assert torch.autograd.gradcheck(lambda *points: sfim.Hop(*points)(field), points)


def test_a_callers_buffer_is_copied():
    geometry = small_geometry()
    points = geometry.atom_points(2.0)
    field = torch.ones(1, 1, 2, dtype=torch.complex64)
    hop = sfim.Hop(geometry.antenna_points(), points)
    before = hop(field)
    points[:, 1] += 1
    assert torch.equal(hop(field), before)
