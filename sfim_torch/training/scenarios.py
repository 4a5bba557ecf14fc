"""A run's model and drops for use in Python, from the settings that the commands take."""

import sys
from collections.abc import Sequence
from typing import Any

import torch

from ..adapter.model import SystemModel
from ..settings.composing import checked_overrides, train_settings
from .system_plan import plan_for


@torch.inference_mode(False)
def build(overrides: Sequence[str] = ()) -> tuple[Any, Any]:
    """The model and the drops that `train` would solve with the same overrides. Nothing is solved or written.

    The solver, the objective, `errors.*`, `shared`, pilots and mobility are checked, but they are no part of a model:
    give them to `optimize`.

    Args:
        overrides: settings of `sfim-train`, such as `["scenario=broadside", "drops.count=8"]`.

    Returns:
        A `Downlink` or an `Uplink` on the CPU, and its true `Drops`; or a `System`, and its data.
    """
    settings = train_settings(checked_overrides(overrides))
    plan = plan_for(settings)
    for report in filter(lambda line: line.startswith("Read "), plan.reports()):
        print(report, file=sys.stderr)
    model = plan.job.model
    if str(settings.trainer.precision).startswith("64"):
        model.double()
    return (model.system, plan.drops.content) if isinstance(model, SystemModel) else (model, plan.drops)
