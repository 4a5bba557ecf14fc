"""Adam's update in plain PyTorch, which the kernels of both devices follow."""

from torch import Tensor

from ..exceptions import SfimError

BETAS = (0.9, 0.95)
EPSILON = 1e-12


def adam_move(grad: Tensor, grad_squared: Tensor, means: Tensor, squares: Tensor, step: float | Tensor) -> Tensor:
    """Add the gradient and its square to the running sums `means` and `squares`, and give the move that follows.

    Every operation is exactly rounded, so all elements are treated alike.
    """
    means.mul_(BETAS[0]).add_(grad)
    squares.mul_(BETAS[1]).add_(grad_squared)
    return means / (squares.sqrt() + EPSILON) * step


def require_alike(parameter: Tensor, *others: Tensor) -> None:
    """Before a kernel writes to them: a callback may have given the parameter other memory since the backward pass."""
    expected = (parameter.nbytes, parameter.dtype, parameter.get_device())
    for other in others:
        if (other.nbytes, other.dtype, other.get_device()) != expected:
            raise SfimError("a solver's parameter changed its shape, precision or device between two steps")
