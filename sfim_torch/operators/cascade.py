"""Layers that are only a hop and their atoms' response, run on the CPU as one kernel with the users' channel."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..kernels.autograd import run
from ..kernels.backends import Backend, choose, conform
from ..physics.cell import Cell
from ..shortcuts import is_stock
from .channel import UserChannel
from .placed_hop import PlacedHop

if TYPE_CHECKING:
    from ..kernels.fused.cascade import CascadeInputs, FusedCascade, Tone


class Stage(NamedTuple):
    """A layer that multiplies what its `hop` brings by `gain`, and by its `cell`'s response or else exp(j·`phase`).

    The hop and the offsets are in the carrier's wavelengths.
    """

    hop: PlacedHop
    gain: float
    cell: Cell | None
    phase: Tensor
    offset: Tensor | None


class Tones(NamedTuple):
    """Frequencies as `ratios` to the carrier. The paths have the `gains` [D, K, I, F] there, or else their own."""

    ratios: Sequence[float]
    gains: Tensor | None = None

    def part(self, tones: slice) -> "Tones":
        return Tones(self.ratios[tones], None if self.gains is None else self.gains[..., tones])


class Cascade(NamedTuple):
    kernel: "FusedCascade"
    inputs: "CascadeInputs"

    def received(self) -> Tensor:
        """[D, F, K, S]: what each user receives of each stream."""
        return run(self.kernel, *self.inputs.flat())


def cascade_of(
    stages: Sequence[Stage], channel: UserChannel, excitation: Tensor, tones: Tones, backend: Backend
) -> Cascade | None:
    """For `excitation` [D, F, S, M] on the antennas; None if one kernel cannot do it, or a tensor does not fit.

    The caller then goes layer by layer, which also names what is wrong.
    """
    phases = [stage.phase for stage in stages]
    offsets = [stage.offset for stage in stages]
    constants = (*channel.constants, tones.gains)
    if not is_stock(channel) or choose(backend, excitation, *phases, *offsets, constants=constants) != "fused":
        return None
    like = channel.atom_xz
    drops = max(len(channel), excitation.shape[0], phases[0].shape[0])
    atoms = like.shape[0]
    if not like.is_cpu or excitation.ndim != 4 or excitation.dtype != like.dtype.to_complex():
        return None
    if excitation.shape[0] not in (1, drops) or excitation.shape[1] != len(tones.ratios):
        return None
    for values in (*phases, *offsets):
        if values is None:
            continue
        if values.shape not in ((drops, atoms), (1, atoms)) or values.dtype != like.dtype or not values.is_cpu:
            return None
    if (at_ratios := _at_ratios(stages, tones.ratios, excitation.shape[3], like)) is None:
        return None

    def for_all_drops(values: Tensor) -> Tensor:
        return values if values.shape[0] == drops else values.expand(drops, *values.shape[1:])

    from ..kernels.fused.cascade import CascadeInputs, FusedCascade

    users = channel.conformed(drops, offsets[-1], excitation)
    inputs = CascadeInputs(
        atom_xz=users.atom_xz,
        paths=_paths_on(tones, users.paths),
        fixed=users.fixed,
        excitation=for_all_drops(excitation),
        phases=[for_all_drops(phase) for phase in phases],
        offsets=[None if offset is None else for_all_drops(offset) for offset in offsets],
    )
    return Cascade(FusedCascade(at_ratios), inputs)


def _at_ratios(stages: Sequence[Stage], ratios: Sequence[float], antennas: int, atom_xz: Tensor) -> "list[Tone] | None":
    """The layers' hops and cells on each tone; None if a hop must be called alone."""
    from ..kernels.fused.cascade import Tone

    hops = []
    tables = []
    sources = antennas
    source_offset = None
    for stage in stages:
        rigid = source_offset is None and stage.offset is None
        if (own := stage.hop.for_cascade(sources, atom_xz, rigid, stage.gain, ratios)) is None:
            return None
        hops.append(own)
        tables.append([None] * len(ratios) if stage.cell is None else stage.cell.tables_at(ratios, atom_xz))
        sources = atom_xz.shape[0]
        source_offset = stage.offset
    return list(map(Tone, ratios, zip(*hops, strict=True), zip(*tables, strict=True)))


def _paths_on(tones: Tones, paths: Tensor) -> Tensor:
    """[D, F, K, I, ·], for `paths` [D, K, I, ·]."""
    repeated = paths.expand(len(tones.ratios), *paths.shape)
    if tones.gains is not None:
        shape = (*paths.shape[:3], len(tones.ratios))
        gains = conform("the drops' paths", tones.gains, shape, paths.dtype.to_complex(), paths)
        repeated = torch.cat([torch.view_as_real(gains.movedim(3, 0)), repeated[..., 2:]], -1)
    return repeated.transpose(0, 1)
