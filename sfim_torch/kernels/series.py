"""The polynomials that the kernels of both devices take for a sine and a cosine."""

import math

from numpy.polynomial import Chebyshev, Polynomial


def _economized(first_power: int, terms: int) -> tuple[float, ...]:
    powers = range(first_power, 40, 2)
    taylor = Polynomial([(-1) ** (p // 2) * math.tau**p / math.factorial(p) for p in powers])
    series = taylor.convert(kind=Chebyshev, domain=[0, 0.25]).truncate(terms)
    return tuple(float(c) for c in series.convert(kind=Polynomial).coef)


# Coefficients in r², lowest first, of cos(2πr) and sin(2πr)/r: near-minimax for |r| ≤ 1/2, in float32 and in float64.
COSINE = _economized(0, 7), _economized(0, 12)
SINE = _economized(1, 6), _economized(1, 11)
