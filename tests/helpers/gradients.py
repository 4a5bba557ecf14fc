"""Values and gradients, for comparing two ways to compute them."""

import torch

import sfim_torch as sfim


def value_and_gradients(model, drops):
    model.zero_grad()
    rates = model(drops)
    (rates * torch.arange(1, rates.shape[1] + 1)).sum().backward()
    return [rates.detach(), *(parameter.grad for parameter in model.parameters())]


def assert_agree(got, expected, tolerance):
    for ours, theirs in zip(got, expected, strict=True):
        assert (ours - theirs).abs().max() <= tolerance * theirs.abs().max().clamp(min=1e-3)


def between_planes(source_xz, target_xz, gap, area):
    """A hop as a function of (field, phase, source offsets, target offsets)."""
    points = [torch.stack([xz[:, 0], y + 0 * xz[:, 0], xz[:, 1]], 1) for xz, y in ((source_xz, 0), (target_xz, gap))]
    built = sfim.Hop(*points, area)
    return lambda field, phase, *offsets, backend="auto": built(field, *offsets, phase=phase, backend=backend)


def hop_inputs(sources, targets, drops=2, streams=3):
    torch.manual_seed(0)
    shapes = [(drops, targets), (drops, sources), (drops, targets)]
    real = [0.4 * torch.rand(shape, dtype=torch.float64) for shape in shapes]
    return [value.requires_grad_() for value in (torch.randn(drops, streams, sources, dtype=torch.complex128), *real)]


def hop_results(between, inputs, backend):
    out = between(*inputs, backend=backend)
    return [out, *torch.autograd.grad((out.conj() * (1 + 2j)).real.square().sum(), inputs)]
