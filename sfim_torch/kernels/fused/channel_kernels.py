"""From the last layer to the users, forward and backward: steering vectors and their product with the field.

`paths` is [drop, user, path, 5]: gain (re, im) and direction (x, y, z); spherical waves add 1/distance. `fixed` is an
explicit channel [drop, user, atom] that is added to the paths' sum. The job's first scalar is the frequency over the
carrier, and its second is 1 for spherical waves. Conventions are those of `hop_kernels`.
The arguments begin with (streams, users, paths of each, atoms, atom_xz, paths, fixed, field, offset).
"""

from typing import Any

from .common import (
    TAU,
    add_real,
    cis,
    complex_zeros,
    conj_times,
    inline,
    load_pair,
    plus,
    release,
    scaled,
    scratch,
    store_pair,
    times,
)
from .simd import (
    advance,
    as_complex,
    claimed_items,
    is_given,
    lanes,
    load_complex,
    load_real,
    sizes_of,
    sqrt,
    store_complex,
    tensors_of,
    total,
    zeros,
)


@inline
def _channel(drop: int, user: int, n: int, job: Any) -> Any:
    """One user's channel on one vector of atoms, and its derivative by the offsets."""
    ratio = job[0]
    spherical = job[1] != 0
    _, users, count, atoms = sizes_of(job, 4)
    atom_xz, paths, fixed, _, offset = tensors_of(job, first=4, count=5)
    left = atoms - n
    row = drop * users + user
    x, z = load_complex(atom_xz, 2 * n, left)
    y = slope_re = slope_im = zeros(ratio)
    channel = complex_zeros(ratio)
    if is_given(offset):
        y = load_real(offset, drop * atoms + n, left)
    if is_given(fixed):
        channel = load_complex(fixed, 2 * (row * atoms + n), left)
    for i in range(count if spherical else 0):  # see `physics.steering.steered`
        path = advance(paths, 6 * (row * count + i))
        excess = (x * path[2] + y * path[3] + z * path[4]) * 2 + (x * x + y * y + z * z) * path[5]
        stretch = sqrt(1 + excess * path[5])
        weakening = 1 / stretch
        wave = scaled(times((path[0], path[1]), cis(excess / (1 + stretch) * ratio)), weakening)
        slant = (y * path[5] + path[3]) * weakening
        fade = weakening * (path[5] / (TAU * ratio))
        channel = plus(channel, wave)
        slope_re = slope_re - (wave[1] + wave[0] * fade) * slant
        slope_im = slope_im + (wave[0] - wave[1] * fade) * slant
    for i in range(0 if spherical else count):
        path = advance(paths, 5 * (row * count + i))
        wave = times((path[0], path[1]), cis((x * path[2] + y * path[3] + z * path[4]) * ratio))
        channel = plus(channel, wave)
        slope_re = slope_re - wave[1] * path[3]
        slope_im = slope_im + wave[0] * path[3]
    return channel, scaled((slope_re, slope_im), TAU * ratio)


def matrix(job: Any) -> None:
    """out[d, k, n] = h[d, k, n]."""
    _, users, _, atoms = sizes_of(job, 4)
    (out,) = tensors_of(job, first=9, count=1)
    for drop in claimed_items(job):
        for user in range(users):
            for n in range(0, atoms, lanes(job[0])):
                channel, _ = _channel(drop, user, n, job)
                store_complex(out, 2 * ((drop * users + user) * atoms + n), atoms - n, channel)


def forward(job: Any) -> None:
    """out[d, k, s] = Σ_n h[d, k, n] · field[d, s, n]."""
    like = job[0]
    streams, users, _, atoms = sizes_of(job, 4)
    field, _, out = tensors_of(job, first=7, count=3)
    width = lanes(like)
    owner, channel = scratch(2 * (atoms // width + 1), like)
    for drop in claimed_items(job):
        for user in range(users):
            for n in range(0, atoms, width):
                store_pair(channel, n // width, _channel(drop, user, n, job)[0])
            for stream in range(streams):
                heard = complex_zeros(like)
                for n in range(0, atoms, width):
                    sent = load_complex(field, 2 * ((drop * streams + stream) * atoms + n), atoms - n)
                    heard = plus(heard, times(load_pair(channel, n // width), sent))
                as_complex(out)[(drop * users + user) * streams + stream] = complex(total(heard[0]), total(heard[1]))
    release(owner)


def backward(job: Any) -> None:
    """The gradients of `forward` by the field and by the offsets. The second is added to what is there."""
    like = job[0]
    streams, users, _, atoms = sizes_of(job, 4)
    field, _, grad, by_field, by_offset = tensors_of(job, first=7, count=5)
    owner, channels = scratch(4 * users, like)  # each user's channel, and then its slope
    for drop in claimed_items(job):
        for n in range(0, atoms, lanes(like)):
            for user in range(users):
                channel, slope = _channel(drop, user, n, job)
                store_pair(channels, 2 * user, channel)
                store_pair(channels, 2 * user + 1, slope)
            rise = zeros(like)
            for stream in range(streams):
                through_channel = through_slope = complex_zeros(like)
                for user in range(users):
                    at = 2 * ((drop * users + user) * streams + stream)
                    by_heard = grad[at], grad[at + 1]
                    through_channel = plus(through_channel, conj_times(load_pair(channels, 2 * user), by_heard))
                    through_slope = plus(through_slope, conj_times(load_pair(channels, 2 * user + 1), by_heard))
                at = 2 * ((drop * streams + stream) * atoms + n)
                rise = rise + conj_times(through_slope, load_complex(field, at, atoms - n))[0]
                store_complex(by_field, at, atoms - n, through_channel)
            if is_given(by_offset):
                add_real(by_offset, drop * atoms + n, atoms - n, rise)
    release(owner)
