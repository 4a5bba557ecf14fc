"""Steps that are replayed as CUDA graphs give what the same steps give one by one, and nothing else is replayed."""

import jobs
import pytest
import torch
from helpers.models import drops_for, small_geometry, small_link
from lightning.pytorch import Callback
from torch.optim.optimizer import register_optimizer_step_post_hook

import sfim_torch as sfim
from sfim_torch.graphs import Graph
from sfim_torch.operators import placed_hop

STEPS = 10
ON_GPU = "physics.backend=batched trainer.accelerator=cuda trainer.devices=[1]"


def test_a_graph_runs_its_code_twice_and_then_only_its_kernels():
    total = torch.zeros(2, device="cuda")
    calls = []

    def work(number):
        calls.append(number)
        total.add_(number)
        return total * len(calls)

    graph = Graph(total, count=1)
    results = [graph(work, [number]).tolist() for number in (1, 10, 100, 100)]
    assert results == [[1, 1], [22, 22], [222, 222], [422, 422]]
    assert len(calls) == 2


def test_a_graph_is_not_replayed_on_an_input_that_has_moved():
    inputs = [torch.full((2,), float(number), device="cuda") for number in range(3)]
    graph = Graph(inputs[0], count=0)
    for number, values in enumerate(inputs):
        assert graph(values.sum, [], [values]) == 2 * number


@pytest.mark.parametrize("job", jobs.GRAPHED)
def test_graphs_change_no_bit_of_a_run(train, job):
    settings = jobs.merged(jobs.BASE, ON_GPU, jobs.GRAPHED[job], jobs.LONG_ENOUGH_FOR_GRAPHS)
    with jobs.counted_replays() as replay:
        graphed = train(*settings)
    assert replay.call_count >= 2 * STEPS
    with jobs.without_graphs():
        plain = train(*settings, out="plain")
    assert torch.equal(graphed.design["phase_rad"], plain.design["phase_rad"])
    assert (graphed.folder / "history.npz").read_bytes() == (plain.folder / "history.npz").read_bytes()


def solved(model, drops=None, **options):
    drops = drops_for(model, 2) if drops is None else drops
    return sfim.optimize(model.cuda(), drops, solver=sfim.Adam(iterations=STEPS), **options)["phase_rad"]


def with_hook(model):
    model.stack.layers[1].register_forward_hook(lambda *_: None)


def with_own_method(model):
    model.transmitter.forward = model.transmitter.forward


def with_learnable_loss(model):
    model.stack.layers[0].insertion_loss_db = torch.tensor(1.0)


def with_reference_layer(model):
    model.stack.layers[0].backend = "reference"


@pytest.mark.parametrize("change", [with_hook, with_own_method, with_learnable_loss, with_reference_layer])
def test_a_changed_model_is_called_in_every_step(change):
    model = small_link(backend="batched")
    change(model)
    with jobs.counted_replays() as replay:
        solved(model)
    assert not replay.called


@pytest.mark.parametrize(
    "options",
    [
        {"objective": lambda rates: rates.sum(1)},
        {"objective": sfim.MaxMin()},
        {"objective": sfim.SumRate(min_rate=0.1)},
        {"errors": sfim.Impairments(phase_deg=2)},
    ],
    ids=["own objective", "max_min", "floor", "errors"],
)
def test_steps_that_differ_from_one_another_are_not_replayed(options):
    with jobs.counted_replays() as replay:
        solved(small_link(backend="batched"), **options)
    assert not replay.called


class Listener(Callback):
    heard = 0

    def on_after_backward(self, *_):
        self.heard += 1


def test_listeners_hear_every_step(tmp_path):
    settings = jobs.merged(jobs.BASE, ON_GPU, f"solver=adam solver.iterations={STEPS} drops.count=1")
    listener = Listener()
    with jobs.counted_replays() as replay:
        sfim.train([*settings, f"out='{tmp_path}'"], callbacks=listener)
        with register_optimizer_step_post_hook(lambda *_: None):
            solved(small_link(backend="batched"))
        with torch.autograd.set_detect_anomaly(True):
            solved(small_link(backend="batched"))
    assert listener.heard == STEPS
    assert not replay.called


@pytest.mark.parametrize("cause", ["constants that are not kept", "drops that need a gradient"])
def test_a_pass_that_needs_the_host_gives_the_same_without_a_graph(monkeypatch, cause):
    def result():
        stack = sfim.Stack(small_geometry(layers=1), backend="batched")
        model = sfim.Downlink(stack, power_dbm=40, subcarriers=4, bandwidth_mhz=2000)
        drops = drops_for(model, 2)
        if cause == "drops that need a gradient":
            drops.gain.requires_grad_()
        return solved(model, drops)

    if cause == "constants that are not kept":
        monkeypatch.setattr(placed_hop, "_ENTRIES_FOR_OTHER_FREQUENCIES", 0)
    ours = result()
    with jobs.without_graphs():
        assert torch.equal(ours, result())
