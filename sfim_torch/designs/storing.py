"""A model as the fields of a design, and back. In fields to write, None means absent.

The users' fields are the base station's with a prefix, and with an axis for the users.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..drops.native import layer_sizes
from ..exceptions import SfimError
from ..files.arrays import Arrays
from ..geometry import SPEED_OF_LIGHT, Geometry
from ..kernels.backends import Backend
from ..link.audit import USER_PREFIX
from ..link.common_hardware import common_hardware, layered_ends
from ..link.link import Link
from ..link.module import MODULES, LinkModule
from ..stack.hardware import MOTIONS, Hardware, Motion
from ..stack.propagation import OWN_SETTINGS, stack_class
from ..stack.stack import Stack
from ..variables.view import Variables
from .features import FEATURES, Arguments, cell_fields, stored_direction, stored_physics
from .layout import FIELDS

_OF_LAYERS = ("atom_area", "antenna_area", "conserve_energy")  # they hold at both ends, and matter only with layers


def as_array(value: Any) -> np.ndarray:
    """A copy of a field's value."""
    return np.array(value.numpy(force=True) if isinstance(value, Tensor) else value, order="C")


def have_same_values(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    return set(first) == set(second) and all(np.array_equal(as_array(first[k]), as_array(second[k])) for k in first)


def _stacks_by_end(link: Link) -> dict[str, tuple[Stack, ...]]:
    """The stacks of each end that has any, under the prefix of its fields."""
    return {"": (link.base,), USER_PREFIX: link.user_stacks} if link.user_stacks else {"": (link.base,)}


def _geometry_fields(stack: Stack, prefix: str) -> dict[str, Any]:
    """Those of one end's fields that are not simply a setting."""
    geometry = stack.geometry
    fields: dict[str, Any] = {"motion": [MOTIONS.index(motion) for motion in stack.motions]}
    layers = [xz.detach().to("cpu", torch.float64) * geometry.wavelength_m for xz in geometry.layer_xz]
    if not layers:
        fields |= {"gap_m": None, "insertion_loss_db": None}
    elif geometry.is_uneven:
        fields["atom_xz_m"] = torch.stack([pad(xz, (0, 0, 0, geometry.atoms - len(xz))) for xz in layers])
        fields["layer_atoms"] = list(map(len, layers))
    else:
        fields["atom_xz_m"] = layers[0]
    return {prefix + name: value for name, value in fields.items()}


def layer_fields(link: Link) -> dict[str, Any] | None:
    """The fields of what may be assigned on a `Layer`, as the layers are now; None if a design cannot hold that.

    It holds a loss for each layer, the same for all users, and one cell and energy cap for all layers.
    """
    layers = [layer for stack in link.stacks for layer in stack]
    if not layers:
        return {}
    cell_states = common_hardware(link).cell_states
    stored = [{"conserve_energy": bool(own.conserve_energy), **cell_fields(own.cell, cell_states)} for own in layers]
    first, *others = stored
    controls = {name: first[name] for name in ("cell_control_name", "cell_control")}  # they change no rate
    if not all(have_same_values(first, other | controls) for other in others):
        return None
    for prefix, stacks in _stacks_by_end(link).items():
        try:
            losses = {Hardware(insertion_loss_db=[layer.insertion_loss_db for layer in stack]) for stack in stacks}
        except SfimError:  # such as a gain, or a loss for each atom
            return None
        if len(losses) > 1:
            return None
        first[f"{prefix}insertion_loss_db"] = losses.pop().insertion_loss_db or None
    return first


def model_fields(model: LinkModule, drops: int) -> dict[str, Any]:
    """The fields that do not depend on the channels or the variables. Most follow from the table of fields."""
    link = model.as_link()
    owners = {"geometry": link.base.geometry, "hardware": common_hardware(link), "stack": link.base, "model": model}
    for user in link.user_stacks[:1]:
        owners |= {f"{USER_PREFIX}geometry": user.geometry, f"{USER_PREFIX}hardware": user.hardware}
    layered = layered_ends(link)[0]
    owners_with_layers = {"stack": layered, "geometry": layered.geometry}
    fields: dict[str, Any] = {"noise_w": model.noise_w, "max_power_w": model.max_power_w}
    for field in FIELDS.values():
        owner, _, name = (field.source or "").partition(".")
        if owner not in owners or (name in OWN_SETTINGS and name not in link.base.PROPAGATION.settings):
            continue
        value = getattr(owners_with_layers[owner] if name in _OF_LAYERS else owners[owner], name)
        if isinstance(value, Tensor):
            value = value.detach().to("cpu", torch.float64).numpy()
        if value is None or (field.default is not None and value == field.default):
            value = None
        elif field.wavelengths:
            value = np.asarray(value) * link.base.geometry.wavelength_m**field.wavelengths
        fields[field.name] = value
    for prefix, stacks in _stacks_by_end(link).items():
        fields |= _geometry_fields(stacks[0], prefix)
    for feature in FEATURES:
        fields |= feature.written(model, drops)
    return fields | (layer_fields(link) or {})


def differing_fields(first: LinkModule, second: LinkModule) -> list[str]:
    """The names of the `model_fields` in which two models differ by more than rounding."""

    def is_close(one: np.ndarray, other: np.ndarray) -> bool:
        are_numbers = one.shape == other.shape and one.dtype.kind in "fc" and other.dtype.kind in "fc"
        return np.allclose(one, other, rtol=1e-9, atol=0) if are_numbers else np.array_equal(one, other)

    own = model_fields(first, 1)
    others = model_fields(second, 1)
    return [name for name in own | others if not is_close(as_array(own.get(name)), as_array(others.get(name)))]


def surface_fields(link: Link, variables: Variables) -> dict[str, Tensor]:
    """The fields that hold the phases and offsets of `variables`."""
    fields: dict[str, Tensor] = {}
    first = 0
    for prefix, stacks in _stacks_by_end(link).items():
        geometry = stacks[0].geometry
        surfaces = slice(first, first + len(stacks) * len(stacks[0].surfaces))
        elements = slice(geometry.atoms if geometry.layers else geometry.antennas)
        offsets = variables.offsets[:, surfaces, elements] * geometry.wavelength_m
        phases = variables.phases[:, surfaces, elements]
        if prefix:
            offsets = offsets.unflatten(1, (len(stacks), -1))
            phases = phases.unflatten(1, (len(stacks), -1))
        if geometry.layers:
            fields |= {f"{prefix}phase_rad": phases, f"{prefix}offset_m": offsets}
        else:
            fields[f"{prefix}antenna_offset_m"] = offsets.squeeze(-2)
        first = surfaces.stop
    return fields


def _stored_arguments(arrays: Arrays) -> Arguments:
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
    for feature in FEATURES:
        feature.add_arguments(arrays, arguments)
    return arguments


@dataclass(frozen=True, eq=False)
class StoredEnd:
    """The base station's end in the checked fields `arrays`, or with `USER_PREFIX` that of every user."""

    arrays: Arrays
    prefix: str = ""

    def field(self, name: str) -> Any:
        """This end's field of that name; None if it is absent."""
        return self.arrays.get(self.prefix + name)

    @property
    def is_users(self) -> bool:
        return self.prefix == USER_PREFIX

    @property
    def receives(self) -> bool:
        return stored_direction(self.arrays) == ("downlink" if self.is_users else "uplink")

    @property
    def has_layers(self) -> bool:
        return self.field("gap_m") is not None

    @property
    def sizes(self) -> list[int]:
        """The number of elements on each surface."""
        return layer_sizes(self.arrays, self.prefix) if self.has_layers else [len(self.field("antenna_xz_m"))]

    @property
    def wavelength_m(self) -> float:
        return SPEED_OF_LIGHT / float(self.arrays["frequency_hz"])

    def atom_xz_m(self) -> list[np.ndarray]:
        """[size, 2] for each layer."""
        if not self.has_layers:
            return []
        padded = np.broadcast_to(self.field("atom_xz_m"), (len(self.sizes), max(self.sizes), 2))
        return [xz[:size] for xz, size in zip(padded, self.sizes, strict=True)]

    def geometry(self) -> Geometry:
        arguments = _stored_arguments(self.arrays)
        common = {name: arguments["geometry"][name] for name in ("atom_area", "antenna_area", "frequency_hz")}
        own = {"gaps": (), **arguments[f"{self.prefix}geometry"], **common}
        return Geometry(atom_xz=[xz / self.wavelength_m for xz in self.atom_xz_m()], **own)

    def hardware(self) -> Hardware:
        """Only the losses are each end's own."""
        arguments = _stored_arguments(self.arrays)
        losses = arguments[f"{self.prefix}hardware"].get("insertion_loss_db", 0.0) if self.has_layers else 0.0
        arguments["hardware"]["insertion_loss_db"] = losses
        return Hardware(**arguments["hardware"])

    def _by_surface(self, name: str, rows: slice) -> list[Tensor]:
        """[D, 1 or K, size] for each surface; zeros if there is no such field."""
        drops, users = self.arrays["power_w"][rows].shape
        shape = (drops, users if self.is_users else 1, len(self.sizes), max(self.sizes))
        stored = self.field(name)
        values = torch.from_numpy(np.zeros(shape) if stored is None else stored[rows].reshape(shape))
        return [values[:, :, index, :size] for index, size in enumerate(self.sizes)]

    def offsets_m(self, rows: slice = slice(None)) -> list[Tensor]:
        return self._by_surface("offset_m" if self.has_layers else "antenna_offset_m", rows)

    def phases(self, rows: slice = slice(None)) -> list[Tensor]:
        """Those of a bare array are 0."""
        return self._by_surface("phase_rad", rows)

    def motions(self, rows: slice) -> list[Motion]:
        """The stated ones, or freer ones where the offsets in `rows` need them."""
        stated = self.field("motion")
        motions = []
        for index, offset in enumerate(self.offsets_m(rows)):
            moves = offset.any()
            bends = (offset != offset[..., :1]).any()
            needed = int(moves) + int(bends)  # its place among rigid, shift and morph
            motions.append(MOTIONS[needed if stated is None else max(needed, stated[index])])
        return motions

    def clearance_m(self) -> float:
        """The least distance along y between any two layers, or the antennas and the first."""
        if not self.has_layers:
            return np.inf
        least = np.inf
        below = torch.zeros((), device="cpu")
        for gap, offset in zip(self.field("gap_m"), self.offsets_m(), strict=True):
            least = min(least, float((gap + offset.amin(2) - below).min()))
            below = offset.amax(2)
        return least


def stored_ends(arrays: Arrays) -> list[StoredEnd]:
    """The base station's, and then the users' unless they are points."""
    users = StoredEnd(arrays, USER_PREFIX)
    has_end = users.field("antenna_xz_m") is not None and (users.has_layers or users.sizes != [1])
    return [StoredEnd(arrays), users] if has_end else [StoredEnd(arrays)]


def stacked(ends: list[list[Tensor]]) -> Tensor:
    """[D, L, N] as in `Variables`, from each end's values by surface."""
    width = max(values.shape[2] for end in ends for values in end)
    by_end = [torch.stack([pad(values, (0, width - values.shape[2])) for values in end], 2) for end in ends]
    return torch.cat([values.flatten(1, 2) for values in by_end], 1)


def stored_model(arrays: Arrays, rows: slice, backend: Backend) -> LinkModule:
    """A float64 model with the stored settings and initial parameters, free to move as the drops in `rows` need."""
    arguments = _stored_arguments(arrays)
    users = arrays["power_w"].shape[1]
    stacks = []
    kind = stack_class(stored_physics(arrays))
    for end in stored_ends(arrays):
        geometry = end.geometry()
        motions = end.motions(rows)
        hardware = end.hardware()
        reach = max(float(offset.abs().max()) for offset in end.offsets_m(rows)) / geometry.wavelength_m
        if reach > geometry.max_offset or end.field("max_offset_m") is None:
            geometry = replace(geometry, max_offset=reach)
        for _ in range(users if end.is_users else 1):
            stacks.append(kind(geometry, motions, hardware=hardware, backend=backend, **arguments["stack"]))
    model = MODULES[stored_direction(arrays)](stacks[0], users=users, user_stacks=stacks[1:], **arguments["model"])
    model.max_power_w = float(arrays["max_power_w"])
    model.noise_w = float(arrays["noise_w"])
    return model.double()
