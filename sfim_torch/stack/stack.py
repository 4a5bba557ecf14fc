"""Layers chained into the cascaded channel."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..arguments import count_of
from ..drops.drops import Drops
from ..drops.prepared import PreparedDrops
from ..exceptions import SfimError, require, require_type
from ..fast.cascade import Cascade, CascadeBuilder, Tones
from ..fast.rules import PAPERS_MODEL, can_fuse_layers
from ..geometry import Geometry
from ..kernels.backends import Backend, check_backend
from ..operators.channel import UserChannel
from ..physics.radiation import Radiation
from ..physics.rates import energy_of, largest_gain
from ..shortcuts import Derived, stock
from ..variables.space import VariablePart
from .blocks import Offsets, Phases
from .frequency import current_frequency_ratio
from .hardware import Hardware, Motion, layer_motions
from .impairments import Perturbation
from .layer import Array, Layer, Surface, Wave
from .mechanics import Mechanics
from .remarks import remark_on_area, remark_on_near_users, remark_on_units

_DEFAULT_DROPS = 512


@dataclass(frozen=True, kw_only=True)
class Propagation:
    """The facts about a propagation model that the rest of the program needs.

    Attributes:
        name: in settings and designs.
        label: in a sentence, as in "rated in …"; `title` heads a panel.
        has_hops: whether a wave passes from layer to layer. Only then are there hop gains and an energy cap.
        is_passive: whether it conserves energy.
        figure_drops: the default number of drops for a point of a figure.
        settings: the arguments of its stack, and keys of `physics`, that the other models do not have.
    """

    name: str
    label: str
    title: str
    has_hops: bool
    is_passive: bool
    figure_drops: int
    settings: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class PassCost:
    """What one drop's pass through an end takes, beyond the fields on its layers. `Cost` builds on it.

    Attributes:
        matrix_entries: of the dense matrices that the `reference` backend stores.
        solved_for: the unknowns of a dense system that is solved in each pass; 0 if there is none.
        workspace_bytes: for all threads together, whatever the number of drops.
        default_drops: about a few minutes' work at the default size.
    """

    matrix_entries: int
    solved_for: int = 0
    workspace_bytes: int = 0
    default_drops: int


@stock
class Stack(VariablePart):
    """A stack of layers, with its own phases and offsets for each of `drops` drops. It starts flat, at phase 0.

    It is one end of a link. By reciprocity, it is the same module whether that end sends or receives. If the geometry
    has no layers, it is a bare `array`, whose antennas move as the architecture's last layer would.

    `hardware`, `conserve_energy`, `near_field` and `backend` may be assigned later, and then hold for every layer.

    Args:
        architecture: `sfim`, `hsim`, `dsim`, `rsim`, or one of `rigid`, `shift`, `morph` for each layer.
        conserve_energy: scale each hop's output by min(1, ‖field in‖/‖field out‖).
        near_field: users get spherical waves, from the drops' `distance_m`.
        backend: `fused` (CPU), `triton` (CUDA), `batched` (any device), `reference` (plain autograd) or `auto`.
        geometry: the places of its antennas and atoms.
        drops: the number of rows in its parameters. One row serves any number of drops.
        hardware: its limits, losses and unit cell.

    Attributes:
        layers, array: the `Layer` modules; or without any, the bare array with its parameter `offset`.
        physics, motions: the name of the propagation model, and how each layer moves.
    """

    PROPAGATION: ClassVar[Propagation] = Propagation(
        name=PAPERS_MODEL,
        label="the paper's model",
        title="The paper's model",
        has_hops=True,
        is_passive=False,
        figure_drops=256,
    )
    BLOCKS = (Offsets, Phases)
    _FIXED: ClassVar[tuple[str, ...]] = ("geometry", "architecture", "motions", "physics", "frequency_ratio")
    geometry: Geometry
    hardware: Hardware
    conserve_energy: bool
    backend: Backend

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
        super().__init__()
        require_type("geometry", geometry, Geometry)
        self._fix(geometry=geometry, architecture=architecture)
        motions = layer_motions(architecture, geometry.layers)
        if geometry.max_offset == 0:
            motions = layer_motions("rsim", geometry.layers)
        self._mechanics: Derived[Mechanics] = Derived()
        self._cascades = CascadeBuilder()
        self.array = None if geometry.layers else Array(geometry, motions[0], drops)
        layers = [Layer(geometry, index, motion=motions[index], drops=drops) for index in range(geometry.layers)]
        self.layers = nn.ModuleList(layers)
        self.hardware = Hardware() if hardware is None else hardware
        self.conserve_energy = conserve_energy
        self.near_field = near_field
        self.backend = backend

    def __setattr__(self, name: str, value: Any) -> None:
        """A setting that the layers have too is checked, and then handed on to them."""
        is_built = "layers" in vars(self).get("_modules", ())
        if is_built and name == "hardware":
            require_type("hardware", value, Hardware)
            value = value.for_carrier(self.geometry.frequency_hz)
            Mechanics(self.geometry, self.motions, value)
            before = vars(self).get("hardware", Hardware())  # a layer keeps its own where the stack's stays the same
            for layer, loss_db in zip(self, value.losses_db(self.geometry.layers), strict=True):
                if value.insertion_loss_db != before.insertion_loss_db:
                    layer.insertion_loss_db = loss_db
                if value.cell is not before.cell:
                    layer.cell = value.cell
        elif is_built and name in ("conserve_energy", "backend"):
            if name == "backend":
                check_backend(value)
            for layer in self:
                setattr(layer, name, value)
        super().__setattr__(name, value)

    def __iter__(self) -> Iterator[Layer]:
        return iter(self.layers)  # type: ignore[arg-type]

    @property
    def physics(self) -> str:
        return self.PROPAGATION.name

    @property
    def frequency_ratio(self) -> float:
        """As in `Layer`."""
        return current_frequency_ratio()

    @property
    def motions(self) -> tuple[Motion, ...]:
        return tuple(surface.motion for surface in self.surfaces)

    @property
    def surfaces(self) -> list[Surface]:
        """The layers, or the bare array."""
        return list(self.layers) if self.array is None else [self.array]  # type: ignore[arg-type]

    @property
    def radiators(self) -> int:
        """How many points the other end sees."""
        return len(self.geometry.outer_xz)

    @property
    def field_scale(self) -> float:
        """What an entry of 1 in an explicit channel is in a `UserChannel`."""
        return 1.0

    @property
    def mechanics(self) -> Mechanics:
        """The limits on the offsets, of the layers as they are now: a user may have replaced one."""
        self.check_layers()
        settings = (self.motions, self.hardware)
        positions = [] if self.hardware.max_step is None else self.geometry.positions  # which tell the neighbours
        return self._mechanics.get(lambda: Mechanics(self.geometry, *settings), positions, settings)

    def hardware_of(self, layer: Layer) -> Hardware:
        """The limits on one layer's phases. If they are a cell's states, they are those of its own cell."""
        if not self.hardware.cell_states or layer.cell is None or layer.cell is self.hardware.cell:
            return self.hardware
        return self.hardware.with_limits(cell=layer.cell)

    def check_layers(self) -> None:
        """Refuse layers, put in by a user, that the stack's limits and variables do not describe."""
        geometry = self.geometry
        if len(self.layers) != geometry.layers:
            raise SfimError(f"the stack has {len(self.layers)} layers, but its geometry has gaps for {geometry.layers}")
        for index, (layer, xz) in enumerate(zip(self, geometry.layer_xz, strict=True)):
            if layer.size != xz.shape[0]:
                raise SfimError(f"stack.layers[{index}] has {layer.size} atoms, and the stack's geometry {len(xz)}")
            if layer.motion != "rigid" and layer.max_offset != geometry.max_offset:
                advice = "build it from the stack's geometry"
                raise SfimError(f"stack.layers[{index}] has another max_offset than the stack; {advice}")

    def forward(
        self,
        drops: Drops | PreparedDrops | UserChannel,
        excitation: Tensor | None = None,
        error: Perturbation | None = None,
    ) -> Tensor:
        """The cascaded channel G = H Φ_L Ω_L … Φ_1 Ω_1, [D, K, M] complex.

        With `excitation` [D, S, M], it is G · excitationᵀ, [D, K, S]. The energy cap depends on the
        excitation, which is one unit stream from each antenna if none is given. Drops that a model has prepared
        include its √(power/noise), so that the result is then that model's `received`.

        Args:
            drops: the users' channels.
            error: a draw of errors, which only the solvers pass.
        """
        if isinstance(drops, UserChannel):
            channel = drops
        elif isinstance(drops, PreparedDrops):
            channel = self.channel(drops.as_drops(), self.surfaces[0].like, drops.scale)
        else:
            require_type("drops", drops, Drops, PreparedDrops, UserChannel)
            channel = self.channel(drops, self.surfaces[0].like)
        self.check_rows(len(channel))
        if excitation is None:
            like = channel.paths
            excitation = torch.eye(self.geometry.antennas, dtype=like.dtype.to_complex(), device=like.device)[None]
        require_type("excitation", excitation, Tensor)
        return self.transfer(channel, excitation, error)

    def steering(self, drops: Drops, layer: int = -1) -> Tensor:
        """[D, K, N] complex: the channel between each user of `drops` and each atom of a `layer`, at its offset.

        The paths are referred to that layer's atom 0. By reciprocity, it is also the field with which the users light
        the layer. For the last layer, it is the H of `forward`.
        """
        require_type("drops", drops, Drops)
        require(self.PROPAGATION.has_hops, f"in {self.PROPAGATION.label} the users see all layers at once, not one")
        geometry = self.geometry
        count = len(self.surfaces)
        require(count_of("layer", layer, least=-count) < count, f"layer must be below {count}, not {layer}")
        surface = self.surfaces[int(layer)]
        if geometry.is_uneven:
            geometry = replace(geometry, atom_xz=geometry.layer_xz[int(layer)])
        self.check_rows(len(drops))
        channel = UserChannel.of(
            drops, geometry, surface.like, 1.0, drops.curvature(geometry) if self.near_field else None
        )
        offset = surface.heights()
        if offset is not None:
            channel.require_paths()
        return channel.matrix(offset)

    def check_rows(self, drops: int) -> None:
        held = self.surfaces[0].like.shape[0]
        if held != drops and 1 not in (held, drops):
            raise SfimError(f"the variables in use are for {held} drops, but got {drops}")

    def channel(self, drops: Drops, like: Tensor, scale: float = 1.0) -> UserChannel:
        curvature = drops.curvature(self.geometry) if self.near_field else None
        return UserChannel.of(drops, self.geometry, like, scale, curvature)

    def channel_settings(self) -> object:
        """All that `channel` depends on, beside its arguments and the atoms' positions."""
        return type(self), bool(self.near_field), self.geometry.frequency_hz

    def transfer(self, channel: UserChannel, excitation: Tensor, error: Perturbation | None = None) -> Tensor:
        """`forward`, once its arguments are checked and complete. All the physics is here, and none in `forward`."""
        if error is not None and error.channel is not None:
            channel = channel.with_error(error.channel)
        if excitation.ndim != 3:
            raise SfimError("excitation must have shape [drops, streams, antennas]")
        ratio = current_frequency_ratio()
        cascade = self.as_cascade(channel, excitation.unsqueeze(1), Tones([ratio]), error)
        if cascade is not None:  # the same as the two lines below, in one kernel
            return cascade.received().squeeze(1)
        field, offset = self.waves(excitation, error)[-1]
        return channel.receive(field, offset, self.backend, ratio)

    def waves(self, excitation: Tensor, error: Perturbation | None = None) -> list[Wave]:
        """The wave on each surface, for `excitation` [D, S, M] complex: S streams on M antennas.

        Args:
            error: a draw of errors, which only the solvers pass.
        """
        waves = [Wave(excitation)]
        for index, surface in enumerate(self.surfaces):
            errors = {} if error is None else error.of_surface(index, surface.size)
            waves.append(surface(waves[-1], **errors))
        return waves[1:]

    def radiation(self, excitation: Tensor) -> Radiation:
        """The sources whose far field is the result of `transfer`, for `excitation` [D, S, M]."""
        field, offset = self.waves(excitation)[-1]
        x, z = self.geometry.outer_from_first().to(excitation.real).T
        y = torch.zeros_like(x)[None] if offset is None else offset
        return Radiation(torch.stack([x.expand_as(y), y, z.expand_as(y)], -1), field.unsqueeze(2))

    def as_cascade(
        self, channel: UserChannel, excitation: Tensor, tones: Tones, error: Perturbation | None
    ) -> Cascade | None:
        """`transfer` on all `tones`, for an `excitation` [D, F, S, M], as one CPU kernel; None if none can do it."""
        if not can_fuse_layers(self, excitation):
            return None
        layers = list(self)
        phases = []
        offsets = []
        for index, layer in enumerate(layers):
            errors = {} if error is None else error.of_surface(index, layer.size)
            phases.append(layer.phase + errors["phase_error"] if "phase_error" in errors else layer.phase)
            offsets.append(layer.heights(errors.get("offset_error")))
        return self._cascades.build(layers, phases, offsets, channel, excitation, tones)

    def power_flow(self, excitation: Tensor, served: Tensor) -> dict[str, Tensor]:
        """The figures of `Evaluation` on where the power goes. `served` [D, S] marks the streams that are in use."""
        waves = [Wave(excitation), *self.waves(excitation)]
        ratio = energy_of(waves[-1].field) / energy_of(excitation)
        gains = []
        for layer, wave in zip(self, waves, strict=False):
            gains.append(energy_of(layer.arriving(wave, layer.phase).field) / energy_of(wave.field))
        return {
            "output_power_ratio": ratio,
            "hop_gain": torch.stack(gains, 1) if gains else ratio.new_zeros(len(ratio), 0),
            "stream_gain": largest_gain(waves[-1].field, excitation * served[..., None]),
        }

    def pass_cost(self) -> PassCost:
        drops = _DEFAULT_DROPS // 4 if self.near_field else _DEFAULT_DROPS  # focusing needs a large surface
        return PassCost(matrix_entries=sum(len(xz) ** 2 for xz in self.geometry.layer_xz), default_drops=drops)

    def check_drops(self, drops: Drops) -> None:
        """Refuse, before any work, `drops` as this end sees them."""
        if self.near_field:
            drops.curvature(self.geometry)
        if self.motions[-1] != "rigid":
            self.channel(drops[0], torch.zeros(0, dtype=torch.float64, device="cpu")).require_paths()

    def remark_on(self, drops: Drops, section: str = "stack") -> None:
        """Note what is allowed, but probably not meant. This end's settings are in `section`."""
        self.remark_on_itself(section)
        if not self.near_field:
            remark_on_near_users(self.geometry, drops)

    def remark_on_itself(self, section: str = "stack") -> None:
        """The notes that do not depend on the drops."""
        remark_on_units(self.geometry, section)
        remark_on_area(self.geometry)
        self.hardware.remark()

    def guiding_phases(self, strength: float) -> Tensor:
        """[L, N] float64 phases that carry the power through the stack, for a solver to start from.

        Each layer is a lens focused one gap away, times `strength`. Random phases would spill the power over
        the edges and leave vortices that gradients cannot undo.
        """
        geometry = self.geometry
        phases = torch.zeros(geometry.layers, geometry.atoms, dtype=torch.float64, device="cpu")
        for layer, (positions, gap) in enumerate(zip(geometry.layer_xz, geometry.gaps, strict=True)):
            xz = positions.detach().to("cpu", torch.float64)
            squared_radius = (xz - xz.mean(0)).square().sum(1)
            phases[layer, : len(xz)] = -2 * math.pi * strength * ((squared_radius + gap * gap).sqrt() - gap)
        return phases
