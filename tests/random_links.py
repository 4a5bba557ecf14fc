"""Random links at SNRs from −20 to 70 dB, on which `search` must not lose to a textbook, nor to itself with less.

`python tests/random_links.py 0 500` checks those seeds. It uses only the public API.
"""

import sys
import warnings
from dataclasses import dataclass, replace

import numpy as np
import oracle_textbook

import sfim_torch as sfim

DROPS = 3
TEXTBOOK_MARGIN = 1e-3  # of a drop's rate
MEAN_MARGIN = 0.02  # of the mean rate: two searches end in different local optima
MORE_POWER_DB = 10


@dataclass(frozen=True)
class Case:
    seed: int
    uplink: bool
    layers: int
    architecture: str
    users: int
    streams: int
    antennas: int
    digital: bool
    user_antennas: int
    user_digital: bool
    user_layers: int
    tones: int
    snr_db: float


def draw(seed):
    random = np.random.default_rng([33, seed])

    def pick(*values):
        return values[random.integers(len(values))]

    uplink = pick(False, True)
    user_antennas = pick(1, 1, 1, 2, 2, 3)
    streams = min(user_antennas, pick(1, 2))
    users = pick(1, 2, 3, 4, 4, 5) if user_antennas == 1 else pick(1, 2, 2, 3)
    digital = pick(False, True, True)
    antennas = users * streams
    if digital:
        antennas = pick(1, 2, 3, 4, 6) if uplink else antennas + pick(0, 0, 1, 3)
    return Case(
        seed=seed,
        uplink=uplink,
        layers=pick(0, 1, 2, 2),
        architecture=pick("rsim", "rsim", "sfim"),
        users=users,
        streams=streams,
        antennas=antennas,
        digital=digital,
        user_antennas=user_antennas,
        user_digital=user_antennas > streams or pick(False, True, True),
        user_layers=pick(0, 0, 0, 1) if user_antennas > 1 else 0,
        tones=pick(1, 1, 1, 1, 2),
        snr_db=float(random.uniform(-20, 70)),
    )


def stack_of(layers, antennas, architecture):
    sizes = {"nx": 4, "nz": 3, "thickness": 1.5 * layers} if layers else {}
    return sfim.Stack(sfim.Geometry.regular(layers=layers, antennas=antennas, **sizes), architecture)


def solved(case, solver=None):
    """The SNR is that of the mean path gain of a user, between two single antennas."""
    base = stack_of(case.layers, case.antennas, case.architecture)
    ends = [stack_of(case.user_layers, case.user_antennas, "rsim") for _ in range(case.users)]
    ends = ends if case.user_antennas > 1 else []
    random = np.random.default_rng([34, case.seed])
    shape = (DROPS, case.users, 4)
    gain = (random.normal(size=shape) + 1j * random.normal(size=shape)) / 8**0.5
    gain *= 10 ** random.uniform(-0.4, 0.4, (DROPS, case.users, 1))
    azimuth, zenith, arrival_azimuth, arrival_zenith = random.uniform(0.5, np.pi - 0.5, (4, *shape))
    arrivals = {"arrival_azimuth": -arrival_azimuth, "arrival_zenith": arrival_zenith} if ends else {}
    drops = sfim.Drops(gain, -azimuth, zenith, delay_s=random.uniform(0, 5e-9, shape), **arrivals)
    model = (sfim.Uplink if case.uplink else sfim.Downlink)(
        base,
        users=case.users,
        streams=case.streams,
        power_dbm=case.snr_db,
        noise_dbm=0,
        precoder="digital" if case.digital else "power",
        user_stacks=ends,
        user_precoder="digital" if case.user_digital else "power",
        **({"subcarriers": case.tones, "bandwidth_mhz": 400} if case.tones > 1 else {}),
    )
    return sfim.optimize(model, drops, solver=solver, seed=case.seed, progress=False)


def with_more(case):
    """Links that can do all that `case` can, by what they have more of."""
    more = {"power": replace(case, snr_db=case.snr_db + MORE_POWER_DB)}
    if not case.digital:
        more["digital"] = replace(case, digital=True)
    has_room = case.uplink or case.antennas >= case.users * (case.streams + 1)
    if case.digital and case.user_digital and case.streams < case.user_antennas and has_room:
        more["streams"] = replace(case, streams=case.streams + 1)
    return more


def textbook_ratios(case, design):
    """By method, the textbook's rate over the design's, in the drop where that is largest."""
    rates = design["rate_bps_hz"].sum(1).numpy()
    sends_digitally = case.user_digital and case.user_antennas > 1 if case.uplink else case.digital
    textbook = {}
    for drop, rate in enumerate(rates):
        link = oracle_textbook.link_of(design, drop, digital=sends_digitally)
        for method, reached in oracle_textbook.best_sum_rates(link).items():
            textbook[method] = max(textbook.get(method, 0), reached / rate)
    return textbook


def ratios(case):
    """The `textbook_ratios`; and the mean rate over that of each link `with_more`."""
    with warnings.catch_warnings(action="ignore", category=sfim.SfimWarning):
        design = solved(case)
        others = {name: solved(other)["rate_bps_hz"].sum() for name, other in with_more(case).items()}
    return textbook_ratios(case, design), {name: float(design["rate_bps_hz"].sum() / x) for name, x in others.items()}


def faults(textbook, more):
    found = [f"{name} is {ratio - 1:.2%} better" for name, ratio in textbook.items() if ratio > 1 + TEXTBOOK_MARGIN]
    return found + [
        f"{ratio - 1:.2%} better without more {name}" for name, ratio in more.items() if ratio > 1 + MEAN_MARGIN
    ]


def main(first, end):
    worst = {}
    failed = 0
    for seed in range(first, end):
        case = draw(seed)
        textbook, more = ratios(case)
        for name, ratio in (textbook | more).items():
            worst[name] = max(worst.get(name, (0, 0)), (round(float(ratio), 5), seed))
        if found := faults(textbook, more):
            failed += 1
            print(case, *found, sep="\n    ", flush=True)
    print(f"{failed} of {end - first} links failed. The largest ratios, with their seeds: {worst}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), int(sys.argv[2])))
