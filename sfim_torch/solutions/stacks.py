"""One stack of a solved system. It has the fields that the base station's end has in a design."""

from collections.abc import Iterator, Mapping
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import checked
from ..designs.atoms import atom_table
from ..designs.design import Design, MissingField
from ..designs.exporting import path_to_write
from ..designs.layout import version_for
from ..designs.storing import as_array, have_same_values, model_fields, surface_fields
from ..exceptions import require
from ..files.arrays import Arrays, as_tensors, numbers, write_arrays
from ..files.tables import write_table
from ..geometry import Geometry
from ..link.module import Downlink
from ..stack.hardware import Hardware
from ..stack.propagation import propagation_of
from ..stack.stack import Stack
from ..variables.view import Variables

_OF_A_LINK = ("noise_w", "max_power_w")
_ROUNDING = 1e-5  # a system may have been rated in single precision
ENERGY_FIELDS = ("output_power_ratio", "stream_gain", "hop_gain")


def stack_fields(stack: Stack, offsets: Tensor, phases: Tensor) -> Arrays:
    """Those of `stack` with these variables, [D, L, N] each."""
    with torch.device("cpu"):
        link = Downlink(stack, users=1, precoder="digital")
    fields = model_fields(link, len(phases)) | surface_fields(link.as_link(), Variables(offsets, offsets, phases))
    return {name: as_array(value) for name, value in fields.items() if value is not None and name not in _OF_A_LINK}


def _as_design(fields: Arrays, drops: int) -> Design:
    """A design that is nothing but the stack: it sends no power to one made-up user. That checks all its fields."""
    antennas = numbers(fields, "antenna_xz_m").size // 2
    zeros = np.zeros((drops, 1, 1))
    made_up = {"power_w": zeros[:, 0], "rate_bps_hz": zeros[:, 0], "precoder": np.zeros((drops, antennas, 1))}
    made_up |= dict.fromkeys(("gain", "azimuth", "zenith", "distance_m"), zeros)
    fields = fields | made_up | dict.fromkeys(_OF_A_LINK, np.array(1.0))
    return Design({**fields, "format_version": version_for(fields)})


class StoredStack(Mapping[str, Any]):
    """A stack of a `Solution`, by its fields in SI units, such as `phase_rad` and `offset_m`, [D, L, N].

    If the system sent waves through it in the paper's model, it also has `output_power_ratio`, `stream_gain` and
    `hop_gain`, as in an `Evaluation`. `plot_layers` and `plot_stack` draw it.
    """

    def __init__(self, fields: Arrays, drops: int) -> None:
        self._design = _as_design(fields, drops)
        checked_fields = self._design.effective_arrays()
        self._arrays = {name: checked_fields[name] for name in fields if name in checked_fields}
        for name in set(ENERGY_FIELDS) & set(fields):
            gains = numbers(fields, name, nan=True)
            require(gains.size % drops == 0 and (name == "hop_gain" or gains.size == drops), f"{name} has a wrong size")
            self._arrays[name] = gains.reshape(drops, -1) if name == "hop_gain" else gains.flatten()

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str) or name not in self._arrays:
            raise MissingField(f"this stack has no field {name!r}. Its fields are {', '.join(self)}")
        return as_tensors({name: self._arrays[name]})[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mapping) and have_same_values(self, other)

    def __repr__(self) -> str:
        return f"StoredStack(drops={len(self._design.drops)}, {self.geometry})"

    @property
    def geometry(self) -> Geometry:
        return self._design.geometry

    @property
    def hardware(self) -> Hardware:
        return self._design.hardware

    @property
    def is_fed(self) -> bool:
        """Whether its antennas took part: a system may light the first layer itself, or use only the atoms."""
        hops = self["hop_gain"].shape[1] if "hop_gain" in self else 0
        return hops == self.geometry.layers or not propagation_of(self._design.physics).has_hops

    def as_design(self) -> Design:
        """For the code that draws or tabulates an end. Its user and its rates are made up."""
        return self._design

    def module(self) -> Stack:
        """A float64 `Stack` on the CPU that holds every drop's phases and offsets."""
        return self._design.model().stack

    def created_energy(self) -> Tensor:
        """[D] mask of the drops in which a hop amplifies, or all layers amplify a mix of the streams."""
        if "hop_gain" not in self:
            return torch.zeros(len(self._design.drops), dtype=torch.bool, device="cpu")
        cell = self.hardware.cell
        of_cells = max(1.0, cell.peak(self._design.subcarrier_hz)) ** (2 * self["hop_gain"].shape[1]) if cell else 1.0
        return torch.maximum(self["hop_gain"].amax(1), self["stream_gain"] / of_cells) > 1 + _ROUNDING

    @checked
    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write its fields as `.pt`, `.npz` or `.mat`, or a `.csv` with a row for each drop, layer and atom.

        Args:
            path: its ending chooses the format.
            overwrite: replace a file that exists.
        """
        path = path_to_write(path, overwrite)
        if path.suffix.lower() == ".csv":
            write_table(path, *atom_table(self._design.ends()))
        else:
            write_arrays(path, self._arrays)
