"""The product of two ends' responses, and the rates of `DigitalReceiver`, forward and backward."""

import math
from typing import Any

import numpy as np

from .common import inline
from .simd import claim, integers, pointer


@inline
def _get(memory: Any, index: int) -> complex:
    return complex(memory[2 * index], memory[2 * index + 1])


@inline
def _put(memory: Any, index: int, value: complex) -> None:
    memory[2 * index] = value.real
    memory[2 * index + 1] = value.imag


def product(job: Any) -> None:
    """out[r, p, q] = Σ_i left[r, i, p] · right[r, i, q]."""
    like = job[0]
    a = integers(job)
    paths = a[0]
    rows = a[1]
    columns = a[2]
    left = pointer(a[3], like)
    right = pointer(a[4], like)
    out = pointer(a[5], like)
    while True:
        item = claim(a)
        if item < 0:
            break
        for p in range(rows):
            for q in range(columns):
                total = 0j
                for path in range(item * paths, (item + 1) * paths):
                    total += _get(left, path * rows + p) * _get(right, path * columns + q)
                _put(out, (item * rows + p) * columns + q, total)


def product_gradients(job: Any) -> None:
    """By `left` and by `right`."""
    like = job[0]
    a = integers(job)
    paths = a[0]
    rows = a[1]
    columns = a[2]
    left = pointer(a[3], like)
    right = pointer(a[4], like)
    grad = pointer(a[5], like)
    by_left = pointer(a[6], like)
    by_right = pointer(a[7], like)
    while True:
        item = claim(a)
        if item < 0:
            break
        for path in range(item * paths, (item + 1) * paths):
            for p in range(rows):
                total = 0j
                for q in range(columns):
                    total += _get(grad, (item * rows + p) * columns + q) * _get(right, path * columns + q).conjugate()
                _put(by_left, path * rows + p, total)
            for q in range(columns):
                total = 0j
                for p in range(rows):
                    total += _get(grad, (item * rows + p) * columns + q) * _get(left, path * rows + p).conjugate()
                _put(by_right, path * columns + q, total)


@inline
def _orthogonalize(job: Any, first: int, user: int, columns: Any, scales: Any, sinrs: Any) -> None:
    """`successive_sinrs` for one user, whose group's entries begin at `first`. Its own streams come last.

    It leaves the `columns` [stream, antennas + streams] of X stacked on I, made orthogonal but not normalized.
    """
    a = integers(job)
    antennas = a[2]
    streams = a[3]
    own = a[3] // a[4]
    arriving = pointer(a[5], job[0])
    signal = 0.0
    for antenna in range(antennas):
        for stream in range(user * own, (user + 1) * own):
            value = _get(arriving, first + antenna * streams + stream)
            signal += (value.real**2 + value.imag**2) / own
    for column in range(streams):
        eased = max(signal * job[1], 1.0) if column < streams - own else 1.0
        scales[column] = 1 / math.sqrt(job[0] * eased)
        stream = (column + (user + 1) * own) % streams
        for antenna in range(antennas):
            columns[column, antenna] = scales[column] * _get(arriving, first + antenna * streams + stream)
        for row in range(streams):
            columns[column, antennas + row] = row == column
    for column in range(streams):
        sinr = 0.0
        for row in range(antennas + column):
            sinr += columns[column, row].real ** 2 + columns[column, row].imag ** 2
        sinrs[column] = sinr
        for later in range(column + 1, streams):
            overlap = 0j
            for row in range(antennas + column):
                overlap += columns[column, row].conjugate() * columns[later, row]
            overlap *= 1 / (1 + sinr)
            for row in range(antennas + column + 1):
                columns[later, row] -= overlap * columns[column, row]


def rates(job: Any) -> None:
    """out[d, k], the mean over the tones, of `arriving` [drop, tone, group, antenna, stream].

    The job's scalars are the noise and the easing.
    """
    like = job[0]
    a = integers(job)
    tones = a[0]
    groups = a[1]
    antennas = a[2]
    streams = a[3]
    users = a[4]
    out = pointer(a[6], like)
    columns = np.empty((streams, antennas + streams), np.complex128)
    scales = np.empty(streams)
    sinrs = np.empty(streams)
    while True:
        drop = claim(a)
        if drop < 0:
            break
        for user in range(users):
            nats = 0.0
            for tone in range(tones):
                first = ((drop * tones + tone) * groups + user % groups) * antennas * streams
                _orthogonalize(job, first, user, columns, scales, sinrs)
                for column in range(streams - streams // users, streams):
                    nats += math.log1p(sinrs[column])
            out[drop * users + user] = nats / (tones * math.log(2))


def rate_gradients(job: Any) -> None:
    """Adds the gradient to `by_arriving`, with the easing's factor held fixed.

    A column q = (q₁, q₂), split where X ends and I begins, adds ln(1 + SINR) nats and the slope 2·q₁·q₂ᴴ/‖q‖².
    """
    like = job[0]
    a = integers(job)
    tones = a[0]
    groups = a[1]
    antennas = a[2]
    streams = a[3]
    users = a[4]
    grad = pointer(a[6], like)
    by_arriving = pointer(a[7], like)
    own = streams // users
    columns = np.empty((streams, antennas + streams), np.complex128)
    scales = np.empty(streams)
    sinrs = np.empty(streams)
    while True:
        drop = claim(a)
        if drop < 0:
            break
        for user in range(users):
            weight = 2 * grad[drop * users + user] / (tones * math.log(2))
            for tone in range(tones):
                first = ((drop * tones + tone) * groups + user % groups) * antennas * streams
                _orthogonalize(job, first, user, columns, scales, sinrs)
                for column in range(streams - own, streams):
                    for earlier in range(column + 1):
                        factor = columns[column, antennas + earlier].conjugate()
                        factor *= weight * scales[earlier] / (1 + sinrs[column])
                        stream = (earlier + (user + 1) * own) % streams
                        for antenna in range(antennas):
                            at = first + antenna * streams + stream
                            _put(by_arriving, at, _get(by_arriving, at) + factor * columns[column, antenna])
