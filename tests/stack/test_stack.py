import copy
import pickle

import numpy as np
import oracle
import pytest
import torch
from helpers.models import randomized, small_geometry

import sfim_torch as sfim


def test_layers_chain_in_a_sequential():
    stack = randomized(sfim.Downlink(sfim.Stack(small_geometry(), ["shift", "rigid", "morph"], drops=2))).stack
    excitation = torch.randn(2, 5, 2, dtype=torch.complex64)
    assert torch.equal(torch.nn.Sequential(*stack)(sfim.Wave(excitation)).field, stack.waves(excitation)[-1].field)


@pytest.mark.parametrize(
    ("architecture", "widths"), [("sfim", [20] * 3), ("hsim", [0, 0, 20]), ("dsim", [1] * 3), ("rsim", [0] * 3)]
)
def test_architectures_have_their_offsets(architecture, widths):
    stack = sfim.Stack(small_geometry(), architecture)
    assert [0 if layer.offset is None else layer.offset.shape[1] for layer in stack] == widths


def test_one_configuration_serves_many_drops_and_sums_their_gradients():
    drops = sfim.sample_drops(4, small_geometry())
    model = randomized(sfim.Downlink(sfim.Stack(small_geometry())))
    offset = model.double().stack.layers[2].offset
    together = torch.autograd.grad(model(drops).sum(), offset)[0]
    torch.testing.assert_close(together, sum(torch.autograd.grad(model(drops[i]).sum(), offset)[0] for i in range(4)))


def test_offsets_are_clamped_and_can_leave_their_bound():
    drops = sfim.sample_drops(1, small_geometry())
    model = randomized(sfim.Downlink(sfim.Stack(small_geometry())))
    offset = model.stack.layers[1].offset
    offset.data.fill_(3.0)
    beyond = model(drops)
    model.project_()
    assert (offset == 0.5).all()
    assert torch.equal(model(drops), beyond)
    assert (torch.autograd.grad(model(drops).sum(), offset)[0] != 0).all()


def test_a_model_survives_copying_and_inference_mode():
    drops = sfim.sample_drops(2, small_geometry())
    model = sfim.Downlink(sfim.Stack(small_geometry(), "hsim"))
    with torch.inference_mode():
        expected = model(drops)
    for twin in (model, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        rates = twin(drops)
        rates.sum().backward()
        assert torch.equal(rates, expected)


@pytest.mark.parametrize(
    ("architecture", "thickness", "pair"),
    [("sfim", 3.0, "layers 1 and 2"), ("hsim", 1.5, "layers 2 and 3"), ("dsim", 1.2, "the antennas and layer 1")],
)
def test_layers_that_could_touch_are_refused(architecture, thickness, pair):
    with pytest.raises(sfim.SfimError, match=f"{pair} could touch"):
        sfim.Stack(small_geometry(thickness=thickness), architecture)


@pytest.mark.parametrize("seed", range(27))
def test_projection_meets_every_mix_of_limits(seed):
    random = np.random.default_rng(seed)
    clearance = [None, 0.1, 0.45][seed % 3]
    hardware = sfim.Hardware(
        phase_bits=[None, 1, 3][random.integers(3)],
        offset_levels=[None, 4, 5, 12][random.integers(4)],
        max_step=[None, 0.0, 0.1, 0.4][random.integers(4)],
        min_clearance=clearance,
    )
    geometry = small_geometry(thickness=2.4 if clearance else 6, nx=int(random.integers(1, 6)))
    motions = random.choice(["rigid", "shift", "morph", "morph"], 2).tolist()
    model = randomized(sfim.Downlink(sfim.Stack(geometry, [*motions, "morph"], drops=6, hardware=hardware)), seed)
    for parameter in model.parameters():
        parameter.data *= 3
    model.project_(snap=True)
    design = sfim.capture(model, sfim.sample_drops(6, geometry))
    oracle.check_design(design)
    kept = design["offset_m"][:, 2] / geometry.wavelength_m
    torch.testing.assert_close(kept.float(), model.stack.layers[2].offset.detach(), atol=1e-5, rtol=0)


def test_insertion_loss_scales_the_channel():
    drops = sfim.sample_drops(2, small_geometry())
    lossy = sfim.Hardware(insertion_loss_db=[1, 2, 17])
    ideal, real = (sfim.Stack(small_geometry(), hardware=hardware).double()(drops) for hardware in (None, lossy))
    torch.testing.assert_close(real / ideal, torch.full_like(real, 0.1))


def test_the_energy_cap_binds_only_where_a_hop_amplifies():
    layer = sfim.Layer(sfim.Geometry.regular(thickness=1.2), 1, motion="rigid").double()
    matrix = layer(sfim.Wave(torch.eye(64, dtype=torch.complex128)[None])).field[0].detach().T
    fields = torch.linalg.svd(matrix).Vh.conj()[[0, -1], None]
    free = layer(sfim.Wave(fields)).field.norm(dim=(1, 2))
    layer.conserve_energy = True
    capped = layer(sfim.Wave(fields)).field.norm(dim=(1, 2))
    assert free[0] > 1.4
    assert free[1] < 1
    assert capped.tolist() == pytest.approx([1, free[1].item()])


def test_a_subclass_of_hardware_keeps_its_settings_when_its_cell_is_tuned_to_the_carrier():
    class Varactors(sfim.Hardware):
        def __init__(self, bits=1):
            cell = sfim.Cell.from_response([27e9, 29e9], [[1, 1j], [-0.5, -0.5j]])
            super().__init__(phase_bits=bits, cell=cell)

    stack = sfim.Stack(small_geometry(frequency_hz=28.5e9), hardware=Varactors(bits=3))
    assert stack.hardware.phase_bits == 3
    assert stack.hardware.cell is stack.layers[0].cell
