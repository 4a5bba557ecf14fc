"""From a model's variables to a design that holds that model's rates."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..arguments import in_double_precision
from ..batches import slices
from ..devices import require_double_precision
from ..drops.drops import ARRIVAL_FIELDS, TENSOR_FIELDS, Drops
from ..exceptions import require, require_type, warn
from ..link.module import LinkModule, require_model
from ..objectives import NAMED_OBJECTIVES, SumRate, WeightedSumRate
from ..physics.rates import total_dbm
from ..solvers.history import Outcome, Stop
from ..solvers.job import Job
from ..variables.space import LINK_BLOCKS
from ..variables.view import Variables
from .cautions import below_floor, warn_of_result
from .design import Design
from .ends import surface_fields
from .evaluation import Evaluation, evaluate_model, model_rates, recomputed, with_results
from .layout import version_for
from .storing import model_fields
from .subcarriers import excitation_fields

_WORKING_NUMBERS = 2**17
_UNDER_BUDGET = 1 - 1e-14  # so that rounding never takes the stored total above the budget
_SAME_RATE = 1e-7  # bit/s/Hz; converting to SI units and back moves a float64 rate by far less
_NOTICEABLE_RATE = 1e-3

T = TypeVar("T")


def _buildable(model: LinkModule, variables: Variables) -> Variables:
    """`Space.buildable`, a few rows at a time."""
    result = Variables(
        *(torch.empty(v.shape, dtype=torch.promote_types(v.dtype, torch.float64), device="cpu") for v in variables)
    )
    space = model.as_space()
    at_once = _WORKING_NUMBERS // max(value[0].numel() for value in variables)
    for rows in slices(len(variables.phases), at_once):
        for whole, part in zip(result, space.buildable(variables.take(rows)), strict=True):
            whole[rows] = part
    return result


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


def _own(measure: Callable[..., T], model: LinkModule, drops: Drops, variables: Variables) -> T:
    return in_double_precision(partial(measure, model, drops, variables), model.transmitter.weights.dtype)


def _rated(model: LinkModule, design: Design) -> tuple[Design, Evaluation]:
    """`design` with the rates that `model` gives it, and marked if its own fields would give others."""
    evaluation = recomputed(design)
    own = (model, design.drops, design.variables())
    if not _own(model_rates, *own).allclose(evaluation.rates, rtol=0, atol=_SAME_RATE, equal_nan=True):
        warn(
            "the model has a hook, subclass or change of yours that a file cannot hold. The design has the rates of "
            "your model, but cannot be recomputed from the file: evaluate and sfim-eval will refuse it"
        )
        design = Design({**design, "custom_model": 1})
        evaluation = _own(evaluate_model, *own)
    return with_results(design, evaluation), evaluation


@torch.no_grad()
def capture(model: LinkModule, drops: Drops, *, variables: Variables | None = None) -> Design:
    """The design that `model` holds for `drops`, or that of `variables`, moved onto the model's constraints.

    Its rates are computed by `model` itself, in float64.
    """
    require_model(model)
    require_type("drops", drops, Drops)
    space = model.as_space()
    require_double_precision(space.like.device)
    variables = model.variables() if variables is None else space.join(space.split(variables))
    rows = len(variables.phases)
    drops = drops.detach().to("cpu")
    require(rows in (1, len(drops)), f"the model holds {rows} drops, but {len(drops)} were given")
    model.prepare(drops[0])  # the design's own drops will pass for ones of its carrier
    design, evaluation = _rated(model, unrated_design(model, variables, drops, {}))
    before = _own(model_rates, model, drops, variables).sum(1)
    after = evaluation.rates.sum(1)
    if (before - after).abs().max() > _NOTICEABLE_RATE:
        warn(
            f"the variables were outside the hardware's limits or between its discrete values. Moved onto them, they "
            f"give a mean sum rate of {after.mean():.3g} bit/s/Hz, not {before.mean():.3g}. project_(snap=True) shows "
            "this while you train, and optimize works for discrete values"
        )
    model.as_link().remark_on(drops)
    warn_of_result(design, evaluation)
    return design


@torch.no_grad()
def design_of(job: Job, drops: Drops, outcome: Outcome) -> tuple[Design, Evaluation]:
    """The design of a solved job, with a record of how it was found."""
    objective = job.objective
    errors = job.impairments
    deviations = [math.radians(errors.phase_deg), errors.offset * job.model.stack.geometry.wavelength_m]
    extras = {
        "shared": [block in job.shared for block in LINK_BLOCKS],
        "objective": next((name for name, kind in NAMED_OBJECTIVES.items() if type(objective) is kind), "custom"),
        "objective_weights": objective.weights if isinstance(objective, WeightedSumRate) else None,
        "min_rate_bps_hz": objective.min_rate or None,
        "training_errors": torch.tensor([*deviations, errors.channel_nmse], dtype=torch.float64, device="cpu")
        if errors
        else None,
        "stop_reason": outcome.stop,
        "iterations": outcome.iterations,
    }
    design, evaluation = _rated(job.model, unrated_design(job.model, outcome.variables, drops, extras))
    # Only this rating tells for sure whether a floor is met, and a drop that misses one has not converged.
    if (unfinished := below_floor(design, evaluation) & (outcome.stop == Stop.CONVERGED)).any():
        design = Design({**design, "stop_reason": outcome.stop.masked_fill(unfinished, Stop.ITERATION_LIMIT)})
    return design, evaluation


def objective_values(job: Job, design: Design, evaluation: Evaluation) -> Tensor:
    """[D]: `Problem.value` of the design of a solved job, from its rating in float64 where that is enough."""
    if not job.impairments and not below_floor(design, evaluation).any():
        if type(job.objective) is SumRate:
            return evaluation.rates.sum(1)
        if job.objective.DECLARED.seeks_least_power:
            return -total_dbm(design["power_w"])
    return job.values(design.drops, design.variables())
