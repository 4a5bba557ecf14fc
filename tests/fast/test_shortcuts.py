"""The CPU's one-launch cascade and its replay, each against the long way round."""

import sys

import numpy as np
import pytest
import torch
from helpers.gradients import assert_agree, value_and_gradients
from helpers.models import drops_for, randomized, small_geometry, small_link

import sfim_torch as sfim
from sfim_torch.kernels.fused import threads
from sfim_torch.link import band

HOOKS = ["forward_hook", "forward_pre_hook", "full_backward_hook", "full_backward_pre_hook"]


@pytest.fixture
def launches(monkeypatch):
    names = []
    start = threads._start
    monkeypatch.setattr(threads, "_start", lambda kernel, *rest: names.append(kernel.__name__) or start(kernel, *rest))
    return names


@pytest.mark.parametrize("seed", range(8))
def test_one_launch_gives_the_bits_of_the_layers(seed, launches):
    random = np.random.default_rng(seed)
    motions = random.choice(["rigid", "shift", "morph"], 3).tolist()
    count = int(random.integers(1, 40))
    model = randomized(small_link(motions, precoder=["power", "digital"][seed % 2], drops=count), seed)
    drops = drops_for(model, count)
    together = value_and_gradients(model, drops)
    assert launches == ["chain", "forward", "backward", "chain"]  # the two in the middle are the rates
    model.stack.layers[1].register_forward_hook(lambda *_: None)
    assert_agree(together, value_and_gradients(model, drops), 0)
    assert launches[4:] == ["forward"] * 5 + ["backward"] * 5


def dispersive_cell(random, states):
    """Its first state passes nothing."""
    response = random.uniform(0.3, 1, (states, 3)) * np.exp(2j * np.pi * random.random((states, 3)))
    return sfim.Cell.from_response([26e9, 28e9, 30e9], response * (np.arange(states) > 0)[:, None])


def wide_link(seed, backend="auto", motions=None):
    """Three tones, and layers with a cell that changes with frequency, a plain one, and none."""
    random = np.random.default_rng(seed)
    motions = motions or random.choice(["rigid", "shift", "morph"], 3).tolist()
    geometry = small_geometry()
    stack = sfim.Stack(geometry, motions, drops=3, backend=backend, hardware=sfim.Hardware(insertion_loss_db=0.3))
    cells = [dispersive_cell(random, 2 + 7 * seed), sfim.Cell([0.3, 2, 5], [0.4, 1, 0.7]), None]
    for layer, index in zip(stack, random.permutation(3), strict=True):
        layer.cell = cells[index]
    options = {"power_dbm": 50, "precoder": ["power", "digital"][seed % 2], "subcarriers": 3, "bandwidth_mhz": 3000}
    return randomized(sfim.Downlink(stack, **options), seed)


@pytest.mark.parametrize("seed", range(6))
def test_all_tones_and_cells_are_one_launch(seed, launches):
    ours, theirs = (wide_link(seed, backend).double() for backend in ("auto", "reference"))
    assert_agree(*(value_and_gradients(model, drops_for(model, 3)) for model in (ours, theirs)), 1e-10)
    assert launches == ["chain", "forward", "backward", "chain"]


def test_without_a_gradient_the_tones_are_taken_a_few_at_a_time(monkeypatch, launches):
    model = wide_link(0)
    drops = drops_for(model, 3)
    together = model.received(drops)
    together.mul_(2).abs().sum().backward()  # a caller may change it in place
    monkeypatch.setattr(band, "_NUMBERS_AT_ONCE", 4000)  # one tone has 1,560
    with torch.no_grad():
        assert torch.equal(2 * model.received(drops), together)
        assert launches == ["chain"] * 4


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_on_a_cells_rows_the_kernel_takes_the_same_slope(dtype):
    cell = sfim.Cell([0, 2, 2.5, 5], [0.4, 1, 0, 0.6])
    results = []
    for backend in ("auto", "reference"):
        model = small_link(hardware=sfim.Hardware(cell=cell, cell_states=True), backend=backend)
        randomized(model).to(dtype).project_(snap=True)
        results.append(value_and_gradients(model, drops_for(model, 2)))
    assert_agree(*results, 1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_a_replay_of_tones_and_cells_gives_autograds_bits(seed):
    problem, candidates = problem_for(wide_link(seed, motions=["morph", "rigid", "morph"]))
    replay = problem.observer(candidates)
    first = replay().received
    second = replay().received
    assert first.data_ptr() == second.data_ptr()
    for _ in range(2):
        results = []
        for observe in (replay, lambda: problem.observe(candidates)):
            problem.differentiate(problem.merit(reception := observe()), candidates)
            results.append([reception.rates(), *(x.grad.clone() for x in candidates.parameters())])
        assert_agree(*results, 0)
        for parameter in candidates.parameters():
            parameter.data *= 0.9


@pytest.mark.parametrize("frozen", ["offset", "phase", "layers.1.offset", "layers.2.offset"])
def test_parameters_without_a_gradient_leave_the_others_right(frozen):
    results = []
    for backend in ("fused", "reference"):
        model = randomized(small_link(drops=2, backend=backend)).double()
        free = [x for name, x in model.named_parameters() if x.requires_grad_(not name.endswith(frozen)).requires_grad]
        results.append(torch.autograd.grad(model(drops_for(model, 2)).sum(), free))
    assert_agree(*results, 1e-10)


def problem_for(model, objective=None):
    start = model.variables()
    problem = sfim.Problem(model, drops_for(model, len(start.phases)), objective or sfim.SumRate(), start)
    return problem, problem.candidates(start, projected=True)


@pytest.mark.parametrize("architecture", ["sfim", "hsim", "rsim", ["morph", "rigid", "rigid"]], ids=str)
@pytest.mark.parametrize("precoder", ["power", "digital"])
def test_a_replay_follows_its_tensors_and_gives_autograds_bits(architecture, precoder):
    hardware = sfim.Hardware(insertion_loss_db=[0.1, 0.7, 0.3])
    model = randomized(small_link(architecture, precoder=precoder, drops=5, hardware=hardware))
    problem, candidates = problem_for(model, sfim.MaxMin())
    replay = problem.observer(candidates)
    first = replay().received
    second = replay().received
    assert first.data_ptr() == second.data_ptr()  # only a replay writes to the same memory
    for _ in range(2):
        results = []
        for observe in (replay, lambda: problem.observe(candidates)):
            candidates.zero_grad()
            problem.backward(problem.merit(reception := observe(), 0.5, easing_db=-10))
            results.append([reception.rates(), reception.power_w, *(x.grad.clone() for x in candidates.parameters())])
        assert_agree(*results, 0)
        for parameter in candidates.parameters():
            parameter.data *= 0.9


def test_a_replay_gives_way_when_a_parameter_gets_other_memory():
    problem, candidates = problem_for(randomized(small_link(drops=2)))
    observe = problem.observer(candidates)
    phase = candidates.blocks["phases"][1]
    phase.data = phase.data.flip(1)
    assert torch.equal(observe().received, problem.observe(candidates).received)


@pytest.mark.filterwarnings("ignore:.*backward hook.*")
@pytest.mark.parametrize("kind", HOOKS)
@pytest.mark.parametrize("place", ["stack", "transmitter", "stack.layers.1", "every module"])
def test_no_shortcut_passes_a_hook_by(kind, place):
    model = small_link()
    calls = []
    owner = torch.nn.modules.module if place == "every module" else model.get_submodule(place)
    register = getattr(owner, f"register_{'module_' * (place == 'every module')}{kind}")
    problem, candidates = problem_for(model)
    with register(lambda module, *_: calls.append(module)):
        observe = problem.observer(candidates)
        calls.clear()
        problem.backward(problem.merit(observe()))
    assert (model.stack.layers[1] if place == "every module" else owner) in calls


@pytest.mark.parametrize("where", ["class", "instance"])
def test_no_shortcut_passes_a_replaced_method_by(monkeypatch, where):
    model = small_link()
    stock = sfim.Layer.forward
    problem, candidates = problem_for(model)
    before = problem.observer(candidates)().received.clone()

    def doubled(layer, wave):
        return stock(layer, wave._replace(field=2 * wave.field))

    for layer in model.stack:
        monkeypatch.setattr(
            *(sfim.Layer, "forward", doubled) if where == "class" else (layer, "forward", doubled.__get__(layer))
        )
    torch.testing.assert_close(problem.observer(candidates)().received, 8 * before)


def test_a_stack_in_plain_torch_keeps_its_second_derivatives():
    class Plain(sfim.Stack):
        def transfer(self, channel, excitation, error=None):
            return (channel.matrix()[..., :2] * self.layers[0].phase[:, None, :2].cos()) @ excitation.mT

    problem, candidates = problem_for(randomized(sfim.Downlink(Plain(small_geometry()), power_dbm=40)))
    phase = candidates.blocks["phases"][0]
    (slope,) = torch.autograd.grad(problem.value(candidates).sum(), phase, create_graph=True)
    assert torch.autograd.grad(slope.sum(), phase)[0].any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_torch_compile_steps_round_the_kernels():
    model = randomized(small_link(drops=2))
    drops = drops_for(model, 2)
    assert_agree(
        value_and_gradients(torch.compile(model, backend="aot_eager"), drops), value_and_gradients(model, drops), 1e-5
    )


@pytest.mark.parametrize("kind", ["pre", "post"])
def test_a_global_hook_on_optimizers_hears_every_step(kind):
    problem, _ = problem_for(small_link())
    register = getattr(sys.modules["torch.optim.optimizer"], f"register_optimizer_step_{kind}_hook")
    heard = []
    with register(lambda optimizer, *_: heard.append(optimizer)):
        sfim.Adam(iterations=4)(problem, problem.model.variables())
    assert len(heard) == 3 * 4


def test_a_replay_measures_the_targets_too():
    targets = sfim.Sensing(azimuth_deg=[50, 115], zenith_deg=[90, 75], min_gain_db=-9)
    problem, candidates = problem_for(randomized(sfim.Downlink(small_link(drops=2).stack, sensing=targets)))
    results = []
    for observe in (problem.observer(candidates), lambda: problem.observe(candidates)):
        problem.differentiate(problem.merit(reception := observe()), candidates)
        results.append([reception.target_gain_db, *(x.grad.clone() for x in candidates.parameters())])
    assert_agree(*results, 0)
