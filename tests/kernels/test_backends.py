import sys

import numpy as np
import oracle
import pytest
import torch
from helpers.gradients import assert_agree, value_and_gradients
from helpers.models import BACKENDS, drops_for, randomized, small_link
from helpers.runs import TINY

import sfim_torch as sfim
from sfim_torch.kernels import backends, trial
from sfim_torch.kernels.fused import threads
from sfim_torch.shortcuts import Memo


@pytest.mark.parametrize("seed", range(16))
def test_random_systems_agree_with_the_oracle_and_across_backends(seed):
    random = np.random.default_rng(seed)
    layers, nx, nz, users = (int(random.integers(1, top)) for top in (5, 11, 11, 7))
    digital = seed % 3 == 0
    geometry = sfim.Geometry.regular(layers=layers, nx=nx, nz=nz, antennas=users + 2 * digital, antenna_area=0.2)
    motions = random.choice(["rigid", "shift", "morph"], layers).tolist()
    drops = sfim.sample_drops(3, geometry, users=users, seed=seed, fading=sfim.Multipath(paths=seed % 4 + 1))

    def build(backend, dtype):
        hardware = sfim.Hardware(insertion_loss_db=0.3 * (seed % 2))
        stack = sfim.Stack(geometry, motions, drops=3, backend=backend, conserve_energy=seed > 7, hardware=hardware)
        model = sfim.Downlink(stack, users=users, power_dbm=45, precoder="digital" if digital else "power")
        return randomized(model, seed).to(dtype)

    model = build("reference", torch.float64)
    expected = value_and_gradients(model, drops)
    oracle.check_design(sfim.capture(model, drops))
    for backend in ("fused", "batched"):
        assert_agree(value_and_gradients(build(backend, torch.float64), drops), expected, 1e-9)
        assert_agree(value_and_gradients(build(backend, torch.float32), drops)[:1], expected[:1], 1e-4)


def test_float32_gradients_agree_with_the_reference_at_the_default_size():
    geometry = sfim.Geometry.regular()
    drops = sfim.sample_drops(6, geometry)
    fused, reference = (randomized(sfim.Downlink(sfim.Stack(geometry, drops=6, backend=b))) for b in BACKENDS[::2])
    assert_agree(value_and_gradients(fused, drops), value_and_gradients(reference.double(), drops), 1e-4)


def test_results_do_not_depend_on_the_threads(monkeypatch):
    geometry = sfim.Geometry.regular()
    before = torch.get_num_threads()
    model = randomized(sfim.Downlink(sfim.Stack(geometry, drops=19)))
    drops = sfim.sample_drops(19, geometry)
    try:
        torch.set_num_threads(1)
        expected = value_and_gradients(model, drops)
        torch.set_num_threads(3)
        assert_agree(value_and_gradients(model, drops), expected, 0)
        monkeypatch.setattr(threads, "_openmp", lambda: None)
        assert_agree(value_and_gradients(model, drops), expected, 0)
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize(("backend", "stores"), [("auto", False), ("batched", False), ("reference", True)])
def test_only_the_reference_stores_hop_matrices(backend, stores):
    geometry = sfim.Geometry.regular()
    sizes = []
    model = sfim.Downlink(sfim.Stack(geometry, drops=3, backend=backend))
    with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
        model(sfim.sample_drops(3, geometry))
    assert (max(sizes) >= 3 * 64 * 64) == stores


def test_triton_is_refused_on_the_cpu_before_anything_is_written(command, tmp_path):
    result = command("train", *TINY, "physics.backend=triton", "out=a")
    assert "runs on CUDA only" in result.status
    assert not (tmp_path / "a").exists()


def test_auto_falls_back_with_a_note_where_triton_is_missing(monkeypatch):
    monkeypatch.setitem(backends._AUTOMATIC, "cpu", "triton")
    monkeypatch.setitem(sys.modules, "sfim_torch.kernels.gpu.functions", None)
    monkeypatch.setattr(trial, "_faults", Memo())
    with pytest.warns(sfim.SfimWarning, match="ModuleNotFoundError.*batched backend takes their place"):
        rates = small_link()(drops := drops_for(small_link()))
    assert torch.equal(rates, small_link(backend="batched")(drops))
