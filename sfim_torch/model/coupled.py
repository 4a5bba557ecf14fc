"""The stack as Huygens elements that all scatter off one another."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..drops.drops import Drops
from ..exceptions import SfimError, require, require_type, warn
from ..geometry import Geometry, direction
from ..limits import MAX_COUPLED_POINTS, MAX_COUPLED_SPAN
from ..physics.backends import Backend
from ..physics.channel import UserChannel
from ..physics.dipoles import FIELD_SCALE, loss_resistance, reactance
from ..physics.kernels import Memo
from ..physics.network import Network
from ..physics.radiation import radiated
from ..physics.rates import energy_of, largest_gain, power_of, scaled
from ..transfers import sent
from .hardware import Hardware
from .impairments import Perturbation
from .layer import Wave
from .stack import Stack

_NAME = "physics.model=coupled"
_SIDEWAYS = math.cos(math.radians(75))  # from the boresight; an element's gain is 4 dB lower there
_SIDEWAYS_SHARE = 0.25
_ENTRIES_FOR_TONES = 2**24  # of the rigid systems that are kept


def _check_size(geometry: Geometry) -> None:
    room, points = MAX_COUPLED_POINTS - geometry.antennas, geometry.antennas + geometry.layers * geometry.atoms
    side, layers = math.isqrt(room // geometry.layers), room // geometry.atoms
    require(
        points <= MAX_COUPLED_POINTS,
        f"{_NAME} solves a dense system for at most {MAX_COUPLED_POINTS:,} atoms and antennas, and this stack has "
        f"{points:,}. With {geometry.layers} layers, {side}×{side} atoms fit"
        + f"; with {geometry.atoms:,} atoms a layer, stack.layers={layers} fits"
        * (layers > 0),
    )


def _rest_points(geometry: Geometry) -> Tensor:
    """[P, 3]: the antennas, then each flat layer, from atom 0 of the last."""
    planes = torch.tensor(geometry.gaps, dtype=torch.float64, device="cpu").cumsum(0).tolist()
    points = torch.cat([geometry.antenna_points(), *map(geometry.atom_points, planes)])
    span = float((points.amax(0) - points.amin(0)).max())
    require(
        span <= MAX_COUPLED_SPAN, f"{_NAME} takes a stack up to {MAX_COUPLED_SPAN} wavelengths across, not {span:g}"
    )
    require(len(points.unique(dim=0)) == len(points), f"{_NAME} cannot have two atoms or antennas in one place")
    return points - points[-geometry.atoms]


class CoupledStack(Stack):
    """A `Stack` in the coupled model: passive and reciprocal, with mutual coupling and reflections.

    It has the same arguments, layers and parameters. The layers are solved together and never called, so one with a
    hook or a `forward` of its own is refused, as are the energy cap, a cell table and explicit channels.
    """

    physics = "coupled"

    def __init__(
        self,
        geometry: Geometry,
        architecture: str | Sequence[str] = "sfim",
        *,
        drops: int = 1,
        hardware: Hardware | None = None,
        conserve_energy: bool = False,
        near_field: bool = False,
        backend: Backend = "auto",
    ) -> None:
        require_type("geometry", geometry, Geometry)
        require(not near_field, f"physics.near_field cannot be combined with {_NAME}, whose users see the far field")
        _check_size(geometry)
        require(
            geometry.atom_area < 1,
            f"{_NAME} needs stack.atom_area below 1, not {geometry.atom_area:g}: a coarser lattice has grating lobes",
        )
        super().__init__(
            geometry, architecture, drops=drops, hardware=hardware, conserve_energy=conserve_energy, backend=backend
        )
        self._rest = _rest_points(geometry)
        self._networks: Memo[Network] = Memo(max(2, _ENTRIES_FOR_TONES // self.unknowns**2))
        self._check_layers()

    def _check_layers(self) -> None:
        for index, layer in enumerate(self):
            require(
                not layer.conserve_energy,
                f"physics.conserve_energy has no meaning with {_NAME}, which conserves energy by itself",
            )
            require(
                not layer.cell,
                f"hardware.cell has no meaning with {_NAME}, where an atom's amplitude follows from its load; "
                "hardware.insertion_loss_db sets its loss",
            )
            require(
                layer.is_stock(),
                f"stack.layers[{index}] has a hook or a forward of its own, which {_NAME} would never call; "
                "override CoupledStack.loads instead",
            )

    @property
    def radiators(self) -> int:
        return len(self._rest)

    @property
    def unknowns(self) -> int:
        return 2 * self.radiators

    @property
    def _network(self) -> Network:
        """For the layers as they are now: a user may have replaced one."""
        moving = [index for index, motion in enumerate(self.motions) if motion != "rigid"] or [0, -1]
        first, last = (self.geometry.antennas + self.geometry.atoms * index for index in (moving[0], moving[-1] + 1))
        ratio = self.frequency_ratio
        return self._networks.get((first, last, ratio), lambda: Network(self._rest * ratio, slice(first, last)))

    def loads(self, phases: Tensor) -> Tensor:
        """[D, L, N] complex: the load on both dipoles of each atom, over a lone dipole's radiation resistance.

        Override it for another kind of atom.
        """
        area = self.geometry.atom_area
        losses = sent([loss_resistance(area, layer.insertion_loss_db) for layer in self], phases)
        return torch.complex(losses[:, None].expand_as(phases), reactance(phases, area))

    def _state(self, excitation: Tensor, error: Perturbation | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """The offsets, loads and voltages of all points."""
        self._check_layers()
        antennas, like = self.geometry.antennas, next(iter(self)).phase
        require(like.dtype in (torch.float32, torch.float64), "the model runs in float32 or float64")
        require(excitation.shape[2:] == (antennas,), f"excitation must have shape [drops, streams, {antennas}]")
        phases, offsets = [], []
        for index, layer in enumerate(self):
            errors = {} if error is None else error.of_layer(index)
            phases.append(layer.phase + errors["phase_error"] if "phase_error" in errors else layer.phase)
            offset = layer.heights(errors.get("offset_error"))
            offsets.append(like.new_zeros(1, like.shape[1]) if offset is None else offset)
        loads = self.loads(torch.stack(torch.broadcast_tensors(*phases), 1)).flatten(1)
        return (
            pad(torch.cat(torch.broadcast_tensors(*offsets), 1) * self.frequency_ratio, (antennas, 0)),
            pad(loads, (antennas, 0), value=1),
            pad(math.sqrt(2) * excitation, (0, self.radiators - antennas)),
        )

    def currents(self, excitation: Tensor, error: Perturbation | None = None) -> Tensor:
        """[D, S, 2, P] complex, for `excitation` [D, S, M]: on the electric and the magnetic dipoles.

        The P points are the antennas, then the atoms of each layer.
        """
        return self._network.currents(*self._state(excitation, error), self.backend)

    def waves(self, excitation: Tensor, error: Perturbation | None = None) -> list[Wave]:
        raise SfimError("in the coupled model no wave passes from layer to layer; use currents(excitation)")

    def transfer(self, channel: UserChannel, excitation: Tensor, error: Perturbation | None = None) -> Tensor:
        self.check(channel)
        if error is not None and error.channel is not None:
            require(error.channel.shape[2] == self.radiators, f"the channel's error needs {self.radiators} entries")
            channel = channel.with_error(FIELD_SCALE * error.channel)
        return self._network.receive(channel, *self._state(excitation, error), self.backend)

    def check(self, channel: UserChannel) -> None:
        require(
            not channel.explicit,
            f"an explicit channel has no meaning with {_NAME}, where users see every layer and the antennas; "
            "it needs paths with angles, as from scenario=broadside or a ray tracer",
        )

    def remark_on(self, drops: Drops) -> None:
        if drops.gain is None or drops.azimuth is None or drops.zenith is None:
            return
        strongest = drops.gain.abs().argmax(2, keepdim=True)
        forward = -direction(drops.azimuth.gather(2, strongest), drops.zenith.gather(2, strongest))[..., 0, 1]
        forward = forward[drops.gain.any(2)]
        if (aside := int((forward < _SIDEWAYS).sum())) > _SIDEWAYS_SHARE * len(forward) or (forward < 0).any():
            warn(
                f"{aside} of {len(forward)} users are behind or alongside the surface, where the coupled model's "
                "elements radiate little; scenario=broadside puts them in front"
            )

    def power_flow(self, excitation: Tensor, served: Tensor) -> dict[str, Tensor]:
        offset, loads, voltages = self._state(excitation)
        currents, antennas = self._network.currents(offset, loads, voltages, self.backend), self.geometry.antennas
        points = self._network.points(offset).nan_to_num(0, 0, 0).expand(len(currents), -1, -1)
        grams = torch.stack([radiated(*drop) for drop in zip(points, currents, strict=True)])
        absorbed = (power_of(currents).sum((1, 2)) * loads.real)[:, antennas:].sum(1)
        returned = energy_of(voltages[:, :, None, :antennas] / 2 - currents[..., :antennas])
        budget = torch.cat([grams.diagonal(dim1=2, dim2=3).real.sum(2), absorbed[:, None], returned[:, None]], 1)
        budget = budget / energy_of(excitation)[:, None]
        values, vectors = torch.linalg.eigh(grams[:, 0].nan_to_num(0, 0, 0))
        forward = scaled(vectors, values.relu().sqrt()[:, None])  # fields with the same Gram matrix
        return {
            "output_power_ratio": budget[:, 0],
            "hop_gain": budget[:, :0],
            "stream_gain": largest_gain(forward, excitation * served[..., None]),
            "power_budget": budget,
        }
