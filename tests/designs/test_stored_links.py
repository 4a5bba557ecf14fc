import numpy as np
import oracle
import pytest
import torch
from helpers.files import save_in_every_format

import sfim_torch as sfim


def test_the_model_survives_every_format_and_has_no_effect_in_version_1(tmp_path):
    design = sfim.load_design(oracle.DATA / "coupled_design.npz")
    for path in save_in_every_format(design, tmp_path):
        torch.testing.assert_close(sfim.evaluate(sfim.load_design(path)).rates, design["rate_bps_hz"])
    old = sfim.Design({**design, "format_version": 1})
    np.testing.assert_allclose(sfim.evaluate(old).rates, oracle.rates({**design, "model": ""}))
    with pytest.raises(sfim.SfimError, match="diffraction, coupled, wires, not 'fdtd'"):
        sfim.Design({**design, "model": "fdtd"})


@pytest.mark.parametrize("name", ["wideband", "near_field"])
def test_the_fields_survive_every_format_and_have_no_effect_in_version_1(tmp_path, name):
    design = sfim.load_design(oracle.DATA / f"{name}_design.npz")
    for path in save_in_every_format(design, tmp_path):
        torch.testing.assert_close(sfim.evaluate(sfim.load_design(path)).rates, design["rate_bps_hz"])
    plain = {key: value for key, value in design.items() if not key.startswith(("subcarrier", "near", "target"))}
    old = sfim.evaluate(sfim.Design({**design, "format_version": 1, "target_zenith": "none"}))
    np.testing.assert_allclose(old.rates, oracle.rates(plain))
    assert old.target_gain_db is None


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("wideband", {"subcarrier_power_w": None}, "needs subcarrier_power_w or subcarrier_precoder"),
        ("wideband", {"subcarrier_hz": None}, "subcarrier_hz is missing"),
        ("wideband", {"subcarrier_hz": np.linspace(27, 29, 5)}, "looks like GHz"),
        ("wideband", {"subcarrier_hz": np.linspace(-1e9, 1e9, 5)}, "between 0 and twice"),
        ("wideband", {"subcarrier_power_w": np.ones((2, 2, 5))}, "axes look swapped"),
        ("wideband", {"delay_s": np.full((2, 2, 3), np.nan)}, "needs a sound delay_s"),
        ("wideband", {"target_zenith": np.array([90, 105])}, "looks like degrees"),
        ("wideband", {"target_zenith": None}, "target_zenith is missing"),
        ("near_field", {"distance_m": None}, "needs paths with distance_m"),
    ],
)
def test_a_damaged_design_is_refused(name, change, cause):
    fields = dict(np.load(oracle.DATA / f"{name}_design.npz")) | change
    with pytest.raises(sfim.SfimError, match=cause):
        sfim.Design({key: value for key, value in fields.items() if value is not None})
