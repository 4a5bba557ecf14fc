"""The forward pass that docs/model.md prints is the one that `Downlink` computes."""

import ast
import re
from pathlib import Path

import pytest
import torch
from helpers.models import drops_for, randomized, small_geometry

import sfim_torch as sfim

PAGE = (Path(__file__).parents[2] / "docs/model.md").read_text(encoding="utf-8")
CODE = re.search(r"```python\n(# forward_pass.py\n.*?)```", PAGE, re.S)[1]


def test_it_is_short_and_takes_only_the_equations_from_the_package():
    sources = [node.module for node in ast.walk(ast.parse(CODE)) if isinstance(node, ast.ImportFrom)]
    assert {source.rpartition(".")[0] for source in sources} == {"sfim_torch.physics"}
    assert len(CODE.splitlines()) <= 32


@pytest.mark.parametrize("backend", ["auto", "reference"])
def test_it_gives_the_rates_and_the_gradients_of_the_model(backend):
    names = {}
    exec(CODE, names)
    geometry = small_geometry(layers=None, gaps=[1.5, 2, 3], antennas=2, atom_area=0.2, antenna_area=0.3)
    model = randomized(sfim.Downlink(sfim.Stack(geometry, drops=6, backend=backend), power_dbm=50).double())
    drops = drops_for(model, 6)
    offsets = model.variables().offsets.requires_grad_()
    phases = model.variables().phases.requires_grad_()
    amplitudes = model.transmitter.weights.detach().requires_grad_()
    power_w = model.max_power_w * amplitudes**2

    printed = names["forward_pass"](geometry, drops, offsets, phases, power_w, model.noise_w)
    ours = model(drops, variables=sfim.Variables(offsets, torch.diag_embed(amplitudes), phases))

    assert ours.mean() > 0.1
    torch.testing.assert_close(printed, ours, rtol=1e-10, atol=0)
    inputs = (offsets, phases, amplitudes)
    torch.testing.assert_close(torch.autograd.grad(printed.sum(), inputs), torch.autograd.grad(ours.sum(), inputs))
