"""The model's equations in NumPy and SI units. It shares no code with the package."""

from pathlib import Path

import numpy as np

DATA = Path(__file__).parent / "data"
ELECTRIC, MAGNETIC = np.array([1.0, 0, 0]), np.array([0, 0, -1.0])  # the two dipoles of a Huygens element
LATTICE_REACTANCE = {0.16: 1.0302924985, 0.25: 0.8006639926, 0.36: 0.5550702002}  # by the area of a cell


def fields_of(design):
    return {name: np.asarray(value) for name, value in design.items()}


def user_channel(gain, azimuth, zenith, xz, offset, wavelength, distance=0):
    """[K, N] for one drop. A path with a `distance` ends at a point, and one without is a plane wave."""
    x, z = (xz - xz[0]).T
    gain, azimuth, zenith, distance = (np.asarray(value)[..., None] for value in (gain, azimuth, zenith, distance))
    sx = np.cos(azimuth) * np.sin(zenith)
    sy = np.sin(azimuth) * np.sin(zenith)
    sz = np.cos(zenith)
    d = np.sqrt((x + distance * sx) ** 2 + (offset + distance * sy) ** 2 + (z + distance * sz) ** 2)
    path = np.where(distance > 0, d - distance, x * sx + offset * sy + z * sz)
    return (gain * np.where(distance > 0, distance / (d + (d == 0)), 1) * np.exp(2j * np.pi * path / wavelength)).sum(1)


def hop(source, target, area):
    """[targets, sources] between points (x, y, z), all in wavelengths."""
    apart = np.asarray(target)[:, None] - np.asarray(source)
    d = np.linalg.norm(apart, axis=-1)
    return area * apart[..., 1] / d**2 * (1 / (2 * np.pi * d) - 1j) * np.exp(2j * np.pi * d)


def cascade(f, drop, response=None):
    """(rates [K], energies [L + 1], last field [N, K]) of one drop of the fields `f`. `response` replaces exp(jφ)."""
    wavelength = 299792458 / f["frequency_hz"]
    field = f["precoder"][drop] if "precoder" in f else np.diag(np.sqrt(f["power_w"][drop]))
    source = f["antenna_xz_m"]
    below = 0.0
    area = f["antenna_area_m2"]
    response = np.exp(1j * f["phase_rad"][drop]) if response is None else response
    if "cell_phase_rad" in f and f["format_version"] > 1:
        response = response * np.interp(np.angle(response), f["cell_phase_rad"], f["cell_amplitude"], period=2 * np.pi)
    energies = [np.linalg.norm(field) ** 2]
    for layer, gap in enumerate(f["gap_m"]):
        offset = f["offset_m"][drop, layer]
        dy = gap + offset[:, None] - below
        d = np.sqrt(((f["atom_xz_m"][:, None] - source) ** 2).sum(-1) + dy**2)
        out = area * dy / d**2 * (1 / (2 * np.pi * d) - 1j / wavelength) * np.exp(2j * np.pi * d / wavelength) @ field
        if f.get("conserve_energy", False):
            out *= min(1, np.linalg.norm(field) / np.linalg.norm(out))
        loss = f["insertion_loss_db"][layer] if "insertion_loss_db" in f else 0
        field = response[layer][:, None] * out * 10 ** (-loss / 20)
        energies.append(np.linalg.norm(field) ** 2)
        source = f["atom_xz_m"]
        below = offset
        area = f["atom_area_m2"]
    return rates_of(last_channel(f, drop) @ field, f["noise_w"]), np.array(energies), field


def last_channel(f, drop):
    if "channel" in f:
        return f["channel"][drop]
    paths = (f[name][drop] for name in ("gain", "azimuth", "zenith"))
    distance = 0
    if f.get("near_field") and f["format_version"] > 1:
        distance = f["distance_m"][drop]
    return user_channel(*paths, f["atom_xz_m"], f["offset_m"][drop, -1], 299792458 / f["frequency_hz"], distance)


def rates_of(received, noise):
    power = np.abs(received) ** 2
    signal = np.diag(power)
    return np.log2(1 + signal / ((power - np.diag(signal)).sum(1) + noise))


def dipole_impedances(points):
    """[2P, 2P] from the free-space dyadics: the fields of x and −z dipoles, projected onto one another."""
    apart = points[:, None] - points
    kd = 2 * np.pi * (np.linalg.norm(apart, axis=-1) + np.eye(len(points)))
    n = 2 * np.pi * apart / kd[..., None]
    hankel = np.exp(1j * kd) / (1j * kd) * (1 - np.eye(len(points)))
    first, second = hankel * (1 / kd - 1j), hankel * (3 / kd**2 - 3j / kd - 1)  # the next two spherical ones

    def like(moment):
        return hankel + second * (3 * (n @ moment) ** 2 - 1) / 2 + np.eye(len(points))

    cross = 1.5j * first * (np.cross(n, ELECTRIC) @ MAGNETIC)
    return np.block([[like(ELECTRIC), cross], [cross, like(MAGNETIC)]])


def dipole_currents(f, drop):
    """(points [P, 3] in wavelengths from atom 0 of the last rigid plane, currents [2P, K], resistances [2P])."""
    wavelength = 299792458 / f["frequency_hz"]
    planes = zip([f["antenna_xz_m"], *[f["atom_xz_m"]] * len(f["gap_m"])], [0, *f["gap_m"].cumsum()], strict=True)
    points = np.concatenate([np.insert(xz, 1, y, axis=1) for xz, y in planes])
    points = points - points[-len(f["atom_xz_m"])]
    antennas = len(f["antenna_xz_m"])
    points[antennas:, 1] += f["offset_m"][drop].ravel()
    area = f["atom_area_m2"] * (f.get("carrier_hz", f["frequency_hz"]) / 299792458) ** 2
    phase = f["phase_rad"][drop]
    kept = 10 ** (-f.get("insertion_loss_db", np.zeros(len(phase)))[:, None] / 20) + 0 * phase
    lattice = 3 / (4 * np.pi * area)
    loss = lattice * (1 - kept) / (1 + kept)
    sine = np.sin(phase / 2)
    loads = (loss - 1j * LATTICE_REACTANCE[round(area, 9)]) * sine + 1j * lattice * np.cos(phase / 2)
    loads, sine, loss = (
        np.tile(np.r_[np.full(antennas, a), x.ravel()], 2) for a, x in [(1, loads), (1, sine), (0, loss)]
    )
    fed = f["precoder"][drop] if "precoder" in f else np.diag(np.sqrt(f["power_w"][drop]))
    voltages = np.tile(np.pad(np.sqrt(2) * fed, ((0, len(points) - antennas), (0, 0))), (2, 1))
    system = sine[:, None] * dipole_impedances(points / wavelength) + np.diag(loads)
    return points / wavelength, np.linalg.solve(system, voltages), loss


def far_field(points, currents, toward):
    """[directions, 3, K]: the electric field toward true unit vectors. Its square is gain times power."""
    electric, magnetic = (np.exp(-2j * np.pi * toward @ points.T) @ part for part in np.split(currents, 2))
    of_electric = np.cross(np.cross(toward, ELECTRIC), toward)
    of_magnetic = np.cross(MAGNETIC, toward)
    return np.sqrt(1.5) * (of_electric[..., None] * electric[:, None] + of_magnetic[..., None] * magnetic[:, None])


def coupled_received(f, drop):
    """[K, K], in the polarization of Ludwig's third definition."""
    points, currents, _ = dipole_currents(f, drop)
    azimuth = f["azimuth"][drop].ravel()
    zenith = f["zenith"][drop].ravel()
    toward = -np.stack([np.cos(azimuth) * np.sin(zenith), np.sin(azimuth) * np.sin(zenith), np.cos(zenith)], 1)
    copolar = ELECTRIC - toward[:, :1] * np.add(toward, [0, 1, 0]) / (1 + toward[:, 1:2])
    paths = np.einsum("pa,pak->pk", copolar, far_field(points, currents, toward))
    return np.einsum("ki,kis->ks", f["gain"][drop], paths.reshape(*f["gain"][drop].shape, -1))


def each_tone(f):
    """A design's fields as one narrowband design for each subcarrier."""
    if "subcarrier_hz" not in f:
        yield f
    for tone, hz in enumerate(f.get("subcarrier_hz", ())):
        own = {"frequency_hz": hz, "carrier_hz": f["frequency_hz"], "noise_w": f["noise_w"] / len(f["subcarrier_hz"])}
        own |= {name: f[f"subcarrier_{name}"][:, tone] for name in ("power_w", "precoder") if f"subcarrier_{name}" in f}
        if "gain" in f:
            own["gain"] = f["gain"] * np.exp(2j * np.pi * (hz - f["frequency_hz"]) * f.get("delay_s", 0))
        yield f | own


def tone_rates(design):
    """[F, D, K]."""

    def of_drop(f, drop):
        return rates_of(coupled_received(f, drop), f["noise_w"]) if f.get("model") == "coupled" else cascade(f, drop)[0]

    return np.array([[of_drop(f, d) for d in range(len(f["power_w"]))] for f in each_tone(fields_of(design))])


def rates(design):
    return tone_rates(design).mean(0)


def target_gain_db(design):
    """[D, T]."""
    whole = fields_of(design)
    drops = len(whole["power_w"])
    ones = np.ones((len(whole["power_w"]), len(whole["target_zenith"]), 1))
    targets = {"gain": ones, **{name: ones * whole[f"target_{name}"][:, None] for name in ("azimuth", "zenith")}}

    def power(f, drop):
        toward = {name: value for name, value in f.items() if name not in ("channel", "near_field")} | targets
        coupled = f.get("model") == "coupled"
        heard = coupled_received(toward, drop) if coupled else last_channel(toward, drop) @ cascade(f, drop)[2]
        return (np.abs(heard) ** 2).sum(1)

    powers = sum(np.array([power(f, drop) for drop in range(drops)]) for f in each_tone(whole))
    return 10 * np.log10(powers / whole["max_power_w"])


def check_design(design):
    """The stored rates are those of the stored variables, and these meet every stored constraint."""
    f = fields_of(design)
    np.testing.assert_allclose(f["rate_bps_hz"], rates(design), rtol=1e-9, atol=1e-8 if "model" in f else 1e-9)
    if "target_azimuth" in f:
        np.testing.assert_allclose(f["target_gain_db"], target_gain_db(design), rtol=0, atol=1e-8)
    if "subcarrier_hz" in f:
        spent = f["subcarrier_power_w"] if "subcarrier_power_w" in f else (abs(f["subcarrier_precoder"]) ** 2).sum(2)
        np.testing.assert_allclose(f["power_w"], spent.sum(1), atol=1e-15)
    offset = f["offset_m"]
    limit = f["max_offset_m"]
    assert (f["power_w"] >= 0).all()
    assert (f["power_w"].sum(1) <= f["max_power_w"]).all()
    assert (np.abs(offset) <= limit).all()
    for layer, motion in enumerate(f["motion"]):
        assert motion == 2 or (offset[:, layer] == (offset[:, layer, :1] if motion else 0)).all()
    if "phase_bits" in f:
        assert np.isin(f["phase_rad"], np.arange(2 ** f["phase_bits"]) * (2 * np.pi / 2 ** f["phase_bits"])).all()
    if f.get("cell_states"):
        assert np.isin(f["phase_rad"], f["cell_phase_rad"] % (2 * np.pi)).all()
    if "offset_levels" in f:
        levels = np.linspace(-limit, limit, f["offset_levels"])
        assert np.abs(offset[:, f["motion"] > 0, :, None] - levels).min(-1).max() < 1e-15
    if "max_step_m" in f:
        distance = np.linalg.norm(f["atom_xz_m"][:, None] - f["atom_xz_m"], axis=-1)
        first, second = np.nonzero(np.isclose(distance, distance[distance > 0].min()))
        assert np.abs(offset[..., first] - offset[..., second]).max() <= f["max_step_m"] + 1e-15
    if "min_clearance_m" in f:
        height = f["gap_m"].cumsum()[:, None] + offset
        tops = np.pad(height.max(2), ((0, 0), (1, 0)))[:, :-1]
        assert (height.min(2) - tops).min() >= f["min_clearance_m"] - 1e-15
