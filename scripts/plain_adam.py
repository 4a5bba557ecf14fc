"""`search` against 1,000 steps of plain Adam on a system, for docs/systems.md. It takes the overrides of sfim-train:

python scripts/plain_adam.py system=multiport stack.layers=4 drops.count=100
"""

import copy
import math
import sys
import time
import warnings

import torch

import sfim_torch as sfim
from sfim_torch.settings.composing import train_settings
from sfim_torch.training.system_plan import plan_for

STEP_SIZES = (0.01, 0.03, 0.1, 0.3)
PRICE = 5  # for each dB below a floor, as in `Problem.value`


def value_of(system: sfim.System, data: object) -> torch.Tensor:
    quantities = system(data)
    value = quantities["value"] if "value" in quantities else quantities["rates"].sum(1)
    return value - sum(PRICE * (least - quantities[name]).relu() for name, least in system.floors.items())


def plain_adam(system: sfim.System, data: object, drops: int, step_size: float, steps: int = 1000) -> float:
    """The mean objective that a copy of `system` reaches from random phases, with variables for each of `drops`."""
    system = copy.deepcopy(system)
    torch.manual_seed(0)
    for name, parameter in system.named_parameters():
        parameter.data = parameter.data.expand(drops, *parameter.shape[1:]).clone()
        if name.endswith(".phase"):
            torch.nn.init.uniform_(parameter, -math.pi, math.pi)
    stacks = [module for module in system.modules() if isinstance(module, sfim.Stack) and list(module.parameters())]
    optimizer = torch.optim.Adam(system.parameters(), step_size, maximize=True)
    for _ in range(steps):
        optimizer.zero_grad()
        value_of(system, data).sum().backward()
        optimizer.step()
        with torch.no_grad():
            for part in (*stacks, system):
                part.project_()
    return float(value_of(system, data).detach().nan_to_num(0).mean())


def compare(system: sfim.System, data: object, drops: int) -> None:
    reached = {size: plain_adam(system, data, drops, size) for size in STEP_SIZES}
    began = time.perf_counter()
    found = float(sfim.optimize(system, data, progress=False).objective.mean())
    listed = ", ".join(f"{value:.4g} at {size:g}" for size, value in reached.items())
    print(f"{type(system).__name__}: search {found:.4g} in {time.perf_counter() - began:.1f} s; plain Adam {listed}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sfim.SfimWarning)
    plan = plan_for(train_settings(sys.argv[1:]))
    compare(plan.job.model.system, plan.drops.content, len(plan.drops))
