"""A model that a user changes after it is built: the change takes full effect, or is refused."""

import copy
import dataclasses
import pickle
import warnings

import numpy as np
import oracle
import pytest
import torch
from helpers.models import BROADSIDE, drops_for, randomized, small_geometry, small_link
from torch.nn.utils import parametrize, prune
from torch.utils.checkpoint import checkpoint

import sfim_torch as sfim

QUICK = sfim.Adam(iterations=15)


def link_at(geometry, kind=sfim.Stack, **options):
    return randomized(sfim.Downlink(kind(geometry, **options), power_dbm=40)).double()


@pytest.mark.parametrize("kind", [sfim.Stack, sfim.CoupledStack])
@pytest.mark.parametrize("name", ["atom_xz", "antenna_xz"])
def test_a_model_follows_positions_that_an_optimizer_moves(name, kind):
    fixed = small_geometry(nx=3, nz=2)
    positions = torch.nn.Parameter(getattr(fixed, name).clone())
    model = link_at(dataclasses.replace(fixed, **{name: positions}), kind)
    drops = sfim.sample_drops(3, fixed, fading=BROADSIDE)
    prepared = model.prepare(drops)
    optimizer = torch.optim.Adam([positions], 0.002, maximize=True)
    with torch.no_grad():
        before = model(prepared).sum()
    for _ in range(10):
        optimizer.zero_grad()
        model(prepared).sum().backward()
        optimizer.step()
    rebuilt = link_at(dataclasses.replace(fixed, **{name: positions.detach().clone()}), kind)
    with torch.no_grad():
        torch.testing.assert_close(model(prepared), rebuilt(drops))
        assert model(drops).sum() > before
    design = sfim.optimize(model, drops, solver=QUICK)
    oracle.check_design(design)
    torch.testing.assert_close(getattr(design.geometry, name), positions.detach())


def test_positions_that_are_edited_in_place_are_followed():
    model = link_at(small_geometry())
    drops = drops_for(model)
    model(drops)
    model.stack.geometry.atom_xz.numpy()[3, 0] += 0.2  # which no version counter sees
    rebuilt = link_at(dataclasses.replace(model.stack.geometry))
    assert torch.equal(model(drops), rebuilt(drops))


@pytest.mark.parametrize(
    "other",
    [
        lambda: small_link(power_dbm=25),
        lambda: small_link().double(),
        lambda: sfim.Downlink(sfim.Stack(small_geometry(nz=3, antennas=3, atom_spacing=0.7)), power_dbm=40),
        lambda: sfim.Downlink(small_link().stack, subcarriers=3, bandwidth_mhz=400),
        lambda: sfim.Downlink(small_link().stack, sensing=sfim.Sensing(azimuth_deg=[60], zenith_deg=[90])),
        lambda: small_link(near_field=True),
    ],
)
def test_drops_that_one_model_prepared_serve_another(other):
    first = randomized(small_link())
    second = randomized(other())
    drops = drops_for(first)
    prepared = first.prepare(drops)
    for model in (second, first, second):
        assert torch.equal(model(prepared), model(drops))


def test_drops_for_another_carrier_get_a_note():
    drops = drops_for(small_link())
    model = sfim.Downlink(sfim.Stack(small_geometry(antennas=3, frequency_hz=3.5e9)))
    for given in (drops, drops[1:], next(iter(torch.utils.data.DataLoader(drops, batch_size=2)))):
        with pytest.warns(sfim.SfimWarning, match="for 28 GHz.*3.5 GHz"):
            model(given)
    with warnings.catch_warnings(action="error"):
        model(drops_for(model))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("hardware", sfim.Hardware(max_step=0.05, insertion_loss_db=0.5)),
        ("hardware", sfim.Hardware(cell=sfim.Cell([0.3, 2.0, 5.0], [0.4, 1.0, 0.6]), phase_bits=2)),
        ("backend", "reference"),
        ("conserve_energy", True),
        ("near_field", True),
        ("power_dbm", 30.0),
        ("noise_dbm", -90.0),
    ],
)
def test_an_assigned_setting_gives_the_design_of_a_model_built_with_it(name, value):
    of_link = name.endswith("dbm")
    drops = drops_for(small_link())
    assigned = small_link()
    sfim.optimize(assigned, drops, solver=QUICK)
    setattr(assigned if of_link else assigned.stack, name, value)
    if of_link:
        built = sfim.Downlink(small_link().stack, **{"power_dbm": 40, name: value})
    else:
        built = small_link(**{name: value})
    found, expected = (sfim.optimize(model, drops, solver=QUICK) for model in (assigned, built))
    oracle.check_design(found)
    np.testing.assert_equal(*({key: np.asarray(item) for key, item in each.items()} for each in (found, expected)))


@pytest.mark.parametrize(
    ("part", "name", "value"),
    [
        ("stack", "geometry", small_geometry()),
        ("stack", "architecture", "rsim"),
        ("stack", "motions", ("rigid",) * 3),
        ("stack", "physics", "coupled"),
        ("stack.layers.0", "motion", "rigid"),
        ("stack.layers.0", "max_offset", 0.1),
        ("", "users", 2),
        ("", "precoder", "digital"),
        ("", "subcarriers", 4),
        ("", "subcarrier_hz", (27e9, 29e9)),
    ],
)
def test_a_setting_that_could_not_take_effect_cannot_be_assigned(part, name, value):
    with pytest.raises(sfim.SfimError, match=f"{name} cannot be changed"):
        setattr(small_link().get_submodule(part), name, value)


def test_the_solver_climbs_a_subclass_own_rates_though_they_start_as_ours():
    class Capped(sfim.Downlink):
        def forward(self, drops, error=None, *, variables=None):
            return super().forward(drops, error, variables=variables).clamp(max=3)

    capped = Capped(small_link().stack, power_dbm=48)
    drops = drops_for(small_link(), 6)
    own = sfim.optimize(capped, drops)["rate_bps_hz"]
    stock = sfim.optimize(small_link(power_dbm=48), drops)["rate_bps_hz"]
    assert own.max() <= 3 < stock.max()
    assert own.sum() > 1.05 * stock.clamp(max=3).sum()


def test_a_transfer_that_is_replaced_on_the_class_is_called_in_every_step(monkeypatch):
    original = sfim.Stack.transfer
    calls = []
    monkeypatch.setattr(sfim.Stack, "transfer", lambda *arguments: calls.append(1) or original(*arguments))
    sfim.optimize(small_link(), drops_for(small_link()), solver=sfim.Adam(iterations=50))
    assert len(calls) > 50


def test_each_drop_keeps_its_own_values_in_the_blocks_that_are_held():
    model = randomized(small_link(drops=3)).double()
    drops = drops_for(model, 3)
    start = model.variables()
    problem = sfim.Problem(model, drops, sfim.SumRate(), start, blocks=("phases",))
    given = start._replace(offsets=0 * start.offsets)
    expected = model(drops).sum(1).detach()
    torch.testing.assert_close(problem.value(given), expected)
    twice = sfim.Variables(*(value.repeat_interleave(2, 0) for value in given))
    torch.testing.assert_close(problem.value(twice), expected.repeat_interleave(2))


def test_tied_layers_stay_tied_or_are_refused():
    model = randomized(small_link(hardware=sfim.Hardware(phase_bits=2)))
    first, second, _ = model.stack
    second.phase = first.phase
    drops = drops_for(model)
    model.project_(snap=True)
    assert second.phase is first.phase
    oracle.check_design(sfim.capture(model, drops))
    untied = randomized(small_link()).variables()
    for use in (
        lambda: sfim.optimize(model, drops),
        lambda: model.assign(untied),
        lambda: model(drops, variables=untied),
    ):
        with pytest.raises(sfim.SfimError, match="share one parameter"):
            use()


@pytest.mark.parametrize(
    "derive",
    [
        lambda layer: parametrize.register_parametrization(layer, "phase", torch.nn.Tanh()),
        lambda layer: prune.l1_unstructured(layer, "phase", 0.5),
    ],
)
def test_a_phase_that_follows_from_other_parameters_is_never_left_unrounded(derive):
    model = randomized(small_link(hardware=sfim.Hardware(phase_bits=2)))
    derive(model.stack.layers[1])
    before = copy.deepcopy(model.state_dict())
    model.project_()
    for use in (lambda: model.project_(snap=True), lambda: sfim.optimize(model, drops_for(model))):
        with pytest.raises(sfim.SfimError, match="follows from other parameters"):
            use()
    torch.testing.assert_close(model.state_dict(), before)


@pytest.mark.parametrize("solver", [sfim.Search(iterations=12), QUICK, sfim.Paper(iterations=3)], ids=repr)
def test_a_hook_may_ignore_a_layers_phase(solver):
    model = small_link()
    model.stack.layers[1].register_forward_hook(lambda layer, arguments, wave: arguments[0])
    drops = drops_for(model)
    design = sfim.optimize(model, drops, solver=solver)
    torch.testing.assert_close(design["rate_bps_hz"].float(), model(drops).detach(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("precoder", ["power", "digital"])
def test_a_state_dict_loads_into_the_same_constructor_call(precoder):
    solved = small_link("hsim", precoder=precoder)
    new = small_link("hsim", precoder=precoder)
    drops = drops_for(solved)
    sfim.optimize(solved, drops, solver=QUICK)
    new.load_state_dict(solved.state_dict())
    assert torch.equal(new(drops), solved(drops))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
@pytest.mark.parametrize("kind", [sfim.Stack, sfim.CoupledStack])
def test_a_copy_of_a_used_model_is_independent(duplicate, kind):
    model = randomized(sfim.Downlink(kind(small_geometry(nz=2)), subcarriers=19, bandwidth_mhz=100))
    drops = drops_for(model)
    before = model(drops)
    twin = duplicate(model)
    assert torch.equal(twin(drops), before)
    twin.stack.geometry.atom_xz.mul_(1.1)
    assert torch.equal(model(drops), before)
    assert not torch.equal(twin(drops), before)


class Checkpointed(sfim.Layer):
    reentrant = False

    def forward(self, wave, **errors):
        def work(field):
            return super(Checkpointed, self).forward(wave._replace(field=field), **errors).field

        return sfim.Wave(checkpoint(work, wave.field, use_reentrant=self.reentrant), self.heights())


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("use", ["plain", "variables", "tones", "solver"])
def test_a_checkpointed_layer_gets_the_true_gradient_or_is_refused(use, reentrant):
    tones = {"subcarriers": 3, "bandwidth_mhz": 4000} if use == "tones" else {}
    plain, model = (sfim.Downlink(small_link("rsim").stack, power_dbm=40, **tones) for _ in range(2))
    model.stack.layers[1] = Checkpointed(model.stack.geometry, 1, motion="rigid")
    model.stack.layers[1].reentrant = reentrant
    drops = drops_for(plain)
    if use == "plain":
        for each in (plain, model):
            randomized(each)(drops).sum().backward()
        torch.testing.assert_close(*(each.stack.layers[1].phase.grad for each in (plain, model)))
        return
    variables = sfim.Variables(*(value.requires_grad_() for value in randomized(plain).variables()))
    with pytest.raises(sfim.SfimError, match="computed again in the backward pass"):
        if use == "solver":
            sfim.optimize(model, drops, solver=QUICK)
        model(drops, variables=variables if use == "variables" else None).sum().backward()


def test_a_checkpoint_around_the_whole_model_gives_the_true_gradient():
    model = randomized(sfim.Downlink(small_link().stack, subcarriers=3, bandwidth_mhz=4000))
    drops = drops_for(model)
    phase = model.stack.layers[1].phase
    rates = (model(drops), checkpoint(model, drops, use_reentrant=False))
    torch.testing.assert_close(*(torch.autograd.grad(each.sum(), phase) for each in rates))


def test_a_transmitter_of_another_kind_is_refused():
    model = small_link()
    model.transmitter = small_link(drops=2).transmitter
    with pytest.raises(sfim.SfimError, match="this one's kind and shape"):
        model.transmitter = small_link(precoder="digital").transmitter


def test_a_layer_keeps_its_own_loss_and_snaps_to_its_own_cell():
    hardware = sfim.Hardware(cell=sfim.Cell([0.0, 2, 4], [1, 0.5, 0.7]), cell_states=True)
    model = randomized(small_link(hardware=hardware))
    first, second, _ = model.stack
    first.cell = sfim.Cell([1.0, 3], [1, 0.5])
    first.insertion_loss_db = 2.0
    model.stack.hardware = dataclasses.replace(hardware, max_step=0.3)
    assert first.insertion_loss_db == 2
    model.project_(snap=True)
    states = [set((layer.phase % (2 * np.pi)).round(decimals=3).flatten().tolist()) for layer in (first, second)]
    assert states[0] == {1, 3}
    assert {2, 4} <= states[1]
    with pytest.raises(sfim.SfimError, match="cell must be"):
        first.cell = 3


def test_a_solver_may_change_its_problem_between_stages():
    model = small_link()
    drops = drops_for(model)
    start = randomized(small_link(drops=4)).variables()
    problem = sfim.Problem(model, drops, sfim.SumRate(), start)
    problem.blocks = ("phases",)
    problem.seed = 3
    problem.objective = sfim.MaxMin()
    result = QUICK(problem, start)
    assert torch.equal(result.offsets, start.offsets)
    assert not torch.equal(result.phases, start.phases)
    torch.testing.assert_close(problem.value(result), model(drops, variables=result).amin(1))
    model.stack = small_link("rsim").stack
    with pytest.raises(sfim.SfimError, match="build another Problem"):
        problem.value(result)


def test_the_coupled_model_takes_a_layer_from_an_equal_geometry_only():
    model = randomized(sfim.Downlink(sfim.CoupledStack(small_geometry(nz=2))))
    drops = drops_for(model)
    layers = model.stack.layers
    before = model(drops)
    layers[1] = copy.deepcopy(layers[1])
    assert torch.equal(model(drops), before)
    layers[1] = sfim.Layer(small_geometry(nz=2, thickness=7), 1)
    with pytest.raises(sfim.SfimError, match="built for another place"):
        model(drops)


def test_a_pruned_and_parametrized_model_is_captured():
    model = randomized(small_link()).double()
    prune.l1_unstructured(model.stack.layers[0], "offset", 0.5)
    parametrize.register_parametrization(model.stack.layers[1], "phase", torch.nn.Tanh())
    design = sfim.capture(model, drops := drops_for(model))
    oracle.check_design(design)
    torch.testing.assert_close(design["rate_bps_hz"], model(drops).detach())


@pytest.mark.parametrize("precoder", ["power", "digital"])
def test_a_model_may_be_built_inside_torch_func(precoder):
    geometry = small_geometry()
    drops = sfim.sample_drops(2, geometry)
    positions = geometry.atom_xz.clone().requires_grad_()

    def total(atom_xz):
        stack = sfim.Stack(dataclasses.replace(geometry, atom_xz=atom_xz))
        return sfim.Downlink(stack, power_dbm=50, precoder=precoder)(drops).sum()

    torch.testing.assert_close(
        torch.func.grad(total)(geometry.atom_xz), torch.autograd.grad(total(positions), positions)[0]
    )


def test_own_code_may_read_prepared_drops_and_hand_them_to_the_stack():
    class Own(sfim.Downlink):
        def received(self, drops, error=None, *, variables=None):
            assert drops.gain.shape[1] == drops.users
            return self.stack(self.prepare(drops) if isinstance(drops, sfim.Drops) else drops, self.transmitter())

    drops = drops_for(small_link())
    own, stock = (sfim.optimize(kind(small_link().stack), drops, solver=QUICK) for kind in (Own, sfim.Downlink))
    torch.testing.assert_close(own["rate_bps_hz"], stock["rate_bps_hz"], atol=1e-4, rtol=0)


def test_drops_keep_their_gradient_though_they_are_prepared_without_autograd():
    model = small_link()
    drops = drops_for(small_link())
    drops.gain.requires_grad_()
    with torch.no_grad():
        prepared = model.prepare(drops)
    model(prepared).sum().backward()
    assert drops.gain.grad.any()
    with pytest.warns(sfim.SfimWarning, match="gets no gradient"):
        sfim.Cell([0.0, 1], torch.ones(2, requires_grad=True))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda design: pickle.loads(pickle.dumps(design))])
def test_an_edit_to_a_design_takes_effect_or_is_refused(duplicate):
    design = duplicate(sfim.capture(randomized(small_link()), drops_for(small_link())))
    design["gain"].mul_(2)
    np.testing.assert_allclose(sfim.evaluate(design).rates, oracle.rates(design))
    with pytest.raises(sfim.SfimError, match="edit it in place"):
        design.drops.gain = 2 * design.drops.gain
