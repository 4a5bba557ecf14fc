"""The stack as thin loaded wires that all scatter off one another."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..arguments import number_of
from ..drops.drops import Drops
from ..exceptions import require, warn
from ..geometry import Geometry
from ..kernels.wire_table import classes_of
from ..operators.network import Network
from ..operators.wire_network import WireNetwork
from ..physics.wires import Wire, input_impedance
from ..shortcuts import Derived, stock
from .network_stack import NetworkStack
from .remarks import DEFAULT_AREA, SIDEWAYS_SHARE, remark_on_units, strongest_directions
from .stack import Propagation

_LENGTHS = (0.05, 0.8)  # three currents follow a longer wire's badly, and a shorter one hardly radiates
_LEAST_RADIUS = 1e-6
_THICKEST = 0.02  # of the length
_NEAR_RESONANCE = (0.4, 0.55)
_END_TO_END = 1.001  # lengths between two centres; NEC-2 joins ends that are closer
_ENDWISE = math.cos(math.radians(30))  # from the axis; a wire's gain is 7 dB lower there
_ROUNDING = 1e-6  # a stored length comes back from metres


@stock
class WireStack(NetworkStack):
    """A `Stack` in the wire model. Each antenna and atom is a thin wire along x, with a load at its centre.

    It takes the arguments of `CoupledStack`, and refuses what that does. A wire's three `currents` are centred a
    quarter of its length toward −x, as far toward +x, and at its load.

    Args:
        wire_length, wire_radius: in wavelengths.
        geometry, architecture, options: as for a `Stack`.
    """

    PROPAGATION = Propagation(
        name="wires",
        label="the wire model",
        title="Wire model",
        has_hops=False,
        is_passive=True,
        figure_drops=12,
        settings=("wire_length", "wire_radius"),
    )
    _ELEMENT = Wire
    _FIXED = (*NetworkStack._FIXED, *PROPAGATION.settings)  # noqa: SLF001
    wire_length: float
    wire_radius: float

    def __init__(
        self,
        geometry: Geometry,
        architecture: str | Sequence[str] = "sfim",
        *,
        wire_length: float = 0.47,
        wire_radius: float = 0.0005,
        **options: Any,
    ) -> None:
        super().__init__(geometry, architecture, **options)
        length = number_of("physics.wire_length", wire_length)
        radius = number_of("physics.wire_radius", wire_radius)
        shortest, longest = _LENGTHS
        require(
            shortest - _ROUNDING <= length <= longest + _ROUNDING,
            f"physics.wire_length must be from {shortest:g} to {longest:g} wavelengths, not {length:g}",
        )
        require(
            _LEAST_RADIUS * (1 - _ROUNDING) <= radius <= _THICKEST * length * (1 + _ROUNDING),
            f"physics.wire_radius must be from {_LEAST_RADIUS:g} wavelengths to the {_THICKEST * length:.3g} up to "
            f"which a wire of this length is thin, not {radius:g}",
        )
        self._fix(wire_length=length, wire_radius=radius)
        self._kept_apart: Derived[None] = Derived()
        self._check_settings()
        self._network()

    @property
    def field_scale(self) -> float:
        return Wire.of(self.wire_length, self.wire_radius).broadside_field

    @property
    def load_unit(self) -> tuple[str, float]:
        return "ohm", input_impedance(self.wire_length, self.wire_radius).real

    def _built_network(self, points: Tensor, moving: slice, frequency_ratio: float) -> Network:
        return WireNetwork(points, moving, Wire.of(self.wire_length, self.wire_radius).at(frequency_ratio))

    def _impedances(self) -> tuple[complex, complex]:
        ohms = input_impedance(self.wire_length, self.wire_radius)
        return ohms / ohms.real, ohms / ohms.real

    def _check_settings(self) -> None:
        super()._check_settings()
        self._kept_apart.get(self._check_apart, self.geometry.positions, (self.motions, self.hardware.min_clearance))

    def _overlapping(self, first: Tensor, second: Tensor) -> Tensor:
        """[first, second]: the pairs of wires that would touch if they were in one plane."""
        along, across = (first[:, None] - second).detach().abs().unbind(-1)
        return (along < _END_TO_END * self.wire_length) & (across <= 2 * self.wire_radius)

    def _check_apart(self) -> None:
        geometry = self.geometry
        planes = [xz.to("cpu", torch.float64) for xz in (geometry.antenna_xz, *geometry.layer_xz)]
        for index, xz in enumerate(planes):
            where, spacing = (
                (f"layer {index}", "stack.atom_spacing") if index else ("the antennas", "link.antenna_spacing")
            )
            require(
                self._overlapping(xz, xz).sum() == len(xz),
                f"the wires of {where} would touch: each is {self.wire_length:g} wavelengths long and "
                f"{2 * self.wire_radius:g} thick. Raise {spacing}, or lower physics.wire_length",
            )
        moves = [False, *(motion != "rigid" for motion in self.motions)]
        for index, gap in enumerate(geometry.gaps):
            least = max(gap - geometry.max_offset * (moves[index] + moves[index + 1]), self.hardware.min_clearance or 0)
            require(
                least > 2 * self.wire_radius or not self._overlapping(planes[index], planes[index + 1]).any(),
                f"the wires of layer {index + 1} could touch those before it, which may come within {least:g} "
                f"wavelengths; set hardware.min_clearance above their thickness of {2 * self.wire_radius:g}",
            )

    def remark_on(self, drops: Drops, section: str = "stack") -> None:
        along = strongest_directions(drops)[:, 0].abs()
        endwise = int((along > _ENDWISE).sum())
        if endwise > SIDEWAYS_SHARE * len(along):
            warn(
                f"{endwise} of {len(along)} users are within 30° of the wires' axis x, along which those do not radiate"
            )
        super().remark_on(drops, section)

    def remark_on_itself(self, section: str = "stack") -> None:
        geometry = self.geometry
        remark_on_units(geometry, section)
        if not all(math.isclose(area, DEFAULT_AREA) for area in (geometry.atom_area, geometry.antenna_area)):
            warn("stack.atom_area and link.antenna_area have no effect in the wire model")
        if not _NEAR_RESONANCE[0] - _ROUNDING <= self.wire_length <= _NEAR_RESONANCE[1] + _ROUNDING:
            warn("the wire model and its deck agree with NEC-2 only near resonance, at 0.4 to 0.55 wavelengths")
        x = torch.cat([xz[:, 0].detach().to("cpu", torch.float64) for xz in (geometry.antenna_xz, *geometry.layer_xz)])
        if set(self.motions) != {"rigid"} and classes_of(x) is None:
            warn("the wires have too many different places along x for a table, so each step takes far longer")
