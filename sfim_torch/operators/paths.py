"""The sum over the paths that joins two ends."""

from torch import Tensor

from ..kernels.autograd import run
from ..kernels.backends import Backend, choose, conform
from ..kernels.pieces import in_pieces
from ..physics.interpolation import on_tones
from ..physics.rates import contracted


def over_paths(left: Tensor, right: Tensor, backend: Backend) -> Tensor:
    """`contracted`, for `left` [D, F, K, I, P] and `right` [D, F, K, I, Q]. D may be 1 in either."""
    common = (max(len(left), len(right)), *right.shape[1:4])
    kind = right.dtype.to_complex()
    right = conform("the base station's response", right, (*common, right.shape[4]), kind, right)
    left = conform("the users' response", left, (*common, left.shape[4]), kind, right)
    if choose(backend, left, right) != "fused":
        return contracted(left, right)
    from ..kernels.fused.mimo import FusedProduct

    return run(FusedProduct(), left, right)


def interpolated(responses: Tensor, weights: Tensor, gains: Tensor, excitation: Tensor, backend: Backend) -> Tensor:
    """`on_tones`, for `weights` [Q, F] and an `excitation` [D, F, S, M]. D may be 1 in any of the tensors."""
    drops = max(len(responses), len(gains), len(excitation))

    def conformed(name: str, values: Tensor) -> Tensor:
        return conform(name, values, (drops, *values.shape[1:]), weights.dtype, weights)

    responses = conformed("responses", responses)
    gains = conformed("the drops' paths", gains)
    _, receivers, paths, antennas, nodes = responses.shape
    streams = excitation.shape[2]
    tones = weights.shape[1]
    excitation = conform("excitation", excitation, (drops, tones, streams, antennas), weights.dtype, weights)
    if choose(backend, responses, excitation, constants=(gains, weights)) == "fused":
        from ..kernels.fused.tones import FusedTones

        return run(FusedTones(weights), responses, gains, excitation).permute(0, 3, 1, 2)
    inputs = (gains, weights.expand(drops, -1, -1), responses, excitation)
    entries = receivers * (paths * nodes + antennas + streams)
    return in_pieces(on_tones, inputs, axes=(3, 2, None, 1), out_axis=1, entries=entries)
