import warnings
from types import SimpleNamespace

import oracle
import pytest
import torch
from helpers.models import BROADSIDE, drops_for, small_geometry, small_link
from helpers.runs import ONE_STEP
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import sfim_torch as sfim
from sfim_torch import transfers
from sfim_torch.solvers.driver import Driver
from sfim_torch.solvers.job import random_start


@pytest.mark.parametrize(
    ("devices", "is_noted"), [("-1", True), ("[0]", True), ("[3]", True), ("'0,'", True), ("auto", False), ("1", False)]
)
def test_auto_takes_the_cpu_whichever_gpus_are_asked_for(train, monkeypatch, devices, is_noted):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        train(*ONE_STEP, "trainer.accelerator=auto", f"trainer.devices={devices}")
    notes = " ".join(str(warning.message) for warning in caught)
    assert ("this runs on the CPU, because no GPU is in sight for trainer.devices" in notes) == is_noted


@pytest.mark.parametrize("devices", ["0", "-2", "[]", "[-1]", "many"])
def test_devices_that_mean_nothing_are_refused(train, devices):
    with pytest.raises(sfim.SfimError, match="give a number of devices"):
        train("trainer.accelerator=auto", f"trainer.devices={devices}")


def test_a_model_on_mps_is_refused_before_any_work():
    model = small_link()
    with FakeTensorMode():
        on_mps = torch.empty(1, 3, device="mps")
    model.transmitter._parameters["weights"] = on_mps
    for work in (sfim.optimize, sfim.capture):
        with pytest.raises(sfim.SfimError, match="mps lacks float64"):
            work(model, drops_for(model))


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
    assert "sort" in used
    assert not used & {"median", "nanmedian", "kthvalue", "cumsum", "histc", "bincount", "put_"}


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


class Uploads(TorchFunctionMode):
    """Lists the calls that would copy from the host to a GPU and wait for it."""

    def __init__(self):
        super().__init__()
        self.waits = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        name = getattr(function, "__name__", "")
        from_host = any(isinstance(x, torch.Tensor) and x.is_cpu and x.ndim for x in tree_leaves(args))
        if getattr(result, "is_meta", False) and (from_host or name in ("tensor", "as_tensor", "new_tensor")):
            self.waits += [] if (kwargs or {}).get("non_blocking") else [name]
        return result


@pytest.mark.parametrize(
    "solver", [sfim.Adam(iterations=4), pytest.param(sfim.Search(iterations=10), marks=pytest.mark.slow)], ids=repr
)
@pytest.mark.parametrize(("kind", "users"), [(sfim.Stack, 5), (sfim.CoupledStack, 2)])
def test_solvers_stay_on_the_device_and_no_step_waits_for_the_host(solver, kind, users, monkeypatch):
    """On the meta device, reading a value raises an error. Between its ascents, `search` does read the channel."""
    monkeypatch.setattr("sfim_torch.solvers.search.solver.with_textbook_power", lambda problem, leader, **_: leader)
    cell = sfim.Cell(torch.arange(4.0), torch.ones(4) / 2)
    limits = {"cell": cell, "cell_states": True} if kind is sfim.Stack else {"phase_bits": 2}
    geometry = small_geometry(nx=2, nz=2, layers=1, antennas=users)
    sensing = sfim.Sensing(azimuth_deg=[80], zenith_deg=[90], min_gain_db=0)
    model = sfim.Downlink(kind(geometry, hardware=sfim.Hardware(max_step=0.3, **limits)), sensing=sensing).to("meta")
    start = random_start(model, 0, [0, 1])
    errors = sfim.Impairments(phase_deg=1, offset=0.01, channel_nmse=0.1)
    drops = sfim.sample_drops(2, geometry, fading=BROADSIDE)
    objective = sfim.WeightedSumRate(list(range(1, users + 1)), min_rate=1)
    problem = sfim.Problem(model, drops, objective, start, errors=errors, driver=Driver())
    sfim.Adam(iterations=4)(problem, start)  # constants go to the device once
    with Uploads() as uploads:
        result = solver(problem, start)
    assert not uploads.waits
    assert [(block.is_meta, len(block)) for block in result] == [(True, 2)] * 3


def test_the_mailbox_keeps_what_has_not_arrived(monkeypatch):
    device = SimpleNamespace(ready=False)
    read = []
    monkeypatch.setattr(torch.cpu.Event, "query", lambda event: device.ready)
    mailbox = transfers.Mailbox()
    for number in range(2):
        mailbox.post(torch.tensor(number), read.append)
    assert not read
    mailbox.deliver(wait=True)
    device.ready = True
    mailbox.post(torch.tensor([2]), read.append)
    assert read == [0, 1, [2]]
