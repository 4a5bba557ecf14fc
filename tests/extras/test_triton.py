"""The Triton kernels: run in the interpreter (on a GPU if TRITON_INTERPRET is not set), and compiled for real GPUs.

These tests are repeated with each tested release of Triton.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import oracle
import pytest
import torch
from bench_triton import DEVICE
from helpers.gradients import assert_agree, between_planes, hop_inputs, hop_results
from helpers.models import BROADSIDE, randomized, small_geometry
from jobs import small_trial

import sfim_torch as sfim
from sfim_torch.kernels import backends, trial
from sfim_torch.kernels.gpu import functions
from sfim_torch.operators.receiver import DirectReceiver
from sfim_torch.shortcuts import Memo


def test_the_reference_design_in_float64():
    design = sfim.load_design(oracle.DATA / "small_design.npz")
    np.testing.assert_allclose(sfim.evaluate(design, backend="triton").rates, design["rate_bps_hz"], atol=1e-9, rtol=0)


@pytest.mark.parametrize(("sources", "targets", "streams"), [(1, 1, 1), (3, 130, 9), (65, 2, 4)])
def test_hops_of_any_size_and_the_same_bits_in_any_batch(sources, targets, streams):
    between = between_planes(3 * torch.rand(sources, 2).double(), 3 * torch.rand(targets, 2).double(), 1.3, 0.2)
    inputs = [x.detach().to(DEVICE).requires_grad_() for x in hop_inputs(sources, targets, 2, streams)]
    ours = hop_results(between, inputs, "triton")
    assert_agree(ours, hop_results(between, inputs, "reference"), 1e-12)
    assert_agree(hop_results(between, [x[1:] for x in inputs], "triton"), [x[1:] for x in ours], 0)


def test_a_block_of_antennas_holds_several_drops_and_each_gets_the_same_bits():
    torch.manual_seed(0)
    hop = sfim.Hop(torch.rand(5, 3).double(), torch.rand(3, 3).double() + 2)
    field = torch.randn(14, 2, 5, dtype=torch.complex64, device=DEVICE, requires_grad=True)
    by_output = torch.randn(14, 2, 3, dtype=torch.complex64, device=DEVICE)

    def gradient(backend, rows=slice(None)):
        return torch.autograd.grad(hop(field[rows], backend=backend), field, by_output[rows])[0][rows]

    torch.testing.assert_close(gradient("triton"), gradient("reference"), rtol=0, atol=1e-5)
    assert torch.equal(gradient("triton", slice(11, None)), gradient("triton")[11:])


@pytest.mark.parametrize("case", ["explicit", "errors on tones", "coupled", "vmap"])
def test_other_channels_and_callers(case):
    geometry = small_geometry(nx=3, nz=2, layers=1)
    results = []
    drops = sfim.sample_drops(2, geometry, users=2, fading=BROADSIDE)
    drops = sfim.Drops(channel=drops.matrix(geometry)) if case == "explicit" else drops
    band = {"subcarriers": 40, "bandwidth_mhz": 1} if case == "errors on tones" else {}
    for backend in ("triton", "reference"):
        kind = sfim.CoupledStack if case == "coupled" else sfim.Stack
        stack = kind(geometry, "rsim" if case == "explicit" else "sfim", drops=2, backend=backend)
        model = randomized(sfim.Downlink(stack, power_dbm=40, **band)).to(DEVICE, torch.float64)
        error = model.draw_errors(sfim.Impairments(channel_nmse=0.1 * bool(band)), np.random.default_rng(0), 1)
        if case == "vmap":
            results.append(
                torch.func.jacrev(lambda v, model=model: model(drops, variables=v))(
                    model.variables()._replace(power=model.variables().power.real)
                )
            )
        else:
            results.append([rates := model(drops, error), *torch.autograd.grad(rates.sum(), list(model.parameters()))])
    assert_agree(*results, 1e-9)


@pytest.mark.parametrize("scale", [0, 1e-6, 1, 1e6])
def test_rates_from_silence_to_a_huge_sinr(scale):
    received = (scale * torch.randn(2, 13, 3, 1, 3, dtype=torch.complex64)).to(DEVICE).requires_grad_()
    rates = [DirectReceiver(3, 2, 0.25).rates(received, backend) for backend in ("triton", "reference")]
    torch.testing.assert_close(*rates, rtol=1e-5, atol=0)
    assert_agree(*(torch.autograd.grad(x.sum(), received) for x in rates), 1e-5)


@pytest.fixture
def choice(monkeypatch):
    monkeypatch.setitem(backends._AUTOMATIC, DEVICE, "triton")
    monkeypatch.setattr(trial, "_faults", Memo())
    return lambda: backends.choose("auto", torch.ones(1, device=DEVICE))


def test_auto_takes_kernels_that_pass_and_tries_them_once(choice, monkeypatch):
    with torch.inference_mode():
        assert choice() == "triton"
    monkeypatch.delattr(functions, "launch")
    assert choice() == "triton"


def test_auto_leaves_kernels_that_give_another_gradient(choice, monkeypatch):
    backward = functions.TritonHop.backward

    def too_large(*given):
        return [None if grad is None else 1.001 * grad for grad in backward(*given)]

    monkeypatch.setattr(functions.TritonHop, "backward", too_large)
    with small_trial(), pytest.warns(sfim.SfimWarning, match="hop differs from that of the batched backend by 0.001"):
        assert choice() == "batched"


def test_auto_leaves_kernels_that_do_not_compile(choice, monkeypatch):
    def fail(*_):
        raise functions.triton.runtime.errors.TritonError("no such target")

    monkeypatch.setattr(functions, "launch", fail)
    with pytest.warns(sfim.SfimWarning, match="no such target"):
        assert choice() == "batched"


def compiled_for(architecture):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    line = [sys.executable, Path(__file__).with_name("compile_triton.py"), str(architecture)]
    report = json.loads(subprocess.check_output(line, env=environment))
    assert report["in_trial"] == len(report["kernels"]) == 23
    return report["kernels"]


@pytest.mark.skipif(functions.triton.__version__.startswith("3.2"), reason="this Triton needs ROCm's own linker")
def test_compiled_for_rocm():
    assert all(re.search(r"amdgcn_target .*gfx90a", kernel["amdgcn"]) for kernel in compiled_for("gfx90a"))


@pytest.mark.parametrize("architecture", [75, 80, 90])
def test_compiled_without_spills_atomics_or_lost_precision(architecture):
    for kernel in compiled_for(architecture):
        assert f".target sm_{architecture}" in kernel["ptx"]
        assert 0 < kernel["reg"] <= 255
        assert kernel["stack"] == kernel["local"] == 0, kernel["name"]
        assert not re.search(r"\b(atom|red)\.", kernel["ptx"])
        assert "ptr<f32>" in kernel["ir"] or not re.search("arith.constant.*f32", kernel["ir"])
