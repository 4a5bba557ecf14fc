"""Links with two ends in NumPy and SI units, from the fields of a design. It shares no code with the package."""

from types import SimpleNamespace

import numpy as np
import oracle
import oracle_wires


def end_of(f, drop, user=None):
    """One end: its antennas, and for each layer its (positions, gap, offsets, phases, loss)."""
    prefix, at = ("", drop) if user is None else ("user_", (drop, user))
    antennas = f.get(f"{prefix}antenna_xz_m", np.zeros((1, 2)))
    moved = f[f"{prefix}antenna_offset_m"][at] if f"{prefix}antenna_offset_m" in f else np.zeros(len(antennas))
    layers = []
    for index, gap in enumerate(f.get(f"{prefix}gap_m", ())):
        xz = f[f"{prefix}atom_xz_m"]
        xz = xz[index, : f[f"{prefix}layer_atoms"][index]] if f"{prefix}layer_atoms" in f else xz
        offset, phase = (f[prefix + name][at][index, : len(xz)] for name in ("offset_m", "phase_rad"))
        loss = f[f"{prefix}insertion_loss_db"][index] if f"{prefix}insertion_loss_db" in f else 0
        layers.append(SimpleNamespace(xz=xz, gap=gap, offset=offset, phase=phase, kept=10 ** (-loss / 20)))
    return SimpleNamespace(antennas=antennas, moved=moved, layers=layers, is_point=len(antennas) == 1 and not layers)


def cell_factor(f, phase):
    """What the cell multiplies by, beside exp(j·phase), on the tone of `f`."""
    size = f["cell_amplitude"]
    drift = 0 * f["cell_amplitude"]
    if "cell_response" in f:
        tones = f["frequency_hz"], f.get("carrier_hz", f["frequency_hz"])
        size = [np.interp(tones[0], f["cell_frequency_hz"], abs(row)) for row in f["cell_response"]]
        turns = (np.interp(tones, f["cell_frequency_hz"], np.unwrap(np.angle(row))) for row in f["cell_response"])
        drift = [here - at_carrier for here, at_carrier in turns]
    size, drift = (np.interp(phase, f["cell_phase_rad"], values, period=2 * np.pi) for values in (size, drift))
    return size * np.exp(1j * drift)


def outer_field(f, end, sent):
    """[elements, streams] on the outer surface, in the paper's model."""
    wavelength = 299792458 / f["frequency_hz"]
    field = sent
    source = np.insert(end.antennas, 1, 0, axis=1)
    area = f["antenna_area_m2"]
    plane = 0.0
    for layer in end.layers:
        plane += layer.gap
        target = np.insert(layer.xz, 1, plane + layer.offset, axis=1)
        out = oracle.hop(source / wavelength, target / wavelength, area / wavelength**2) @ field
        if f.get("conserve_energy") and out.any():
            out *= min(1, np.linalg.norm(field) / np.linalg.norm(out))
        size = cell_factor(f, layer.phase) if "cell_phase_rad" in f else 1
        field = (layer.kept * size * np.exp(1j * layer.phase))[:, None] * out
        source = target
        area = f["atom_area_m2"]
    return field


def coupled_response(f, end, sent, azimuth, zenith):
    wavelength = 299792458 / f["frequency_hz"]
    area = f["atom_area_m2"] * (f.get("carrier_hz", f["frequency_hz"]) / 299792458) ** 2
    points = [np.insert(end.antennas, 1, end.moved, axis=1)]
    origin = np.insert(end.antennas[0], 1, 0)
    loads = [np.ones(len(end.antennas))]
    sines = [np.ones(len(end.antennas))]
    plane = 0.0
    for layer in end.layers:
        plane += layer.gap
        points.append(np.insert(layer.xz, 1, plane + layer.offset, axis=1))
        origin = np.insert(layer.xz[0], 1, plane)
        lattice = 3 / (4 * np.pi * area)
        loss = lattice * (1 - layer.kept) / (1 + layer.kept) - 1j * oracle.LATTICE_REACTANCE[round(area, 9)]
        sines.append(np.sin(layer.phase / 2))
        loads.append(loss * sines[-1] + 1j * lattice * np.cos(layer.phase / 2))
    points = (np.concatenate(points) - origin) / wavelength
    loads = np.tile(np.concatenate(loads), 2)
    sines = np.tile(np.concatenate(sines), 2)
    voltages = np.tile(np.pad(np.sqrt(2) * sent, ((0, len(points) - len(sent)), (0, 0))), (2, 1))
    currents = np.linalg.solve(sines[:, None] * oracle.dipole_impedances(points) + np.diag(loads), voltages)
    toward = -np.stack([np.cos(azimuth) * np.sin(zenith), np.sin(azimuth) * np.sin(zenith), np.cos(zenith)], 1)
    copolar = oracle.ELECTRIC - toward[:, :1] * np.add(toward, [0, 1, 0]) / (1 + toward[:, 1:2])
    return np.einsum("pa,pak->pk", copolar, oracle.far_field(points, currents, toward))


def response(f, end, sent, azimuth, zenith, distance=0):
    """[paths, streams]."""
    if f.get("model") == "coupled":
        return coupled_response(f, end, sent, azimuth, zenith)
    if f.get("model") == "wires":
        return oracle_wires.response(f, end, sent, azimuth, zenith)
    xz, offset = (end.layers[-1].xz, end.layers[-1].offset) if end.layers else (end.antennas, end.moved)
    paths = (np.ones((len(azimuth), 1)), azimuth[:, None], zenith[:, None])
    distance = np.reshape(distance, (-1, 1))
    return oracle.user_channel(*paths, xz, offset, 299792458 / f["frequency_hz"], distance) @ outer_field(f, end, sent)


def between(f, drop, user, from_base, from_user):
    """[the user's excitations, the base station's]."""
    base = end_of(f, drop)
    own = end_of(f, drop, user)
    if "channel" in f:
        return (
            outer_field(f, own, from_user).T @ np.atleast_2d(f["channel"][drop, user]) @ outer_field(f, base, from_base)
        )
    at = (drop, user)
    distance = f["distance_m"][at] if f.get("near_field") else 0
    of_base = f["gain"][at][:, None] * response(f, base, from_base, f["azimuth"][at], f["zenith"][at], distance)
    if own.is_point:
        return from_user.T @ of_base.sum(0, keepdims=True)
    return response(f, own, from_user, f["arrival_azimuth"][at], f["arrival_zenith"][at]).T @ of_base


def user_rate(heard, own, direct, first_antenna):
    """`heard` [antennas, streams] over the noise, and the mask of the user's `own` streams."""
    if direct:
        power = np.abs(heard[first_antenna:]) ** 2
        streams = np.flatnonzero(own)
        signal = power[np.arange(len(streams)), streams]
        return np.log2(1 + signal / (power[: len(streams)].sum(1) - signal + 1)).sum()
    singular = (np.linalg.svd(part, compute_uv=False) for part in (heard, heard * ~own))
    everything, others = (np.log2(1 + values**2).sum() for values in singular)
    return everything - others


def drop_rates(f, drop):
    users = f["power_w"].shape[1]
    precoder = f["precoder"][drop] if "precoder" in f else np.diag(np.sqrt(f["power_w"][drop]))
    streams = precoder.shape[1] // users
    owner = np.arange(users * streams) // streams
    direct = f.get("receiver") == "direct"
    rates = []
    if f.get("direction") == "uplink":
        each_antenna = np.eye(len(f["antenna_xz_m"]))
        heard = np.hstack([between(f, drop, k, each_antenna, precoder[:, owner == k]).T for k in range(users)])
        return [user_rate(heard / np.sqrt(f["noise_w"]), owner == k, direct, k * streams) for k in range(users)]
    for user in range(users):
        heard = between(f, drop, user, precoder, np.eye(len(f.get("user_antenna_xz_m", [0]))))
        rates.append(user_rate(heard / np.sqrt(f["noise_w"]), owner == user, direct, 0))
    return rates


def rates(design):
    tones = oracle.each_tone(oracle.fields_of(design))
    return np.mean([[drop_rates(f, drop) for drop in range(len(f["power_w"]))] for f in tones], 0)


def check_design(design):
    """The stored rates are those of the stored variables, and these meet every stored constraint at both ends."""
    f = oracle.fields_of(design)
    np.testing.assert_allclose(f["rate_bps_hz"], rates(design), rtol=1e-9, atol=1e-8 if "model" in f else 1e-9)
    spent = f["power_w"] if f.get("direction") == "uplink" else f["power_w"].sum(1)
    assert (spent <= f["max_power_w"]).all()
    for drop, user in ((drop, user) for drop in range(len(spent)) for user in (None, *range(f["power_w"].shape[1]))):
        end = end_of(f, drop, user)
        limit = f.get("max_offset_m" if user is None else "user_max_offset_m", 0)
        surfaces = [(layer.xz, layer.offset) for layer in end.layers] or [(end.antennas, end.moved)]
        below = 0
        for (xz, offset), motion in zip(surfaces, f.get("motion" if user is None else "user_motion", [0]), strict=True):
            assert np.abs(offset).max() <= limit * (1 + 1e-15)
            assert motion == 2 or (offset == (offset[0] if motion else 0)).all()
            if "offset_levels" in f and motion:
                assert np.abs(offset[:, None] - np.linspace(-limit, limit, f["offset_levels"])).min(1).max() < 1e-15
            if "max_step_m" in f and len(xz) > 1:
                distance = np.linalg.norm(xz[:, None] - xz, axis=-1)
                first, second = np.nonzero(np.isclose(distance, distance[distance > 0].min()))
                assert np.abs(offset[first] - offset[second]).max() <= f["max_step_m"] + 1e-15
        for layer in end.layers:
            assert layer.gap + layer.offset.min() - below >= f.get("min_clearance_m", 0) - 1e-15
            below = layer.offset.max()
            if "phase_bits" in f:
                assert np.isin(layer.phase, np.arange(2 ** f["phase_bits"]) * (2 * np.pi / 2 ** f["phase_bits"])).all()
            if f.get("cell_states"):
                assert np.isin(layer.phase, f["cell_phase_rad"] % (2 * np.pi)).all()
