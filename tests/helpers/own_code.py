"""A user's own solvers, objectives and callback, which runs name as their `_target_`."""

import numpy as np
import torch
from lightning.pytorch import Callback

import sfim_torch as sfim


def first_user(rates, scale=1.0):
    return scale * rates[:, 0]


def climb(problem, start, iterations=20, rate=0.05):
    """Projected gradient ascent, with nothing but `value` and `project`."""
    for _ in range(iterations):
        start = sfim.Variables(*(value.detach().requires_grad_() for value in start))
        slopes = torch.autograd.grad(problem.value(start).sum(), start, materialize_grads=True)
        start = problem.project(sfim.Variables(*(x + rate * g for x, g in zip(start, slopes, strict=True))))
    return start


def failing(problem, start):
    return {}["missing"]


class Recorder(Callback):
    def __init__(self, file=None):
        self.file = file
        self.steps = []
        self.rates = []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.steps.append(optimizer.param_groups[0]["params"][0].grad.shape[1])

    def on_train_batch_end(self, trainer, module, outputs, *_):
        if "drops" in outputs:
            assert isinstance(module, sfim.SfimModule)
            self.rates += module(outputs["drops"]).sum(1).tolist()

    def on_train_end(self, *_):
        if self.file:
            np.save(self.file, self.rates)


def minus_power(rates, power_w):
    return -power_w.sum(-1)
