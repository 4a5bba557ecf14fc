"""An objective asks for the quantities of a pass by name, the variables among them."""

import dataclasses
import warnings

import pytest
import torch
from helpers.models import drops_for, randomized, small_geometry, small_link

import sfim_torch as sfim

SOLVERS = [sfim.Search(iterations=40), sfim.Adam(iterations=40), sfim.Paper(iterations=4)]


def little_motion(rates, offsets, phases):
    return rates.sum(1) - 30 * offsets.square().mean((1, 2)) + 0.1 * phases.cos().mean((1, 2))


def two_ends():
    users = [sfim.Stack(small_geometry(layers=1, nx=2, nz=2, antennas=1), "dsim") for _ in range(2)]
    return sfim.Uplink(sfim.Stack(small_geometry(), "hsim"), user_stacks=users, power_dbm=40)


@pytest.mark.parametrize("make", [small_link, lambda: small_link("rsim"), two_ends], ids=["sfim", "rsim", "two_ends"])
def test_offsets_and_phases_are_those_of_the_variables(make):
    model = randomized(make()).double()
    drops = sfim.sample_drops(2, model.stack.geometry, users=model.users, user_geometry=model.user_geometry)
    variables = model.variables().expand(2)
    problem = sfim.Problem(model, drops, little_motion, variables)
    beyond = variables._replace(offsets=3 * variables.offsets)
    clamped = model.project(beyond)
    expected = little_motion(model(drops, variables=beyond), clamped.offsets, clamped.phases)
    torch.testing.assert_close(problem.value(beyond), expected)


@pytest.mark.parametrize("backend", ["auto", "reference"])
def test_a_step_follows_the_gradient_through_the_rates_and_the_variables(backend):
    model = randomized(small_link(drops=2, backend=backend)).double()
    drops = drops_for(model, 2)
    variables = sfim.Variables(*(value.requires_grad_() for value in model.variables()))
    little_motion(model(drops, variables=variables), variables.offsets, variables.phases).sum().backward()
    problem = sfim.Problem(model, drops, little_motion, variables)
    candidates = problem.candidates(variables, projected=True)
    run_pass = problem.observer(candidates)
    for _ in range(2):  # a replay reuses the memory of its gradients
        problem.differentiate(problem.merit(run_pass()), candidates)
    for block in ("offsets", "phases"):
        found = torch.stack([parameter.grad for parameter in candidates.blocks[block]], 1)
        torch.testing.assert_close(found, getattr(variables, block).grad)


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: type(solver).__name__)
def test_a_penalty_on_the_offsets_flattens_the_layers(solver):
    drops = drops_for(small_link(), 2)
    free = sfim.optimize(small_link(), drops, solver=solver)
    penalized = sfim.optimize(small_link(), drops, solver=solver, objective=little_motion)
    assert penalized["offset_m"].square().mean() < 0.5 * free["offset_m"].square().mean()


def test_the_least_powers_come_with_the_variables():
    model = randomized(small_link(drops=2))
    problem = sfim.Problem(model, drops_for(model, 2), sfim.MinPower(min_rate=0.1), model.variables())
    assert torch.equal(problem.observe(model.variables())["phases"], model.variables().phases)


def test_an_objective_need_not_take_the_rates():
    model = small_link()
    design = sfim.optimize(model, drops_for(model, 2), solver=SOLVERS[1], objective=lambda offsets: offsets.sum((1, 2)))
    torch.testing.assert_close(design.variables().offsets, torch.full((2, 3, 15), 0.5, dtype=torch.float64))


def test_a_default_of_none_keeps_its_meaning_and_gets_a_note():
    def objective(rates, offsets=None):
        assert offsets is None
        return rates.sum(1)

    with pytest.warns(sfim.SfimWarning, match="offsets keeps its default"):
        sfim.optimize(small_link(), drops_for(small_link()), solver=sfim.Adam(iterations=1), objective=objective)


READERS = {
    "attribute": lambda model: lambda rates: rates.sum(1) - model.stack.layers[0].offset.square().sum(1),
    "kept": lambda model: lambda rates, kept=model.stack.layers[1].phase: rates.sum(1) - kept.square().sum(),
    "copy": lambda model: lambda rates: rates.sum(1) - model.variables().offsets.square().sum(),
    "weights": lambda model: lambda rates: rates.sum(1) - model.transmitter.weights.sum(),
}


@pytest.mark.parametrize("reader", READERS)
def test_an_objective_that_reads_the_models_parameters_is_refused(reader):
    model = small_link(drops=5)
    drops = drops_for(model, 5)
    with pytest.raises(sfim.SfimError, match=r"reads the model's own parameters.*f\(rates, offsets\)"):
        sfim.optimize(model, drops, objective=READERS[reader](model))
    problem = sfim.Problem(model, drops, sfim.SumRate(), model.variables())
    with pytest.raises(sfim.SfimError, match="reads the model's own parameters"):
        problem.objective = READERS[reader](model)


class OneUser(sfim.Objective):
    def __init__(self, user):
        super().__init__()
        object.__setattr__(self, "user", user)

    def value(self, rates):
        return rates[:, self.user]


def test_another_objective_is_followed_though_the_two_compare_equal():
    model = randomized(small_link(drops=4))
    drops = drops_for(model)
    problem = sfim.Problem(model, drops, OneUser(0), model.variables())
    problem.value(model.variables())
    problem.objective = OneUser(2)
    torch.testing.assert_close(problem.value(model.variables()), model(drops)[:, 2])
    assert (model(drops, variables=SOLVERS[1](problem, model.variables())).argmax(1) == 2).all()


def test_a_subclass_does_not_inherit_what_a_solver_may_assume():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class InTerabits(sfim.SumRate):
        def value(self, rates):
            return 1e-12 * rates.sum(1)

    drops = drops_for(small_link())
    designs = [
        sfim.optimize(small_link(), drops, solver=SOLVERS[2], objective=o) for o in (InTerabits(), sfim.SumRate())
    ]
    assert torch.equal(designs[0]["phase_rad"], designs[1]["phase_rad"])


def saturating(layer, arguments, wave):
    return wave._replace(field=wave.field / (1 + wave.field.abs()))


class Saturating(sfim.Layer):
    def forward(self, wave, **errors):
        return saturating(self, (), super().forward(wave, **errors))


@pytest.mark.parametrize("change", ["hook", "subclass", "stack_hook"])
@pytest.mark.parametrize("kind", [sfim.Downlink, sfim.Uplink])
@pytest.mark.parametrize("end", ["base", "user"])
def test_own_code_on_a_receiving_stack_gets_a_note(end, kind, change):
    users = [sfim.Stack(small_geometry(layers=1, nx=2, nz=2, antennas=1)) for _ in range(2)]
    model = kind(sfim.Stack(small_geometry()), user_stacks=users)
    drops = sfim.sample_drops(2, model.stack.geometry, user_geometry=model.user_geometry)
    stack = model.stack if end == "base" else users[1]
    if change == "hook":
        stack.layers[0].register_forward_hook(saturating)
    elif change == "subclass":
        stack.layers[0] = Saturating(stack.geometry, 0)
    else:
        stack.register_forward_hook(lambda stack, arguments, field: field.tanh())
    with warnings.catch_warnings(record=True, action="always") as notes:
        model(drops)
    receives = (end == "base") == (kind is sfim.Uplink)
    assert any("computed by reciprocity" in str(note.message) for note in notes) == receives


def test_prepared_drops_are_indexed_as_drops_are():
    model = randomized(small_link())
    drops = drops_for(model)
    prepared = model.prepare(drops)
    for index in (0, -1, slice(1, 3), [3, 0]):
        assert torch.equal(model(prepared[index]), model(drops[index]))
    assert len(list(prepared)) == len(drops)
