"""The symmetric system of `physics/wires.py`, from the polynomials of `wire_table.py`: solutions and gradients.

There is an even number of wires. Tensors hold one current of all wires, and then the next. Inside the factorization,
a vector of wires is a *block* with a panel for each of the three currents. The first block is the short one, which
costs least there.
"""

from typing import Any

from ...physics.wires import LAGS, STEPS
from ..wire_table import OCTAVES, ROW
from .common import cis, clear, complex_zeros, inline, load_pair, plus, release, scratch, store_pair, times
from .network_kernels import is_zero, largest_inverse, solve_sides, weighted_adjoints
from .simd import (
    advance,
    claimed_items,
    gather,
    is_below,
    is_given,
    lanes,
    load,
    load_complex,
    load_real,
    sizes_of,
    sqrt,
    store,
    tensors_of,
    total,
    zeros,
)
from .symmetric import eliminate, lower_size

_SPARE = ROW + 3 + 2 * LAGS  # vectors for `_look_up`


@inline
def _spare_for_look_up(spare: Any) -> None:
    """Its first vector says where the numbers of each lane begin."""
    for lane in range(lanes(spare[0])):
        spare[lane] = ROW * lane


@inline
def _look_up(lags: Any, apart: Any, classes: Any, radius: Any, table: Any, terms: int, spare: Any) -> None:
    """Write the `lags` between a vector of wires and one other, which are `apart` and in these `classes`."""
    dx, dy, dz = apart
    width = lanes(spare[0])
    square = dy * dy + dz * dz + radius * radius
    ratio = square * (1 / (radius * radius))
    row = classes * OCTAVES
    for octaves in (32, 16, 8, 4, 2, 1):
        below = is_below(ratio, zeros(radius) + (1 << octaves))
        ratio = ratio * (below + (1 - below) * (1 / (1 << octaves)))
        row = row + (1 - below) * octaves
    store(spare, width, row)
    store(spare, 2 * width, 2 * ratio - 3)
    values = advance(spare, 3 * width)
    for lane in range(width):
        powers = advance(table, int(spare[width + lane]) * terms * ROW)
        variable = spare[2 * width + lane]
        for part in range(0, ROW, width):
            value = load(powers, part)
            for term in range(1, terms):
                value = value * variable + load(powers, term * ROW + part)
            store(values, lane * ROW + part, value)
    turned = cis(sqrt(dx * dx + square))
    starts = load(spare, 0)
    for lag in range(LAGS):
        smooth = gather(advance(values, 2 * lag), starts), gather(advance(values, 2 * lag + 1), starts)
        store_pair(lags, lag, times(smooth, turned))


@inline
def _block_of(wire: int, short: int, width: int) -> tuple[int, int]:
    """The first wire and the size of its block."""
    return (0, short) if wire < short else (wire - (wire - short) % width, width)


def solve(job: Any) -> None:
    """Replace each drop's right-hand sides [sides, 3, wires] by the solutions, and give its largest |1/pivot|².

    `classes` is [column's wire, row's wire].
    """
    radius = job[0]
    sides, wires, terms = sizes_of(job, 3)
    xz, all_y, all_loads, all_given, worst, classes, table = tensors_of(job, first=3, count=7)
    size = 3 * wires
    width = lanes(radius)
    short = wires % width
    owner, panels = scratch(6 * size + _SPARE + 2 + (lower_size(size) + 3 * size) // width + 1, radius)
    lags = advance(panels, 6 * size * width)
    spare = advance(lags, 2 * LAGS * width)
    inverse = advance(lags, (_SPARE + 2) * width)
    order = advance(inverse, 2 * size)
    factors = advance(order, size), inverse, advance(lags, _SPARE * width)
    _spare_for_look_up(spare)
    for wire in range(wires):
        first, held = _block_of(wire, short, width)
        for kind in range(3):
            order[2 * first + kind * held + wire] = kind * wires + wire
    for drop in claimed_items(job):
        y = advance(all_y, drop * wires)
        loads = advance(all_loads, drop * 2 * wires)
        given = advance(all_given, drop * sides * 2 * size)
        worst[drop] = 0
        if is_zero(given, sides * 2 * size):
            continue
        first = 0
        while first < wires:
            _, held = _block_of(first, short, width)
            rx, rz = load_complex(xz, 2 * first, held)
            ry = load_real(y, first, held)
            for wire in range(first + held):
                apart = rx - xz[2 * wire], ry - y[wire], rz - xz[2 * wire + 1]
                _look_up(lags, apart, load_real(classes, wire * wires + first, held), radius, table, terms, spare)
                start, count = _block_of(wire, short, width)
                for kind in range(3):
                    for other in range(3):
                        column = 2 * start + other * count + wire
                        store_pair(panels, kind * size + column, load_pair(lags, STEPS[kind] - STEPS[other] + 2))
            for lane in range(held):
                at = 2 * width * (2 * size + 3 * first + 2 * held + lane) + lane
                panels[at] += loads[2 * (first + lane)]
                panels[at + width] += loads[2 * (first + lane) + 1]
            for kind in range(3):
                row = 3 * first + kind * held
                eliminate(advance(panels, 2 * kind * size * width), row, row + held, factors)
            first += held
        worst[drop] = largest_inverse(inverse, size)
        solve_sides(given, sides, size, order, panels, factors)
    release(owner)


def solve_rigid(job: Any) -> None:
    """As `solve`, for one current on each wire and the `system` [wires, wires] that the others leave."""
    like = job[0]
    sides, wires = sizes_of(job, 2)
    system, all_loads, all_given, worst = tensors_of(job, first=2, count=4)
    width = lanes(like)
    owner, panel = scratch(2 * wires + 2 + (lower_size(wires) + 3 * wires) // width + 1, like)
    inverse = advance(panel, (2 * wires + 2) * width)
    order = advance(inverse, 2 * wires)
    factors = advance(order, wires), inverse, advance(panel, 2 * wires * width)
    for wire in range(wires):
        order[wire] = wire
    for drop in claimed_items(job):
        loads = advance(all_loads, drop * 2 * wires)
        for first in range(0, wires, width):
            held = min(width, wires - first)
            for column in range(first + held):
                store_pair(panel, column, load_complex(system, 2 * (column * wires + first), held))
            for lane in range(held):
                panel[2 * width * (first + lane) + lane] += loads[2 * (first + lane)]
                panel[2 * width * (first + lane) + lane + width] += loads[2 * (first + lane) + 1]
            eliminate(panel, first, first + held, factors)
        worst[drop] = largest_inverse(inverse, wires)
        solve_sides(advance(all_given, drop * sides * 2 * wires), sides, wires, order, panel, factors)
    release(owner)


@inline
def _pull(lags: Any, rows: Any, columns: Any, count: int) -> Any:
    """Re Σ row · slope · partner, over `count` fields on a vector of wires and their partners on one other wire."""
    pull = zeros(rows[0])
    for kind in range(3):
        for other in range(3):
            both = complex_zeros(rows[0])
            for field in range(count):
                at = 2 * (3 * (field ^ 1) + other)
                both = plus(both, times(load_pair(rows, 3 * field + kind), (columns[at], columns[at + 1])))
            pull = pull + times(both, load_pair(lags, STEPS[kind] - STEPS[other] + 2))[0]
    return pull


def gradients(job: Any) -> None:
    """By the heights, the loads and the sources, from the currents [streams, 3, wires] and the users' adjoints."""
    radius = job[0]
    streams, users, wires, terms = sizes_of(job, 4)
    xz, all_y, grad, currents, adjoints, by_y, by_load, by_source, classes, table = tensors_of(job, first=4, count=10)
    width = lanes(radius)
    numbers = 12 * streams  # of one wire: [stream, current or adjoint, kind, re or im]
    owner, rows = scratch(numbers + _SPARE + wires + numbers * wires // width + 1, radius)
    lags = advance(rows, numbers * width)
    spare = advance(lags, 2 * LAGS * width)
    sums = advance(lags, _SPARE * width)
    fields = advance(sums, wires * width)
    _spare_for_look_up(spare)
    for drop in claimed_items(job):
        tensors = grad, currents, adjoints, by_load, by_source
        weighted_adjoints(fields, drop, (streams, users, wires), (0.0, 0.0, 1.0), tensors)
        if not is_given(by_y):
            continue
        out = advance(by_y, drop * wires)
        y = advance(all_y, drop * wires)
        clear(sums, wires)
        for first in range(0, wires, width):  # each pair is visited once, since it pulls its two ends in opposite ways
            held = min(width, wires - first)
            clear(rows, numbers)
            for part in range(numbers):
                for lane in range(held):
                    rows[width * part + lane] = fields[numbers * (first + lane) + part]
            rx, rz = load_complex(xz, 2 * first, held)
            ry = load_real(y, first, held)
            own = zeros(radius)
            for wire in range(first + held):
                apart = rx - xz[2 * wire], ry - y[wire], rz - xz[2 * wire + 1]
                _look_up(lags, apart, load_real(classes, wire * wires + first, held), radius, table, terms, spare)
                slope = _pull(lags, rows, advance(fields, numbers * wire), 2 * streams) * apart[1]
                own = own - slope
                if wire < first:
                    store(sums, width * wire, load(sums, width * wire) + slope)
            store(rows, 0, own)
            for lane in range(held):
                out[first + lane] = rows[lane]
        for wire in range(wires):
            out[wire] += total(load(sums, width * wire))
    release(owner)
