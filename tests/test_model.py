import copy
import pickle

import numpy as np
import oracle
import pytest
import torch
from conftest import randomized, small_geometry
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import sfim_torch as sfim
from sfim_torch.solvers.job import random_start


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
    drops, model = sfim.sample_drops(4, small_geometry()), randomized(sfim.Downlink(sfim.Stack(small_geometry())))
    offset = model.double().stack.layers[2].offset
    together = torch.autograd.grad(model(drops).sum(), offset)[0]
    torch.testing.assert_close(together, sum(torch.autograd.grad(model(drops[i]).sum(), offset)[0] for i in range(4)))


def test_offsets_are_clamped_and_can_leave_their_bound():
    drops, model = sfim.sample_drops(1, small_geometry()), randomized(sfim.Downlink(sfim.Stack(small_geometry())))
    offset = model.stack.layers[1].offset
    offset.data.fill_(3.0)
    beyond = model(drops)
    model.project_()
    assert (offset == 0.5).all() and torch.equal(model(drops), beyond)
    assert (torch.autograd.grad(model(drops).sum(), offset)[0] != 0).all()


def test_a_model_survives_copying_and_inference_mode():
    drops, model = sfim.sample_drops(2, small_geometry()), sfim.Downlink(sfim.Stack(small_geometry(), "hsim"))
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


@pytest.mark.parametrize("seed", range(40))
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


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model, drops: sfim.optimize(model, drops, solver="adam"), "solver must be"),
        (lambda model, drops: sfim.optimize(model, drops, solver=sfim.Adam), "solver must be"),
        (lambda model, drops: sfim.optimize(model, drops, objective="max_min"), "objective must be"),
        (lambda model, drops: sfim.optimize(model.stack, drops), "Downlink or an Uplink, not a Stack"),
        (lambda model, drops: sfim.optimize(model, "drops.mat"), "Drops, not a str"),
        (lambda model, drops: sfim.evaluate("design.mat"), "Design, not a str"),
        (lambda model, drops: model(drops.gain), "not a Tensor"),
        (lambda model, drops: model(drops[:2]), "for 3 drops, but got 2"),
        (lambda model, drops: small_geometry(frequency_hz=28), "GHz"),
    ],
)
def test_likely_mistakes_in_python_are_named(call, message):
    with pytest.raises(sfim.SfimError, match=message):
        call(sfim.Downlink(sfim.Stack(small_geometry(), drops=3)), sfim.sample_drops(3, small_geometry()))


def test_insertion_loss_scales_the_channel():
    drops, lossy = sfim.sample_drops(2, small_geometry()), sfim.Hardware(insertion_loss_db=[1, 2, 17])
    ideal, real = (sfim.Stack(small_geometry(), hardware=hardware).double()(drops) for hardware in (None, lossy))
    torch.testing.assert_close(real / ideal, torch.full_like(real, 0.1))


def test_the_energy_cap_binds_only_where_a_hop_amplifies():
    layer = sfim.Layer(sfim.Geometry.regular(thickness=1.2), 1, motion="rigid").double()
    matrix = layer(sfim.Wave(torch.eye(64, dtype=torch.complex128)[None])).field[0].detach().T
    fields = torch.linalg.svd(matrix).Vh.conj()[[0, -1], None]
    free = layer(sfim.Wave(fields)).field.norm(dim=(1, 2))
    layer.conserve_energy = True
    capped = layer(sfim.Wave(fields)).field.norm(dim=(1, 2))
    assert free[0] > 1.4 and free[1] < 1
    assert capped.tolist() == pytest.approx([1, free[1].item()])


def check_placement(device, architecture):
    geometry = small_geometry(nx=24, nz=24) if architecture == "hsim" else small_geometry()
    hardware = sfim.Hardware(max_step=0.2, min_clearance=0.3, offset_levels=5, phase_bits=2)
    stack = sfim.Stack(geometry, architecture, drops=2, conserve_energy=True, hardware=hardware)
    model = sfim.Downlink(stack, precoder="digital" if architecture == "dsim" else "power").to(device)
    rates = model(sfim.sample_drops(2, geometry))
    rates.sum().backward()
    assert all(parameter.grad.device.type == device for parameter in model.parameters())
    model.project_(snap=True)
    assert (rates.device.type, rates.shape) == (device, (2, 2))


@pytest.mark.parametrize("architecture", ["sfim", "hsim", "dsim", "rsim"])
def test_nothing_is_left_on_the_cpu(architecture):
    check_placement("meta", architecture)


@pytest.mark.parametrize("solver", [sfim.Adam(iterations=2), sfim.Search(iterations=1)], ids=repr)
def test_solvers_stay_on_the_device(solver):
    geometry = small_geometry(antennas=5, layers=1)
    model = sfim.Downlink(sfim.Stack(geometry, hardware=sfim.Hardware(phase_bits=2))).to("meta")
    start, errors = random_start(model, 0, [0, 1]), sfim.Impairments(phase_deg=1, channel_nmse=0.1)
    problem = sfim.Problem(model, sfim.sample_drops(2, geometry), sfim.SumRate(), start, errors=errors)
    assert [(block.is_meta, len(block)) for block in solver(problem, start)] == [(True, 2)] * 3


def test_no_solver_step_needs_an_operation_that_cuda_lacks_in_deterministic_mode():
    used = set()

    class Recording(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            used.add(function.__name__.partition(".")[0])
            return function(*args, **kwargs or {})

    hardware = sfim.Hardware(phase_bits=2, offset_levels=3, min_clearance=0.5, max_step=0.5)
    model = sfim.Downlink(
        sfim.Stack(small_geometry(), ["shift", "morph", "shift"], hardware=hardware, backend="batched")
    )
    with Recording():
        sfim.optimize(model, sfim.sample_drops(2, small_geometry()), solver=sfim.Search(iterations=1))
    assert "sort" in used and not used & {"median", "nanmedian", "kthvalue", "cumsum", "histc", "bincount", "put_"}


def test_fake_tensors_never_reach_the_kernel():
    layer = sfim.Layer(small_geometry(), 1, drops=2)
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert layer(sfim.Wave(torch.ones(2, 3, 20, dtype=torch.complex64))).field.shape == (2, 3, 20)


def test_the_fused_backend_is_refused_off_the_cpu():
    with pytest.raises(sfim.SfimError, match="CPU only"):
        sfim.Stack(small_geometry(), backend="fused").to("meta")(sfim.sample_drops(1, small_geometry()))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
class TestCuda:
    def test_matches_the_reference_design(self):
        design = sfim.load_design(oracle.DATA / "small_design.npz")
        torch.testing.assert_close(design.model().cuda()(design.drops).cpu(), design["rate_bps_hz"])

    @pytest.mark.parametrize("solver", ["paper", "adam", "search"])
    def test_trains(self, train, solver):
        oracle.check_design(train("trainer.accelerator=cuda", f"solver={solver}").design)
