"""Layers that are only a hop and a phase shift, run on the CPU as one kernel together with the users' channel."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from ..kernels.autograd import run
from ..kernels.backends import Backend, choose
from ..shortcuts import is_stock
from .channel import UserChannel
from .placed_hop import PlacedHop

if TYPE_CHECKING:
    from ..kernels.fused.cascade import CascadeInputs, FusedCascade


class Stage(NamedTuple):
    """A layer that multiplies what its `hop` brings by `gain` · exp(j·`phase`)."""

    hop: PlacedHop
    gain: float
    phase: Tensor
    offset: Tensor | None


class Cascade(NamedTuple):
    kernel: "FusedCascade"
    inputs: "CascadeInputs"

    def received(self) -> Tensor:
        """[D, K, S]: what each user receives of each stream."""
        return run(self.kernel, *self.inputs.flat())


def cascade_of(
    stages: Sequence[Stage], channel: UserChannel, excitation: Tensor, backend: Backend, frequency_ratio: float
) -> Cascade | None:
    """For `excitation` [D, S, M] on the antennas; None if one kernel cannot do it, or a tensor does not fit.

    The caller then goes layer by layer, which also names what is wrong.
    """
    phases, offsets = [stage.phase for stage in stages], [stage.offset for stage in stages]
    if not is_stock(channel) or choose(backend, excitation, *phases, *offsets, constants=channel.constants) != "fused":
        return None
    like = channel.atom_xz
    drops, atoms = max(len(channel), excitation.shape[0], phases[0].shape[0]), like.shape[0]
    if not like.is_cpu or excitation.ndim != 3 or excitation.dtype != like.dtype.to_complex():
        return None
    if excitation.shape[0] not in (1, drops):
        return None
    for values in (*phases, *offsets):
        if values is None:
            continue
        if values.shape not in ((drops, atoms), (1, atoms)) or values.dtype != like.dtype or not values.is_cpu:
            return None
    hops, sources, source_offset = [], excitation.shape[2], None
    for stage in stages:
        rigid = source_offset is None and stage.offset is None
        if (hop := stage.hop.for_cascade(sources, like, rigid, stage.gain)) is None:
            return None
        hops.append(hop)
        sources, source_offset = atoms, stage.offset

    def for_all_drops(values: Tensor) -> Tensor:
        return values if values.shape[0] == drops else values.expand(drops, *values.shape[1:])

    # A tensor, which torch would otherwise make of the number in every product and again in its gradient.
    ratio = None if frequency_ratio == 1 else like.new_full((), frequency_ratio)

    def in_own_wavelengths(offset: Tensor) -> Tensor:
        return offset if ratio is None else offset * ratio

    from ..kernels.fused.cascade import CascadeInputs, FusedCascade
    from ..kernels.fused.functions import FusedReception

    users = channel.conformed(drops, offsets[-1], excitation)
    inputs = CascadeInputs(
        atom_xz=users.atom_xz,
        paths=users.paths,
        fixed=users.fixed,
        excitation=for_all_drops(excitation),
        outer_offset=users.offset,
        phases=[for_all_drops(phase) for phase in phases],
        offsets=[None if offset is None else in_own_wavelengths(for_all_drops(offset)) for offset in offsets],
    )
    return Cascade(FusedCascade(hops, FusedReception(frequency_ratio)), inputs)
