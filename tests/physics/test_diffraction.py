import math

import numpy as np
import pytest
import torch
from helpers.models import BACKENDS
from oracle import DATA

import sfim_torch as sfim


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["small_design.npz", "icc2023_design.npz", "cell_design.npz"])
def test_reference_designs_give_their_stored_rates(name, backend):
    stored = dict(np.load(DATA / name))
    design = sfim.Design(stored | {"rate_bps_hz": 0 * stored["rate_bps_hz"]})
    np.testing.assert_allclose(sfim.evaluate(design, backend=backend).rates, stored["rate_bps_hz"], atol=1e-9, rtol=0)


@pytest.mark.parametrize("backend", BACKENDS)
def test_gradients_match_the_stored_finite_differences(backend):
    design = sfim.load_design(DATA / "small_design.npz")
    expected = np.load(DATA / "small_design_gradient.npz")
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


@pytest.mark.parametrize(("gap", "gain"), [(2.5, 1.00), (0.5, 1.09), (0.3, 1.46)])
def test_largest_singular_value_of_a_flat_hop(gap, gain):
    layer = sfim.Layer(sfim.Geometry.regular(thickness=4 * gap), 1, motion="rigid").double()
    matrix = layer(sfim.Wave(torch.eye(64, dtype=torch.complex128)[None])).field[0]
    assert torch.linalg.matrix_norm(matrix.detach(), 2).item() == pytest.approx(gain, abs=0.01)
