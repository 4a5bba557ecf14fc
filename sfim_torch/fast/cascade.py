"""Layers that are only a hop and their atoms' response, run on the CPU as one kernel with the users' channel."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..kernels.autograd import run
from ..kernels.backends import choose, conform
from ..operators.channel import UserChannel
from ..shortcuts import Derived, is_stock

if TYPE_CHECKING:
    from ..kernels.fused.cascade import FusedCascade
    from ..kernels.fused.functions import FusedHop
    from ..stack.layer import Layer


class Tones(NamedTuple):
    """Frequencies as `ratios` to the carrier. The paths have the `gains` [D, K, I, F] there, or else their own."""

    ratios: Sequence[float]
    gains: Tensor | None = None

    def part(self, tones: slice) -> "Tones":
        return Tones(self.ratios[tones], None if self.gains is None else self.gains[..., tones])


class Cascade(NamedTuple):
    """The `kernel`, and its `tensors` in the order of `CascadeInputs.flat`."""

    kernel: "FusedCascade"
    tensors: Sequence[Tensor | None]

    def received(self) -> Tensor:
        """[D, F, K, S]: what each user receives of each stream."""
        return run(self.kernel, *self.tensors)


class CascadeBuilder:
    """Builds the `Cascade` of one stack, and keeps its hops for as long as they stay the same."""

    def __init__(self) -> None:
        self._hops: Derived[list[tuple[FusedHop, ...]] | None] = Derived()

    def build(
        self,
        layers: "Sequence[Layer]",
        phases: Sequence[Tensor],
        offsets: Sequence[Tensor | None],
        channel: UserChannel,
        excitation: Tensor,
        tones: Tones,
    ) -> Cascade | None:
        """For `layers` that `can_fuse_layers` allows, and an `excitation` [D, F, S, M] on the antennas.

        None if one kernel cannot do it, or a tensor does not fit. The caller then goes layer by layer, which also
        names what is wrong.
        """
        constants = (*channel.constants, tones.gains)
        backend = choose(layers[0].backend, excitation, *phases, *offsets, constants=constants)
        atom_xz = channel.atom_xz
        drops = max(len(channel.paths), len(excitation), len(phases[0]))
        if backend != "fused" or not is_stock(channel) or not _all_fit(atom_xz, drops, excitation, *phases, *offsets):
            return None
        if excitation.shape[1] != len(tones.ratios):
            return None
        if (hops := self._hops_on(tones, layers, excitation.shape[3], atom_xz)) is None:
            return None

        from ..kernels.fused.cascade import FusedCascade, Tone

        no_tables = [None] * len(tones.ratios)
        tables = [layer.cell.tables_at(tones.ratios, atom_xz) if layer.cell else no_tables for layer in layers]
        kernel = FusedCascade(list(map(Tone, tones.ratios, hops, zip(*tables, strict=True))))
        users = channel.conformed(drops, offsets[-1], excitation)
        tensors = [users.atom_xz, _paths_on(tones, users.paths), users.fixed]
        for values in (excitation, *phases, *offsets):
            if values is not None and len(values) != drops:
                values = values.expand(drops, *values.shape[1:])
            tensors.append(values)
        return Cascade(kernel, tensors)

    def _hops_on(
        self, tones: Tones, layers: "Sequence[Layer]", antennas: int, atom_xz: Tensor
    ) -> "list[tuple[FusedHop, ...]] | None":
        """For each tone, the hop of each layer with its loss; None if a hop must be called alone."""
        stages = []
        positions: dict[int, Tensor] = {}
        for layer in layers:
            stages.append((layer.layer_hop, layer.insertion_loss_db, layer.offset is None))
            positions.update(zip(map(id, layer.layer_hop.followed), layer.layer_hop.followed, strict=True))

        def build() -> "list[tuple[FusedHop, ...]] | None":
            hops = []
            sources = antennas
            source_is_rigid = True
            for hop, loss_db, is_rigid in stages:
                gain = 10 ** (-loss_db / 20)
                stays_flat = source_is_rigid and is_rigid
                hops.append(hop.placed().for_cascade(sources, atom_xz, stays_flat, gain, tones.ratios))
                sources = len(atom_xz)
                source_is_rigid = is_rigid
            return None if None in hops else list(zip(*hops, strict=True))

        settings = (stages, tuple(tones.ratios), antennas, len(atom_xz), atom_xz.dtype)
        return self._hops.get(build, list(positions.values()), settings)


def _all_fit(atom_xz: Tensor, drops: int, excitation: Tensor, *of_layers: Tensor | None) -> bool:
    """Whether they have the device, the precision and the shapes that the kernel reads."""
    if not atom_xz.is_cpu or excitation.dtype != atom_xz.dtype.to_complex():
        return False
    shapes = ((drops, len(atom_xz)), (1, len(atom_xz)))
    for values in of_layers:
        if values is not None and (values.shape not in shapes or values.dtype != atom_xz.dtype or not values.is_cpu):
            return False
    return excitation.ndim == 4 and len(excitation) in (1, drops)


def _paths_on(tones: Tones, paths: Tensor) -> Tensor:
    """[D, F, K, I, ·], for `paths` [D, K, I, ·]."""
    repeated = paths.expand(len(tones.ratios), *paths.shape)
    if tones.gains is not None:
        shape = (*paths.shape[:3], len(tones.ratios))
        gains = conform("the drops' paths", tones.gains, shape, paths.dtype.to_complex(), paths)
        repeated = torch.cat([torch.view_as_real(gains.movedim(3, 0)), repeated[..., 2:]], -1)
    return repeated.transpose(0, 1)
