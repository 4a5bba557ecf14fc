"""Whole runs on the mock devices: every scenario, link, solver and objective, in both precisions."""

from pathlib import Path

import mock_cuda
import oracle
import pytest
import torch
from test_ends_runs import FEATURES, LINKS

from sfim_torch.kernels import trial
from sfim_torch.kernels.gpu import functions
from sfim_torch.solvers import ascent

CONF = Path(__file__).parents[2] / "conf"
SMALL = (
    "stack.nx=3 stack.nz=2 link.users=2 drops.count=3 drops.batch_size=2 solver.iterations=8 physics.backend=batched"
)
PLAIN = "scenario=broadside link.power_dbm=50"
SCENARIOS = {
    "fim": "stack.layers=0 link.power_dbm=60",
    "jsac2023": "link.users=1 link.streams=2 user.layers=2 user.nx=2 user.nz=2",
    "near_field": "link.power_dbm=-20",
    "sensing": "sensing.min_gain_db=-9",
}
OBJECTIVES = {
    "custom": "objective._target_=test_jobs.efficiency",
    "min_power": "objective.min_rate=0.1",
    "weighted": "objective.weights=[1,2]",
}
MORE_FEATURES = {
    **{name: f"architecture={name}" for name in ("rsim", "hsim", "dsim")},
    "precoder": "link.precoder=digital link.antennas=3",
    "energy cap": "physics.conserve_energy=true",
    "dispersive cell": f"{FEATURES['tones']} hardware.cell='{oracle.DATA / 'cells/plain.csv'}'",
    "rate floor": "objective.min_rate=0.1",
    "phase errors": "errors.phase_deg=3",
    "shared phases": FEATURES["shared"].replace("power]", "phases]"),
    "least power of a precoder": "objective=min_power objective.min_rate=0.1 link.precoder=digital",
    "least power on tones": f"objective=min_power objective.min_rate=0.1 {FEATURES['tones']}",
    "least power in the uplink": "objective=min_power objective.min_rate=0.1 link.direction=uplink",
    "coupled ends on tones": f"{LINKS['two stacks']} {FEATURES['coupled']} {FEATURES['tones']} solver=adam",
    "rigid layers by FFT": "architecture=rsim stack.nx=24 stack.nz=24 solver=adam",
    "reference": "physics.backend=reference",
    "logging": "trainer.logger=true trainer.log_every_n_steps=1 trainer.enable_progress_bar=true",
}


def efficiency(rates, power_w):
    return rates.sum(1) / (power_w.sum(1) + 1)


def own_solver(problem, start, iterations):
    candidates = problem.candidates(start)
    optimizer = torch.optim.Adam(candidates.parameters(), 0.01, maximize=True)
    for _ in range(iterations):
        problem.differentiate(problem.value(candidates), candidates)
        optimizer.step()
    return problem.project(candidates.variables())


def names(group):
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


SOLVERS = {name: f"solver={name}" for name in names("solver")} | {"custom": "solver._target_=test_jobs.own_solver"}
KINDS = {f"scenario {name}": f"scenario={name} {SCENARIOS.get(name, '')}" for name in names("scenario")}
KINDS |= {f"objective {name}": f"{PLAIN} objective={name} {OBJECTIVES.get(name, '')}" for name in names("objective")}
KINDS |= {name: f"{PLAIN} {link}" for name, link in LINKS.items()}
JOBS = {f"{name}, {solver}": f"{kind} {SOLVERS[solver]}" for name, kind in KINDS.items() for solver in SOLVERS}
JOBS |= {name: f"{PLAIN} {feature}" for name, feature in (FEATURES | MORE_FEATURES).items()}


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
    """Of two values for one key, the later counts."""
    overrides = {item.partition("=")[0]: item for item in f"{SMALL} {job}".split()}
    return train(*overrides.values(), *more, *place.split(), out=place.split()[0].partition("=")[2])


@pytest.mark.parametrize(("precision", "index"), [(32, 1), (64, 0)])
@pytest.mark.parametrize("job", JOBS)
def test_a_job_stays_on_its_device_and_no_step_waits(train, waits_in_steps, job, precision, index):
    before = [mock_cuda.operations(device) for device in range(2)]
    place = f"trainer.accelerator=cuda trainer.devices=[{index}]"
    run = run_on(train, place, JOBS[job], f"trainer.precision={precision}")
    assert [mock_cuda.operations(device) > before[device] for device in range(2)] == [index == 0, index == 1]
    assert "custom_model" not in run.design and not run.summary["failed_drops"]  # the CPU gives it the same rates
    assert waits_in_steps and not any(waits_in_steps)
    if precision == 64:
        on_cpu = run_on(train, "trainer.accelerator=cpu", JOBS[job], "trainer.precision=64")
        torch.testing.assert_close(run.design["rate_bps_hz"], on_cpu.design["rate_bps_hz"], rtol=0, atol=1e-6)


@pytest.mark.parametrize("job", ["scenario paper, adam", "uplink of stacks, adam", "array, adam", "dispersive cell"])
def test_auto_takes_the_triton_kernels(train, waits_in_steps, monkeypatch, job):
    launch, launches, take_waits, earlier = functions.launch, [], mock_cuda.take_waits, []

    def interpreted(*arguments):
        earlier.extend(take_waits())
        launches.append(launch(*arguments))
        take_waits()  # the interpreter copies its arguments, which a GPU does not

    def waits_but_the_interpreters():
        waits, earlier[:] = earlier + take_waits(), []
        return waits

    assert trial.triton_fault(torch.device("cuda", 1), torch.float32) is None
    monkeypatch.setattr(functions, "launch", interpreted)
    monkeypatch.setattr(mock_cuda, "take_waits", waits_but_the_interpreters)
    short = f"{JOBS[job]} solver=adam solver.iterations=2 drops.count=1"
    run = run_on(train, "trainer.accelerator=cuda trainer.devices=[1]", f"{short} physics.backend=auto")
    on_cpu = run_on(train, "trainer.accelerator=cpu", short)
    assert launches and not any(waits_in_steps)
    torch.testing.assert_close(run.design["rate_bps_hz"], on_cpu.design["rate_bps_hz"], rtol=0, atol=1e-3)
