"""The wire model in NumPy and SI units, by numerical integration. It shares no code with the package."""

import numpy as np

OHMS = 376.730313
NODES, WEIGHTS = np.polynomial.legendre.leggauss(40)


def impedance(along, across, h):
    """Between two currents, in wavelengths. With u = across·sinh t, exp(jkd)/d du is the smooth exp(jkd) dt."""
    along, across = (np.asarray(values, float)[..., None] for values in (along, across))
    total = 0
    for shift, weight in ((-h, 1), (h, 1), (0, -2 * np.cos(2 * np.pi * h))):
        for ends in ((-h, 0), (0, h)):
            first, last = (np.arcsinh((x + along + shift) / across) for x in ends)
            t = (first + last) / 2 + (last - first) / 2 * NODES
            current = np.sin(2 * np.pi * (h - np.abs(across * np.sinh(t) - along - shift)))
            total += weight * ((last - first) / 2 * current * np.exp(2j * np.pi * across * np.cosh(t))) @ WEIGHTS
    return -1j * OHMS / (4 * np.pi * np.sin(2 * np.pi * h) ** 2) * total


def centres(points, length):
    """[3P, 3]: those of the currents, wire by wire."""
    return (points[:, None] + np.outer([-length / 4, 0, length / 4], [1, 0, 0])).reshape(-1, 3)


def system(points, length, radius):
    x, y, z = np.moveaxis(centres(points, length)[:, None] - centres(points, length), -1, 0)
    return impedance(x, np.sqrt(y**2 + z**2 + radius**2), length / 4)


def far_field(points, length, currents, stored):
    """[directions, streams], for `stored` directions."""
    kh = np.pi * length / 2
    sx = stored[:, :1]
    pattern = np.sqrt(OHMS / np.pi) * (np.cos(kh * sx) - np.cos(kh)) / (np.sin(kh) * np.sqrt(1 - sx**2))
    return pattern * (np.exp(2j * np.pi * stored @ centres(points, length).T) @ currents)


def solved(f, end, sent):
    """(the wires' places in wavelengths, their length, the currents [3P, streams], the loads [P]) of one `end`."""
    size_m = np.array([f["wire_length_m"], f["wire_radius_m"]])
    at_carrier = size_m * f.get("carrier_hz", f["frequency_hz"]) / 299792458
    lone = 1 / np.linalg.inv(system(np.zeros((1, 3)), *at_carrier))[1, 1]
    points = [np.insert(end.antennas, 1, end.moved, axis=1)]
    origin = np.insert(end.antennas[0], 1, 0)
    loads = [np.full(len(end.antennas), lone.conj())]
    for layer, plane in zip(end.layers, np.cumsum([layer.gap for layer in end.layers]), strict=True):
        points.append(np.insert(layer.xz, 1, plane + layer.offset, axis=1))
        origin = np.insert(layer.xz[0], 1, plane)
        loss = lone.real * (1 - layer.kept) / (1 + layer.kept)
        loads.append(loss + 1j * (lone.real / np.tan(layer.phase / 2 + 1e-30) - lone.imag))
    wavelength = 299792458 / f["frequency_hz"]
    points = (np.concatenate(points) - origin) / wavelength
    loads = np.concatenate(loads)
    length, radius = size_m / wavelength
    voltages = np.zeros((3 * len(points), sent.shape[1]), complex)
    voltages[1::3][: len(sent)] = 2 * np.sqrt(lone.real) * sent
    loaded = system(points, length, radius) + np.diag(np.outer(loads, [0, 1, 0]).ravel())
    return points, length, np.linalg.solve(loaded, voltages), loads


def response(f, end, sent, azimuth, zenith):
    stored = np.stack([np.cos(azimuth) * np.sin(zenith), np.sin(azimuth) * np.sin(zenith), np.cos(zenith)], 1)
    return far_field(*solved(f, end, sent)[:3], stored)
