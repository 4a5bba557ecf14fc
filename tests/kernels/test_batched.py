"""The batched backend works in pieces of bounded size."""

import numpy as np
import pytest
import torch
from helpers.gradients import assert_agree, value_and_gradients
from helpers.models import drops_for, randomized, small_geometry, small_link
from helpers.operations import Operations

import sfim_torch as sfim
from sfim_torch.kernels import pieces

BANDS = [{}, {"subcarriers": 2, "bandwidth_mhz": 900}, {"subcarriers": 40, "bandwidth_mhz": 50}]


@pytest.mark.parametrize("band", BANDS, ids=str)
def test_the_batched_channel_holds_no_steering_vectors(monkeypatch, band):
    monkeypatch.setattr(pieces, "_CPU_ENTRIES", 20_000)
    geometry = small_geometry(nx=16, nz=15, layers=1)
    saved = []
    drops = sfim.sample_drops(3, geometry, users=2, fading=sfim.Multipath(paths=200))
    ours, theirs = (
        randomized(sfim.Downlink(sfim.Stack(geometry, drops=3, backend=backend), **band)).double()
        for backend in ("batched", "fused")
    )
    channel = ours.prepare(drops)
    error = ours.draw_errors(sfim.Impairments(channel_nmse=0.1), np.random.default_rng(0), 1)
    with Operations() as seen, torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x) or x, lambda x: x):
        rates = ours(channel, error)
    with seen:
        rates.sum().backward()
    (expected := theirs(channel, error)).sum().backward()
    assert_agree(
        [rates, *(x.grad for x in ours.parameters())], [expected, *(x.grad for x in theirs.parameters())], 1e-9
    )
    held = sum({x.untyped_storage().data_ptr(): x.untyped_storage().nbytes() for x in saved}.values())
    one_drop = 2 * 200 * 240
    assert seen.largest < one_drop
    assert held < 16 * 3 * one_drop / 2


@pytest.mark.parametrize("band", BANDS, ids=str)
def test_pieces_of_any_size_give_the_reference(monkeypatch, band):
    monkeypatch.setattr(pieces, "_CPU_ENTRIES", 90)
    ours, theirs = (
        randomized(sfim.Downlink(sfim.Stack(small_geometry(layers=2), drops=2, backend=backend), **band)).double()
        for backend in ("batched", "reference")
    )
    assert_agree(*(value_and_gradients(model, drops_for(model, 2)) for model in (ours, theirs)), 1e-9)


def test_rigid_layers_keep_all_their_derivatives_on_the_batched_backend(monkeypatch):
    monkeypatch.setattr(pieces, "_CPU_ENTRIES", 150)
    results = []
    for backend in ("batched", "reference"):
        model = randomized(small_link("rsim", backend=backend)).double()
        variables = model.variables()
        drops = drops_for(model, 2)

        def total(phases, model=model, variables=variables, drops=drops):
            return model(drops, variables=variables._replace(phases=phases)).sum()

        results.append([torch.func.hessian(total)(variables.phases)])
    assert_agree(*results, 1e-9)
