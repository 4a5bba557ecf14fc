"""Layers that are only a hop and a phase shift, run on the CPU as one kernel together with the users' channel."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from .channel import UserChannel
from .hop import Hop

if TYPE_CHECKING:
    from .fused.cascade import FusedCascade


class Stage(NamedTuple):
    """A layer that multiplies what its `hop` brings by `gain` · exp(j·`phase`)."""

    hop: Hop
    gain: float
    phase: Tensor
    offset: Tensor | None


class Cascade(NamedTuple):
    """`run(kernel, *inputs)` gives what each user receives of each stream, [D, K, S]."""

    kernel: "FusedCascade"
    inputs: tuple[Any, ...]


def cascade_of(stages: Sequence[Stage], channel: UserChannel, field: Tensor, frequency_ratio: float) -> Cascade | None:
    """For `field` [D, S, M] on the antennas; None if one kernel cannot do it, or a tensor does not fit.

    The caller then goes layer by layer, which also names what is wrong.
    """
    like, drops = channel.atom_xz, max(len(channel), field.shape[0], stages[0].phase.shape[0])
    real, atoms = like.dtype, like.shape[0]
    usable = type(channel) is UserChannel and not channel.learnable and like.is_cpu and field.ndim == 3
    if not (usable and field.dtype == real.to_complex() and field.shape[0] in (1, drops) and field.numel()):
        return None
    hops, sources, flat = [], field.shape[2], True
    for hop, gain, _, offset in stages:
        if (kernel := hop.link(sources, like, flat and offset is None, gain, frequency_ratio)) is None:
            return None
        hops.append(kernel)
        sources, flat = atoms, offset is None
    given = [stage.phase for stage in stages] + [stage.offset for stage in stages]
    for index, x in enumerate(given):
        if x is None:
            continue
        if x.shape not in ((drops, atoms), (1, atoms)) or x.dtype != real or not x.is_cpu:
            return None
        if x.shape[0] != drops:
            given[index] = x.expand(drops, -1)
    if frequency_ratio != 1:
        given[len(stages) :] = [None if y is None else y * frequency_ratio for y in given[len(stages) :]]
    from .fused.cascade import FusedCascade
    from .fused.functions import FusedReception

    atom_xz, paths, fixed, offset = channel.conformed(drops, stages[-1].offset, field)
    field = field if field.shape[0] == drops else field.expand(drops, -1, -1)
    return Cascade(FusedCascade(hops, FusedReception(frequency_ratio)), (atom_xz, paths, fixed, field, offset, *given))
