"""Check a wire design with the field solver nec2c: `python scripts/nec_rates.py DESIGN [drop ...]`.

It prints the sum rate of each drop, by default of all, from nec2c's far fields and from the design. nec2c takes about a
minute for a drop of the default size.
"""

import math
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import sfim_torch as sfim

FREE_SPACE_OHMS = 376.730313


def far_fields(output: str) -> np.ndarray:
    """For each RP card: the field times the distance, in volts, along the polarization of a wire on the x axis."""
    rows = [re.search(r"DEGREES\s*\n(.*)", part)[1].split() for part in output.split("RADIATION PATTERNS")[1:]]
    theta, phi = np.radians([[float(number) for number in row[:2]] for row in rows]).T
    size_theta, angle_theta, size_phi, angle_phi = np.array([row[-4:] for row in rows], float).T
    share_theta = np.cos(theta) * np.cos(phi)
    share_phi = -np.sin(phi)
    field = share_theta * size_theta * np.exp(1j * np.radians(angle_theta))
    field += share_phi * size_phi * np.exp(1j * np.radians(angle_phi))
    return field / np.hypot(share_theta, share_phi).clip(min=1e-9)


def nec_rates(design: sfim.Design, drop: int) -> np.ndarray:
    """[K], in bit/s/Hz."""
    with tempfile.TemporaryDirectory() as folder:
        design.save(Path(folder, "deck.nec"), drop=drop)
        subprocess.run(["nec2c", "-i", "deck.nec", "-o", "deck.out"], cwd=folder, check=True)
        streams = [int(number) for number in re.findall(r"CM Stream (\d+)", Path(folder, "deck.nec").read_text())]
        fields = far_fields(Path(folder, "deck.out").read_text()).reshape(len(streams), -1)
    gain = design["gain"][drop].numpy()
    amplitudes = np.zeros((len(gain), *gain.shape), complex)
    for stream, own in zip(streams, fields, strict=True):
        amplitudes[stream][gain != 0] = own.conj() * math.sqrt(4 * math.pi / FREE_SPACE_OHMS)  # NEC has exp(+jωt)
    power = np.abs((amplitudes * gain).sum(2)) ** 2  # [stream, user]
    signal = power.diagonal()
    return np.log2(1 + signal / (power.sum(0) - signal + float(design["noise_w"])))


def main(path: str, *drops: str) -> None:
    if not shutil.which("nec2c"):
        sys.exit("Error: nec2c is not installed; on Debian, run apt-get install nec2c")
    if not all(map(str.isdigit, drops)):
        sys.exit(f"Error: the drops must be whole numbers from 0, not {' '.join(drops)}")
    design = sfim.load_design(path)
    pairs = []
    for drop in map(int, drops) if drops else range(len(design.drops)):
        theirs = nec_rates(design, drop)
        ours = design["rate_bps_hz"][drop].numpy()
        pairs.append((theirs.sum(), ours.sum()))
        users = ", ".join(f"{nec:.2f}/{own:.2f}" for nec, own in zip(theirs, ours, strict=True))
        print(f"Drop {drop}: nec2c {theirs.sum():.3f}, ours {ours.sum():.3f} (users {users})", flush=True)
    theirs, ours = np.mean(pairs, 0)
    print(f"Mean sum rate: nec2c {theirs:.3f}, ours {ours:.3f} bit/s/Hz ({theirs / ours - 1:+.1%})")


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    try:
        main(*sys.argv[1:])
    except (sfim.SfimError, subprocess.CalledProcessError) as error:
        sys.exit(f"Error: {error}")
