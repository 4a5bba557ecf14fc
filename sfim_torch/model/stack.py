"""Layers chained into the cascaded channel."""

import math
from collections.abc import Iterator, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from ..drops.drops import Drops
from ..exceptions import require, require_type, warn
from ..geometry import Geometry, width_of
from ..physics.backends import Backend, choose
from ..physics.cascade import Cascade, cascade_of
from ..physics.channel import UserChannel
from ..physics.kernels import run
from ..physics.rates import energy_of, largest_gain
from .hardware import Hardware, Motion, layer_motions
from .holding import Holding
from .hooks import is_unchanged
from .impairments import Perturbation
from .layer import Layer, Wave
from .mechanics import Mechanics

_PARALLAX_WIDTHS = 10  # from nearer, the centre and atom 0 are seen more than 3° apart


class Stack(nn.Module):
    """A stack of layers, with its own phases and offsets for each of `drops` drops. It starts flat, at phase 0.

    Args:
        architecture: `sfim`, `hsim`, `dsim`, `rsim`, or one of `rigid`, `shift`, `morph` for each layer.
        conserve_energy: scale each hop's output by min(1, ‖field in‖/‖field out‖).
        near_field: users get spherical waves, from the drops' `distance_m`.
        backend: `fused` (CPU), `triton` (CUDA), `batched` (any device), `reference` (plain autograd) or `auto`.
    """

    physics = "diffraction"  # the propagation model's name in settings and designs
    frequency_ratio = 1.0  # as in `Layer`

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
        require_type("hardware", hardware or Hardware(), Hardware)
        self.geometry, self.hardware = geometry, hardware or Hardware()
        self.conserve_energy, self.near_field, self.backend = conserve_energy, near_field, backend
        motions = layer_motions(architecture, geometry.layers)
        if geometry.max_offset == 0:
            motions = layer_motions("rsim", geometry.layers)
        self._mechanics = Mechanics(geometry, motions, self.hardware)
        losses = self.hardware.losses_db(geometry.layers)
        self.layers = nn.ModuleList(
            Layer(
                geometry,
                index,
                motion=motion,
                drops=drops,
                insertion_loss_db=losses[index],
                conserve_energy=conserve_energy,
                backend=backend,
                cell=self.hardware.cell,
            )
            for index, motion in enumerate(motions)
        )

    def __iter__(self) -> Iterator[Layer]:
        return cast(Iterator[Layer], iter(self.layers))

    @property
    def motions(self) -> tuple[Motion, ...]:
        return tuple(layer.motion for layer in self)

    @property
    def radiators(self) -> int:
        """How many points the users see."""
        return self.geometry.atoms

    @property
    def unknowns(self) -> int:
        """The size of the dense system that a pass solves; 0 if it calls one layer after another instead."""
        return 0

    @property
    def mechanics(self) -> Mechanics:
        """The limits on the offsets, of the layers as they are now: a user may have replaced one."""
        if self._mechanics.motions != self.motions:
            self._mechanics = Mechanics(self.geometry, self.motions, self.hardware)
        return self._mechanics

    def tuned(self, frequency_ratio: float) -> Holding:
        """A context in which the stack works at this multiple of the carrier."""
        return Holding([(vars(module), "frequency_ratio", frequency_ratio) for module in (self, *self)])

    def is_plain_cascade(self) -> bool:
        """Whether it is known to be linear, and to send each ray through each layer once."""
        stock = all(isinstance(layer, Layer) and layer.is_stock() and not layer.conserve_energy for layer in self)
        return stock and is_unchanged(self, Stack, "forward", "transfer", "waves")

    def channel(self, drops: Drops, like: Tensor, scale: float = 1.0) -> UserChannel:
        return UserChannel.of(drops, self.geometry, like, scale, self.near_field)

    def waves(self, excitation: Tensor, error: Perturbation | None = None) -> list[Wave]:
        """The wave behind each layer, for `excitation` [D, S, M] complex: S streams on M antennas."""
        waves = [Wave(excitation)]
        for index, layer in enumerate(self):
            waves.append(layer(waves[-1], **({} if error is None else error.of_layer(index))))
        return waves[1:]

    def forward(
        self, drops: Drops | UserChannel, excitation: Tensor | None = None, error: Perturbation | None = None
    ) -> Tensor:
        """The cascaded channel G = H Φ_L Ω_L … Φ_1 Ω_1, [D, K, M] complex.

        With `excitation` [D, S, M], it is G · excitationᵀ, [D, K, S]. The energy cap depends on the
        excitation, which is one unit stream from each antenna if none is given.
        """
        like = next(iter(self)).phase
        require_type("drops", drops, Drops, UserChannel)
        held, given = like.shape[0], len(drops)
        require(held == given or 1 in (held, given), f"the variables in use are for {held} drops, but got {given}")
        channel = self.channel(drops, like) if isinstance(drops, Drops) else drops
        if excitation is None:
            excitation = torch.eye(self.geometry.antennas, dtype=like.dtype.to_complex(), device=like.device)[None]
        return self.transfer(channel, excitation, error)

    def transfer(self, channel: UserChannel, excitation: Tensor, error: Perturbation | None = None) -> Tensor:
        """`forward`, once its arguments are checked and complete."""
        if error is not None and error.channel is not None:
            channel = channel.with_error(error.channel)
        if cascade := self.as_fused_cascade(channel, excitation, error):
            return run(cascade.kernel, *cascade.inputs)
        return channel.receive(*self.waves(excitation, error)[-1], self.backend, self.frequency_ratio)

    def as_fused_cascade(
        self, channel: UserChannel, excitation: Tensor, error: Perturbation | None = None
    ) -> Cascade | None:
        """The layers and `channel` as one CPU kernel; None unless that is sure to do what calling the layers would."""
        if getattr(self.waves, "__func__", None) is not Stack.waves or choose(self.backend, excitation) != "fused":
            return None
        stages, ratio = [], self.frequency_ratio
        for index, layer in enumerate(self):
            alike = isinstance(layer, Layer) and (layer.backend, layer.frequency_ratio) == (self.backend, ratio)
            if not (stage := alike and layer.as_cascade_stage(**({} if error is None else error.of_layer(index)))):
                return None
            stages.append(stage)
        return cascade_of(stages, channel, excitation, ratio)

    def check(self, channel: UserChannel) -> None:
        """Refuse, before any work, a channel that `forward` would refuse."""
        if self.motions[-1] != "rigid":
            channel.require_paths()

    def remark_on(self, drops: Drops) -> None:
        """Note what is allowed in `drops`, but probably not meant."""
        if self.near_field or drops.distance_m is None:
            return
        width_m = width_of(self.geometry.atom_xz) * self.geometry.wavelength_m
        if ((drops.distance_m > 0) & (drops.distance_m < _PARALLAX_WIDTHS * width_m)).any():
            warn(
                "without physics.near_field, near users get plane waves in their directions from atom 0, which differ "
                "from those from the surface's centre; drops_at(..., plane_waves=True) gives the latter"
            )

    def power_flow(self, excitation: Tensor, served: Tensor) -> dict[str, Tensor]:
        """The figures of `Evaluation` on where the power goes. `served` [D, S] marks the streams that are in use."""
        waves = [Wave(excitation), *self.waves(excitation)]
        gains = [
            energy_of(layer.arriving(wave, layer.phase).field) / energy_of(wave.field)
            for layer, wave in zip(self, waves, strict=False)
        ]
        return {
            "output_power_ratio": energy_of(waves[-1].field) / energy_of(excitation),
            "hop_gain": torch.stack(gains, 1),
            "stream_gain": largest_gain(waves[-1].field, excitation * served[..., None]),
        }

    def guiding_phases(self, strength: float) -> Tensor:
        """[L, N] float64 phases that carry the power through the stack, for a solver to start from.

        Each layer is a lens focused one gap away, times `strength`. Random phases would spill the power over
        the edges and leave vortices that gradients cannot undo.
        """
        xz = self.geometry.atom_xz
        radius2, gaps = (xz - xz.mean(0)).square().sum(1), xz.new_tensor(self.geometry.gaps)[:, None]
        return -2 * math.pi * strength * ((radius2 + gaps**2).sqrt() - gaps)

    @torch.no_grad()
    def project_(self, *, snap: bool = False) -> None:
        """Move the offsets inside the mechanical limits; call it after each optimizer step.

        With `snap`, also round phases and offsets to the hardware's discrete values.
        """
        self.mechanics.project_([layer.offset for layer in self if layer.offset is not None], snap=snap)
        for layer in self if snap else ():
            layer.phase.copy_(self.hardware.nearest_phase(layer.phase))
