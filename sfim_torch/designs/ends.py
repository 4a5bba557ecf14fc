"""The two ends in a design. The users' fields are the base station's with a prefix, and with an axis for the users."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..drops.native import layer_sizes
from ..files.arrays import Arrays
from ..geometry import SPEED_OF_LIGHT
from ..link.audit import USER_PREFIX
from ..link.link import Link
from ..stack.hardware import MOTIONS, Motion
from ..stack.stack import Stack
from ..variables.view import Variables


@dataclass(frozen=True)
class StoredEnd:
    """The base station's end in the checked fields `arrays`, or with `USER_PREFIX` that of every user."""

    arrays: Arrays
    prefix: str = ""

    def _get(self, name: str) -> Any:
        return self.arrays.get(self.prefix + name)

    @property
    def has_layers(self) -> bool:
        return self._get("gap_m") is not None

    @property
    def sizes(self) -> list[int]:
        """The elements of each surface."""
        return layer_sizes(self.arrays, self.prefix) if self.has_layers else [len(self._get("antenna_xz_m"))]

    @property
    def wavelength_m(self) -> float:
        return SPEED_OF_LIGHT / float(self.arrays["frequency_hz"])

    def atom_xz(self) -> list[np.ndarray]:
        """Of each layer, in wavelengths."""
        if not self.has_layers:
            return []
        every = np.broadcast_to(self._get("atom_xz_m"), (len(self.sizes), max(self.sizes), 2))
        return [xz[:size] / self.wavelength_m for xz, size in zip(every, self.sizes, strict=True)]

    def _by_surface(self, name: str, rows: slice) -> list[Tensor]:
        """[D, 1 or K, size] for each surface; zeros if there is no such field."""
        drops, users = self.arrays["power_w"][rows].shape
        shape = (drops, users if self.prefix else 1, len(self.sizes), max(self.sizes))
        stored = self._get(name)
        values = torch.from_numpy(np.zeros(shape) if stored is None else stored[rows].reshape(shape))
        return [values[:, :, index, :size] for index, size in enumerate(self.sizes)]

    def offsets_m(self, rows: slice = slice(None)) -> list[Tensor]:
        return self._by_surface("offset_m" if self.has_layers else "antenna_offset_m", rows)

    def phases(self, rows: slice = slice(None)) -> list[Tensor]:
        """Those of a bare array are 0."""
        return self._by_surface("phase_rad", rows)

    def stated_motions(self) -> list[Motion] | None:
        codes = self._get("motion")
        return None if codes is None else [MOTIONS[code] for code in codes]

    def motions(self, rows: slice) -> list[Motion]:
        """The stated ones, or freer ones where the offsets in `rows` need them."""
        stated = self.stated_motions()
        motions = []
        for index, offset in enumerate(self.offsets_m(rows)):
            needed = int(offset.any()) + int((offset != offset[..., :1]).any())
            motions.append(MOTIONS[max(needed, MOTIONS.index(stated[index]) if stated else 0)])
        return motions

    def clearance_m(self) -> float:
        """The least distance along y between any two layers, or the antennas and the first."""
        if not self.has_layers:
            return np.inf
        least = np.inf
        below = torch.zeros((), device="cpu")
        for gap, offset in zip(self._get("gap_m"), self.offsets_m(), strict=True):
            least = min(least, float((gap + offset.amin(2) - below).min()))
            below = offset.amax(2)
        return least


def stored_ends(arrays: Arrays) -> list[StoredEnd]:
    """The base station's, and then the users' unless they are points."""
    users = StoredEnd(arrays, USER_PREFIX)
    has_end = f"{USER_PREFIX}antenna_xz_m" in arrays and (users.has_layers or users.sizes != [1])
    return [StoredEnd(arrays), users] if has_end else [StoredEnd(arrays)]


def stacked(ends: list[list[Tensor]]) -> Tensor:
    """[D, L, N] as in `Variables`, from each end's values by surface."""
    width = max(values.shape[2] for end in ends for values in end)
    by_end = [torch.stack([pad(values, (0, width - values.shape[2])) for values in end], 2) for end in ends]
    return torch.cat([values.flatten(1, 2) for values in by_end], 1)


def geometry_fields(stack: Stack, prefix: str) -> dict[str, Any]:
    """Those of one end's fields that are not simply a setting; None for one that is absent."""
    geometry = stack.geometry
    fields: dict[str, Any] = {"motion": [MOTIONS.index(motion) for motion in stack.motions]}
    if not geometry.layers:
        fields |= {"gap_m": None, "insertion_loss_db": None}
    else:
        layers = [xz.detach().to("cpu", torch.float64) * geometry.wavelength_m for xz in geometry.layer_xz]
        fields["atom_xz_m"] = layers[0]
        if geometry.is_uneven:
            fields["atom_xz_m"] = torch.stack([pad(xz, (0, 0, 0, geometry.atoms - len(xz))) for xz in layers])
            fields["layer_atoms"] = list(map(len, layers))
    return {prefix + name: value for name, value in fields.items()}


def surface_fields(link: Link, variables: Variables) -> dict[str, Tensor]:
    """The fields that hold the phases and offsets of `variables`."""
    fields: dict[str, Tensor] = {}
    first = 0
    for prefix, stacks in (("", [link.base]), (USER_PREFIX, link.user_stacks)):
        if not stacks:
            continue
        geometry = stacks[0].geometry
        surfaces = len(stacks[0].surfaces)
        own = (slice(None), slice(first, first + len(stacks) * surfaces), slice(geometry.atoms or geometry.antennas))
        offsets = variables.offsets[own] * geometry.wavelength_m
        phases = variables.phases[own]
        if prefix:
            offsets, phases = (values.unflatten(1, (len(stacks), surfaces)) for values in (offsets, phases))
        if geometry.layers:
            fields |= {f"{prefix}phase_rad": phases, f"{prefix}offset_m": offsets}
        else:
            fields[f"{prefix}antenna_offset_m"] = offsets.squeeze(-2)
        first += len(stacks) * surfaces
    return fields
