"""The symmetric system of `physics/currents.py`: its solutions, and the response's gradients.

A drop is one item, so it stays on one thread and in that core's cache. Tensors hold the electric dipoles of all
points and then the magnetic ones. Inside the factorization, the two dipoles of a point are neighbours.
"""

from typing import Any

from .common import TAU, cis, inline, release, scratch
from .simd import advance, claim, integers, lanes, load, load_complex, load_real, pointer, sqrt, store, total, zeros
from .symmetric import eliminate, lower_size, set_column, substitute


@inline
def _times(ar: Any, ai: Any, br: Any, bi: Any) -> Any:
    return ar * br - ai * bi, ar * bi + ai * br


@inline
def _separation(dx: Any, dy: Any, dz: Any) -> Any:
    """(d, 1/d, q, Re w, Im w), all 0 between a point and itself."""
    square = dx * dx + dy * dy + dz * dz
    distance = sqrt(square)
    inverse = distance / (square + 1e-30)
    q = inverse * (1 / TAU)
    cosine, sine = cis(distance)
    return distance, inverse, q, sine * q * 1.5, cosine * q * -1.5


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
        _, inverse, q, wr, wi = _separation(dx, dy, dz)
        along = (dx * electric + dz * magnetic) * inverse
        along = along * along
        near = 1 - 3 * along
        lr, li = _times(wr, wi, 1 - along - q * q * near, q * near)  # between like dipoles
        ur, ui = _times(wr, wi, dy * inverse, dy * inverse * q)  # between unlike ones
        set_column(panel, 2 * point, lr * electric - ur * magnetic, li * electric - ui * magnetic)
        set_column(panel, 2 * point + 1, ur * electric - lr * magnetic, ui * electric - li * magnetic)
    for row in range(first, last):
        at = 2 * width * row + row - first
        sign = 1 - 2 * (row % 2)
        panel[at] = sign * (1 + loads[row & -2])
        panel[at + width] = sign * loads[row | 1]


@inline
def _is_zero(numbers: Any, count: int) -> bool:
    at = 0
    while at < count and numbers[at] == 0:
        at += 1
    return at == count


def solve(job: Any) -> None:
    """Replace each drop's right-hand sides [sides, 2, points] by the solutions, and give its largest |1/pivot|²."""
    like = job[0]
    a = integers(job)
    sides = a[0]
    points = a[1]
    size = 2 * points
    width = lanes(like)
    worst = pointer(a[6], like)
    owner, panel = scratch(2 * size + 4 + (lower_size(size) + 2 * size) // width + 1, like)
    spare = advance(panel, 2 * size * width)
    inverse = advance(spare, 4 * width)
    factors = advance(inverse, 2 * size), inverse, spare
    while True:
        drop = claim(a)
        if drop < 0:
            break
        xz = pointer(a[2], like)
        y = advance(pointer(a[3], like), drop * points)
        loads = advance(pointer(a[4], like), drop * size)
        given = advance(pointer(a[5], like), drop * sides * 2 * size)
        worst[drop] = 0
        if _is_zero(given, sides * 2 * size):
            continue
        for first in range(0, size, width):
            _fill(panel, first, min(first + width, size), xz, y, loads, spare)
            eliminate(panel, first, min(first + width, size), factors)
        for row in range(size):
            worst[drop] = max(worst[drop], inverse[2 * row] ** 2 + inverse[2 * row + 1] ** 2)
        for first in range(0, sides, width):
            count = min(width, sides - first)
            for row in range(size):
                set_column(panel, row, zeros(like), zeros(like))
                for lane in range(count):
                    at = 2 * ((first + lane) * size + row % 2 * points + row // 2)
                    slot = 2 * width * row + lane
                    panel[slot] = given[at]
                    panel[slot + width] = given[at + 1]
            substitute(panel, size, factors)
            for row in range(size):
                for lane in range(count):
                    at = 2 * ((first + lane) * size + row % 2 * points + row // 2)
                    slot = 2 * width * row + lane
                    given[at] = panel[slot]
                    given[at + 1] = panel[slot + width]
    release(owner)


@inline
def _slope(dx: Any, dy: Any, dz: Any, sums: Any) -> Any:
    """Re(z_ee′·ee − z_mm′·mm + z_em′·em), with derivatives by Δy and `sums` the parts of (ee, mm, em)."""
    eer, eei, mmr, mmi, emr, emi = sums
    distance, inverse, q, wr, wi = _separation(dx, dy, dz)
    nx = dx * inverse
    ny = dy * inverse
    nz = dz * inverse
    far = distance * TAU
    ar, ai = _times(3 * q * q - 2, far - 3 * q, eer - mmr, eei - mmi)
    br, bi = _times(15 * q * q - 6, far - 15 * q, nx * nx * eer - nz * nz * mmr, nx * nx * eei - nz * nz * mmi)
    cr, ci = _times(1 - 3 * ny * ny, q + ny * ny * (far - 3 * q), emr, emi)
    return (wr * (ny * (ar - br) + cr) - wi * (ny * (ai - bi) + ci)) * inverse


@inline
def _pair_sums(rows: Any, columns: Any, count: int) -> Any:
    """Over `count` fields, the products of those on a vector of points with their partners on one other point."""
    width = lanes(rows[0])
    eer = eei = mmr = mmi = emr = emi = zeros(rows[0])
    for field in range(count):
        left = advance(rows, 4 * width * field)
        right = advance(columns, 4 * (field ^ 1))
        er = load(left, 0)
        ei = load(left, width)
        mr = load(left, 2 * width)
        mi = load(left, 3 * width)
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
    for point in range(points):
        store(sums, width * point, zeros(y[0]))
    for first in range(0, points, width):
        held = min(width, points - first)
        for part in range(4 * count):
            store(rows, width * part, zeros(y[0]))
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


def gradients(job: Any) -> None:
    """By the heights, the loads and the sources, from the currents [streams, 2, points] and the users' adjoints."""
    like = job[0]
    a = integers(job)
    streams = a[0]
    users = a[1]
    points = a[2]
    xz = pointer(a[3], like)
    y = pointer(a[4], like)
    grad = pointer(a[5], like)
    currents = pointer(a[6], like)
    adjoints = pointer(a[7], like)
    by_y = a[8]
    by_load = pointer(a[9], like)
    by_source = pointer(a[10], like)
    width = lanes(like)
    owner, rows = scratch(8 * streams + points + 8 * streams * points // width + 1, like)
    sums = advance(rows, 8 * streams * width)
    fields = advance(sums, points * width)  # [point, stream, current or adjoint, electric or magnetic, re or im]
    while True:
        drop = claim(a)
        if drop < 0:
            break
        for point in range(points):
            load_re = load_im = 0.0
            for stream in range(streams):
                for kind in range(2):
                    re = im = 0.0
                    for row in range(drop * users, (drop + 1) * users):
                        by = 2 * (row * streams + stream)
                        at = 2 * ((2 * row + kind) * points + point)
                        pr, pi = _times(grad[by], -grad[by + 1], adjoints[at], adjoints[at + 1])
                        re = re + pr
                        im = im + pi
                    at = 2 * (((drop * streams + stream) * 2 + kind) * points + point)
                    slot = advance(fields, 8 * (point * streams + stream) + 2 * kind)
                    slot[0] = currents[at]
                    slot[1] = currents[at + 1]
                    slot[4] = re
                    slot[5] = im
                    by_source[at] = re
                    by_source[at + 1] = -im
                    pr, pi = _times(currents[at], currents[at + 1], re, im)
                    load_re = load_re + (2 * kind - 1) * pr
                    load_im = load_im - (2 * kind - 1) * pi
            by_load[2 * (drop * points + point)] = load_re
            by_load[2 * (drop * points + point) + 1] = load_im
        if by_y:
            out = advance(pointer(by_y, like), drop * points)
            _by_height(out, points, 2 * streams, xz, advance(y, drop * points), fields, rows, sums)
    release(owner)
