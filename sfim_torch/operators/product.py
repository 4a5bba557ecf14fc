"""The sum over the paths that joins two ends."""

from torch import Tensor

from ..kernels.autograd import run
from ..kernels.backends import Backend, choose, conform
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
