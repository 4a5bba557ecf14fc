"""A model's settings as the fields of a design, and back. Both follow from the table of fields."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..files.arrays import Arrays
from ..geometry import SPEED_OF_LIGHT, Geometry
from ..kernels.backends import Backend
from ..link.audit import USER_PREFIX
from ..link.common_hardware import common_hardware, layered_ends
from ..link.link import Link
from ..link.module import MODULES, LinkModule
from ..stack.hardware import Hardware
from ..stack.propagation import stack_class
from ..stack.stack import Stack
from .ends import StoredEnd, geometry_fields, stored_ends
from .feature import Arguments
from .features import FEATURES
from .layout import FIELDS
from .links import stored_direction
from .models import stored_physics

_OF_LAYERS = ("atom_area", "antenna_area", "conserve_energy")  # they hold at both ends, and matter only with layers


def _owner_with_layers(link: Link, owner: str) -> Stack | Geometry:
    stack = layered_ends(link)[0]
    return stack if owner == "stack" else stack.geometry


def model_fields(model: LinkModule, drops: int) -> dict[str, Any]:
    """The fields that do not depend on the channels or the variables; None for one that is absent."""
    link = model.as_link()
    owners = {"geometry": link.base.geometry, "hardware": common_hardware(link), "stack": link.base, "model": model}
    for user in link.user_stacks[:1]:
        owners |= {f"{USER_PREFIX}geometry": user.geometry, f"{USER_PREFIX}hardware": user.hardware}
    fields: dict[str, Any] = {"noise_w": model.noise_w, "max_power_w": model.max_power_w}
    for field in FIELDS.values():
        owner, _, name = (field.source or "").partition(".")
        if owner not in owners:
            continue
        value = getattr(_owner_with_layers(link, owner) if name in _OF_LAYERS else owners[owner], name)
        if isinstance(value, Tensor):
            value = value.detach().to("cpu", torch.float64).numpy()
        if value is None or (field.default is not None and value == field.default):
            fields[field.name] = None
        elif field.wavelengths:
            fields[field.name] = np.asarray(value) * link.base.geometry.wavelength_m**field.wavelengths
        else:
            fields[field.name] = value
    for prefix, stack in zip(("", USER_PREFIX), link.stacks, strict=False):
        fields |= geometry_fields(stack, prefix)
    for feature in FEATURES:
        fields |= feature.written(model, drops)
    return fields


def stored_arguments(arrays: Arrays) -> Arguments:
    """The inverse of `model_fields`, as arguments for the constructors."""
    wavelength_m = SPEED_OF_LIGHT / float(arrays["frequency_hz"])
    arguments = defaultdict[str, dict[str, Any]](dict)
    for field in FIELDS.values():
        if field.source is None or field.name not in arrays:
            continue
        owner, name = field.source.split(".")
        value = arrays[field.name]
        if field.kind == "whole" and not value.any():  # other programs write 0 for "no limit"
            continue
        if field.wavelengths:
            value = value / wavelength_m**field.wavelengths
        arguments[owner][name] = value if value.ndim > 1 else value.tolist()
    for end in stored_ends(arrays):
        geometry = arguments[f"{end.prefix}geometry"]
        geometry |= {"atom_xz": end.atom_xz(), "gaps": geometry.get("gaps", ())}
        geometry |= {name: arguments["geometry"][name] for name in ("atom_area", "antenna_area", "frequency_hz")}
    for feature in FEATURES:
        feature.add_arguments(arrays, arguments)
    return arguments


def end_geometry(end: StoredEnd) -> Geometry:
    return Geometry(**stored_arguments(end.arrays)[f"{end.prefix}geometry"])


def end_hardware(end: StoredEnd) -> Hardware:
    """Only the losses are each end's own."""
    arguments = stored_arguments(end.arrays)
    losses = arguments[f"{end.prefix}hardware"].get("insertion_loss_db", 0.0) if end.has_layers else 0.0
    arguments["hardware"]["insertion_loss_db"] = losses
    return Hardware(**arguments["hardware"])


def stored_model(arrays: Arrays, rows: slice, backend: Backend) -> LinkModule:
    """A float64 model with the stored settings, and its parameters at their initial values.

    Its ends are free to move as the drops in `rows` need.
    """
    arguments = stored_arguments(arrays)
    users = arrays["power_w"].shape[1]
    stacks = []
    kind = stack_class(stored_physics(arrays))
    for end in stored_ends(arrays):
        geometry = end_geometry(end)
        motions = end.motions(rows)
        hardware = end_hardware(end)
        reach = max(float(offset.abs().max()) for offset in end.offsets_m(rows)) / geometry.wavelength_m
        if reach > geometry.max_offset or (end.prefix and f"{USER_PREFIX}max_offset_m" not in arrays):
            geometry = replace(geometry, max_offset=reach)
        for _ in range(users if end.prefix else 1):
            stacks.append(kind(geometry, motions, hardware=hardware, backend=backend, **arguments["stack"]))
    model = MODULES[stored_direction(arrays)](stacks[0], users=users, user_stacks=stacks[1:], **arguments["model"])
    model.max_power_w = float(arrays["max_power_w"])
    model.noise_w = float(arrays["noise_w"])
    return model.double()
