"""Machines whose GPU does not work, and the ways in which Python brings a model to one that does."""

import io
import os
import subprocess
import sys
import threading

import mock_cuda
import oracle
import pytest
import torch
from helpers.models import drops_for, randomized, small_geometry, small_link
from helpers.runs import TINY
from jobs import SHORT_TRAINING, small_trial
from torch.utils._python_dispatch import TorchDispatchMode

import sfim_torch as sfim
from sfim_torch import devices
from sfim_torch.kernels import trial

CAUSES = {"old driver": "is too old (found version 11040)", "no kernels": "no kernel image is available"}
BATCHED = "physics.backend=batched"
FAILING = (BATCHED, "drops.batch_size=3", "solver._target_=test_faults.failing_solver")


@pytest.fixture(autouse=True)
def mended_afterwards():
    yield
    mock_cuda.set_fault(None)
    mock_cuda.limit_tensors()
    devices._lasting_verdicts.clear()


@pytest.fixture(params=CAUSES)
def fault(request, monkeypatch):
    mock_cuda.set_fault(request.param)
    monkeypatch.setenv("MOCK_CUDA_FAULT", request.param)
    return CAUSES[request.param]


def test_the_mock_enforces_cudas_rules():
    on_device = torch.ones(2, device="cuda:1")
    on_host = torch.ones(2)
    for other in (on_host, on_host.to("cuda:0")):
        with pytest.raises(RuntimeError, match="same device"):
            on_device + other
    with pytest.raises(RuntimeError, match="more than one element"):
        on_host.expand(3, 2).pin_memory()
    mock_cuda.take_waits()
    on_device.sum().item(), on_device[on_device > 0], on_device[[0]], on_device.cpu(), on_host.to("cuda")
    assert len(mock_cuda.take_waits()) >= 5
    on_host.to("cuda", non_blocking=True) * 2
    assert not mock_cuda.take_waits()


@pytest.mark.parametrize("count", ["1", "[1]", "auto"])
def test_auto_finishes_on_the_cpu_with_one_note(fault, command, train, tmp_path, count):
    result = command("train", *TINY, "trainer.accelerator=auto", f"trainer.devices={count}", "out=a")
    (note,) = [line for line in result.err.splitlines() if "GPU" in line]
    assert not result.status
    assert note.startswith("Note: this runs on the CPU")
    assert fault in note
    assert "pytorch.org" in note
    assert "LAUNCH_BLOCKING" not in result.err
    assert torch.equal(sfim.load_design(tmp_path / "a")["phase_rad"], train().design["phase_rad"])
    assert not command("evaluate", "design=a", "out=b", "plots=false").status


def test_a_gpu_that_was_asked_for_is_refused_before_anything_is_written(fault, command, tmp_path):
    status = command("train", *TINY, "trainer.accelerator=cuda", "out=a").status
    assert fault in status
    assert "trainer.accelerator=cpu" in status
    assert not (tmp_path / "a").exists()
    with pytest.raises(sfim.SfimError, match="needs the GPU"):
        sfim.evaluate(sfim.load_design(oracle.DATA / "small_design.npz"), backend="triton")


@pytest.mark.parametrize(
    "job", ["solver=search", "shared=[offsets] " + " ".join(SHORT_TRAINING), "solver._target_=jobs.own_solver"]
)
def test_the_cpu_never_starts_cuda(train, job):
    before = mock_cuda.starts
    train(*job.split(), "trainer.logger=true")
    assert mock_cuda.starts == before
    assert torch.cuda.is_available()


def test_several_processes_finish_on_the_cpu_too(tmp_path):
    line = [sys.executable, "-m", "sfim_torch.commands.train", *TINY, "trainer.accelerator=auto", "trainer.devices=2"]
    environment = os.environ | {"MOCK_CUDA_FAULT": "old driver"}
    result = subprocess.run([*line, "out=a"], env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert not result.returncode, result.stderr
    assert result.stderr.count(CAUSES["old driver"]) == 1, result.stderr
    oracle.check_design(sfim.load_design(tmp_path / "a"))


def test_auto_takes_the_cpu_for_what_only_the_cpu_can_do(command, monkeypatch):
    before = mock_cuda.starts
    result = command(
        "train", *TINY, "trainer.accelerator=auto", "physics.backend=fused", "trainer.devices=[0]", "out=a"
    )
    assert not result.status
    assert "fused runs on the CPU only" in result.err
    monkeypatch.setattr("sfim_torch.training.run._fit", lambda *_: None)
    result = command("train", *TINY, "trainer.accelerator=auto", "trainer.devices=3", "out=b")
    assert "trainer.devices=3 is more than the GPUs in sight, 2" in result.err
    assert mock_cuda.starts == before
    result = command("train", *TINY, "trainer.accelerator=auto", "trainer.devices=[2]", "out=c")
    assert "on the CPU, because trainer.devices=[2] is more than the GPUs in sight, 2" in result.err


def test_the_trial_in_another_process_ignores_what_else_that_prints(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("import mock_cuda; print('Welcome to the cluster')")
    monkeypatch.syspath_prepend(tmp_path)
    assert devices.cuda_fault_seen_apart((1, 0)) is None


def test_a_fault_that_has_passed_is_forgotten(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    monkeypatch.setenv("MOCK_CUDA_FAULT", "no kernels")
    assert CAUSES["no kernels"] in devices.cuda_fault(0)
    monkeypatch.delenv("MOCK_CUDA_FAULT")
    assert devices.cuda_fault(0) is None
    mock_cuda.set_fault("no kernels")  # in this process alone, as after a fork
    assert CAUSES["no kernels"] in devices.cuda_fault(0)


@pytest.mark.parametrize("hangs", ["starting", "counting"])
def test_a_driver_that_hangs_is_given_up(command, monkeypatch, hangs):
    released = threading.Event()
    monkeypatch.setattr(devices, "_PATIENCE_SECONDS", 0.5)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    if hangs == "starting":
        monkeypatch.setenv("MOCK_CUDA_FAULT", "hang")
    else:
        monkeypatch.setattr(torch.cuda, "device_count", lambda: released.wait(600) and 2)
        monkeypatch.setattr(torch.cuda, "is_available", lambda: released.wait(600))
    before = mock_cuda.starts
    result = command("train", *TINY, "trainer.accelerator=auto", "out=a")
    refusal = command("train", *TINY, "trainer.accelerator=cuda", "out=b").status
    released.set()
    for thread in threading.enumerate():
        if thread.name == devices._COUNTING:
            thread.join()
    assert not result.status
    assert "this runs on the CPU, because the GPU cannot be used (its driver gives no answer)" in result.err
    assert "its driver gives no answer" in refusal
    assert mock_cuda.starts == before


solved_on = []


def failing_solver(problem, start, iterations):
    """The GPU fails in the second batch, for good."""
    solved_on.append(start.phases.device.type)
    mock_cuda.set_fault("no kernels" if len(problem.drops) == 2 else None)
    return sfim.Adam(iterations=2)(problem, start)


def test_a_gpu_that_fails_later_gives_the_cause(command):
    status = command("train", *TINY, *FAILING, "trainer.accelerator=cuda", "out=a").status
    assert CAUSES["no kernels"] in status
    assert "resume=true" in status
    assert "LAUNCH_BLOCKING" not in status


def test_auto_does_on_the_cpu_what_is_left_when_the_gpu_fails(train):
    solved_on.clear()
    with pytest.warns(sfim.SfimWarning, match="continues on the CPU.*no kernel image"):
        run = train(*FAILING, "trainer.accelerator=auto", "trainer.logger=true")
    assert solved_on == ["cuda", "cuda", "cpu"]
    torch.testing.assert_close(run.design["rate_bps_hz"], train(*FAILING, out="cpu").design["rate_bps_hz"])


def tied_to_the_cpu(rates):
    return (rates * torch.tensor([1.0, 2.0, 3.0])).sum(1)


def test_auto_takes_the_cpu_for_a_users_code_that_is_tied_to_it(train):
    with pytest.warns(sfim.SfimWarning, match="continues on the CPU.*code of your own"):
        train(BATCHED, "trainer.accelerator=auto", "objective._target_=test_faults.tied_to_the_cpu")


def test_auto_takes_the_cpu_if_the_gpu_has_no_room_for_one_drop(train):
    mock_cuda.limit_tensors(200)
    with pytest.warns(sfim.SfimWarning, match="continues on the CPU.*CUDA out of memory"):
        oracle.check_design(train(BATCHED, "trainer.accelerator=auto").design)


def test_a_run_from_the_gpu_continues_on_the_cpu(train):
    first = train(BATCHED, "trainer.accelerator=cuda")
    assert train(BATCHED, "resume=true").summary == first.summary
    assert all(value.is_cpu for value in torch.load(first.folder / "design.pt").values() if torch.is_tensor(value))


def test_a_batch_that_does_not_fit_the_gpu_is_halved():
    model = small_link(backend="batched").cuda()
    solver = sfim.Adam(iterations=2)
    drops = drops_for(model, 40)
    whole = sfim.optimize(model, drops, solver=solver)

    def limited(problem, start):
        mock_cuda.limit_tensors(20_000)
        try:
            return solver(problem, start)
        finally:
            mock_cuda.limit_tensors()

    with pytest.warns(sfim.SfimWarning, match="40 drops at a time ran out of memory"):
        parts = sfim.optimize(model, drops, solver=limited)
    torch.testing.assert_close(parts["rate_bps_hz"], whole["rate_bps_hz"], rtol=0, atol=1e-4)


@pytest.mark.parametrize("job", ["solver=adam", "scenario=wideband", "scenario=uplink", "physics.model=coupled"])
def test_a_checkpoint_loads_onto_the_gpu(train, job):
    run = train(job)
    module = sfim.SfimModule.load_from_checkpoint(run.folder / "checkpoints/last.ckpt", map_location="cuda:1")
    module.model.stack.backend = "batched"
    rates = module(run.design.drops)
    assert rates.device == torch.device("cuda:1") == module.device
    torch.testing.assert_close(rates.cpu().double(), run.design["rate_bps_hz"], rtol=0, atol=2e-3)


def everything(folder):
    """What a script might do, from building a model to drawing its design."""
    hardware = sfim.Hardware(cell=sfim.load_cell(oracle.DATA / "cells/plain.csv"), max_step=0.3)
    geometry = small_geometry(layers=2, nx=3, nz=2)
    results = []
    targets = sfim.Sensing(azimuth_deg=[50], zenith_deg=[90], min_gain_db=-30)
    for kind, options in (
        (sfim.Downlink, {"subcarriers": 3, "bandwidth_mhz": 400, "sensing": targets}),
        (sfim.Uplink, {"precoder": "digital"}),
    ):
        model = kind(sfim.Stack(geometry, hardware=hardware, backend="batched"), power_dbm=45, **options).double()
        drops, pool = (sfim.sample_drops(2, geometry, users=2, seed=seed) for seed in range(2))
        design = sfim.optimize(model, drops, solver=sfim.Search(iterations=4))
        design.save(folder / "design.npz", overwrite=True)
        design.save(folder / "design.csv", overwrite=True)
        design = sfim.load_design(folder / "design.npz")
        again = sfim.optimize(model, pool, solver=sfim.Paper(iterations=1), warm_start=design)
        results += [design["rate_bps_hz"], again["rate_bps_hz"], sfim.evaluate(design).rates]
        results += [sfim.capture(model, pool)["rate_bps_hz"], sfim.rerate(design, near_field=False)["rate_bps_hz"]]
        results.append(sfim.rates_under_errors(design, sfim.Impairments(phase_deg=2), samples=2))
        for plot in (sfim.plot_pattern, sfim.plot_gains, sfim.plot_layers, sfim.plot_stack):
            plot(design)
    run = sfim.train([*TINY, "scenario=near_field", "link.power_dbm=-20", "trainer.logger=true", f"out='{folder}/run'"])
    sfim.plot_field(run.design), sfim.plot_cell(hardware.cell)
    return model, [*results, run.design["rate_bps_hz"], sfim.load_drops(oracle.DATA / "paper_drops.npz", geometry).gain]


@small_trial()
def test_a_script_under_a_default_device_gives_the_same(tmp_path):
    with torch.device("cuda:1"):
        model, results = everything(tmp_path / "gpu")
    assert all(parameter.device == torch.device("cuda:1") for parameter in model.parameters())
    torch.testing.assert_close(results, everything(tmp_path / "cpu")[1], rtol=0, atol=1e-6)


@pytest.mark.parametrize("kind", [sfim.Stack, sfim.CoupledStack])
@pytest.mark.parametrize("loaded_on", ["cpu", "cuda:0"])
def test_a_pickled_model_moves_between_devices(kind, loaded_on):
    limits = {"cell": sfim.Cell([0, 2, 4], [1, 0.5, 0.8])} if kind is sfim.Stack else {}
    stack = kind(small_geometry(), "hsim", hardware=sfim.Hardware(max_step=0.3, **limits), backend="batched")
    targets = sfim.Sensing(azimuth_deg=[50], zenith_deg=[90], min_gain_db=-30)
    model = randomized(sfim.Downlink(stack, subcarriers=40, bandwidth_mhz=50, sensing=targets)).to("cuda:1")
    drops = drops_for(model, 1)
    file = io.BytesIO()
    model.project_()
    rates = model(drops)
    torch.save(model, file)
    file.seek(0)
    loaded = torch.load(file, map_location=loaded_on, weights_only=False)
    for device in (loaded_on, "cuda:1", "cpu"):
        loaded.to(device).project_()
        torch.testing.assert_close(loaded(drops).cpu(), rates.cpu())
        sfim.capture(loaded, drops)


class Tf32(TorchDispatchMode):
    """Rounds the factors of a product of matrices in single precision to 10 bits, as a GPU may."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        def rounded(matrix):
            if matrix.dtype == torch.complex64:
                return torch.complex(rounded(matrix.real), rounded(matrix.resolve_conj().imag))
            return (
                (matrix.contiguous().view(torch.int32) & -(2**13)).view(matrix.dtype)
                if matrix.dtype == torch.float32
                else matrix
            )

        return function(
            *map(rounded, args) if function.__name__.split(".")[0] in ("mm", "bmm") else args, **kwargs or {}
        )


def test_the_trial_accepts_the_kernels_where_tf32_is_allowed():
    third = torch.full((2, 2), 1 / 3, device="cuda")
    with Tf32(), small_trial():
        assert abs(float((third @ third)[0, 0]) - 2 / 9) > 1e-5
        assert trial._fault(torch.device("cuda", 0), torch.float32) is None
