"""From a model's variables to a design that holds that model's rates."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import checked
from ..batches import slices
from ..devices import require_double_precision
from ..drops.drops import ARRIVAL_FIELDS, TENSOR_FIELDS, Drops
from ..exceptions import require, warn
from ..link.module import LinkModule
from ..objectives import NAMED_OBJECTIVES, SUM_RATE, WeightedSumRate
from ..physics.rates import total_dbm
from ..shortcuts import is_stock
from ..solvers.history import Outcome, Stop
from ..solvers.job import Job
from ..variables.space import LINK_BLOCKS
from ..variables.view import Variables
from .cautions import NOTICEABLE_RATE, warn_of_result
from .design import Design
from .evaluation import Evaluation, Rating, figures_in, rated
from .features import excitation_fields
from .layout import version_for
from .storing import layer_fields, model_fields, surface_fields

_WORKING_NUMBERS = 2**17
_UNDER_BUDGET = 1 - 1e-14  # so that rounding never takes the stored total above the budget
_SAME_RATE = 1e-7  # bit/s/Hz; converting to SI units and back moves a float64 rate by far less


def _buildable(model: LinkModule, variables: Variables) -> Variables:
    """`Space.buildable`, a few rows at a time."""
    result = [torch.empty(v.shape, dtype=torch.promote_types(v.dtype, torch.float64), device="cpu") for v in variables]
    space = model.as_space()
    at_once = _WORKING_NUMBERS // max(value[0].numel() for value in variables)
    for rows in slices(len(variables.phases), at_once):
        for whole, part in zip(result, space.buildable(variables.take(rows)), strict=True):
            whole[rows] = part
    return Variables(*result)


def drop_fields(drops: Drops, model: LinkModule) -> dict[str, Any]:
    """What a design of `model` stores of `drops`; None for a field that is absent."""
    fields: dict[str, Any] = dict.fromkeys(TENSOR_FIELDS) | drops.tensors()
    if not model.user_geometry:
        fields |= dict.fromkeys(ARRIVAL_FIELDS)
        fields["channel"] = None if drops.channel is None else drops.channel.flatten(1, -2)
    return {"user_label": drops.labels, **fields}


def unrated_design(model: LinkModule, variables: Variables, drops: Drops, extras: Mapping[str, Any]) -> Design:
    """`variables` moved onto the constraints, as a design whose rates are still 0."""
    variables = _buildable(model, variables).expand(len(drops))
    excitation = variables.power.contiguous() * math.sqrt(model.max_power_w * _UNDER_BUDGET)
    fields = {
        **model_fields(model, len(drops)),
        **surface_fields(model.as_link(), variables),
        **excitation_fields(excitation, model),
        "rate_bps_hz": np.zeros((len(drops), model.users)),
        **drop_fields(drops, model),
        **extras,
    }
    fields = {name: value for name, value in fields.items() if value is not None}
    return Design({"format_version": version_for(fields), **fields})


def _agrees(model: LinkModule, rating: Rating) -> bool:
    """Whether `model` gives a design the rates that follow from the design's fields."""
    own = figures_in(model, rating.design.drops, rating.design.variables(), only_rates=True)["rates"]
    return own.allclose(rating.evaluation.rates, rtol=0, atol=_SAME_RATE, equal_nan=True)


def is_storable(model: LinkModule, drop: Drops) -> bool:
    """Whether a design can describe `model`. A user's own code is tried on `drop`, since it may only be watching."""
    link = model.as_link()
    if layer_fields(link) is None:
        return False
    surfaces = [surface for stack in link.stacks for surface in stack.surfaces]
    in_place = all(layer.stands_at(stack.geometry, i) for stack in link.stacks for i, layer in enumerate(stack))
    if in_place and is_stock(model, link.sender, *link.stacks, *surfaces):
        return True
    try:
        return _agrees(model, rated(unrated_design(model, model.variables().take(slice(1)), drop, {})))
    except Exception:  # such as code that is tied to a number of drops
        return False


def _rated_twice(model: LinkModule, design: Design) -> Rating:
    """Give `design` the rates of `model`, and mark it if its own fields would give others."""
    rating = rated(design)
    if _agrees(model, rating):
        return rating.store()
    warn(
        "the model has a hook, subclass or change of yours that a file cannot hold. The design has the rates of "
        "your model, but cannot be recomputed from the file: evaluate and sfim-eval will refuse it"
    )
    evaluation = Evaluation.of(figures_in(model, design.drops, design.variables(), only_rates=False))
    return Rating(Design({**design, "custom_model": 1}), evaluation, rating.model).store()


@checked
@torch.no_grad()
def capture(model: LinkModule, drops: Drops, *, variables: Variables | None = None) -> Design:
    """The design that `model` holds for `drops`, or that of `variables`, moved onto the model's constraints.

    Its rates are computed by `model` itself, in float64.

    A note says if moving it onto the hardware's limits changes them.
    """
    space = model.as_space()
    require_double_precision(model.as_link().like.device)
    variables = model.variables() if variables is None else space.join(space.split(variables))
    rows = len(variables.phases)
    drops = drops.detach().to("cpu")
    require(rows in (1, len(drops)), f"the model holds {rows} drops, but {len(drops)} were given")
    model.prepare(drops[0])  # the design's own drops will pass for ones of its carrier
    rating = _rated_twice(model, unrated_design(model, variables, drops, {}))
    before = figures_in(model, drops, variables, only_rates=True)["rates"].sum(1)
    after = rating.evaluation.rates.sum(1)
    if (before - after).abs().max() > NOTICEABLE_RATE:
        warn(
            f"the variables were outside the hardware's limits or between its discrete values. Moved onto them, they "
            f"give a mean sum rate of {after.mean():.3g} bit/s/Hz, not {before.mean():.3g}. project_(snap=True) shows "
            "this while you train, and optimize works for discrete values"
        )
    model.as_link().remark_on(drops)
    warn_of_result(rating)
    return rating.design


@torch.no_grad()
def rating_of(job: Job, drops: Drops, outcome: Outcome) -> Rating:
    """The rated design of a solved job, with a record of how it was found."""
    objective = job.objective
    errors = job.impairments
    offset_m = errors.offset * job.model.stack.geometry.wavelength_m
    extras = {
        "shared": [block in job.shared for block in LINK_BLOCKS],
        "objective": next((name for name, kind in NAMED_OBJECTIVES.items() if type(objective) is kind), "custom"),
        "objective_weights": getattr(objective, "weights", None) if isinstance(objective, WeightedSumRate) else None,
        "min_rate_bps_hz": objective.min_rate or None,
        "training_errors": [math.radians(errors.phase_deg), offset_m, errors.channel_nmse] if errors else None,
        "stop_reason": outcome.stop,
        "iterations": outcome.iterations,
    }
    rating = _rated_twice(job.model, unrated_design(job.model, outcome.variables, drops, extras))
    # Only this rating tells for sure whether a floor is met, and a drop that misses one has not converged.
    rating.design["stop_reason"][rating.below_floor & (outcome.stop == Stop.CONVERGED)] = Stop.ITERATION_LIMIT
    return rating


def objective_values(job: Job, rating: Rating) -> Tensor:
    """[D]: `Problem.value` of the design of a solved job, from its rating in float64 where that is enough."""
    if not job.impairments and not rating.below_floor.any():
        if job.objective.DECLARED.headline is SUM_RATE:
            return rating.evaluation.rates.sum(1)
        if job.objective.DECLARED.seeks_least_power:
            return -total_dbm(rating.design["power_w"])
    return job.values(rating.design.drops, rating.design.variables())
