"""The best that the textbook's methods reach on a channel: each closed form on many sets of streams, and then WMMSE."""

from collections.abc import Callable

import numpy as np

from ...batches import slices
from .channel import Array, Channel
from .closed_forms import block_diagonalized, equal_power, strongest_modes, water_filled
from .wmmse import wmmse

_ALL_SETS_UP_TO = 8  # streams, or else receivers
_MOST_WORK = 2**26  # about as many multiplications for a drop's sets of streams, in one walk
_LEAST_STEPS = 2
_REFINED = 3  # the closed forms' best results, from which WMMSE starts
_WORKING_NUMBERS = 2**19

Method = Callable[[slice | Array, Array], Array]  # from some drops and a set of streams for each, to their beams


def _methods(channel: Channel, own: Array, modes: Array) -> list[Method]:
    groups, arrays, antennas, listening = channel.gains.shape[2:]
    methods: list[Method] = [lambda drops, served: equal_power(channel.take(drops), served, modes[drops])]
    if antennas > 1:
        methods.append(lambda drops, served: equal_power(channel.take(drops), served, own[drops]))
    if antennas > 1 and arrays == 1 and groups == channel.receivers:
        methods.append(lambda drops, served: block_diagonalized(channel.take(drops), served, at_all_antennas=True))
        if listening > 1:
            methods.append(lambda drops, served: block_diagonalized(channel.take(drops), served, at_all_antennas=False))
    elif own.shape[1] * channel.streams > channel.senders and (listening > 1 or own.shape[1] > 1):
        methods.append(lambda drops, served: water_filled(channel.take(drops), served, modes[drops]))
    return methods


def _every_set(members: int, streams: int) -> Array:
    """[2^members − 1, streams]: the members share the streams."""
    masks = (np.arange(2**members - 1, 0, -1)[:, None] >> np.arange(members)) % 2 == 1
    return masks.repeat(streams // members, 1)


def _at_once(channel: Channel) -> int:
    tones, groups, arrays, antennas, listening = channel.gains.shape[1:]
    return _WORKING_NUMBERS // (tones * max(groups * listening, arrays * antennas, channel.streams) ** 2)


def _worth(channel: Channel, method: Method, sets: Array) -> Array:
    """[D, C, F] for the `sets` [D, C, T]."""
    drops = np.arange(len(sets)).repeat(sets.shape[1])
    served = sets.reshape(len(drops), -1)
    parts = []
    for rows in slices(len(drops), _at_once(channel)):
        parts.append(channel.take(drops[rows]).worth_of(method(drops[rows], served[rows])))
    return np.concatenate(parts).reshape(*sets.shape[:2], -1)


def _walked(channel: Channel, method: Method, served: Array) -> Array:
    """[D, T]: the set `served` after the best stream has been added or removed, for as long as that pays."""
    streams = channel.streams
    changes = np.eye(streams + 1, streams, -1, dtype=bool)  # the first changes nothing
    steps = _MOST_WORK // (streams * channel.gains[0].size * max(*channel.gains.shape[-2:], streams))
    for _ in range(min(2 * streams, max(_LEAST_STEPS, steps))):
        best = _worth(channel, method, served[:, None] ^ changes).sum(2).argmax(1)
        if not best.any():
            break
        served = served ^ changes[best]
    return served


def _sets_for(channel: Channel, method: Method, own: Array) -> Array:
    """[D, C, T]: the sets of streams that are worth trying."""
    streams = channel.streams
    members = next((count for count in (streams, channel.receivers) if count <= _ALL_SETS_UP_TO), 1)
    sets = np.tile(_every_set(members, streams), (len(channel), 1, 1))
    if members == streams:
        return sets
    best = sets[np.arange(len(sets)), _worth(channel, method, sets).sum(2).argmax(1)]
    amplitudes = abs(own).max((1, 3))
    starts = (best, amplitudes > 0.03 * amplitudes.max(1, keepdims=True), np.zeros_like(best))
    return np.concatenate([sets, np.stack([_walked(channel, method, start) for start in starts], 1)], 1)


def _leaders(beams: Array, worth: Array, count: int) -> Array:
    """The `count` of the candidates [D, C, ...] that have the most `worth` [D, C], the best first."""
    return beams[np.arange(len(beams))[:, None], np.argsort(-worth, axis=1, kind="stable")[:, :count]]


def _proposals(channel: Channel, own: Array, count: int, *, serves_all: bool, iterates: bool) -> Array:
    modes = strongest_modes(channel)
    everyone = np.ones((len(channel), 1, channel.streams), bool)
    every_drop = np.arange(len(channel))
    found = []
    for method in _methods(channel, own, modes):
        sets = everyone if serves_all else _sets_for(channel, method, own)
        worth = _worth(channel, method, sets)
        found += [method(every_drop, served) for served in _leaders(sets, worth.sum(2), count).swapaxes(0, 1)]
        if worth.shape[2] > 1 and not serves_all:  # each tone may also serve a set of its own
            by_tone = np.take_along_axis(sets, worth.argmax(1)[..., None], 1)
            tones = [method(every_drop, served)[:, tone] for tone, served in enumerate(by_tone.swapaxes(0, 1))]
            found.append(channel.at_full_power(np.stack(tones, 1)))

    def best(number: int) -> Array:
        return _leaders(np.stack(found, 1), np.stack([channel.worth_of(beams).sum(1) for beams in found], 1), number)

    if iterates:
        matched = equal_power(channel, everyone[:, 0], modes)
        starts = np.concatenate([best(_REFINED), own[:, None], matched[:, None]], 1)
        ends = wmmse(channel.take(every_drop.repeat(starts.shape[1])), starts.reshape(-1, *own.shape[1:]))
        found += list(ends.reshape(starts.shape).swapaxes(0, 1))
    return best(count)


def proposals(channel: Channel, own: Array, count: int, *, serves_all: bool = False, iterates: bool = True) -> Array:
    """[D, at most `count`, F, T, M]: beams with a high weighted sum rate, the best first.

    Args:
        own: the beams in use, which some methods start from.
        serves_all: whether to try only the set of all streams.
        iterates: whether to go on with WMMSE.
    """
    parts = []
    for drops in slices(len(channel), _at_once(channel) // (_REFINED + 2)):
        parts.append(_proposals(channel.take(drops), own[drops], count, serves_all=serves_all, iterates=iterates))
    return np.concatenate(parts)
