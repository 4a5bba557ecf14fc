"""From the last layer to the users, forward and backward: steering vectors and their product with the field.

`paths` is [drop, user, path, 5]: gain (re, im) and direction (x, y, z); spherical waves add 1/distance. `fixed` is an
explicit channel [drop, user, atom] that is added to the paths' sum. The job's first scalar is the frequency over the
carrier, and its second is 1 for spherical waves. Conventions are those of `hop_kernels`.
"""

from typing import Any

from .common import TAU, add_real, cis, inline, release, scratch
from .simd import (
    advance,
    claim,
    integers,
    lanes,
    load,
    load_complex,
    load_real,
    pointer,
    sqrt,
    store,
    store_complex,
    total,
    zeros,
)


@inline
def _channel(drop: int, user: int, n: int, job: Any) -> Any:
    """One user's channel on one vector of atoms, and its derivative by the offsets, each as (re, im)."""
    like = job[0]
    ratio = job[0]
    spherical = job[1] != 0
    a = integers(job)
    users = a[1]
    count = a[2]
    atoms = a[3]
    atom_xz = a[4]
    paths = a[5]
    fixed = a[6]
    offset = a[8]
    left = atoms - n
    row = drop * users + user
    x, z = load_complex(pointer(atom_xz, like), 2 * n, left)
    y = re = im = dr = di = zeros(like)
    if offset:
        y = load_real(pointer(offset, like), drop * atoms + n, left)
    if fixed:
        re, im = load_complex(pointer(fixed, like), 2 * (row * atoms + n), left)
    for i in range(count if spherical else 0):  # see `geometry.steered`
        path = advance(pointer(paths, like), 6 * (row * count + i))
        excess = (x * path[2] + y * path[3] + z * path[4]) * 2 + (x * x + y * y + z * z) * path[5]
        stretch = sqrt(1 + excess * path[5])
        c, s = cis(excess / (1 + stretch) * ratio)
        weak = 1 / stretch
        p = (c * path[0] - s * path[1]) * weak
        q = (s * path[0] + c * path[1]) * weak
        slant = (y * path[5] + path[3]) * weak
        fade = weak * (path[5] / (TAU * ratio))
        re = re + p
        im = im + q
        dr = dr - (q + p * fade) * slant
        di = di + (p - q * fade) * slant
    for i in range(0 if spherical else count):
        path = advance(pointer(paths, like), 5 * (row * count + i))
        c, s = cis((x * path[2] + y * path[3] + z * path[4]) * ratio)
        p = c * path[0] - s * path[1]
        q = s * path[0] + c * path[1]
        re = re + p
        im = im + q
        dr = dr - q * path[3]
        di = di + p * path[3]
    return re, im, dr * (TAU * ratio), di * (TAU * ratio)


def matrix(job: Any) -> None:
    """out[d, k, n] = h[d, k, n]."""
    like = job[0]
    a = integers(job)
    users = a[1]
    atoms = a[3]
    while True:
        drop = claim(a)
        if drop < 0:
            break
        for user in range(users):
            for n in range(0, atoms, lanes(like)):
                re, im, _, _ = _channel(drop, user, n, job)
                store_complex(pointer(a[9], like), 2 * ((drop * users + user) * atoms + n), atoms - n, re, im)


def forward(job: Any) -> None:
    """out[d, k, s] = Σ_n h[d, k, n] · field[d, s, n]."""
    like = job[0]
    a = integers(job)
    streams = a[0]
    users = a[1]
    atoms = a[3]
    field = pointer(a[7], like)
    out = pointer(a[9], like)
    width = lanes(like)
    owner, h = scratch(2 * (atoms // width + 1), like)
    while True:
        drop = claim(a)
        if drop < 0:
            break
        for user in range(users):
            for n in range(0, atoms, width):
                re, im, _, _ = _channel(drop, user, n, job)
                store(h, 2 * n, re)
                store(h, 2 * n + width, im)
            for stream in range(streams):
                re = im = zeros(like)
                for n in range(0, atoms, width):
                    xr, xi = load_complex(field, 2 * ((drop * streams + stream) * atoms + n), atoms - n)
                    hr = load(h, 2 * n)
                    hi = load(h, 2 * n + width)
                    re = re + (hr * xr - hi * xi)
                    im = im + (hr * xi + hi * xr)
                at = 2 * ((drop * users + user) * streams + stream)
                out[at] = total(re)
                out[at + 1] = total(im)
    release(owner)


def backward(job: Any) -> None:
    """The gradients of `forward` by the field and by the offsets. The second is added to what is there."""
    like = job[0]
    a = integers(job)
    streams = a[0]
    users = a[1]
    atoms = a[3]
    field = pointer(a[7], like)
    grad = pointer(a[9], like)
    by_field = a[10]
    by_offset = a[11]
    width = lanes(like)
    owner, h = scratch(4 * users, like)
    while True:
        drop = claim(a)
        if drop < 0:
            break
        for n in range(0, atoms, width):
            for user in range(users):
                hr, hi, dr, di = _channel(drop, user, n, job)
                store(h, 4 * width * user, hr)
                store(h, 4 * width * user + width, hi)
                store(h, 4 * width * user + 2 * width, dr)
                store(h, 4 * width * user + 3 * width, di)
            rise = zeros(like)
            for stream in range(streams):
                re = im = sr = si = zeros(like)
                for user in range(users):
                    at = 2 * ((drop * users + user) * streams + stream)
                    gr = grad[at]
                    gi = grad[at + 1]
                    hr = load(h, 4 * width * user)
                    hi = load(h, 4 * width * user + width)
                    dr = load(h, 4 * width * user + 2 * width)
                    di = load(h, 4 * width * user + 3 * width)
                    re = re + (hr * gr + hi * gi)
                    im = im + (hr * gi - hi * gr)
                    sr = sr + (dr * gr + di * gi)
                    si = si + (dr * gi - di * gr)
                at = 2 * ((drop * streams + stream) * atoms + n)
                xr, xi = load_complex(field, at, atoms - n)
                rise = rise + (sr * xr + si * xi)
                store_complex(pointer(by_field, like), at, atoms - n, re, im)
            if by_offset:
                add_real(pointer(by_offset, like), drop * atoms + n, atoms - n, rise)
    release(owner)
