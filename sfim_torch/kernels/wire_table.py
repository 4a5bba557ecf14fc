"""The impedances between wires as polynomials, which are far quicker than their closed form.

Morphing changes only the distance across two wires, and that along them takes few values, its *classes*. With
b² = ρ² + a², each class has a polynomial for each octave of b²/a². The factor exp(jkr), with r² = Δx² + b², is left out
of them, so that they are smooth at any distance.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..physics.diffraction import TAU
from ..physics.wires import LAGS, Wire, as_system, impedance_slopes, impedances

OCTAVES = 64
ROW = 16  # real numbers for each power of a polynomial: the LAGS complex ones, and zeros up to a whole vector
_TERMS = {torch.float32: 10, torch.float64: 19}  # each gains a factor of 3 + √8
_MOST_CLASSES = 512
_SAME_PLACE = 1e-12


class Classes(NamedTuple):
    """The values `along` that Δx takes, and for each pair of wires the index [P, P] `of_pair` among them."""

    along: tuple[float, ...]
    of_pair: Tensor


def classes_of(x: Tensor) -> Classes | None:
    """For wires whose centres are at `x` [P]; None if Δx takes too many values."""
    columns, column_of = np.unique(x.numpy(), return_inverse=True)
    if len(columns) > _MOST_CLASSES:
        return None
    apart = (columns[:, None] - columns).ravel()
    _, first, of_columns = np.unique(np.round(apart / _SAME_PLACE), return_index=True, return_inverse=True)
    if len(first) > _MOST_CLASSES:
        return None
    of_pair = of_columns.reshape(len(columns), -1)[column_of[:, None], column_of]
    return Classes(tuple(apart[first].tolist()), torch.from_numpy(of_pair))


@functools.lru_cache(16)
def polynomials(wire: Wire, along: tuple[float, ...], dtype: torch.dtype, *, of_slopes: bool) -> Tensor:
    """[(classes + 1)·OCTAVES, terms, ROW], the highest power first, in a variable that runs from −1 to 1 in an octave.

    They give `impedances` or `impedance_slopes`, in the wire's unit. The further class is 0 throughout.
    """
    from numpy.polynomial import chebyshev

    terms = _TERMS[dtype]
    nodes = chebyshev.chebpts1(terms)
    square = wire.radius**2 * 2.0 ** np.arange(OCTAVES)[:, None] * (nodes + 3) / 2
    x = np.array(along)[:, None, None]
    formula = impedance_slopes if of_slopes else impedances
    values = formula(torch.from_numpy(x), torch.from_numpy(square), wire.h).numpy() / wire.ohms
    values = values * np.exp(-1j * TAU * np.sqrt(x * x + square))[..., None]
    series = np.linalg.inv(chebyshev.chebvander(nodes, terms - 1)) @ values
    to_powers = np.stack([np.pad(chebyshev.cheb2poly(row), (0, terms))[:terms] for row in np.eye(terms)], 1)
    table = np.zeros((len(along) + 1, OCTAVES, terms, ROW // 2), complex)
    table[:-1, ..., :LAGS] = to_powers[::-1] @ series
    return torch.from_numpy(table.view(float)).flatten(0, 1).to(dtype)


def looked_up(table: Tensor, of_pair: Tensor, apart: Tensor, radius: float) -> Tensor:
    """The `polynomials` as a system [..., 3, rows, 3, columns], for `apart` [..., rows, columns, 3], on any device."""
    x, y, z = apart.unbind(-1)
    square = y * y + z * z + radius**2
    ratio = square / radius**2
    octave = ratio.log2().floor().nan_to_num(0).clamp(0, OCTAVES - 1)
    variable = (2 * ratio / octave.exp2() - 3)[..., None]
    rows = of_pair * OCTAVES + octave.long()
    value = table[:, 0, : 2 * LAGS][rows]
    for term in range(1, table.shape[1]):
        value = torch.addcmul(table[:, term, : 2 * LAGS][rows], value, variable)
    angle = TAU * (x * x + square).sqrt()[..., None]
    return as_system(torch.view_as_complex(value.unflatten(-1, (LAGS, 2))) * torch.complex(angle.cos(), angle.sin()))
