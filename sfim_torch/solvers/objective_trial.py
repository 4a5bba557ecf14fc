"""Trying an objective on made-up values, so that a faulty one is refused before any work."""

import torch
from torch import Tensor

from ..exceptions import SfimError, one_line, require
from ..objectives import Objective
from ..passes import Model
from .goal import Goal


def check_objective(objective: Objective, model: Model) -> None:
    """Refuse an objective that fails on the model's quantities, or does not give a value for each drop."""
    refuse_reading_variables(objective, model)
    if (example := model.made_up_pass()) is None:
        return
    try:
        shape = Goal(objective, floors=()).bare(example).shape
    except SfimError:
        raise
    except Exception as error:
        raise SfimError(f"the objective fails on rates [D, K]: {one_line(error)}") from error
    rows = len(example.rates())
    require(shape == (rows,), f"the objective must give a value for each of {rows} drops, not the shape {list(shape)}")


@torch.inference_mode(False)
@torch.enable_grad()
def refuse_reading_variables(objective: Objective, model: Model) -> None:
    """An objective runs when the model holds its own values again, so what it reads there would have no effect."""
    if objective.DECLARED.is_like_rate or objective.DECLARED.seeks_least_power:
        return
    space = model.as_space()
    own = space.parameters()

    def value_with_all_variables_at(number: float) -> Tensor:
        values = {name: [torch.full_like(tensor[:1], number) for tensor in own[name]] for name in own}
        example = model.made_up_pass()
        assert example is not None
        with space.holding(values, clamp=False):
            return Goal(objective, floors=()).bare(example).sum()

    try:
        value = value_with_all_variables_at(0.1)
        reads_them = bool(value.isfinite() & value_with_all_variables_at(torch.nan).isnan())
        kept = [tensor for name in own for tensor in own[name] if tensor.requires_grad]  # as a closure may keep one
        if kept and value.requires_grad:
            reads_them |= any(grad is not None for grad in torch.autograd.grad(value, kept, allow_unused=True))
    except Exception:  # it needs real values, which tell its fault if it has one
        return
    require(
        not reads_them,
        "the objective reads the model's own parameters, which stay as they are while a solver works on copies; ask "
        "for the values that are being tried, as in f(rates, offsets), f(rates, phases) or f(rates, power_w)",
    )
