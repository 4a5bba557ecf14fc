"""An end's far field as a sum over point sources, whatever the propagation model."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .diffraction import TAU


def isotropic(directions: Tensor) -> Tensor:
    return directions.new_ones(*directions.shape[:-1], 1)


class Radiation(NamedTuple):
    """A path of gain 1 in the stored direction s gets Σ amplitude · pattern(s) · exp(j2π s·point) of each stream.

    Attributes:
        points: [D, P, 3] in wavelengths, from element 0 of the flat outer surface. D may be 1.
        amplitudes: [D, S, C, P] complex. Each point has C kinds of source, such as an electric and a magnetic dipole.
        patterns: from directions [..., 3] to the real far field [..., C] of each kind.
    """

    points: Tensor
    amplitudes: Tensor
    patterns: Callable[[Tensor], Tensor] = isotropic

    def steering(self, directions: Tensor) -> Tensor:
        """[D, C·P, G] complex: the far field of each source of amplitude 1, toward `directions` [G, 3]."""
        angle = TAU * self.points @ directions.T
        waves = torch.complex(angle.cos(), angle.sin())
        return (self.patterns(directions).T[:, None] * waves[:, None]).flatten(1, 2)
