"""Memory and waiting: what a run asks of its device."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from conftest import BROADSIDE, TINY, drops_for, randomized, small_geometry, small_link
from test_physics import assert_agree, value_and_gradients
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import sfim_torch as sfim
from sfim_torch import transfers
from sfim_torch.kernels import backends, pieces, trial
from sfim_torch.link import cost
from sfim_torch.shortcuts import Memo
from sfim_torch.solvers.history import Driver
from sfim_torch.solvers.job import random_start

BANDS = [{}, {"subcarriers": 2, "bandwidth_mhz": 900}, {"subcarriers": 40, "bandwidth_mhz": 50}]


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.largest = [], 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.names.append(function.__name__.partition(".")[0])
        sizes = [x.numel() for x in tree_leaves(result) if isinstance(x, torch.Tensor) and not function.is_view]
        self.largest = max([self.largest, *sizes])
        return result


@pytest.mark.parametrize("band", BANDS, ids=str)
def test_the_batched_channel_holds_no_steering_vectors(monkeypatch, band):
    monkeypatch.setattr(pieces, "_CPU_ENTRIES", 20_000)
    geometry, saved = small_geometry(nx=16, nz=15, layers=1), []
    drops = sfim.sample_drops(3, geometry, users=2, fading=sfim.Multipath(paths=200))
    ours, theirs = (
        randomized(sfim.Downlink(sfim.Stack(geometry, drops=3, backend=backend), **band)).double()
        for backend in ("batched", "fused")
    )
    channel, error = (
        ours.prepare(drops),
        ours.draw_errors(sfim.Impairments(channel_nmse=0.1), np.random.default_rng(0), 1),
    )
    with Operations() as seen, torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x) or x, lambda x: x):
        rates = ours(channel, error)
    with seen:
        rates.sum().backward()
    (expected := theirs(channel, error)).sum().backward()
    assert_agree(
        [rates, *(x.grad for x in ours.parameters())], [expected, *(x.grad for x in theirs.parameters())], 1e-9
    )
    held = sum({x.untyped_storage().data_ptr(): x.untyped_storage().nbytes() for x in saved}.values())
    one_drop = 2 * 200 * 240
    assert seen.largest < one_drop and held < 16 * 3 * one_drop / 2


@pytest.mark.parametrize("band", BANDS, ids=str)
def test_pieces_of_any_size_give_the_reference(monkeypatch, band):
    monkeypatch.setattr(pieces, "_CPU_ENTRIES", 90)
    ours, theirs = (
        randomized(sfim.Downlink(sfim.Stack(small_geometry(layers=2), drops=2, backend=backend), **band)).double()
        for backend in ("batched", "reference")
    )
    assert_agree(*(value_and_gradients(model, drops_for(model, 2)) for model in (ours, theirs)), 1e-9)


def test_rigid_layers_keep_all_their_derivatives_on_the_batched_backend(monkeypatch):
    monkeypatch.setattr(pieces, "_CPU_ENTRIES", 150)
    results = []
    for backend in ("batched", "reference"):
        model = randomized(small_link("rsim", backend=backend)).double()
        variables, drops = model.variables(), drops_for(model, 2)

        def total(phases, model=model, variables=variables, drops=drops):
            return model(drops, variables=variables._replace(phases=phases)).sum()

        results.append([torch.func.hessian(total)(variables.phases)])
    assert_agree(*results, 1e-9)


def limited_to(most, sizes, error):
    def solve(problem, start):
        sizes.append(len(problem.drops))
        if sizes[-1] > most:
            error()
        return sfim.Adam(iterations=5)(problem, start)

    return solve


def out_of_gpu_memory():
    raise torch.OutOfMemoryError("CUDA out of memory")


def out_of_memory_on_windows():
    raise RuntimeError("[enforce fail at alloc_cpu.cpp:121] data. DefaultCPUAllocator: not enough memory: you tried to")


@pytest.mark.parametrize(
    "error", [out_of_gpu_memory, out_of_memory_on_windows, lambda: torch.empty(2**60), lambda: bytearray(2**60)]
)
def test_a_batch_that_runs_out_of_memory_is_halved(error):
    drops, sizes = drops_for(small_link(), 11), []
    with pytest.warns(sfim.SfimWarning, match="ran out of memory"):
        design = sfim.optimize(small_link(), drops, solver=limited_to(3, sizes, error))
    assert sizes == [11, 5, 2, 2, 2, 2, 2, 1]
    assert torch.equal(
        design["phase_rad"], sfim.optimize(small_link(), drops, solver=sfim.Adam(iterations=5))["phase_rad"]
    )
    with pytest.raises((MemoryError, RuntimeError)):
        sfim.optimize(small_link(), drops, solver=limited_to(0, sizes, error))


def test_another_error_is_not_tried_again():
    sizes = []
    with pytest.raises(RuntimeError, match="size of tensor"):
        solver = limited_to(0, sizes, lambda: torch.ones(2) + torch.ones(3))
        sfim.optimize(small_link(), drops_for(small_link()), solver=solver)
    assert sizes == [4]


def test_batches_follow_the_free_memory_and_the_paths(monkeypatch):
    model, sizes = small_link(), {}
    for free, paths in ((0, 6), (10**5, 6), (10**5, 200), (10**9, 200)):
        monkeypatch.setattr(cost, "free_bytes", lambda device, free=free: cost._GPU_WORKSPACE_BYTES + free)
        drops = sfim.sample_drops(12, model.stack.geometry, users=3, fading=sfim.Multipath(paths=paths))
        sfim.optimize(model, drops, solver=limited_to(12, sizes.setdefault((free, paths), []), None))
    nothing, few_paths, many_paths, plenty = (max(values) for values in sizes.values())
    assert 1 == nothing < many_paths < few_paths < plenty == 12


class Uploads(TorchFunctionMode):
    """Lists the calls that would copy from the host to a GPU and wait for it."""

    def __init__(self):
        super().__init__()
        self.waits = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **kwargs or {}), getattr(function, "__name__", "")
        from_host = any(isinstance(x, torch.Tensor) and x.is_cpu and x.ndim for x in tree_leaves(args))
        if getattr(result, "is_meta", False) and (from_host or name in ("tensor", "as_tensor", "new_tensor")):
            self.waits += [] if (kwargs or {}).get("non_blocking") else [name]
        return result


@pytest.mark.parametrize(
    "solver", [sfim.Adam(iterations=6), pytest.param(sfim.Search(iterations=30), marks=pytest.mark.slow)], ids=repr
)
@pytest.mark.parametrize("kind", [sfim.Stack, sfim.CoupledStack])
def test_no_step_waits_for_the_host(solver, kind):
    """On the meta device, reading a value raises an error."""
    cell = sfim.Cell(torch.arange(4.0), torch.ones(4) / 2)
    limits = {"cell": cell, "cell_states": True} if kind is sfim.Stack else {"phase_bits": 2}
    geometry = small_geometry(nx=2, nz=2, layers=1)
    sensing = sfim.Sensing(azimuth_deg=[80], zenith_deg=[90], min_gain_db=0)
    model = sfim.Downlink(kind(geometry, hardware=sfim.Hardware(max_step=0.3, **limits)), sensing=sensing).to("meta")
    start, errors = random_start(model, 0, [0, 1]), sfim.Impairments(phase_deg=1, offset=0.01, channel_nmse=0.1)
    drops, objective = (
        sfim.sample_drops(2, geometry, users=2, fading=BROADSIDE),
        sfim.WeightedSumRate([1, 2], min_rate=1),
    )
    problem = sfim.Problem(model, drops, objective, start, errors=errors, driver=Driver())
    sfim.Adam(iterations=6)(problem, start)  # constants go to the device once
    with Uploads() as uploads:
        solver(problem, start)
    assert not uploads.waits


def test_logging_reads_no_number_out_of_a_tensor(train):
    counts = []
    for iterations in (5, 45):
        with Operations() as seen:
            shown = ("trainer.logger=true", "trainer.log_every_n_steps=1", "trainer.enable_progress_bar=true")
            train("solver=adam", f"solver.iterations={iterations}", *shown, out=str(iterations))
        counts.append(seen.names.count("_local_scalar_dense"))
    assert counts[1] <= counts[0]


def test_the_mailbox_keeps_what_has_not_arrived(monkeypatch):
    device, read = SimpleNamespace(ready=False), []
    monkeypatch.setattr(torch.cpu.Event, "query", lambda event: device.ready)
    mailbox = transfers.Mailbox()
    for number in range(2):
        mailbox.post(torch.tensor(number), read.append)
    assert not read
    mailbox.deliver(wait=True)
    device.ready = True
    mailbox.post(torch.tensor([2]), read.append)
    assert read == [0, 1, [2]]


def test_triton_is_refused_on_the_cpu_before_anything_is_written(command, tmp_path):
    result = command("train", *TINY, "physics.backend=triton", "out=a")
    assert "runs on CUDA only" in result.status and not (tmp_path / "a").exists()


def test_auto_falls_back_with_a_note_where_triton_is_missing(monkeypatch):
    monkeypatch.setitem(backends._AUTOMATIC, "cpu", "triton")
    monkeypatch.setitem(sys.modules, "sfim_torch.kernels.gpu.functions", None)
    monkeypatch.setattr(trial, "_faults", Memo())
    with pytest.warns(sfim.SfimWarning, match="ModuleNotFoundError.*batched backend takes their place"):
        rates = small_link()(drops := drops_for(small_link()))
    assert torch.equal(rates, small_link(backend="batched")(drops))
