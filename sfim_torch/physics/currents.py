"""The currents of Huygens elements that all scatter off one another: (Z + diag(loads))·I = v.

With its magnetic rows negated the system is complex symmetric, which is reciprocity.
"""

import torch
from torch import Tensor

from .dipoles import mutual


def mutual_system(apart: Tensor) -> Tensor:
    """[..., 2, rows, 2, columns]: the symmetric system's mutual terms, for `apart` [..., rows, columns, 3]."""
    ee, mm, em = mutual(apart)
    return torch.stack([torch.stack([ee, em], -2), torch.stack([-em, -mm], -2)], -4)


def signed(values: Tensor) -> Tensor:
    """[..., 2, P]: `values` [..., P] on the electric rows, and minus them on the magnetic ones."""
    return torch.stack([values, -values], -2)


def solve_currents(system: Tensor, loads: Tensor, sides: Tensor) -> Tensor:
    """The solutions for `sides` [D, R, 2, P]. The scaling keeps the tiny currents of transparent atoms accurate."""
    scale = (1 + loads.detach().abs()).rsqrt().repeat(1, 2)
    matrix = system.flatten(-2).flatten(-3, -2) + torch.diag_embed(signed(1 + loads).flatten(1))
    matrix = matrix * (scale[:, :, None] * scale[:, None])
    sides = (sides.flatten(2) * scale[:, None]).mT
    step = 1 if matrix.is_cpu else len(matrix)  # after `torch.set_num_threads`, MKL hangs on a batch of large systems
    pairs = zip(matrix.split(step), sides.split(step), strict=True)
    solutions = torch.cat([torch.linalg.solve_ex(*pair)[0] for pair in pairs]).mT
    return (solutions * scale[:, None]).unflatten(2, (2, -1))
