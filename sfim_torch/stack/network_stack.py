"""A stack whose antennas and atoms all scatter off one another. A subclass says what kind of element they are."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..arguments import number_of, require_precision
from ..drops.drops import Drops
from ..exceptions import SfimError, require, require_type, warn
from ..geometry import Geometry
from ..operators.channel import UserChannel
from ..operators.network import Network
from ..physics.currents import Element, loss_resistance, radiated, reactance
from ..physics.radiation import Radiation
from ..physics.rates import energy_of, largest_gain, power_of, scaled
from ..shortcuts import Derived, Memo, has_global_hooks, has_our_methods, has_own_hooks, is_constant
from ..transfers import sent
from .impairments import Perturbation
from .layer import Wave
from .stack import PassCost, Stack

_MAX_UNKNOWNS = 8_192  # their matrix takes 1 GB in float64
_MAX_SPAN = 500  # wavelengths; the directions that sample the far field grow with its square
_KEPT_ENTRIES = 2**24  # of the rigid systems that are kept, one for each frequency
_DEFAULT_DROPS = 64
_DEFAULT_POINTS = 260
_LONG_JOB = 512  # drops of the default size


def _points_in(geometry: Geometry) -> int:
    return geometry.antennas + sum(map(len, geometry.layer_xz))


def _check_size(geometry: Geometry, name: str, most: int) -> None:
    points = _points_in(geometry)
    if points <= most:
        return
    require(geometry.layers, f"{name} takes at most {most:,} antennas")
    room = max(0, most - geometry.antennas)
    side = math.isqrt(room // geometry.layers)
    layers = room // geometry.atoms
    advice = f"With {geometry.layers} layers, {side}×{side} atoms fit"
    if layers:
        advice += f"; with {geometry.atoms:,} atoms a layer, stack.layers={layers} fits"
    limit = f"{name} solves a dense system for at most {most:,} atoms and antennas"
    raise SfimError(f"{limit}, and this stack has {points:,}. {advice}")


def _require_paths(given: bool, name: str) -> None:
    require(
        given,
        f"an explicit channel has no meaning with {name}, where users see every layer and the antennas; "
        "it needs paths with angles, as from scenario=broadside or a ray tracer",
    )


def _rest_points(geometry: Geometry, name: str) -> Tensor:
    """[P, 3]: the antennas, then each flat layer, from element 0 of the outer surface."""
    planes = torch.tensor(geometry.gaps, dtype=torch.float64, device="cpu").cumsum(0).tolist()
    points = torch.cat([geometry.antenna_points(), *map(geometry.atom_points, planes, range(geometry.layers))])
    values = points.detach()
    span = float((values.amax(0) - values.amin(0)).max())
    require(span <= _MAX_SPAN, f"{name} takes a stack up to {_MAX_SPAN} wavelengths across, not {span:g}")
    require(len(values.unique(dim=0)) == len(values), f"{name} cannot have two atoms or antennas in one place")
    return points - points[-len(geometry.outer_xz)]


def _with_equal_rows(tensors: Sequence[Tensor]) -> list[Tensor]:
    rows = max(tensor.shape[0] for tensor in tensors)
    return [tensor if tensor.shape[0] == rows else tensor.expand(rows, -1) for tensor in tensors]


class _Networks:
    """The `Network` of one stack at each frequency."""

    def __init__(self, stack: "NetworkStack", motions: Sequence[str], rest: Tensor) -> None:
        geometry = stack.geometry
        moving = [index for index, motion in enumerate(motions) if motion != "rigid"]
        feed = geometry.antennas if geometry.layers else 0  # a bare array's antennas are its surface
        starts = list(itertools.accumulate(map(len, geometry.surface_xz), initial=feed))
        self._moving = slice(starts[moving[0]], starts[moving[-1] + 1]) if moving else slice(feed, feed)
        self._rest = rest
        self._kept: Memo[Network] = Memo(max(2, _KEPT_ENTRIES // stack.pass_cost().matrix_entries))

    def at(self, ratio: float, build: Callable[[Tensor, slice, float], Network]) -> Network:
        def built() -> Network:
            return build(self._rest * ratio, self._moving, ratio)

        return self._kept.get(ratio, built) if is_constant(self._rest) else built()


class _State(NamedTuple):
    """Of all points: `offset` and `loads` [D, P], and `voltages` [D, S, P]."""

    offset: Tensor
    loads: Tensor
    voltages: Tensor


class NetworkStack(Stack):
    """It is passive and reciprocal, with mutual coupling and reflections.

    The layers are solved together and never called, so one with a hook or a `forward` of its own is refused, as are
    the energy cap, a cell table and explicit channels.
    """

    _ELEMENT: ClassVar[type[Element]]

    def __init__(self, geometry: Geometry, architecture: str | Sequence[str] = "sfim", **options: Any) -> None:
        require_type("geometry", geometry, Geometry)
        _check_size(geometry, self._name, _MAX_UNKNOWNS // len(self._ELEMENT.SIGNS))
        super().__init__(geometry, architecture, **options)
        self._networks: Derived[_Networks] = Derived()

    @property
    def _name(self) -> str:
        return f"physics.model={self.PROPAGATION.name}"

    def _built_network(self, points: Tensor, moving: slice, frequency_ratio: float) -> Network:
        """Its `points` are in the wavelengths of that frequency."""
        raise NotImplementedError

    def _impedances(self) -> tuple[complex, complex]:
        """Those that the loads of an atom and of an antenna are made for, in the element's unit."""
        raise NotImplementedError

    def _check_settings(self) -> None:
        """Refuse what the solution would ignore. A user may have assigned it since the last pass."""
        if self.near_field:
            raise SfimError(f"physics.near_field cannot be combined with {self._name}, whose users see the far field")
        self.check_layers()
        for index, layer in enumerate(self):
            require(
                not layer.conserve_energy,
                f"physics.conserve_energy has no meaning with {self._name}, which conserves energy by itself",
            )
            require(
                not layer.cell,
                f"hardware.cell has no meaning with {self._name}, where an atom's amplitude follows from its load; "
                "hardware.insertion_loss_db sets its loss",
            )
            require(
                has_our_methods(layer, "__call__", "forward", "arriving") and not has_own_hooks(layer),
                f"stack.layers[{index}] has a hook or a forward of its own, which {self._name} would never call; "
                f"override {type(self).__name__}.loads instead",
            )
            require(
                layer.stands_at(self.geometry, index),
                f"stack.layers[{index}] was built for another place, and {self._name} takes all places from the stack; "
                f"build it as Layer(stack.geometry, {index})",
            )
        if self.array is not None:
            is_unchanged = has_our_methods(self.array, "__call__", "forward") and not has_own_hooks(self.array)
            require(
                is_unchanged, f"stack.array has a hook or a forward of its own, which {self._name} would never call"
            )
        if has_global_hooks():
            warn(f"{self._name} never calls its layers, so a hook on every module does not see them")

    @property
    def radiators(self) -> int:
        return _points_in(self.geometry)

    def _network(self) -> Network:
        motions = tuple("rigid" if surface.offset is None else surface.motion for surface in self.surfaces)

        def build() -> _Networks:
            return _Networks(self, motions, _rest_points(self.geometry, self._name))

        return self._networks.get(build, self.geometry.positions, motions).at(self.frequency_ratio, self._built_network)

    def loads(self, phases: Tensor) -> Tensor:
        """[D, L, N] complex: each atom's load, over the radiation resistance of a lone dipole or wire.

        Override it for another kind of atom. A layer that is smaller than the others is padded with zeros.

        Args:
            phases: [D, L, N] radians.
        """
        impedance, _ = self._impedances()
        losses_db = [layer.insertion_loss_db for layer in self]
        losses_db = [loss if isinstance(loss, float) else number_of("insertion_loss_db", loss) for loss in losses_db]
        losses = sent([loss_resistance(impedance, loss) for loss in losses_db], phases)
        return torch.complex(losses[:, None].expand_as(phases), reactance(phases, impedance))

    @property
    def load_unit(self) -> tuple[str, float]:
        """The name of a unit for a builder, and how many of it make a load of 1."""
        return "over_radiation_resistance", 1.0

    def all_loads(self) -> Tensor:
        """[D, P] complex: those of the antennas, and then the `loads` of the atoms."""
        like = self.surfaces[0].like
        return self._state(like.new_zeros(1, 1, self.geometry.antennas, dtype=like.dtype.to_complex())).loads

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
            loads=torch.cat([loads.new_full((len(loads), antennas), self._impedances()[1].conjugate()), loads], 1),
            voltages=pad(self._ELEMENT.DRIVE * excitation, (0, self.radiators - antennas)),
        )

    def _atoms_loads(self, phases: Sequence[Tensor]) -> Tensor:
        """[D, all atoms], for each layer's `phases`."""
        if not self.geometry.is_uneven:
            return self.loads(torch.stack(_with_equal_rows(phases), 1)).flatten(1)
        padded = [pad(phase, (0, self.geometry.atoms - phase.shape[1])) for phase in _with_equal_rows(phases)]
        loads = self.loads(torch.stack(padded, 1))
        return torch.cat([loads[:, index, : layer.size] for index, layer in enumerate(self)], 1)

    def currents(self, excitation: Tensor, error: Perturbation | None = None) -> Tensor:
        """[D, S, C, P] complex, for `excitation` [D, S, M]: each element's C currents.

        The P points are the antennas, then the atoms of each layer.

        Args:
            error: a draw of errors, which only the solvers pass.
        """
        return self._network().currents(*self._state(excitation, error), self.backend)

    def waves(self, excitation: Tensor, error: Perturbation | None = None) -> list[Wave]:
        raise SfimError(f"in {self.PROPAGATION.label} no wave passes from layer to layer; use currents(excitation)")

    def radiation(self, excitation: Tensor) -> Radiation:
        return self._network().radiation(*self._state(excitation), self.backend)

    def transfer(self, channel: UserChannel, excitation: Tensor, error: Perturbation | None = None) -> Tensor:
        _require_paths(not channel.explicit, self._name)
        if error is not None and error.channel is not None:
            require(error.channel.shape[2] == self.radiators, f"the channel's error needs {self.radiators} entries")
            channel = channel.with_error(self.field_scale * error.channel)
        return self._network().receive(channel, *self._state(excitation, error), self.backend)

    def pass_cost(self) -> PassCost:
        unknowns = len(self._ELEMENT.SIGNS) * self.radiators
        bytes_an_entry = 24 + 8 * torch.get_num_threads() if self.backend in ("auto", "fused") else 100
        return PassCost(
            matrix_entries=unknowns**2,
            solved_for=unknowns,
            workspace_bytes=bytes_an_entry * unknowns**2,
            default_drops=_DEFAULT_DROPS,
        )

    def check_drops(self, drops: Drops) -> None:
        self._check_settings()
        _require_paths(drops.channel is None, self._name)

    def remark_on(self, drops: Drops, section: str = "stack") -> None:
        self.remark_on_itself(section)
        slowness = (self.radiators / _DEFAULT_POINTS) ** 3
        if slowness > 2 and len(drops) * slowness > _LONG_JOB:
            warn(
                f"{self.PROPAGATION.label}'s cost grows with the cube of the number of atoms: each of these "
                f"{len(drops)} drops takes about {slowness:.0f} times as long as one of the default size"
            )

    def power_flow(self, excitation: Tensor, served: Tensor) -> dict[str, Tensor]:
        offset, loads, voltages = self._state(excitation)
        currents = self._network().currents(offset, loads, voltages, self.backend)
        antennas = self.geometry.antennas
        points = self._network().points(offset).nan_to_num(0, 0, 0).expand(len(currents), -1, -1)
        grams = torch.stack([radiated(self._network().element, *drop) for drop in zip(points, currents, strict=True)])
        loaded = torch.stack([currents[:, :, kind] for kind, sign in enumerate(self._ELEMENT.SIGNS) if sign], 2)
        absorbed = (power_of(loaded).sum((1, 2)) * loads.real)[:, antennas:].sum(1)
        returned = energy_of(voltages[:, :, None, :antennas] / 2 - loaded[..., :antennas])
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
