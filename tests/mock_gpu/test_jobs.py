"""Whole runs on the mock devices: every scenario, link and objective with each solver, precision and device."""

import jobs
import mock_cuda
import pytest
import torch
from jobs import JOBS

from sfim_torch.kernels import trial
from sfim_torch.kernels.gpu import functions
from sfim_torch.solvers import ascent

PLACES = [(32, 1), (64, 0), (32, 0), (64, 1)]  # the precision, and the index of the device


@pytest.fixture
def waits_in_steps(monkeypatch):
    """For each step of each ascent, the operations in it that made the host wait."""
    steps = []

    def after(owner, name, action):
        method = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *arguments: (method(*arguments), action())[0])

    after(ascent.Freezer, "__init__", lambda: mock_cuda.take_waits())  # these two come before the first step
    after(ascent.Problem, "observer", lambda: mock_cuda.take_waits())
    after(ascent.Freezer, "hold", lambda: steps.append(mock_cuda.take_waits()))  # and this ends each step
    return steps


def run_on(train, place, job, *more):
    overrides = jobs.merged(jobs.BASE, "physics.backend=batched", job)
    return train(*overrides, *more, *place.split(), out=place.split()[0].partition("=")[2])


def placed_jobs():
    """A Latin square, in which each kind of job and each solver meets every place. A feature has both precisions."""
    for row, kind in enumerate(jobs.KINDS):
        for column, solver in enumerate(jobs.SOLVERS):
            yield f"{kind}, {solver}", *PLACES[(row + column) % len(PLACES)]
    for feature in jobs.FEATURES | jobs.MORE_FEATURES:
        yield feature, 32, 1
        yield feature, 64, 0


def shortened(job, precision):
    if jobs.SOLVERS["paper"] in job.split():  # each of its iterations is a line search for every block
        job += " solver.iterations=2"
    if precision == 64:  # it is run twice, so float32 takes the unequal batches
        job += " drops.batch_size=3"
    return job


@pytest.mark.parametrize(("job", "precision", "index"), list(placed_jobs()))
def test_a_job_stays_on_its_device_and_no_step_waits(train, waits_in_steps, job, precision, index):
    settings = shortened(JOBS[job], precision)
    before = [mock_cuda.operations(device) for device in range(2)]
    place = f"trainer.accelerator=cuda trainer.devices=[{index}]"
    run = run_on(train, place, settings, f"trainer.precision={precision}")
    assert [mock_cuda.operations(device) > before[device] for device in range(2)] == [index == 0, index == 1]
    jobs.check_sound(run)
    assert waits_in_steps
    assert not any(waits_in_steps)
    if precision == 64:
        on_cpu = run_on(train, "trainer.accelerator=cpu", settings, "trainer.precision=64")
        torch.testing.assert_close(
            run.design["rate_bps_hz"], on_cpu.design["rate_bps_hz"], rtol=0, atol=jobs.RATE_TOLERANCE
        )


@pytest.mark.parametrize("name", list(jobs.SYSTEMS))
def test_a_system_runs_on_a_device_and_gives_the_cpus_result(train, name):
    settings = jobs.SYSTEMS[name]
    before = mock_cuda.operations(1)
    run = run_on(train, "trainer.accelerator=cuda trainer.devices=[1]", settings, "trainer.precision=64")
    assert mock_cuda.operations(1) > before
    on_cpu = run_on(train, "trainer.accelerator=cpu", settings, "trainer.precision=64")
    torch.testing.assert_close(run.solution.objective, on_cpu.solution.objective, rtol=0, atol=jobs.RATE_TOLERANCE)


@pytest.mark.parametrize("job", ["scenario paper, adam", "uplink of stacks, adam", "array, adam", "dispersive cell"])
@jobs.small_trial()
def test_auto_takes_the_triton_kernels(train, waits_in_steps, monkeypatch, job):
    launch = functions.launch
    launches = []
    take_waits = mock_cuda.take_waits
    earlier = []

    def interpreted(*arguments):
        earlier.extend(take_waits())
        launches.append(launch(*arguments))
        take_waits()  # the interpreter copies its arguments, which a GPU does not

    def waits_but_the_interpreters():
        waits = earlier + take_waits()
        earlier[:] = []
        return waits

    assert trial.triton_fault(torch.device("cuda", 1), torch.float32) is None
    monkeypatch.setattr(functions, "launch", interpreted)
    monkeypatch.setattr(mock_cuda, "take_waits", waits_but_the_interpreters)
    short = f"{JOBS[job]} solver=adam solver.iterations=2 drops.count=1"
    run = run_on(train, "trainer.accelerator=cuda trainer.devices=[1]", f"{short} physics.backend=auto")
    on_cpu = run_on(train, "trainer.accelerator=cpu", short)
    assert launches
    assert not any(waits_in_steps)
    torch.testing.assert_close(run.design["rate_bps_hz"], on_cpu.design["rate_bps_hz"], rtol=0, atol=1e-3)
