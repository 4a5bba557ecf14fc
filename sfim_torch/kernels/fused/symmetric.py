"""L·D·Lᵀ of a complex symmetric matrix of even size, one vector of rows at a time, without pivoting.

It takes half the work of an LU factorization, and the matrix is never stored. A *panel* holds the rows in hand:
for each column a vector of real parts, then one of imaginary parts. Right-hand sides are a panel of further rows.
`lower` holds L by pairs of rows, with four numbers for each column, and `inverse` holds 1/D.
"""

from typing import Any

from .common import inline
from .simd import advance, lanes, load, store, store_complex


@inline
def lower_size(size: int) -> int:
    """The real numbers that the first `size` rows of L take."""
    return size * (size + 2)


@inline
def _column(panel: Any, column: int) -> Any:
    width = lanes(panel[0])
    return load(panel, 2 * width * column), load(panel, 2 * width * column + width)


@inline
def set_column(panel: Any, column: int, re: Any, im: Any) -> None:
    width = lanes(panel[0])
    store(panel, 2 * width * column, re)
    store(panel, 2 * width * column + width, im)


@inline
def _less(re: Any, im: Any, xr: Any, xi: Any, factor: Any, at: int) -> Any:
    """(re, im) − x · the complex number at `at`."""
    return re - xr * factor[at] + xi * factor[at + 1], im - xr * factor[at + 1] - xi * factor[at]


@inline
def _divided(re: Any, im: Any, inverse: Any, column: int) -> Any:
    pr = inverse[2 * column]
    pi = inverse[2 * column + 1]
    return re * pr - im * pi, re * pi + im * pr


@inline
def _settle(panel: Any, column: int, re: Any, im: Any, first: int, last: int, factors: Any) -> None:
    """Keep a finished column of L·D, and write L for the rows from `first` to `last`."""
    lower, inverse, spare = factors
    width = lanes(panel[0])
    set_column(panel, column, re, im)
    if column >= first:
        pr = panel[2 * width * column + column - first]
        pi = panel[2 * width * column + width + column - first]
        inverse[2 * column] = pr / (pr * pr + pi * pi)
        inverse[2 * column + 1] = -pi / (pr * pr + pi * pi)
    re, im = _divided(re, im, inverse, column)
    store_complex(spare, 0, width, re, im)
    for row in range(max(first, column & -2), last, 2):
        given = advance(spare, 2 * (row - first))
        kept = advance(lower, lower_size(row) + 4 * column)
        kept[0] = given[0]
        kept[1] = given[1]
        kept[2] = given[2]
        kept[3] = given[3]


@inline
def eliminate(panel: Any, first: int, last: int, factors: Any) -> None:
    """Factorize the rows from `first` to `last`, given in `panel` up to column `last`; the earlier ones are done.

    `factors` is (lower, inverse, two spare vectors).
    """
    for column in range(0, last, 2):
        pair = advance(factors[0], lower_size(column))
        ar, ai = _column(panel, column)
        br, bi = _column(panel, column + 1)
        for k in range(column):
            ur, ui = _column(panel, k)
            ar, ai = _less(ar, ai, ur, ui, pair, 4 * k)
            br, bi = _less(br, bi, ur, ui, pair, 4 * k + 2)
        _settle(panel, column, ar, ai, first, last, factors)
        br, bi = _less(br, bi, ar, ai, pair, 4 * column + 2)
        _settle(panel, column + 1, br, bi, first, last, factors)


@inline
def substitute(panel: Any, size: int, factors: Any) -> None:
    """Turn a panel of right-hand sides into the solutions."""
    eliminate(panel, size, size, factors)
    for column in range(size):
        re, im = _column(panel, column)
        re, im = _divided(re, im, factors[1], column)
        set_column(panel, column, re, im)
    for column in range(size - 2, -2, -2):
        pair = advance(factors[0], lower_size(column))
        ar, ai = _column(panel, column)
        br, bi = _column(panel, column + 1)
        ar, ai = _less(ar, ai, br, bi, pair, 4 * column + 2)
        set_column(panel, column, ar, ai)
        for k in range(column):
            re, im = _column(panel, k)
            re, im = _less(re, im, ar, ai, pair, 4 * k)
            re, im = _less(re, im, br, bi, pair, 4 * k + 2)
            set_column(panel, k, re, im)
