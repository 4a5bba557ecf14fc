"""What the base station knows before any pilot: where paths tend to come from, and how strong they are."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..drops.drops import Drops
from ..drops.sampling import Fading, Stream, generator
from ..exceptions import require
from ..geometry import Geometry, direction
from ..physics.radiation import Radiation

_LAW_DROPS = 1024  # that stand for a law
_LEAST_WIDTH = 3.0  # wavelengths
_WORKING_NUMBERS = 2**20


def grid_step(geometry: Geometry, depth: float) -> float:
    """A third of the width of a beam, in radians, for sources that lie within `depth` along y."""
    xz = torch.cat(geometry.surface_xz).detach()
    width = float((xz.amax(0) - xz.amin(0)).max()) + 0.5
    return 1 / (3 * max(width, depth, _LEAST_WIDTH))


def front_directions(step: float) -> np.ndarray:
    """[G, 3]: stored directions from in front of the surface, spread evenly about `step` radians apart."""
    count = math.ceil(2 * math.pi / step**2)
    forward = (np.arange(count) + 0.5) / count
    around = np.arange(count) * (math.pi * (3 - math.sqrt(5)))  # the golden angle
    aside = np.sqrt(1 - forward**2)
    return np.stack([aside * np.cos(around), -forward, aside * np.sin(around)], 1)


def drops_of(law: Fading, geometry: Geometry, users: int, seed: int) -> Drops:
    """Enough drops to stand for the `law`. They have a random stream of their own, and so are none of a run's."""
    return law.draw(itertools.repeat(generator(seed, Stream.PRIOR), _LAW_DROPS), users, geometry)


def path_power(drops: Drops) -> Tensor:
    """[D, K]: the power of each user's channel at one atom, in the mean over the paths' phases or over the atoms."""
    if drops.gain is not None:
        return drops.gain.abs().square().sum(2)
    assert drops.channel is not None
    return drops.channel.abs().square().flatten(2).mean(2)


@dataclass(frozen=True, eq=False)
class Prior:
    """Paths on a grid of directions, with independent gains.

    Attributes:
        directions: [G, 3], stored ones. The second half mirrors the first, and lies behind the surface.
        shares: [G], of a user's mean power; they add up to 1.
        power: [K], each user's mean `path_power`; None if it is not known.
        paths: the most that a user has; None if it is not known.
        samples: [count, N], explicit channels of mean power 1, where the prior was learnt from such.
    """

    directions: np.ndarray
    shares: np.ndarray
    power: np.ndarray | None = None
    paths: int | None = None
    samples: Tensor | None = None

    @classmethod
    def isotropic(cls, step: float) -> "Prior":
        """In front of the surface. Each direction counts with the area that the surface shows to it.

        Without that weight, a codebook would spend its few slots on the directions along the surface.
        """
        front = front_directions(step)
        shares = np.concatenate([front[:, 1] / front[:, 1].sum(), np.zeros(len(front))])
        return cls(np.concatenate([front, front * [1, -1, 1]]), shares)

    @classmethod
    def learnt(cls, drops: Drops, step: float, atoms: int) -> "Prior":
        """From example `drops`, and as much of the isotropic prior as `atoms` more users would make up."""
        from scipy.spatial import KDTree

        even = cls.isotropic(step)
        power = path_power(drops).mean(0)
        require(power.isfinite().all() and power.all(), "the prior's drops must be finite, and reach every user")
        if drops.gain is None or drops.azimuth is None or drops.zenith is None:
            samples = drops.explicit(atoms).flatten(2) / power.sqrt()[:, None]
            return cls(even.directions, even.shares, power.numpy(), samples=samples.flatten(0, 1))
        _, nearest = KDTree(even.directions).query(direction(drops.azimuth, drops.zenith).flatten(0, 2).numpy())
        weights = (drops.gain.abs().square() / power[:, None]).flatten().numpy()
        counts = np.bincount(nearest, weights, len(even.shares)) + atoms * even.shares
        return cls(even.directions, counts / counts.sum(), power.numpy(), int((drops.gain != 0).sum(2).max()))

    def two_sided_share(self, step: float) -> float:
        """The power that comes from the less likely side of the surface, judged in cells that are `step` wide."""
        front, behind = np.split(self.shares, 2)
        _, cell = np.unique(np.round(self.directions[: len(front), ::2] / step), axis=0, return_inverse=True)
        return float(np.minimum(np.bincount(cell.ravel(), front), np.bincount(cell.ravel(), behind)).sum())

    def drawn(self, count: int, random: np.random.Generator) -> Tensor:
        """[count, 3]: directions that each stand for an equal share of the power."""
        marks = (np.arange(count) + random.random(count)) / count
        return torch.from_numpy(self.directions[np.searchsorted(self.shares.cumsum(), marks * self.shares.sum())])

    def covariance(self, sources: Radiation) -> Tensor:
        """E[h·hᴴ] of the channel h from the `sources`, which stand in one place, for a user of mean power 1."""
        sources = sources._replace(points=sources.points[:1].double())
        if self.samples is not None:
            return self.at_atoms(sources)
        size = math.prod(sources.amplitudes.shape[2:])
        used = self.shares > 0
        directions = torch.from_numpy(self.directions[used]).split(max(1, _WORKING_NUMBERS // size))
        roots = torch.from_numpy(self.shares[used]).sqrt().split(len(directions[0]))
        covariance = torch.zeros(size, size, dtype=torch.complex128, device="cpu")
        for own, root in zip(directions, roots, strict=True):
            steering = sources.steering(own)[0] * root
            covariance += steering @ steering.mH
        return covariance

    def at_atoms(self, atoms: Radiation) -> Tensor:
        """`covariance` for the isotropic atoms of a flat layer. Under isotropic scattering it is sinc(2·distance)."""
        if self.power is not None and self.samples is None:
            return self.covariance(atoms)
        points = atoms.points[0].double()
        even = torch.sinc(2 * (points[:, None] - points).norm(dim=2)).to(torch.complex128)
        if self.samples is None:
            return even
        return (self.samples.T @ self.samples.conj() + len(even) * even) / (len(self.samples) + len(even))
