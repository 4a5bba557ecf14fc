"""From the last layer to the users, forward and backward, without ever storing a steering vector.

`paths` is [drop, user, path, width] as in `UserChannel`. A plane wave is computed as a spherical one without curvature.
`fixed` and `offset` are read only where their flags say that they are there. `ratio` points to the frequency ratio.
"""

import triton
import triton.language as tl

from .common import POINTS, STREAMS, TAU, cis, in_field, kernel, load_pair, own_points, store_pair, streams_from, summed


@triton.jit
def _channel(
    x: tl.tensor, y: tl.tensor, z: tl.tensor, paths: tl.tensor, count: tl.tensor, width: tl.tensor, ratio: tl.tensor
) -> tuple:
    """The sum of one user's `paths` on a block of atoms, and its slope by the offsets, each as (re, im)."""
    re = tl.zeros_like(x)
    im = re
    slope_re = re
    slope_im = re
    radius_squared = x * x + y * y + z * z
    turn = ratio * TAU
    for _ in range(count):  # see `physics.steering.steered`
        gain_re = tl.load(paths)
        gain_im = tl.load(paths + 1)
        along_y = tl.load(paths + 3)
        along = x * tl.load(paths + 2) + y * along_y + z * tl.load(paths + 4)
        curvature = tl.load(paths + 5, width > 5, 0.0)
        excess = along * 2.0 + radius_squared * curvature
        stretch = tl.sqrt(1.0 + excess * curvature)
        c, s = cis(excess / (1.0 + stretch) * ratio)
        weakening = 1.0 / stretch
        wave_re = (c * gain_re - s * gain_im) * weakening
        wave_im = (s * gain_re + c * gain_im) * weakening
        slant = (y * curvature + along_y) * weakening
        fade = curvature * weakening
        re += wave_re
        im += wave_im
        slope_re -= (wave_im * turn + wave_re * fade) * slant
        slope_im += (wave_re * turn - wave_im * fade) * slant
        paths += width
    return re, im, slope_re, slope_im


@kernel
def forward(
    atom_xz: tl.tensor,
    ratio: tl.tensor,
    paths: tl.tensor,
    fixed: tl.tensor,
    field: tl.tensor,
    offset: tl.tensor,
    out: tl.tensor,
    streams: tl.tensor,
    users: tl.tensor,
    count: tl.tensor,
    width: tl.tensor,
    atoms: tl.tensor,
    has_fixed: tl.tensor,
    has_offset: tl.tensor,
) -> None:
    """out[d, k, s] = Σ_n h[d, k, n] · field[d, s, n], with a program for each drop and user."""
    user = tl.program_id(0).to(tl.int64)
    drop = user // users
    for first in range(0, streams, STREAMS):
        stream = streams_from(first)
        re = tl.zeros((STREAMS, POINTS), out.dtype.element_ty)
        im = re
        for start in range(0, atoms, POINTS):
            n = start + tl.arange(0, POINTS)[None, :]
            x, z = load_pair(atom_xz, n, n < atoms)
            y = tl.load(offset + drop * atoms + n, n < atoms * has_offset, 0.0)
            hr, hi, _, _ = _channel(x, y, z, paths + user * count * width, count, width, tl.load(ratio))
            more_re, more_im = load_pair(fixed, user * atoms + n, n < atoms * has_fixed)
            hr += more_re
            hi += more_im
            at, mask = in_field(drop, first, n, streams, atoms)
            vr, vi = load_pair(field, at, mask)
            re += hr * vr - hi * vi
            im += hr * vi + hi * vr
        store_pair(out, user * streams + stream, summed(re, 1), summed(im, 1), stream < streams)


@kernel
def backward(
    atom_xz: tl.tensor,
    ratio: tl.tensor,
    paths: tl.tensor,
    fixed: tl.tensor,
    field: tl.tensor,
    offset: tl.tensor,
    grad: tl.tensor,
    by_field: tl.tensor,
    by_offset: tl.tensor,
    streams: tl.tensor,
    users: tl.tensor,
    count: tl.tensor,
    width: tl.tensor,
    atoms: tl.tensor,
    has_fixed: tl.tensor,
    has_offset: tl.tensor,
) -> None:
    """The gradients of `forward` by the field and by the offsets."""
    drop, n = own_points(atoms)
    x, z = load_pair(atom_xz, n, n < atoms)
    y = tl.load(offset + drop * atoms + n, n < atoms * has_offset, 0.0)
    rise = tl.zeros_like(x)
    for first in range(0, streams, STREAMS):
        stream = streams_from(first)
        at, mask = in_field(drop, first, n, streams, atoms)
        vr, vi = load_pair(field, at, mask)
        re = tl.zeros_like(vr)
        im = tl.zeros_like(vr)
        for k in range(users):
            user = drop * users + k
            hr, hi, dr, di = _channel(x, y, z, paths + user * count * width, count, width, tl.load(ratio))
            more_re, more_im = load_pair(fixed, user * atoms + n, n < atoms * has_fixed)
            hr += more_re
            hi += more_im
            gr, gi = load_pair(grad, user * streams + stream, stream < streams)
            re += hr * gr + hi * gi
            im += hr * gi - hi * gr
            rise += summed((dr * gr + di * gi) * vr + (dr * gi - di * gr) * vi, 0)
        store_pair(by_field, at, re, im, mask)
    tl.store(by_offset + drop * atoms + n, rise, n < atoms)
