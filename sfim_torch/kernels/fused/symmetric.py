"""L·D·Lᵀ of a complex symmetric matrix of even size, one vector of rows at a time, without pivoting.

It takes half the work of an LU factorization, and the matrix is never stored. A *panel* holds the rows in hand:
for each column a vector of real parts, then one of imaginary parts. Right-hand sides are a panel of further rows.
`lower` holds L by pairs of rows, with four numbers for each column, and `inverse` holds 1/D.
"""

from typing import Any

from .common import inline, load_pair, store_pair, times
from .simd import advance, lanes, store_complex


@inline
def lower_size(size: int) -> int:
    """The real numbers that the first `size` rows of L take."""
    return size * (size + 2)


@inline
def _less(z: Any, x: Any, factor: Any, at: int) -> Any:
    """z − x · the complex number at `at`."""
    return z[0] - x[0] * factor[at] + x[1] * factor[at + 1], z[1] - x[0] * factor[at + 1] - x[1] * factor[at]


@inline
def _divided(z: Any, inverse: Any, column: int) -> Any:
    return times(z, (inverse[2 * column], inverse[2 * column + 1]))


@inline
def _settle(panel: Any, column: int, z: Any, first: int, last: int, factors: Any) -> None:
    """Keep `z`, a finished column of L·D, and write L for the rows from `first` to `last`."""
    lower, inverse, spare = factors
    width = lanes(panel[0])
    store_pair(panel, column, z)
    if column >= first:
        pivot_re = panel[2 * width * column + column - first]
        pivot_im = panel[2 * width * column + width + column - first]
        inverse[2 * column] = pivot_re / (pivot_re * pivot_re + pivot_im * pivot_im)
        inverse[2 * column + 1] = -pivot_im / (pivot_re * pivot_re + pivot_im * pivot_im)
    store_complex(spare, 0, width, _divided(z, inverse, column))
    for row in range(max(first, column & -2), last, 2):
        given = advance(spare, 2 * (row - first))
        kept = advance(lower, lower_size(row) + 4 * column)
        for i in range(4):
            kept[i] = given[i]


@inline
def eliminate(panel: Any, first: int, last: int, factors: Any) -> None:
    """Factorize the rows from `first` to `last`, given in `panel` up to column `last`; the earlier ones are done.

    `factors` is (lower, inverse, two spare vectors).
    """
    for column in range(0, last, 2):
        pair = advance(factors[0], lower_size(column))
        even = load_pair(panel, column)
        odd = load_pair(panel, column + 1)
        for k in range(column):
            earlier = load_pair(panel, k)
            even = _less(even, earlier, pair, 4 * k)
            odd = _less(odd, earlier, pair, 4 * k + 2)
        _settle(panel, column, even, first, last, factors)
        odd = _less(odd, even, pair, 4 * column + 2)
        _settle(panel, column + 1, odd, first, last, factors)


@inline
def substitute(panel: Any, size: int, factors: Any) -> None:
    """Turn a panel of right-hand sides into the solutions."""
    eliminate(panel, size, size, factors)
    for column in range(size):
        store_pair(panel, column, _divided(load_pair(panel, column), factors[1], column))
    for column in range(size - 2, -2, -2):
        pair = advance(factors[0], lower_size(column))
        odd = load_pair(panel, column + 1)
        even = _less(load_pair(panel, column), odd, pair, 4 * column + 2)
        store_pair(panel, column, even)
        for k in range(column):
            rest = _less(load_pair(panel, k), even, pair, 4 * k)
            store_pair(panel, k, _less(rest, odd, pair, 4 * k + 2))
