"""One end of one drop, as the pictures need it."""

from typing import NamedTuple

from torch import Tensor

from ..designs.design import Design
from ..designs.storing import end_geometry
from ..exceptions import require
from ..geometry import Geometry
from .style import row_of


class ShownEnd(NamedTuple):
    """`offsets` in wavelengths and `phases` have a tensor for each surface. A bare array has no phases."""

    geometry: Geometry
    offsets: list[Tensor]
    phases: list[Tensor]

    def title(self, surface: int) -> str:
        return f"Layer {surface + 1}" if self.phases else "Antennas"


def check_user(design: Design, user: int | None) -> None:
    if user is not None:
        require(design.user_geometry, "this design's users have one antenna and no layers, so there is nothing to draw")
        require(0 <= user < design.drops.users, f"user must be from 0 to {design.drops.users - 1}, not {user}")


def shown_end(design: Design, drop: int, user: int | None = None) -> ShownEnd:
    """The base station's end, or that of a `user`, counted from 0."""
    rows = row_of(design, drop)
    check_user(design, user)
    end = design.ends()[0 if user is None else 1]
    copy = user or 0
    offsets = [values[0, copy] / end.wavelength_m for values in end.offsets_m(rows)]
    return ShownEnd(end_geometry(end), offsets, [values[0, copy] for values in end.phases(rows) if end.has_layers])
