"""A few frequencies that stand for many tones.

The stack's response to one path is a sum of rays exp(j2π·ratio·length), whose lengths the geometry bounds. With the
middle length taken out, it is band-limited in the frequency ratio. Bernstein's inequality then bounds the error of
Chebyshev interpolation on Q nodes by 2·(x/2)^Q/Q! of its peak, where x is the largest phase that is left.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..geometry import Geometry, width_of
from .diffraction import TAU


def ray_lengths(geometry: Geometry) -> tuple[float, float]:
    """The least and the most wavelengths that a ray can gain, from an antenna to a path's wavefront at element 0."""
    planes = [xz.detach().to("cpu", torch.float64) for xz in (geometry.antenna_xz, *geometry.layer_xz)]
    reach = geometry.max_offset
    longest = 0.0
    for index, gap in enumerate(geometry.gaps):
        sources, targets = planes[index : index + 2]
        across = float(torch.maximum(sources - targets.amin(0), targets.amax(0) - sources).norm(dim=1).max())
        longest += math.hypot(gap + (2 * reach if index else reach), across)
    # The steering; and each hop's amplitude follows the ratio.
    slack = math.hypot(width_of(planes[-1]), reach) + geometry.layers / TAU
    return sum(geometry.gaps) - reach - slack, longest + slack


def chebyshev_nodes(ratios: Sequence[float], lengths: tuple[float, float], tolerance: float, most: int) -> list[float]:
    """The fewest nodes that stand for `ratios` within `tolerance`; none if that takes more than `most`."""
    middle = (max(ratios) + min(ratios)) / 2
    half = (max(ratios) - min(ratios)) / 2
    phase = math.pi * (lengths[1] - lengths[0]) * half
    error = 2.0
    for count in range(1, most + 1):
        error *= phase / (2 * count)
        if error <= tolerance:
            return [middle - half * math.cos(math.pi * (index + 0.5) / count) for index in range(count)]
    return []


def node_weights(nodes: Sequence[float], ratios: Sequence[float], lengths: tuple[float, float]) -> Tensor:
    """[Q, F] complex128: the share of each node's response in each tone's."""
    at = torch.tensor(nodes, dtype=torch.float64, device="cpu")
    tones = torch.tensor(ratios, dtype=torch.float64, device="cpu")
    own = torch.eye(len(at), dtype=torch.bool, device="cpu")
    lagrange = torch.stack([((tones - at[~mine, None]) / (at[mine] - at[~mine, None])).prod(0) for mine in own])
    angle = math.pi * sum(lengths) * (tones - at[:, None])
    return torch.complex(lagrange * angle.cos(), lagrange * angle.sin())


def on_tones(gains: Tensor, weights: Tensor, responses: Tensor, excitation: Tensor) -> Tensor:
    """[D, F, K, S]: what each receiver gets of each stream.

    Args:
        gains: [D, K, I, F], of the paths on each tone.
        weights: [D, Q, F], from `node_weights`, the same in each drop.
        responses: [D, K, I, M, Q], from each antenna along each path, at each node.
        excitation: [D, F, S, M].
    """
    shares = (gains[:, :, :, None] * weights[0]).flatten(2, 3)
    channel = responses.transpose(2, 3).flatten(3) @ shares
    return channel.permute(0, 3, 1, 2) @ excitation.mT
