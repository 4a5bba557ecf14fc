"""Thin straight wires along x, each with a load at its centre. See docs/coupling.md. Lengths are in wavelengths.

A wire carries three overlapping currents of the shape sin k(h − |x|)/sin kh, where h is a quarter of its length. They
are centred at −h, at +h and at 0, in this order.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .diffraction import TAU
from .radiation import Radiation

FREE_SPACE_OHMS = 376.730313
STEPS = (-1, 1, 0)  # the currents' places, in units of h
LAGS = 5  # two wires' currents are from −2h to 2h further apart than their centres


class _ExponentialIntegral(torch.autograd.Function):
    """Ci(x) + j·Si(x), which torch lacks, from SciPy. Its derivative is exp(jx)/x."""

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        from scipy.special import sici

        sine, cosine = sici(x.numpy(force=True))
        return torch.from_numpy(cosine + 1j * sine).to(x.device)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        (x,) = ctx.saved_tensors
        return (grad.real * x.cos() + grad.imag * x.sin()) / x

    @staticmethod
    def jvp(ctx: Any, change: Tensor) -> Tensor:
        (x,) = ctx.saved_tensors
        return _cis(x) * (change / x)

    @staticmethod
    def vmap(info: Any, dims: Any, x: Tensor) -> tuple[Tensor, int]:
        return _ExponentialIntegral.apply(x), dims[0]


def _cis(angle: Tensor) -> Tensor:
    return torch.complex(angle.cos(), angle.sin())


def _between_currents(primitive: Tensor, h: float) -> Tensor:
    """[..., n − 4] in ohms, from a `primitive` [..., n] at n points that are h apart along the wire."""
    for _ in range(2):  # once for the current that radiates, and once for the one that receives
        primitive = primitive[..., :-2] + primitive[..., 2:] - 2 * math.cos(TAU * h) * primitive[..., 1:-1]
    return primitive * (FREE_SPACE_OHMS / (8 * math.pi * math.sin(TAU * h) ** 2))


def _nodes(along: Tensor, h: float, lags: int) -> Tensor:
    return along[..., None] + h * (torch.arange(lags + 4, dtype=along.dtype, device=along.device) - (lags + 3) / 2)


def impedances(along: Tensor, square: Tensor, h: float, lags: int = LAGS) -> Tensor:
    """[..., lags] in ohms: between currents that are `along` + m·h apart along x, for `lags` whole m around 0.

    `square` is ρ² + a², of their distance across and the wires' radius. The closed form needs double precision.
    """
    u = _nodes(along, h, lags)
    square = square[..., None]
    u = torch.where(u < 0, -u, u)  # the primitive is even; `abs` would give no gradient at 0
    far = (u * u + square).sqrt() + u
    turned = _cis(TAU * u)
    integral = _ExponentialIntegral.apply
    return _between_currents(turned.conj() * integral(TAU * far) + turned * integral(TAU * square / far), h)


def impedance_slopes(along: Tensor, square: Tensor, h: float) -> Tensor:
    """The derivative of `impedances` by Δy, over Δy."""
    distance = (_nodes(along, h, LAGS) ** 2 + square[..., None]).sqrt()
    return _between_currents(_cis(TAU * distance), h) * (2 / square[..., None])


@functools.lru_cache(256)
def input_impedance(length: float, radius: float, currents: int = 3) -> complex:
    """R + jX in ohms, of a lone wire with an odd number of `currents` that is fed at its centre."""
    import scipy.linalg

    along, square = torch.tensor([0.0, radius**2], dtype=torch.float64, device="cpu")
    lags = impedances(along, square, length / (currents + 1), 2 * currents - 1).numpy()
    row = lags[currents - 1 :]
    return complex(1 / scipy.linalg.inv(scipy.linalg.toeplitz(row, row))[currents // 2, currents // 2])


def as_system(by_lag: Tensor) -> Tensor:
    """[..., 3, rows, 3, columns], from [..., rows, columns, LAGS]."""
    lags = by_lag.unbind(-1)
    return torch.stack([torch.stack([lags[row - column + 2] for column in STEPS], -2) for row in STEPS], -4)


@dataclass(frozen=True)
class Wire:
    """The `Element` of the wire model. Its unit, `ohms`, is a lone wire's resistance at the carrier."""

    length: float
    radius: float
    ohms: float

    SIGNS: ClassVar[tuple[float, ...]] = (0.0, 0.0, 1.0)
    OWN: ClassVar[float] = 0.0
    DRIVE: ClassVar[float] = 2.0

    @classmethod
    def of(cls, length: float, radius: float) -> Self:
        return cls(length, radius, input_impedance(length, radius).real)

    def at(self, frequency_ratio: float) -> Self:
        return replace(self, length=self.length * frequency_ratio, radius=self.radius * frequency_ratio)

    @property
    def h(self) -> float:
        return self.length / 4

    @property
    def places(self) -> tuple[float, ...]:
        return tuple(step * self.h for step in STEPS)

    @property
    def broadside_field(self) -> float:
        """Of one current."""
        return math.sqrt(FREE_SPACE_OHMS / (math.pi * self.ohms)) * math.tan(math.pi * self.h)

    def _separation(self, apart: Tensor) -> tuple[Tensor, Tensor]:
        x, y, z = apart.double().unbind(-1)
        return x, y * y + z * z + self.radius**2

    def system(self, apart: Tensor) -> Tensor:
        by_lag = impedances(*self._separation(apart), self.h) / self.ohms
        return as_system(by_lag.to(apart.dtype.to_complex()))

    def slopes(self, apart: Tensor) -> Tensor:
        by_lag = impedance_slopes(*self._separation(apart), self.h) * (apart[..., 1:2] / self.ohms)
        return as_system(by_lag.to(apart.dtype.to_complex()))

    def pattern(self, directions: Tensor) -> Tensor:
        """[..., 1]: (cos(kh·s_x) − cos kh)/(sin kh·√(1 − s_x²)) and its factor, in a form that holds along the wire."""
        sx, sy, sz = directions[..., None].unbind(-2)
        across = (sy * sy + sz * sz + torch.finfo(directions.dtype).eps ** 2).sqrt()
        shape = torch.sinc(self.h * (1 + sx)) * torch.sinc(self.h * (1 - sx)) * across
        return shape * (self.broadside_field * (math.pi * self.h / math.sin(math.pi * self.h)) ** 2)

    def patterns(self, directions: Tensor) -> Tensor:
        return self.pattern(directions).expand(*directions.shape[:-1], len(STEPS))

    def radiation(self, points: Tensor, currents: Tensor) -> Radiation:
        x, y, z = points.unbind(-1)
        each = torch.cat([torch.stack([x + place, y, z], -1) for place in self.places], 1)
        return Radiation(each, currents.flatten(2).unsqueeze(2), self.pattern)

    def field(self, directions: Tensor, points: Tensor, currents: Tensor) -> Tensor:
        by_current = (currents @ _cis(TAU * points @ directions.T)).unbind(1)
        shifts = (_cis(TAU * place * directions[:, 0]) for place in self.places)
        return sum(map(torch.mul, by_current, shifts))[..., None] * self.pattern(directions)  # type: ignore[index]
