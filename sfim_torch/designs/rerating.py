"""A design moved, unchanged, into another propagation model or link, or onto other drops."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..arguments import checked
from ..drops.drops import Drops
from ..exceptions import require, warn
from ..link.band import regular_band
from ..link.cost import excitation_bytes
from ..link.sensing import Sensing
from ..machine import require_memory
from ..operators.receiver import DigitalReceiver
from ..settings.schema import TRAIN_SETTINGS, EvalSettings
from ..stack.propagation import OWN_SETTINGS, propagation_of
from .capture import drop_fields
from .cautions import warn_of_result
from .design import Design
from .evaluation import rated
from .features import excitation_fields, physics_fields, target_fields
from .layout import version_for


def _band_changes(design: Design, subcarriers: int | None, bandwidth_mhz: float | None) -> dict[str, Any]:
    """What is not given stays the design's own."""
    model = design.described_model()
    old = model.as_link().band
    require(subcarriers is not None or len(old) > 1, "link.bandwidth_mhz needs link.subcarriers")
    subcarriers = len(old) if subcarriers is None else subcarriers
    new = regular_band(subcarriers, old.bandwidth_mhz if bandwidth_mhz is None else bandwidth_mhz, design.geometry)
    if new.has_tones(old.hz):
        return {}
    each = excitation_bytes(model.transmitter.streams, model.transmitter.antennas, len(new))
    require_memory({"lower link.subcarriers": len(design.drops) * each})
    excitation = new.excitation_from(design.variables().power, old.hz, model.transmitter) * design["max_power_w"].sqrt()
    return {"subcarrier_hz": new.hz if new.axis else None, **excitation_fields(excitation, model)}


def _drop_changes(design: Design, drops: Drops) -> dict[str, Any]:
    own = design.drops
    model = design.described_model()
    require(drops.users == own.users, f"the drops have {drops.users} users each; the design has {own.users}")
    pairing = f"each of the design's {len(own)} drops is rated on the given drop with the same index"
    require(len(drops) >= len(own), f"{pairing}, but only {len(drops)} are given")
    if len(drops) > len(own):
        warn(f"{pairing}, so the other {len(drops) - len(own)} are not used")
    if isinstance(model.as_link().receiver, DigitalReceiver):
        warn("the digital receiver is taken to know the given drops; the layers and the precoder stay as designed")
    drops.remark_on_carrier(design.geometry)
    return drop_fields(drops[: len(own)].detach().to("cpu"), model)


def _model_changes(design: Design, physics: str | None, lengths: Mapping[str, float | None]) -> dict[str, Any]:
    """`lengths` are the `OWN_SETTINGS`. One that is not given stays the design's own, or else has its default."""
    model = propagation_of(design.physics if physics is None else physics)
    given = {name: value for name, value in lengths.items() if value is not None}
    for name in given:
        require(name in model.settings, f"physics.{name} has no meaning in {model.label}")
    changes: dict[str, Any] = {}
    if model.name != design.physics:
        if design.get("conserve_energy", False):
            warn(f"the design's energy cap is left out, since it has no meaning in {model.label}")
        changes = physics_fields(model.name) | {"conserve_energy": False} | {f"{name}_m": None for name in OWN_SETTINGS}
        given = {name: TRAIN_SETTINGS[f"physics.{name}"].default for name in model.settings} | given
    return changes | {f"{name}_m": value * design.geometry.wavelength_m for name, value in given.items()}


def moved(
    design: Design,
    physics: str | None = None,
    subcarriers: int | None = None,
    bandwidth_mhz: float | None = None,
    near_field: bool | None = None,
    sensing: Sensing | None = None,
    drops: Drops | None = None,
    **lengths: float | None,
) -> Design | None:
    """`rerate`, with the old rates still in it; None if nothing would change."""
    changes = _model_changes(design, physics, lengths)
    if changes and design.physics == (physics or design.physics):
        warn("the loads are tuned to the new wires, so this does not show what an error in their size would cost")
    if subcarriers is not None or bandwidth_mhz is not None:
        changes |= _band_changes(design, subcarriers, bandwidth_mhz)
    if drops is not None:
        changes |= _drop_changes(design, drops)
    if near_field is not None and near_field != design.near_field:
        changes["near_field"] = near_field or None
    if sensing is not None and sensing != design.sensing:
        changes |= target_fields(sensing, len(design.drops))
    if not changes:
        return None
    design.model(rows=slice(1))  # refuses one that was made by a user's own code
    fields = {name: value for name, value in (design.effective_arrays() | changes).items() if value is not None}
    result = Design(fields | {"format_version": version_for(fields)})
    result.described_model().as_link().remark_on(result.drops)
    return result


def moved_as_set(design: Design, settings: EvalSettings, drops: Drops | None = None) -> Design | None:
    """`moved`, into the link that the settings of `sfim-eval` ask for."""
    sensing = None
    if given := settings.sensing.model_dump(exclude_unset=True):
        floors = () if given.get("azimuth_deg") == [] else design.sensing.floors_db
        kept = floors[0] if len(set(floors)) == 1 else floors  # a common floor also holds for other targets
        sensing = replace(design.sensing, **{"min_gain_db": None if kept == () else kept, **given})
    band = (settings.link.subcarriers, settings.link.bandwidth_mhz)
    lengths = settings.physics.model_dump(include=set(OWN_SETTINGS))
    return moved(design, settings.physics.model, *band, settings.physics.near_field, sensing, drops, **lengths)


@checked
def rerate(
    design: Design,
    physics: str | None = None,
    *,
    subcarriers: int | None = None,
    bandwidth_mhz: float | None = None,
    near_field: bool | None = None,
    sensing: Sensing | None = None,
    drops: Drops | None = None,
    wire_length: float | None = None,
    wire_radius: float | None = None,
) -> Design:
    """A new design: `design`'s variables with the rates that they get elsewhere. What is not given stays as it is.

    Args:
        physics: the name of a propagation model.
        subcarriers, bandwidth_mhz: each new tone takes the powers or precoder of the nearest old one, and the total
            power stays the same.
        drops: one for each of the design's own, such as the true channels of a design that was made for estimates.
        near_field: use spherical waves.
        sensing: targets, whose gains it then has.
        wire_length, wire_radius: in wavelengths, for the wire model.
    """
    wires = {"wire_length": wire_length, "wire_radius": wire_radius}
    result = moved(design, physics, subcarriers, bandwidth_mhz, near_field, sensing, drops, **wires)
    if result is None:
        return Design(design)
    warn_of_result(rated(result).store())
    return result
