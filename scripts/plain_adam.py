"""`search` against 1,000 steps of plain Adam on a system, for docs/systems.md. It takes the overrides of sfim-train:

python scripts/plain_adam.py system=multiport stack.layers=4 drops.count=100
"""

import copy
import itertools
import math
import sys
import time
import warnings

import torch

import sfim_torch as sfim
from sfim_torch.settings.composing import train_settings
from sfim_torch.training.system_plan import plan_for

STEPS = 1000
SPREADS = (0.0, math.pi)  # transparent layers, and random phases
STEP_SIZES = (0.01, 0.03, 0.1, 0.3)
PRICE = 5  # for each dB below a floor, as in `Problem.value`


def value_of(system: sfim.System, data: object) -> torch.Tensor:
    quantities = system(data)
    value = quantities["value"] if "value" in quantities else quantities["rates"].sum(1)
    return value - sum(PRICE * (least - quantities[name]).relu() for name, least in system.floors.items())


def plain_adam(system: sfim.System, data: object, drops: int, step_size: float, spread: float) -> float:
    """The mean objective that a copy of `system` reaches from phases within ±`spread`, with a row for each drop."""
    system = copy.deepcopy(system)
    torch.manual_seed(0)
    for name, parameter in system.named_parameters():
        parameter.data = parameter.data.expand(drops, *parameter.shape[1:]).clone()
        if name.endswith(".phase"):
            torch.nn.init.uniform_(parameter, -spread, spread)
    stacks = [module for module in system.modules() if isinstance(module, sfim.Stack) and list(module.parameters())]
    optimizer = torch.optim.Adam(system.parameters(), step_size, maximize=True)
    for _ in range(STEPS):
        optimizer.zero_grad()
        value_of(system, data).sum().backward()
        optimizer.step()
        with torch.no_grad():
            for part in (*stacks, system):
                part.project_()
    return float(value_of(system, data).detach().nan_to_num(0).mean())


def compare(system: sfim.System, data: object, drops: int) -> None:
    reached = {case: plain_adam(system, data, drops, *case) for case in itertools.product(STEP_SIZES, SPREADS)}
    began = time.perf_counter()
    found = float(sfim.optimize(system, data, progress=False).objective.mean())
    print(f"{type(system).__name__}: search {found:.5g} in {time.perf_counter() - began:.1f} s")
    for (size, spread), value in sorted(reached.items(), key=lambda item: -item[1]):
        print(f"  plain Adam {value:.5g}, with steps of {size:g} from phases within ±{spread:.2g}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sfim.SfimWarning)
    plan = plan_for(train_settings(sys.argv[1:]))
    compare(plan.job.model.system, plan.drops.content, len(plan.drops))
