"""A design moved, unchanged, into another propagation model or link."""

from typing import Any

import numpy as np

from ..drops.drops import Drops
from ..exceptions import require, require_type, warn
from ..model.band import Band, bandwidth_mhz_of, retuned
from ..model.downlink import Downlink
from ..model.propagation import stack_class
from ..model.sensing import Sensing
from .describing import power_fields, target_fields
from .design import Design
from .evaluation import evaluate, store_results
from .fields import effective, version_for


def check_rerating(model: Downlink, drops: Drops, physics: str) -> None:
    """Refuse now what `rerate` would refuse of a design that `model` is going to make."""
    stack = model.stack
    other = stack_class(physics)(stack.geometry, stack.motions, hardware=stack.hardware, near_field=stack.near_field)
    other.check(model.prepare(drops[0]))


def _band_fields(design: Design, subcarriers: int | None, bandwidth_mhz: float | None) -> dict[str, Any]:
    """What is not given stays the design's own."""
    old, digital = design.subcarrier_hz, design.model(rows=slice(1)).precoder == "digital"
    require(subcarriers is not None or len(old) > 1, "link.bandwidth_mhz needs link.subcarriers")
    bandwidth_mhz = bandwidth_mhz_of(old) if bandwidth_mhz is None else bandwidth_mhz
    band = Band.regular(len(old) if subcarriers is None else subcarriers, bandwidth_mhz, design.geometry)
    new = band.hz if band else (design.geometry.frequency_hz,)
    if len(new) == len(old) and np.allclose(new, old, rtol=1e-12, atol=0):
        return {}
    excitation = retuned(design.variables().power, old, new) * design["max_power_w"].sqrt()
    return {"subcarrier_hz": band and band.hz, **power_fields(excitation if band else excitation[:, 0], digital)}


def rerate(
    design: Design,
    physics: str | None = None,
    *,
    subcarriers: int | None = None,
    bandwidth_mhz: float | None = None,
    near_field: bool | None = None,
    sensing: Sensing | None = None,
) -> Design:
    """`design`'s variables with the rates that they get elsewhere. What is not given stays as it is.

    Args:
        physics: `coupled` or `diffraction`.
        subcarriers, bandwidth_mhz: each new tone takes the powers or precoder of the nearest old one, and the total
            power stays the same.
    """
    require_type("design", design, Design)
    changes: dict[str, Any] = {}
    if physics is not None and stack_class(physics).physics != design.physics:
        changes |= {"model": None if physics == "diffraction" else physics, "conserve_energy": False}
        if design.get("conserve_energy", False):
            warn(f"the design's energy cap is left out, since it has no meaning in the {physics} model")
    if subcarriers is not None or bandwidth_mhz is not None:
        changes |= _band_fields(design, subcarriers, bandwidth_mhz)
    if near_field not in (None, design.near_field):
        changes["near_field"] = near_field or None
    if sensing is not None and sensing is not design.sensing:
        require_type("sensing", sensing, Sensing)
        changes |= target_fields(sensing, len(design.drops))
    if not changes:
        return design
    design.model(rows=slice(1))  # refuses one that was made by a user's own code
    fields = {name: value for name, value in (effective(design) | changes).items() if value is not None}
    fields |= {name: fields[name].clone() for name in ("rate_bps_hz", "target_gain_db") if name in fields}
    moved = Design(fields | {"format_version": version_for(fields)})
    store_results(moved, evaluate(moved))
    moved.model(rows=slice(1)).remark_on(moved.drops)
    return moved
