"""The textbook's powers and beams on a design's own phases and offsets. It shares no code with the package."""

import itertools
from types import SimpleNamespace

import numpy as np
import oracle
import oracle_ends
from scipy.linalg import null_space
from scipy.optimize import brentq


def link_of(design, drop, *, digital):
    """One drop as matrices. The noise and each budget are 1, and `digital` says whether the senders mix antennas.

    `hears[tone][i][j]` is the channel from the antennas that send the streams of j to those that decode the streams of
    i. Both i and j count the users, or with a direct receiver the streams.
    """
    fields = oracle.fields_of(design)
    users = fields["power_w"].shape[1]
    uplink = fields.get("direction") == "uplink"
    hears = []
    for f in oracle.each_tone(fields):
        at_base, at_user = (np.eye(len(f.get(name, [0]))) for name in ("antenna_xz_m", "user_antenna_xz_m"))
        scale = np.sqrt(f["max_power_w"] / f["noise_w"])
        down = [scale * oracle_ends.between(f, drop, user, at_base, at_user) for user in range(users)]
        streams = f["precoder"].shape[2] // users if "precoder" in f else 1
        size = 1 if f.get("receiver") == "direct" else streams
        parts = [(user, np.arange(first, first + size)) for user in range(users) for first in range(0, streams, size)]

        def block(i, own, j, other, f=f, down=down, streams=streams):
            matrix = down[j].T if uplink else down[i]
            if f.get("receiver") == "direct":
                matrix = matrix[own + (i * streams if uplink else 0)]
            return matrix if digital else matrix[:, other + (0 if uplink else j * streams)]

        hears.append([[block(*receiver, *sender) for sender in parts] for receiver in parts])
    senders = [user if uplink else 0 for user, _ in parts]
    return SimpleNamespace(hears=hears, size=size, senders=senders, digital=digital, uplink=uplink)


def covariance(row, beams, without=None):
    heard = [matrix @ beam for j, (matrix, beam) in enumerate(zip(row, beams, strict=True)) if j != without]
    return np.eye(len(row[0])) + sum(each @ each.conj().T for each in heard)


def sum_rate(link, beams):
    total = 0
    for hears, own in zip(link.hears, beams, strict=True):
        for i, row in enumerate(hears):
            total += np.linalg.slogdet(covariance(row, own))[1] - np.linalg.slogdet(covariance(row, own, i))[1]
    return total / np.log(2) / len(beams)


def equal_power(link, served):
    """Each of the `served` on its own antennas, or on its strongest modes."""
    beams = []
    for hears in link.hears:
        beams.append([])
        for i, sender in enumerate(link.senders):
            modes = np.linalg.svd(hears[i][i])[2].conj().T[:, : link.size] if link.digital else np.eye(link.size)
            sharing = sum(link.senders[j] == sender for j in served) * link.size * len(link.hears)
            beams[-1].append(modes / np.sqrt(sharing) if i in served else 0 * modes)
    return beams


def block_diagonalization(link, served):
    """With water-filling. For one antenna at each user, it is zero forcing."""
    beams = [[np.zeros((row[0].shape[1], link.size), complex) for row in hears] for hears in link.hears]
    modes = []
    for tone, hears in enumerate(link.hears):
        for i in served:
            others = [hears[j][0] for j in served if j != i]
            free = null_space(np.vstack(others)) if others else np.eye(hears[i][0].shape[1])
            if free.size:
                _, gains, directions = np.linalg.svd(hears[i][0] @ free)
                modes += [(tone, i, s, g**-2, free @ directions[s].conj()) for s, g in enumerate(gains[: link.size])]
    costs = np.sort([mode[3] for mode in modes])
    level = min((1 + costs.cumsum()) / np.arange(1, len(costs) + 1), default=0)
    for tone, i, stream, cost, direction in modes:
        beams[tone][i][:, stream] = np.sqrt(max(level - cost, 0)) * direction
    return beams


def wmmse(link, beams, rounds=60):
    for _ in range(rounds):
        systems = {}
        for tone, (hears, own) in enumerate(zip(link.hears, beams, strict=True)):
            filters = [np.linalg.solve(covariance(row, own), row[i] @ own[i]) for i, row in enumerate(hears)]
            weights = [
                np.linalg.inv(np.eye(link.size) - u.conj().T @ hears[i][i] @ own[i]) for i, u in enumerate(filters)
            ]
            for j in range(len(hears)):
                seen = [row[j].conj().T @ u for row, u in zip(hears, filters, strict=True)]
                matrix = sum(x @ w @ x.conj().T for x, w in zip(seen, weights, strict=True))
                right = seen[j] @ weights[j]
                if not link.digital:
                    matrix, right = np.diag(np.diag(matrix)), np.diag(np.diag(right))
                values, vectors = np.linalg.eigh(matrix)
                systems[tone, j] = (values.clip(0)[:, None], vectors, vectors.conj().T @ right)
        beams = [list(own) for own in beams]
        for sender in set(link.senders):
            mine = {key: system for key, system in systems.items() if link.senders[key[1]] == sender}
            values, pulls = (np.concatenate([system[index] for system in mine.values()]) for index in (0, 2))

            def excess(exponent, values=values, pulls=pulls):
                return (abs(pulls / (values + np.exp(exponent))) ** 2).sum() - 1

            price = np.exp(brentq(excess, -40, 60) if excess(-40) > 0 else -40)
            for (tone, j), (own_values, vectors, own_pulls) in mine.items():
                beams[tone][j] = vectors @ (own_pulls / (own_values + price))
    return beams


def best_sum_rates(link):
    """By method."""
    everyone = range(len(link.senders))
    sets = [served for count in everyone for served in itertools.combinations(everyone, count + 1)]
    rates = {"equal power": max(sum_rate(link, equal_power(link, served)) for served in sets)}
    if link.digital and not link.uplink:
        rates["block diagonalization"] = max(sum_rate(link, block_diagonalization(link, served)) for served in sets)
    rates["WMMSE"] = sum_rate(link, wmmse(link, equal_power(link, everyone)))
    return rates
