"""A tracer's object may lack any optional field. DeepMIMO's raise `KeyError` when they are asked for one."""

import numpy as np
import pytest
import torch
from oracle import DATA

import sfim_torch as sfim

GEOMETRY = sfim.Geometry.regular(antennas=2)
USER = sfim.Geometry.regular(layers=0, antennas=2)
ANGLES = np.array([[20.0, 50.0], [30.0, 70.0]])
DEEPMIMO = {"power": -50 - ANGLES, "phase": 3 * ANGLES, "aod_az": ANGLES, "aod_el": 40 + ANGLES}


class Strict:
    def __init__(self, fields):
        self.fields = fields

    def __getattr__(self, name):
        return self.fields[name]


def test_a_dataset_without_its_optional_fields_loads():
    expected = sfim.load_drops(DEEPMIMO, GEOMETRY)
    assert torch.equal(sfim.load_drops(Strict(DEEPMIMO), GEOMETRY).gain, expected.gain)


def test_paths_without_their_optional_fields_load():
    arrays = dict(np.load(DATA / "street_canyon_sionna.npz"))
    angles = {name: arrays[name] for name in ("theta_t", "phi_t")}
    paths = Strict(angles | {"cir": lambda **options: (arrays["a"], arrays["tau"])})
    assert torch.equal(sfim.load_drops(paths, GEOMETRY).gain, sfim.load_drops(arrays, GEOMETRY).gain)


def test_a_field_that_is_needed_is_named():
    with pytest.raises(sfim.SfimError, match="lacks aoa_az and aoa_el"):
        sfim.load_drops(Strict(DEEPMIMO), GEOMETRY, user_geometry=USER)
    with pytest.raises(sfim.SfimError, match="the field phase is missing"):
        sfim.load_drops(Strict({name: DEEPMIMO[name] for name in ("power", "aod_az", "aod_el")}), GEOMETRY)
    with pytest.raises(sfim.SfimError, match="expected a path, named arrays"):
        sfim.load_drops(Strict({}), GEOMETRY)
