"""Whole runs of every scenario, link, solver and objective. The mock devices and a real GPU take theirs from here."""

import math
from pathlib import Path
from unittest.mock import patch

import oracle
import torch

from sfim_torch.fast import rules
from sfim_torch.kernels import trial

CONF = Path(__file__).parents[1] / "conf"
RATE_TOLERANCE = 1e-6  # between two devices, in float64
SHORT_TRAINING = ["training.rounds=3", "training.steps=12", "training.batch_size=7", "training.validation_drops=4"]
BASE = "stack.nx=3 stack.nz=2 stack.layers=2 stack.thickness=4 link.users=2 link.power_dbm=40"
BASE += " drops.count=3 drops.batch_size=2 solver.iterations=8"
USERS = "link.streams=2 user.antennas=2 user.layers=1 user.nx=3 user.nz=2 user.thickness=2 user.architecture=sfim "
LINKS = {
    "uplink": "link.direction=uplink",
    "digital uplink": "link.direction=uplink link.precoder=digital link.antennas=1",
    "unequal": "stack.nx=[2,4] stack.nz=[3,2] stack.feed_gap=1.5",
    "array": "stack.layers=0 link.antenna_grid=[2,2] link.precoder=digital",
    "two stacks": USERS,
    "direct": USERS + "user.precoder=power",
    "uplink of stacks": USERS + "link.direction=uplink link.precoder=digital",
    "uplink to an array": USERS + "link.direction=uplink stack.layers=0 user.precoder=power",
    "arrays at the users": "user.antenna_grid=[2,2] user.architecture=sfim link.precoder=digital",
}
FEATURES = {
    "coupled": "physics.model=coupled hardware.insertion_loss_db=0.5",
    "tones": "link.subcarriers=3 link.bandwidth_mhz=2000",
    "many tones": "link.subcarriers=24 link.bandwidth_mhz=100 solver=adam",
    "fair": "objective=max_min objective.min_rate=0.01",
    "limits": "hardware.phase_bits=2 hardware.offset_levels=5 hardware.max_step=0.25 hardware.min_clearance=1.2",
    "cell": f"hardware.cell='{oracle.DATA / 'release_2_runs/cell.csv'}' hardware.cell_states=true",
    "errors": "errors.offset=0.01 errors.channel_nmse=0.01 solver=adam",
    "shared": "shared=[offsets,power] " + " ".join(SHORT_TRAINING),
    "paper": "solver=paper solver.iterations=2",
    "rayleigh": "fading=rayleigh architecture=rsim user.architecture=rsim",
}
PLAIN = "scenario=broadside link.power_dbm=50"
SCENARIOS = {
    "fim": "stack.layers=0 link.power_dbm=60",
    "jsac2023": "link.users=1 link.streams=2 user.layers=2 user.nx=2 user.nz=2",
    "near_field": "link.power_dbm=-20",
    "sensing": "sensing.min_gain_db=-9",
}
OBJECTIVES = {
    "custom": "objective._target_=jobs.efficiency",
    "min_power": "objective.min_rate=0.1",
    "weighted": "objective.weights=[1,2]",
}
MORE_FEATURES = {
    **{name: f"architecture={name}" for name in ("rsim", "hsim", "dsim")},
    "precoder": "link.precoder=digital link.antennas=3",
    "energy cap": "physics.conserve_energy=true",
    "dispersive cell": f"{FEATURES['tones']} hardware.cell='{oracle.DATA / 'cells/plain.csv'}'",
    "pilots": "pilots.slots=4 mobility.speed_mps=1 mobility.delay_ms=1 mobility.shape_delay_ms=5",
    "wires": "physics.model=wires solver=adam",
    "rigid wires": "physics.model=wires solver=adam architecture=rsim",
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
SYSTEMS = {
    "cell_free": "system=cell_free system.stations=2 link.precoder=digital hardware.phase_bits=2",
    "rate_splitting": "system=rate_splitting shared=[offsets,shares] " + " ".join(SHORT_TRAINING),
    "mid_link": "system=mid_link",
    "multiport": "system=multiport stack.layers=3",
    "matrix_fit": "system=matrix_fit system.side=2 system.least_passed_db=-30",
    "classifier": "system=classifier drops.count=1",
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


SOLVERS = {name: f"solver={name}" for name in names("solver")} | {"custom": "solver._target_=jobs.own_solver"}
KINDS = {f"scenario {name}": f"scenario={name} {SCENARIOS.get(name, '')}" for name in names("scenario")}
KINDS |= {f"objective {name}": f"{PLAIN} objective={name} {OBJECTIVES.get(name, '')}" for name in names("objective")}
KINDS |= {name: f"{PLAIN} {link}" for name, link in LINKS.items()}
JOBS = {f"{name}, {solver}": f"{kind} {SOLVERS[solver]}" for name, kind in KINDS.items() for solver in SOLVERS}
JOBS |= {name: f"{PLAIN} {feature}" for name, feature in (FEATURES | MORE_FEATURES).items()}
# A few that between them use most of a GPU's code, with the most common first.
SELECTION = [
    "scenario paper, search",
    "scenario broadside, paper",
    "scenario uplink, search",
    "scenario wideband, search",
    "scenario sensing, search",
    "scenario fim, search",
    "objective max_min, search",
    "objective custom, custom",
    "uplink of stacks, search",
    "coupled",
    "wires",
    "many tones",
    "dispersive cell",
    "limits",
    "errors",
    "rigid layers by FFT",
    "logging",
]
LONG_ENOUGH_FOR_GRAPHS = "solver.iterations=60 drops.count=2"
# Jobs whose steps are replayed as CUDA graphs, if their ascents are long enough.
GRAPHED = {
    name: JOBS[name]
    for name in (
        "scenario paper, search",
        "objective proportional_fair, adam",
        "uplink of stacks, search",
        "many tones",
        "dispersive cell",
        "limits",
        "shared",
    )
}


def merged(*parts):
    """The settings in `parts` as a list. Of two values for one key, the later counts."""
    return list({item.partition("=")[0]: item for item in " ".join(parts).split()}.values())


def check_sound(run):
    assert "custom_model" not in run.design, "the CPU gives the design other rates"
    assert not run.summary["failed_drops"], "some drops are not finite"


def counted_replays():
    return patch.object(torch.cuda.CUDAGraph, "replay", autospec=True, side_effect=torch.cuda.CUDAGraph.replay)


def without_graphs():
    return patch.object(rules, "_LEAST_GRAPHED_STEPS", math.inf)


def small_trial():
    """The kernels' trial on few points, as the interpreter needs seconds for each tile. It has every compiled form."""
    return patch.multiple(trial, _SOURCES=17, _TARGETS=5)
