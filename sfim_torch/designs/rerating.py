"""A design moved, unchanged, into another propagation model."""

from ..drops.drops import Drops
from ..exceptions import require_type, warn
from ..model.downlink import Downlink
from ..model.propagation import stack_class
from .design import Design
from .evaluation import evaluate
from .fields import effective, version_for


def check_rerating(model: Downlink, drops: Drops, physics: str) -> None:
    """Refuse now what `rerate` would refuse of a design that `model` is going to make."""
    stack = model.stack
    stack_class(physics)(stack.geometry, stack.motions, hardware=stack.hardware).check(model.prepare(drops[0]))


def rerate(design: Design, physics: str) -> Design:
    """`design`'s variables with the rates that they get in the model `physics`: `coupled` or `diffraction`."""
    require_type("design", design, Design)
    if stack_class(physics).physics == design.physics:
        return design
    design.model(rows=slice(1))  # refuses one that was made by a user's own code
    fields = effective(design) | {"model": physics, "conserve_energy": False}
    if physics == "diffraction":
        del fields["model"]
    if design.get("conserve_energy", False):
        warn(f"the design's energy cap is left out, since it has no meaning in the {physics} model")
    moved = Design(fields | {"format_version": version_for(fields), "rate_bps_hz": design["rate_bps_hz"].clone()})
    moved["rate_bps_hz"].copy_(evaluate(moved).rates.nan_to_num(0, 0, 0))
    moved.model(rows=slice(1)).stack.remark_on(moved.drops)
    return moved
