"""The stack as Huygens elements that all scatter off one another."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..drops.drops import Drops
from ..exceptions import require, warn
from ..geometry import Geometry
from ..operators.network import HuygensNetwork, Network
from ..physics.dipoles import FIELD_SCALE, Huygens, lattice_impedance
from ..shortcuts import stock
from .network_stack import NetworkStack
from .remarks import DEFAULT_AREA, SIDEWAYS_SHARE, remark_on_units, spacings_of, strongest_directions
from .stack import Propagation

_SIDEWAYS = math.cos(math.radians(75))  # from the boresight; an element's gain is 4 dB lower there


@stock
class CoupledStack(NetworkStack):
    """A `Stack` in the coupled model: passive and reciprocal, with mutual coupling and reflections.

    It takes the `geometry`, the `architecture` and the other `options` of a `Stack`, and has the same layers and
    parameters. The layers are solved together and never called, so one with a hook or a `forward` of its own is
    refused, as are the energy cap, a cell table and explicit channels. An element's two `currents` are those of its
    electric and its magnetic dipole, and both have its load.
    """

    PROPAGATION = Propagation(
        name="coupled",
        label="the coupled model",
        title="Coupled model",
        has_hops=False,
        is_passive=True,
        figure_drops=24,
    )
    _ELEMENT = Huygens

    def __init__(self, geometry: Geometry, architecture: str | Sequence[str] = "sfim", **options: Any) -> None:
        super().__init__(geometry, architecture, **options)
        area = geometry.atom_area
        reason = "a coarser lattice has grating lobes"
        require(area < 1, f"{self._name} needs stack.atom_area below 1, not {area:g}: {reason}")
        self._check_settings()
        self._network()

    @property
    def field_scale(self) -> float:
        return FIELD_SCALE

    def _built_network(self, points: Tensor, moving: slice, frequency_ratio: float) -> Network:
        return HuygensNetwork(points, moving)

    def _impedances(self) -> tuple[complex, complex]:
        return lattice_impedance(self.geometry.atom_area), 1 + 0j

    def remark_on(self, drops: Drops, section: str = "stack") -> None:
        forward = strongest_directions(drops)[:, 1]
        aside = int((forward < _SIDEWAYS).sum())
        where = "are behind or alongside the surface" if section == "stack" else "face away from their strongest path"
        if aside > SIDEWAYS_SHARE * len(forward) or (forward < 0).any():
            warn(
                f"{aside} of {len(forward)} users {where}, where the coupled model's "
                "elements radiate little; scenario=broadside puts them in front"
            )
        super().remark_on(drops, section)

    def remark_on_itself(self, section: str = "stack") -> None:
        geometry = self.geometry
        remark_on_units(geometry, section)
        pitch = math.sqrt(geometry.atom_area)
        spacings = spacings_of(geometry.outer_xz) if geometry.layers else []
        if any(abs(spacing / pitch - 1) > 0.005 for spacing in spacings):
            listed = " by ".join(dict.fromkeys(f"{spacing:g}" for spacing in spacings))
            warn(
                f"the atoms' loads are made for a square lattice of pitch √stack.atom_area = {pitch:.3g}, but "
                f"stack.atom_spacing is {listed}; the rates are exact, but a layer does not transmit its nominal phase"
            )
        if not math.isclose(geometry.antenna_area, DEFAULT_AREA):
            warn("link.antenna_area has no effect in the coupled model, where each antenna is a Huygens element")
