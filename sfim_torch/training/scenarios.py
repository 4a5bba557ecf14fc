"""A run's model and drops for use in Python, from the settings that the commands take."""

import sys
from collections.abc import Sequence
from typing import Any

import torch

from ..adapter.model import SystemModel
from ..exceptions import warn
from ..settings.composing import checked_overrides, train_settings
from .system_plan import plan_for

_FOR_OPTIMIZE = ("solver", "objective", "errors", "shared", "warm_start", "pilots", "mobility")


@torch.inference_mode(False)
def build(overrides: Sequence[str] = ()) -> tuple[Any, Any]:
    """The model and the drops that `train` would solve with the same overrides. Nothing is solved or written.

    The solver, the objective, `errors.*`, `shared`, a warm start, pilots and mobility are no part of a model. If they
    are set, a note says to give them to `optimize`.

    Args:
        overrides: settings of `sfim-train`, such as `["scenario=broadside", "drops.count=8"]`.

    Returns:
        A `Downlink` or an `Uplink` on the CPU, and its true `Drops`; or a `System`, and its data.
    """
    settings = train_settings(checked_overrides(overrides))
    plan = plan_for(settings)
    usual = train_settings([])
    if not settings.system.is_link:
        usual.objective.name = "system"
    if apart := [name for name in _FOR_OPTIMIZE if getattr(settings, name) != getattr(usual, name)]:
        warn(f"a model does not hold the settings of {', '.join(apart)}; give those to optimize, or use train")
    for report in filter(lambda line: line.startswith("Read "), plan.reports()):
        print(report, file=sys.stderr)
    model = plan.job.model
    if str(settings.trainer.precision).startswith("64"):
        model.double()
    return (model.system, plan.drops.content) if isinstance(model, SystemModel) else (model, plan.drops)
