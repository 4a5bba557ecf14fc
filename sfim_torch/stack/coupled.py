"""The stack as Huygens elements that all scatter off one another."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..arguments import number_of, require_precision
from ..drops.drops import Drops
from ..exceptions import SfimError, require, require_type, warn
from ..geometry import Geometry, direction
from ..operators.channel import UserChannel
from ..operators.network import Network
from ..physics.currents import radiated
from ..physics.dipoles import FIELD_SCALE, loss_resistance, reactance
from ..physics.radiation import Radiation
from ..physics.rates import energy_of, largest_gain, power_of, scaled
from ..shortcuts import Derived, Memo, has_global_hooks, has_our_methods, has_own_hooks, is_constant, stock
from ..transfers import sent
from .impairments import Perturbation
from .layer import Wave
from .remarks import remark_on_units, spacings_of
from .stack import PassCost, Propagation, Stack

_NAME = "physics.model=coupled"
_MAX_POINTS = 4_096  # atoms and antennas; their matrix takes 1 GB in float64
_MAX_SPAN = 500  # wavelengths; the directions that sample the far field grow with its square
_SIDEWAYS = math.cos(math.radians(75))  # from the boresight; an element's gain is 4 dB lower there
_SIDEWAYS_SHARE = 0.25
_KEPT_ENTRIES = 2**24  # of the rigid systems that are kept, one for each frequency
_DEFAULT_DROPS = 64
_DEFAULT_UNKNOWNS = 520
_DEFAULT_AREA = 0.25
_LONG_JOB = 512  # drops of the default size


def _points_in(geometry: Geometry) -> int:
    return geometry.antennas + sum(map(len, geometry.layer_xz))


def _check_size(geometry: Geometry) -> None:
    points = _points_in(geometry)
    if points <= _MAX_POINTS:
        return
    require(geometry.layers, f"{_NAME} takes at most {_MAX_POINTS:,} antennas")
    room = max(0, _MAX_POINTS - geometry.antennas)
    side = math.isqrt(room // geometry.layers)
    layers = room // geometry.atoms
    advice = f"With {geometry.layers} layers, {side}×{side} atoms fit"
    if layers:
        advice += f"; with {geometry.atoms:,} atoms a layer, stack.layers={layers} fits"
    limit = f"{_NAME} solves a dense system for at most {_MAX_POINTS:,} atoms and antennas"
    raise SfimError(f"{limit}, and this stack has {points:,}. {advice}")


def _require_paths(given: bool) -> None:
    require(
        given,
        f"an explicit channel has no meaning with {_NAME}, where users see every layer and the antennas; "
        "it needs paths with angles, as from scenario=broadside or a ray tracer",
    )


def _rest_points(geometry: Geometry) -> Tensor:
    """[P, 3]: the antennas, then each flat layer, from element 0 of the outer surface."""
    planes = torch.tensor(geometry.gaps, dtype=torch.float64, device="cpu").cumsum(0).tolist()
    points = torch.cat([geometry.antenna_points(), *map(geometry.atom_points, planes, range(geometry.layers))])
    values = points.detach()
    span = float((values.amax(0) - values.amin(0)).max())
    require(span <= _MAX_SPAN, f"{_NAME} takes a stack up to {_MAX_SPAN} wavelengths across, not {span:g}")
    require(len(values.unique(dim=0)) == len(values), f"{_NAME} cannot have two atoms or antennas in one place")
    return points - points[-len(geometry.outer_xz)]


def _with_equal_rows(tensors: Sequence[Tensor]) -> list[Tensor]:
    rows = max(tensor.shape[0] for tensor in tensors)
    return [tensor if tensor.shape[0] == rows else tensor.expand(rows, -1) for tensor in tensors]


class _Networks:
    """The `Network` of one stack at each frequency."""

    def __init__(self, geometry: Geometry, motions: Sequence[str]) -> None:
        moving = [index for index, motion in enumerate(motions) if motion != "rigid"]
        feed = geometry.antennas if geometry.layers else 0  # a bare array's antennas are its surface
        starts = list(itertools.accumulate(map(len, geometry.surface_xz), initial=feed))
        self._moving = slice(starts[moving[0]], starts[moving[-1] + 1]) if moving else slice(feed, feed)
        self._rest = _rest_points(geometry)
        self._kept: Memo[Network] = Memo(max(2, _KEPT_ENTRIES // (2 * len(self._rest)) ** 2))

    def at(self, ratio: float) -> Network:
        def build() -> Network:
            return Network(self._rest * ratio, self._moving)

        return self._kept.get(ratio, build) if is_constant(self._rest) else build()


class _State(NamedTuple):
    """Of all points: `offset` and `loads` [D, P], and `voltages` [D, S, P]."""

    offset: Tensor
    loads: Tensor
    voltages: Tensor


@stock
class CoupledStack(Stack):
    """A `Stack` in the coupled model: passive and reciprocal, with mutual coupling and reflections.

    It has the same arguments, layers and parameters. The layers are solved together and never called, so one with a
    hook or a `forward` of its own is refused, as are the energy cap, a cell table and explicit channels.
    """

    PROPAGATION = Propagation(
        name="coupled",
        label="the coupled model",
        title="Coupled model",
        has_hops=False,
        is_passive=True,
        figure_drops=24,
    )

    def __init__(self, geometry: Geometry, architecture: str | Sequence[str] = "sfim", **options: Any) -> None:
        require_type("geometry", geometry, Geometry)
        _check_size(geometry)
        area = geometry.atom_area
        require(area < 1, f"{_NAME} needs stack.atom_area below 1, not {area:g}: a coarser lattice has grating lobes")
        super().__init__(geometry, architecture, **options)
        self._networks: Derived[_Networks] = Derived()
        self._check_settings()
        self._network()

    def _check_settings(self) -> None:
        """Refuse what the solution would ignore. A user may have assigned it since the last pass."""
        if self.near_field:
            raise SfimError(f"physics.near_field cannot be combined with {_NAME}, whose users see the far field")
        self.check_layers()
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
                has_our_methods(layer, "__call__", "forward", "arriving") and not has_own_hooks(layer),
                f"stack.layers[{index}] has a hook or a forward of its own, which {_NAME} would never call; "
                "override CoupledStack.loads instead",
            )
            require(
                layer.stands_at(self.geometry, index),
                f"stack.layers[{index}] was built for another place, and {_NAME} takes all places from the stack; "
                f"build it as Layer(stack.geometry, {index})",
            )
        if self.array is not None:
            is_unchanged = has_our_methods(self.array, "__call__", "forward") and not has_own_hooks(self.array)
            require(is_unchanged, f"stack.array has a hook or a forward of its own, which {_NAME} would never call")
        if has_global_hooks():
            warn(f"{_NAME} never calls its layers, so a hook on every module does not see them")

    @property
    def radiators(self) -> int:
        return _points_in(self.geometry)

    @property
    def field_scale(self) -> float:
        return FIELD_SCALE

    def _network(self) -> Network:
        build = partial(_Networks, self.geometry, self.motions)
        return self._networks.get(build, self.geometry.positions, self.motions).at(self.frequency_ratio)

    def loads(self, phases: Tensor) -> Tensor:
        """[D, L, N] complex: the load on both dipoles of each atom, over a lone dipole's radiation resistance.

        Override it for another kind of atom. A layer that is smaller than the others is padded with zeros.
        """
        area = self.geometry.atom_area
        losses_db = [layer.insertion_loss_db for layer in self]
        losses_db = [loss if isinstance(loss, float) else number_of("insertion_loss_db", loss) for loss in losses_db]
        losses = sent([loss_resistance(area, loss) for loss in losses_db], phases)
        return torch.complex(losses[:, None].expand_as(phases), reactance(phases, area))

    def _state(self, excitation: Tensor, error: Perturbation | None = None) -> _State:
        self._check_settings()
        antennas = self.geometry.antennas
        like = excitation.real
        require(excitation.shape[2:] == (antennas,), f"excitation must have shape [drops, streams, {antennas}]")
        phases = []
        offsets = [like.new_zeros(1, antennas)] if self.array is None else []
        for index, surface in enumerate(self.surfaces):
            require_precision(surface.like.dtype)
            errors = {} if error is None else error.of_surface(index, surface.size)
            offset = surface.heights(errors.get("offset_error"))
            offsets.append(like.new_zeros(1, surface.size) if offset is None else offset)
            if self.array is None:
                phases.append(surface.phase + errors["phase_error"] if "phase_error" in errors else surface.phase)
        for values in (*phases, *offsets):
            if values.dtype != like.dtype:
                raise SfimError(f"the stack has {values.dtype}, and its excitation {excitation.dtype}")
        loads = self._atoms_loads(phases) if phases else excitation.new_zeros(1, 0)
        return _State(
            offset=torch.cat(_with_equal_rows(offsets), 1) * self.frequency_ratio,
            loads=pad(loads, (antennas, 0), value=1),
            voltages=pad(math.sqrt(2) * excitation, (0, self.radiators - antennas)),
        )

    def _atoms_loads(self, phases: Sequence[Tensor]) -> Tensor:
        """[D, all atoms], for each layer's `phases`."""
        if not self.geometry.is_uneven:
            return self.loads(torch.stack(_with_equal_rows(phases), 1)).flatten(1)
        padded = [pad(phase, (0, self.geometry.atoms - phase.shape[1])) for phase in _with_equal_rows(phases)]
        loads = self.loads(torch.stack(padded, 1))
        return torch.cat([loads[:, index, : layer.size] for index, layer in enumerate(self)], 1)

    def currents(self, excitation: Tensor, error: Perturbation | None = None) -> Tensor:
        """[D, S, 2, P] complex, for `excitation` [D, S, M]: on the electric and the magnetic dipoles.

        The P points are the antennas, then the atoms of each layer.
        """
        return self._network().currents(*self._state(excitation, error), self.backend)

    def waves(self, excitation: Tensor, error: Perturbation | None = None) -> list[Wave]:
        raise SfimError("in the coupled model no wave passes from layer to layer; use currents(excitation)")

    def radiation(self, excitation: Tensor) -> Radiation:
        return self._network().radiation(*self._state(excitation), self.backend)

    def transfer(self, channel: UserChannel, excitation: Tensor, error: Perturbation | None = None) -> Tensor:
        _require_paths(not channel.explicit)
        if error is not None and error.channel is not None:
            require(error.channel.shape[2] == self.radiators, f"the channel's error needs {self.radiators} entries")
            channel = channel.with_error(FIELD_SCALE * error.channel)
        return self._network().receive(channel, *self._state(excitation, error), self.backend)

    def pass_cost(self) -> PassCost:
        unknowns = 2 * self.radiators
        bytes_an_entry = 24 + 8 * torch.get_num_threads() if self.backend in ("auto", "fused") else 100
        return PassCost(
            matrix_entries=unknowns**2,
            solved_for=unknowns,
            workspace_bytes=bytes_an_entry * unknowns**2,
            default_drops=_DEFAULT_DROPS,
        )

    def check_drops(self, drops: Drops) -> None:
        self._check_settings()
        _require_paths(drops.channel is None)

    def remark_on(self, drops: Drops, section: str = "stack") -> None:
        self._remark_on_directions(drops, section)
        self.remark_on_itself(section)
        slowness = (2 * self.radiators / _DEFAULT_UNKNOWNS) ** 3
        if slowness > 2 and len(drops) * slowness > _LONG_JOB:
            warn(
                f"the coupled model's cost grows with the cube of the number of atoms: each of these {len(drops)} "
                f"drops takes about {slowness:.0f} times as long as one of the default size"
            )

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
        if not math.isclose(geometry.antenna_area, _DEFAULT_AREA):
            warn("link.antenna_area has no effect in the coupled model, where each antenna is a Huygens element")

    def _remark_on_directions(self, drops: Drops, section: str) -> None:
        if drops.gain is None or drops.azimuth is None or drops.zenith is None:
            return
        strongest = drops.gain.abs().argmax(2, keepdim=True)
        forward = -direction(drops.azimuth.gather(2, strongest), drops.zenith.gather(2, strongest))[..., 0, 1]
        forward = forward[drops.gain.any(2)]
        aside = int((forward < _SIDEWAYS).sum())
        where = "are behind or alongside the surface" if section == "stack" else "face away from their strongest path"
        if aside > _SIDEWAYS_SHARE * len(forward) or (forward < 0).any():
            warn(
                f"{aside} of {len(forward)} users {where}, where the coupled model's "
                "elements radiate little; scenario=broadside puts them in front"
            )

    def power_flow(self, excitation: Tensor, served: Tensor) -> dict[str, Tensor]:
        offset, loads, voltages = self._state(excitation)
        currents = self._network().currents(offset, loads, voltages, self.backend)
        antennas = self.geometry.antennas
        points = self._network().points(offset).nan_to_num(0, 0, 0).expand(len(currents), -1, -1)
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
