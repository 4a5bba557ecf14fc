"""The symmetric system of `physics/dipoles.py`: its solutions, and the response's gradients.

A drop is one item, so it stays on one thread and in that core's cache. Tensors hold the electric dipoles of all
points and then the magnetic ones. Inside the factorization, the two dipoles of a point are neighbours.
"""

from typing import Any

from .common import TAU, cis, clear, inline, load_pair, release, scratch, store_pair, times
from .simd import (
    advance,
    as_complex,
    claimed_items,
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
from .symmetric import eliminate, lower_size, substitute


@inline
def _separation(dx: Any, dy: Any, dz: Any) -> Any:
    """(d, 1/d, q, w) as in `physics.dipoles`, all 0 between a point and itself."""
    square = dx * dx + dy * dy + dz * dz
    distance = sqrt(square)
    inverse = distance / (square + 1e-30)
    q = inverse * (1 / TAU)
    cosine, sine = cis(distance)
    return distance, inverse, q, (sine * q * 1.5, cosine * q * -1.5)


@inline
def _fill(panel: Any, first: int, last: int, xz: Any, y: Any, loads: Any, spare: Any) -> None:
    """The rows from `first` to `last` of the system, up to column `last`."""
    width = lanes(y[0])
    for lane in range(width):
        point = min(first + lane, last - 1) // 2
        spare[lane] = xz[2 * point]
        spare[width + lane] = y[point]
        spare[2 * width + lane] = xz[2 * point + 1]
        spare[3 * width + lane] = lane % 2
    rx = load(spare, 0)
    ry = load(spare, width)
    rz = load(spare, 2 * width)
    magnetic = load(spare, 3 * width)
    electric = 1 - magnetic
    for point in range(last // 2):
        dx = rx - xz[2 * point]
        dy = ry - y[point]
        dz = rz - xz[2 * point + 1]
        _, inverse, q, w = _separation(dx, dy, dz)
        along = (dx * electric + dz * magnetic) * inverse
        along = along * along
        near = 1 - 3 * along
        lr, li = times(w, (1 - along - q * q * near, q * near))  # between like dipoles
        ur, ui = times(w, (dy * inverse, dy * inverse * q))  # between unlike ones
        store_pair(panel, 2 * point, (lr * electric - ur * magnetic, li * electric - ui * magnetic))
        store_pair(panel, 2 * point + 1, (ur * electric - lr * magnetic, ui * electric - li * magnetic))
    for row in range(first, last):
        at = 2 * width * row + row - first
        sign = 1 - 2 * (row % 2)
        panel[at] = sign * (1 + loads[row & -2])
        panel[at + width] = sign * loads[row | 1]


@inline
def is_zero(numbers: Any, count: int) -> bool:
    at = 0
    while at < count and numbers[at] == 0:
        at += 1
    return at == count


@inline
def largest_inverse(inverse: Any, size: int) -> Any:
    """|1/pivot|²."""
    largest = inverse[0] * 0
    for row in range(size):
        largest = max(largest, inverse[2 * row] ** 2 + inverse[2 * row + 1] ** 2)
    return largest


@inline
def solve_sides(given: Any, sides: int, size: int, order: Any, panel: Any, factors: Any) -> None:
    """Replace the `given` right-hand sides by the solutions. `order` is each row's place in a side."""
    width = lanes(panel[0])
    for first in range(0, sides, width):
        count = min(width, sides - first)
        clear(panel, 2 * size)
        for row in range(size):
            for lane in range(count):
                side = as_complex(given)[(first + lane) * size + int(order[row])]
                panel[2 * width * row + lane] = side.real
                panel[2 * width * row + lane + width] = side.imag
        substitute(panel, size, factors)
        for row in range(size):
            for lane in range(count):
                solution = complex(panel[2 * width * row + lane], panel[2 * width * row + lane + width])
                as_complex(given)[(first + lane) * size + int(order[row])] = solution


def solve(job: Any) -> None:
    """Replace each drop's right-hand sides [sides, 2, points] by the solutions, and give its largest |1/pivot|²."""
    like = job[0]
    sides, points = sizes_of(job, 2)
    xz, all_y, all_loads, all_given, worst = tensors_of(job, first=2, count=5)
    size = 2 * points
    width = lanes(like)
    owner, panel = scratch(2 * size + 4 + (lower_size(size) + 3 * size) // width + 1, like)
    spare = advance(panel, 2 * size * width)
    inverse = advance(spare, 4 * width)
    order = advance(inverse, 2 * size)
    factors = advance(order, size), inverse, spare
    for row in range(size):
        order[row] = row % 2 * points + row // 2
    for drop in claimed_items(job):
        y = advance(all_y, drop * points)
        loads = advance(all_loads, drop * size)
        given = advance(all_given, drop * sides * 2 * size)
        worst[drop] = 0
        if is_zero(given, sides * 2 * size):
            continue
        for first in range(0, size, width):
            _fill(panel, first, min(first + width, size), xz, y, loads, spare)
            eliminate(panel, first, min(first + width, size), factors)
        worst[drop] = largest_inverse(inverse, size)
        solve_sides(given, sides, size, order, panel, factors)
    release(owner)


@inline
def _slope(dx: Any, dy: Any, dz: Any, sums: Any) -> Any:
    """Re(z_ee′·ee − z_mm′·mm + z_em′·em), with derivatives by Δy and `sums` the parts of (ee, mm, em)."""
    eer, eei, mmr, mmi, emr, emi = sums
    distance, inverse, q, w = _separation(dx, dy, dz)
    nx = dx * inverse
    ny = dy * inverse
    nz = dz * inverse
    far = distance * TAU
    ar, ai = times((3 * q * q - 2, far - 3 * q), (eer - mmr, eei - mmi))
    br, bi = times((15 * q * q - 6, far - 15 * q), (nx * nx * eer - nz * nz * mmr, nx * nx * eei - nz * nz * mmi))
    cr, ci = times((1 - 3 * ny * ny, q + ny * ny * (far - 3 * q)), (emr, emi))
    return times(w, (ny * (ar - br) + cr, ny * (ai - bi) + ci))[0] * inverse


@inline
def _pair_sums(rows: Any, columns: Any, count: int) -> Any:
    """Over `count` fields, the products of those on a vector of points with their partners on one other point."""
    eer = eei = mmr = mmi = emr = emi = zeros(rows[0])
    for field in range(count):
        er, ei = load_pair(rows, 2 * field)
        mr, mi = load_pair(rows, 2 * field + 1)
        right = advance(columns, 4 * (field ^ 1))
        eer = eer + er * right[0] - ei * right[1]
        eei = eei + er * right[1] + ei * right[0]
        mmr = mmr + mr * right[2] - mi * right[3]
        mmi = mmi + mr * right[3] + mi * right[2]
        emr = emr + (er * right[2] - ei * right[3] - mr * right[0] + mi * right[1])
        emi = emi + (er * right[3] + ei * right[2] - mr * right[1] - mi * right[0])
    return eer, eei, mmr, mmi, emr, emi


@inline
def _by_height(out: Any, points: int, count: int, xz: Any, y: Any, fields: Any, rows: Any, sums: Any) -> None:
    """Each pair of points is visited once, since it pulls its two ends in opposite ways."""
    width = lanes(y[0])
    clear(sums, points)
    for first in range(0, points, width):
        held = min(width, points - first)
        clear(rows, 4 * count)
        for part in range(4 * count):
            for lane in range(held):
                rows[width * part + lane] = fields[4 * count * (first + lane) + part]
        rx, rz = load_complex(xz, 2 * first, held)
        ry = load_real(y, first, held)
        own = zeros(y[0])
        for point in range(first + held):
            products = _pair_sums(rows, advance(fields, 4 * count * point), count)
            slope = _slope(rx - xz[2 * point], ry - y[point], rz - xz[2 * point + 1], products)
            own = own - slope
            if point < first:
                store(sums, width * point, load(sums, width * point) + slope)
        store(rows, 0, own)
        for lane in range(held):
            out[first + lane] = rows[lane]
    for point in range(points):
        out[point] += total(load(sums, width * point))


@inline
def weighted_adjoints(fields: Any, drop: int, sizes: Any, signs: Any, tensors: Any) -> None:
    """Write one drop's gradients by the loads and the sources, and its `fields` [point, stream, current or adjoint, C].

    A stream's adjoint is the sum of the users', weighted by the gradient. `signs` are the element's.
    """
    streams, users, points = sizes
    grad, currents, adjoints, by_load, by_source = tensors
    kinds = len(signs)
    for point in range(points):
        by_own_load = 0j
        for stream in range(streams):
            for kind in range(kinds):
                adjoint = 0j
                for row in range(drop * users, (drop + 1) * users):
                    weight = as_complex(grad)[row * streams + stream].conjugate()
                    adjoint += weight * as_complex(adjoints)[(kinds * row + kind) * points + point]
                at = ((drop * streams + stream) * kinds + kind) * points + point
                current = as_complex(currents)[at]
                as_complex(fields)[2 * kinds * (point * streams + stream) + kind] = current
                as_complex(fields)[2 * kinds * (point * streams + stream) + kind + kinds] = adjoint
                as_complex(by_source)[at] = adjoint.conjugate()
                by_own_load -= signs[kind] * (current * adjoint).conjugate()
        as_complex(by_load)[drop * points + point] = by_own_load


def gradients(job: Any) -> None:
    """By the heights, the loads and the sources, from the currents [streams, 2, points] and the users' adjoints."""
    like = job[0]
    streams, users, points = sizes_of(job, 3)
    xz, y, grad, currents, adjoints, by_y, by_load, by_source = tensors_of(job, first=3, count=8)
    width = lanes(like)
    owner, rows = scratch(8 * streams + points + 8 * streams * points // width + 1, like)
    sums = advance(rows, 8 * streams * width)
    fields = advance(sums, points * width)  # [point, stream, current or adjoint, electric or magnetic, re or im]
    for drop in claimed_items(job):
        tensors = grad, currents, adjoints, by_load, by_source
        weighted_adjoints(fields, drop, (streams, users, points), (1.0, -1.0), tensors)
        if is_given(by_y):
            out = advance(by_y, drop * points)
            _by_height(out, points, 2 * streams, xz, advance(y, drop * points), fields, rows, sums)
    release(owner)
