"""A drop's design does not depend, to the last bit, on the drops that are solved with it or on the threads."""

import dataclasses

import pytest
import torch
from helpers.models import BROADSIDE, small_geometry, small_link

import sfim_torch as sfim
from sfim_torch.solvers.job import Job

SOLVERS = {"paper": sfim.Paper(iterations=4), "adam": sfim.Adam(iterations=20), "search": sfim.Search(iterations=20)}
NEAR = dataclasses.replace(BROADSIDE, distance_m=(0.03, 0.2), scatter_distance_m=(0.05, 3), path_loss_exponent=2)
TARGETS = sfim.Sensing(azimuth_deg=[50, 115, 80], zenith_deg=[90, 75, 120], min_gain_db=-9)
TWO_LAYERS = small_geometry(layers=2, nx=3, nz=2, antennas=3, thickness=3)


def lit(stack, subcarriers, bandwidth_mhz, **options):
    band = {"subcarriers": subcarriers, "bandwidth_mhz": bandwidth_mhz}
    return sfim.Downlink(stack, sensing=TARGETS, **band, **{"power_dbm": 40, **options})


def array(**band):
    stack = sfim.Stack(sfim.Geometry.regular(layers=0, antenna_grid=(2, 2)))
    return sfim.Downlink(stack, users=4, precoder="digital", power_dbm=70, **band)


def coupled(kind=sfim.CoupledStack):
    stack = kind(small_geometry(layers=2, nz=3, antennas=3), hardware=sfim.Hardware(insertion_loss_db=0.5))
    return sfim.Downlink(stack, users=2, precoder="digital", power_dbm=40)


def two_stacks(kind, **options):
    user = small_geometry(layers=1, nx=3, nz=2, thickness=2)
    base = sfim.Stack(small_geometry(layers=2, nx=4, nz=3, antennas=4))
    return kind(base, streams=2, user_stacks=[sfim.Stack(user), sfim.Stack(user)], power_dbm=50, **options)


MODELS = {
    "plain": small_link,
    "shifting, digital": lambda: small_link("dsim", precoder="digital"),
    "capped": lambda: small_link(users=5, conserve_energy=True),
    "coupled": coupled,
    "wires": lambda: coupled(sfim.WireStack),
    "rigid wires": lambda: sfim.Downlink(sfim.WireStack(TWO_LAYERS, "rsim"), power_dbm=40),
    "tone by tone": lambda: lit(sfim.Stack(TWO_LAYERS), 3, 4000),
    "coupled tones": lambda: lit(sfim.CoupledStack(TWO_LAYERS), 3, 4000, users=2, precoder="digital"),
    "near, interpolated": lambda: lit(
        sfim.Stack(TWO_LAYERS, near_field=True), 19, 100, users=2, precoder="digital", power_dbm=-50
    ),
    "least power": array,
    "least power on tones": lambda: array(subcarriers=2, bandwidth_mhz=100),
    "uplink": lambda: sfim.Uplink(sfim.Stack(TWO_LAYERS), power_dbm=50),
    "uplink of stacks": lambda: two_stacks(sfim.Uplink, precoder="digital"),
    "two stacks": lambda: two_stacks(sfim.Downlink),
}
CASES = [(name, "search") for name in MODELS]
CASES += [(name, solver) for name in ("plain", "shifting, digital", "capped") for solver in ("adam", "paper")]


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize(("name", "solver"), CASES)
def test_a_drop_does_not_depend_on_its_batch(name, solver, set_threads):
    model = MODELS[name]()
    objective = sfim.MinPower(min_rate=2) if name.startswith("least power") else sfim.SumRate()
    job = Job(model, SOLVERS[solver], objective)
    drops = sfim.sample_drops(5, model.stack.geometry, users=model.users, fading=NEAR if "near" in name else BROADSIDE)
    together = job.solve(drops, range(5)).variables
    assert any(not torch.equal(together.power[0], power) for power in together.power[1:])
    batches = {"plain": [[0], [1, 2], [3, 4]], "capped": [[0], [1, 2, 3, 4]], "coupled": [[3, 4]]}.get(name, [[3]])
    if name == "coupled":  # its kernel gives each thread a drop
        set_threads(2)
    for batch in batches:
        apart = job.solve(drops[batch], batch).variables
        torch.testing.assert_close(tuple(apart), tuple(block[batch] for block in together), rtol=0, atol=0)
