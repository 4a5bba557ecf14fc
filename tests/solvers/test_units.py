"""A design does not depend on the unit of its objective."""

import pytest
import torch
from helpers.models import BROADSIDE, small_link
from jobs import SHORT_TRAINING

import sfim_torch as sfim

pytestmark = pytest.mark.filterwarnings("ignore::sfim_torch.SfimWarning")

OBJECTIVES = {
    "rates": lambda factor: lambda rates: factor * rates.log1p().sum(-1),
    "power": lambda factor: lambda rates, power_w: -factor * power_w.sum(-1),
    "received": lambda factor: lambda rates, received: factor * (rates.sum(-1) - received[:, 0, 1].abs()),
    "offsets": lambda factor: lambda rates, offsets: factor * (rates.sum(-1) - offsets.square().sum((1, 2))),
}
SOLVERS = {"search": sfim.Search(iterations=30), "adam": sfim.Adam(iterations=20), "paper": sfim.Paper(iterations=2)}


def minus_power(rates, power_w, factor=1):
    return -factor * power_w.sum(-1)


def designed(objective, solver, min_gain_db=None):
    model = small_link(users=2, power_dbm=45)
    if min_gain_db is not None:
        model.sensing = sfim.Sensing(azimuth_deg=[70], zenith_deg=[90], min_gain_db=min_gain_db)
    drops = sfim.sample_drops(2, model.stack.geometry, fading=BROADSIDE)
    return sfim.optimize(model, drops, objective=objective, solver=solver)


def assert_same(first, second, tolerance=0):
    torch.testing.assert_close(tuple(first.variables()), tuple(second.variables()), rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    ("kind", "solver", "min_rate", "min_gain_db"),
    [
        ("power", "search", 0.5, None),
        ("power", "paper", 0.5, None),
        ("power", "adam", 0, -20),
        ("rates", "search", 0, -5),
        ("rates", "adam", 1, None),
        ("received", "search", 0.5, -10),
    ],
)
def test_a_multiple_of_the_objective_gives_the_same_design(kind, solver, min_rate, min_gain_db):
    objectives = (sfim.CustomObjective(OBJECTIVES[kind](factor), min_rate=min_rate) for factor in (1, 1000, 1e-9, 1e9))
    first, *others = (designed(objective, SOLVERS[solver], min_gain_db) for objective in objectives)
    for other in others:
        assert_same(first, other)


@pytest.mark.slow
def test_so_it_does_with_shared_blocks(train):
    own = ["objective._target_=test_units.minus_power", "objective.min_rate=0.1", "shared=[offsets]", *SHORT_TRAINING]
    assert_same(*(train(*own, f"objective.factor={factor}", out=str(factor)).design for factor in (1, 1000)))


def test_a_sum_rate_in_any_unit_gives_the_built_in_design():
    built_in = designed(sfim.SumRate(min_rate=1), SOLVERS["adam"])
    in_bits_a_second = sfim.CustomObjective(lambda rates: 1e8 * rates.sum(-1), min_rate=1)
    for objective in (in_bits_a_second, sfim.WeightedSumRate([300, 300], min_rate=1)):
        assert_same(built_in, designed(objective, SOLVERS["adam"]))


def test_an_objective_that_is_tied_to_single_precision_still_runs():
    weights = torch.ones(2)
    designs = [
        designed(sfim.CustomObjective(lambda rates, f=f: f * rates @ weights, min_rate=1), SOLVERS["adam"])
        for f in (1, 1000)
    ]
    assert_same(*designs, tolerance=1e-3)


def test_the_value_keeps_the_objectives_own_unit():
    model = small_link(users=2, power_dbm=30).double()
    drops = sfim.sample_drops(2, model.stack.geometry)
    start = model.variables().expand(2)
    problem = sfim.Problem(model, drops, sfim.CustomObjective(OBJECTIVES["power"](1000), min_rate=9), start)
    torch.testing.assert_close(problem.value(start), -1000 - 5 * (9 - model(drops)).sum(1))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", OBJECTIVES)
def test_so_it_does_without_floors(kind, solver):
    first = designed(OBJECTIVES[kind](1), SOLVERS[solver])
    for factor in (1e-6, 1e-13, 1e25):
        assert_same(first, designed(OBJECTIVES[kind](factor), SOLVERS[solver]))


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_sum_rate_in_any_unit_gives_the_built_in_design_without_floors(solver):
    built_in = designed(sfim.SumRate(), SOLVERS[solver])
    for objective in (lambda rates: 1e-13 * rates.sum(-1), sfim.WeightedSumRate([1e-6, 1e-6])):
        assert_same(built_in, designed(objective, SOLVERS[solver]))
