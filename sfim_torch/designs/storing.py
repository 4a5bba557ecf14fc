"""A model's settings as the fields of a design, and back. Both follow from the table of fields."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..files.arrays import Arrays
from ..geometry import SPEED_OF_LIGHT, Geometry
from ..kernels.backends import Backend
from ..model.downlink import Downlink
from ..model.hardware import MOTIONS, Hardware
from ..model.propagation import stack_class
from .feature import Arguments
from .features import FEATURES
from .layout import FIELDS
from .models import stored_physics
from .subcarriers import is_digital


def model_fields(model: Downlink, drops: int) -> dict[str, Any]:
    """The fields that do not depend on the channels or the variables; None for one that is absent."""
    stack = model.stack
    owners = {"geometry": stack.geometry, "hardware": stack.hardware, "stack": stack, "model": model}
    fields: dict[str, Any] = {
        "noise_w": model.noise_w,
        "max_power_w": model.max_power_w,
        "motion": [MOTIONS.index(motion) for motion in stack.motions],
    }
    for field in FIELDS.values():
        if field.source is None:
            continue
        owner, name = field.source.split(".")
        value = getattr(owners[owner], name)
        if isinstance(value, Tensor):
            value = value.detach().to("cpu", torch.float64).numpy()
        if value is None or (field.default is not None and value == field.default):
            fields[field.name] = None
        elif field.wavelengths:
            fields[field.name] = np.asarray(value) * stack.geometry.wavelength_m**field.wavelengths
        else:
            fields[field.name] = value
    for feature in FEATURES:
        fields |= feature.written(model, drops)
    return fields


def stored_arguments(arrays: Arrays) -> Arguments:
    """The inverse of `model_fields`, as arguments for the constructors."""
    wavelength_m, arguments = SPEED_OF_LIGHT / float(arrays["frequency_hz"]), defaultdict[str, dict[str, Any]](dict)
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
    for feature in FEATURES:
        feature.add_arguments(arrays, arguments)
    return arguments


def stored_model(arrays: Arrays, motions: Sequence[int], max_offset: float, backend: Backend) -> Downlink:
    """A float64 model with the stored settings, and its parameters at their initial values."""
    arguments = stored_arguments(arrays)
    arguments["geometry"]["max_offset"] = max_offset
    stack = stack_class(stored_physics(arrays))(
        Geometry(**arguments["geometry"]),
        [MOTIONS[code] for code in motions],
        hardware=Hardware(**arguments["hardware"]),
        backend=backend,
        **arguments["stack"],
    )
    precoder: Any = "digital" if is_digital(arrays) else "power"
    model = Downlink(stack, users=arrays["power_w"].shape[1], precoder=precoder, **arguments["model"])
    model.max_power_w, model.noise_w = float(arrays["max_power_w"]), float(arrays["noise_w"])
    return model.double()
