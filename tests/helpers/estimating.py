"""A small link with unequal sizes, and independent forms of what its pilots are."""

import numpy as np
import oracle
import torch

import sfim_torch as sfim

SECTOR = {"azimuth_deg": (30, 150), "zenith_deg": (60, 120)}
SECTOR |= {f"scatter_{name}": span for name, span in SECTOR.items()}
GEOMETRY = sfim.Geometry.regular(layers=2, nx=5, nz=4, antennas=3, gaps=[1.2, 1.5])


def broadside(paths=6):
    return sfim.Multipath(paths=paths, physical_signs=True, **SECTOR)


def link(architecture="sfim", kind=sfim.Stack, **options):
    return sfim.Downlink(kind(GEOMETRY, architecture, **options), users=2, precoder="digital", power_dbm=35)


def drops_of(count, law=None, seed=3):
    return sfim.sample_drops(count, GEOMETRY, users=2, fading=law or broadside(), seed=seed)


def heard_by_the_oracle(pilots, drops, coupled=False):
    """[D, K, T, M], without the noise and the factor √(K·P/σ²)."""
    wavelength = GEOMETRY.wavelength_m
    fields = {name: values.numpy() for name, values in drops.arrays().items()} | {
        "format_version": 2,
        "frequency_hz": GEOMETRY.frequency_hz,
        "atom_xz_m": GEOMETRY.atom_xz.numpy() * wavelength,
        "antenna_xz_m": GEOMETRY.antenna_xz.numpy() * wavelength,
        "gap_m": np.array(GEOMETRY.gaps) * wavelength,
        "atom_area_m2": wavelength**2 / 4,
        "antenna_area_m2": wavelength**2 / 4,
        "precoder": np.tile(np.eye(3), (len(drops), 1, 1)).astype(complex),
    }

    def of(drop, slot):
        own = {"phase_rad": pilots.phase_rad[slot], "offset_m": pilots.offset_m[slot]}
        own = fields | {name: values.expand(len(drops), -1, -1).numpy() for name, values in own.items()}
        if coupled:
            return oracle.coupled_received(own, drop)
        none = {"channel": np.zeros((len(drops), 3, 20)), "noise_w": 1}
        return oracle.last_channel(own, drop) @ oracle.cascade(own | none, drop)[2]

    heard = [[of(drop, slot) for slot in range(pilots.slots)] for drop in range(len(drops))]
    return torch.from_numpy(np.array(heard)).transpose(1, 2)


def information(pilots, snr):
    matrix = pilots.matrix().numpy()
    return np.linalg.slogdet(np.eye(len(matrix)) + snr * matrix @ pilots.covariance().numpy() @ matrix.conj().T)[1]
