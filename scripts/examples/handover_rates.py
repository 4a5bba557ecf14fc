"""The rates of a hand-over, in the engineers' exp(+jωt): `python handover_rates.py build.xlsx drops.npz`.

It reads only the hand-over and the drop's paths, and does not import sfim_torch. It is for a downlink in the paper's
model, to users with one antenna in the far field, without the energy cap.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd


def table(path: Path, name: str) -> pd.DataFrame:
    if path.suffix == ".xlsx":
        return pd.read_excel(path, name)
    return pd.read_csv(path if name == "atoms" else path.with_stem(f"{path.stem}_{name}"))


def hop(source: np.ndarray, target: np.ndarray, area: float, wavelength: float) -> np.ndarray:
    """Rayleigh-Sommerfeld, between points [count, 3] in metres."""
    apart = target[:, None] - source
    d = np.linalg.norm(apart, axis=2)
    return area * apart[..., 1] / d**2 * (1 / (2 * np.pi * d) + 1j / wavelength) * np.exp(-2j * np.pi * d / wavelength)


def phasor(size: pd.Series, degrees: pd.Series) -> np.ndarray:
    return size.to_numpy() * np.exp(1j * np.radians(degrees.to_numpy()))


def rates(path: Path, drops: dict[str, np.ndarray]) -> np.ndarray:
    """[users], in bit/s/Hz."""
    link = dict(table(path, "link").to_numpy())
    atoms = table(path, "atoms")
    tones = table(path, "tones") if "tones" in link["tables"] else None
    is_plain = (link["model"], link["direction"]) == ("diffraction", "downlink") and "user" not in atoms
    if not is_plain or int(link.get("near_field", 0)) or int(link.get("conserve_energy", 0)):
        sys.exit(__doc__)
    gain, azimuth, zenith = (drops[name][int(link["drop"])] for name in ("gain", "azimuth", "zenith"))
    delay = drops["delay_s"][int(link["drop"])] if "delay_s" in drops else 0
    # Stored paths have the other sign of time, and point backward. Their gains are those at atom 0 of the flat layer.
    toward = -np.stack([np.cos(azimuth) * np.sin(zenith), np.sin(azimuth) * np.sin(zenith), np.cos(zenith)], 2)
    origin = atoms[atoms.layer.fillna(0) == atoms.layer.fillna(0).max()][["x_m", "y_m", "z_m"]].to_numpy()[0]
    of_tones = []
    for hz, feeds in table(path, "feeds").groupby("frequency_hz"):
        wavelength = 299792458 / hz
        points = feeds.groupby("feed")[["x_m", "y_m", "z_m"]].first().to_numpy()
        field = phasor(feeds.amplitude_sqrt_w, feeds.phase_deg_plus_jwt).reshape(len(points), -1)
        area = float(link["antenna_area_m2"])
        for index, layer in atoms.groupby("layer"):
            s21 = layer if tones is None else tones[(tones.layer == index) & np.isclose(tones.frequency_hz, hz, 1e-12)]
            target = layer[["x_m", "y_with_offset_m", "z_m"]].to_numpy()
            field = hop(points, target, area, wavelength) @ field
            field *= phasor(s21.s21_magnitude, s21.s21_phase_deg_plus_jwt)[:, None]
            points = target
            area = float(link["atom_area_m2"])
        paths = gain.conj() * np.exp(-2j * np.pi * (hz - float(link["frequency_hz"])) * delay)
        channel = (paths[..., None] * np.exp(2j * np.pi * toward @ (points - origin).T / wavelength)).sum(1)
        power = np.abs(channel @ field) ** 2
        signal = power.diagonal()
        of_tones.append(np.log2(1 + signal / (power.sum(1) - signal + float(link["noise_w_per_subcarrier"]))))
    return np.mean(of_tones, 0)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    print(rates(Path(sys.argv[1]), dict(np.load(sys.argv[2]))))
