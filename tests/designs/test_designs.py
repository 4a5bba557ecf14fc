import csv

import numpy as np
import oracle
import pytest
import torch
from helpers.files import save_in_every_format, save_v73
from helpers.models import small_geometry
from oracle import DATA

import sfim_torch as sfim
from sfim_torch.designs.cautions import violations

SMALL = dict(np.load(DATA / "small_design.npz"))


def rich_design(drops=2, layers=3, users=2, paths=3):
    geometry = small_geometry(layers=layers, antennas=users + 1)
    hardware = sfim.Hardware(phase_bits=2, offset_levels=5, max_step=0.3, min_clearance=1.4, insertion_loss_db=0.5)
    model = sfim.Downlink(
        sfim.Stack(geometry, hardware=hardware, conserve_energy=True), users=users, precoder="digital"
    )
    sampled = sfim.sample_drops(drops, geometry, users=users, fading=sfim.Multipath(paths=paths))
    objective = sfim.WeightedSumRate([1.5] * users, min_rate=0.001)
    return sfim.optimize(model, sampled, solver=sfim.Adam(iterations=3), objective=objective)


def assert_same(got, expected):
    got = oracle.fields_of(got)
    expected = oracle.fields_of(expected)
    assert got.keys() == expected.keys()
    for name, value in expected.items():
        np.testing.assert_array_equal(got[name], value, strict=True, err_msg=name)


@pytest.mark.parametrize("sizes", [(2, 3, 2, 3), (1, 3, 2, 3), (2, 1, 1, 1), (1, 1, 1, 1)], ids=str)
def test_designs_survive_every_format_and_matlab(tmp_path, sizes):
    design = rich_design(*sizes)
    for path in save_in_every_format(design, tmp_path):
        assert_same(sfim.load_design(path), design)
    oracle.check_design(torch.load(tmp_path / "d.pt", weights_only=True))
    oracle.check_design(np.load(tmp_path / "d.npz", allow_pickle=False))


def test_a_design_in_single_precision_keeps_its_rates_and_its_limits():
    design = rich_design()
    single = {"f": np.float32, "c": np.complex64}
    rounded = sfim.Design({k: v.astype(single.get(v.dtype.kind, v.dtype)) for k, v in oracle.fields_of(design).items()})
    torch.testing.assert_close(sfim.evaluate(rounded).rates, design["rate_bps_hz"], rtol=1e-3, atol=1e-6)
    assert violations(rounded) == []


def test_fields_of_the_users_own_are_carried_along(tmp_path):
    sfim.Design(SMALL | {"note": "trial 4", "bias_v": [1.5, 2.5]}).save(tmp_path / "d.pt")
    loaded = sfim.load_design(tmp_path / "d.pt")
    assert (loaded["note"], loaded["bias_v"].tolist()) == ("trial 4", [1.5, 2.5])


def test_the_csv_has_a_row_for_each_drop_layer_and_atom(tmp_path):
    sfim.Design(SMALL).save(tmp_path / "d.csv")
    rows = list(csv.DictReader((tmp_path / "d.csv").read_text().splitlines()))
    assert len(rows) == 2 * 3 * 15
    assert {name: float(value) for name, value in rows[45 + 15 + 7].items()} == {
        "s21_phase_deg_plus_jwt": pytest.approx(-np.degrees(SMALL["phase_rad"][1, 1, 7])),
        "drop": 1,
        "layer": 1,
        "atom": 7,
        "x_m": SMALL["atom_xz_m"][7, 0],
        "y_m": SMALL["gap_m"][:2].sum(),
        "z_m": SMALL["atom_xz_m"][7, 1],
        "phase_rad": SMALL["phase_rad"][1, 1, 7],
        "offset_m": SMALL["offset_m"][1, 1, 7],
    }


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 5}, "format_version is 5.*upgrade"),
        ({"phase_rad": np.degrees(SMALL["phase_rad"] % 6.28)}, "phase_rad .* degrees"),
        ({"phase_rad": SMALL["phase_rad"].transpose(0, 2, 1)}, "phase_rad .* swapped"),
        ({"phase_rad": SMALL["phase_rad"][..., 1:]}, "phase_rad has shape"),
        ({"atom_xz_m": SMALL["atom_xz_m"].T}, "atom_xz_m .* swapped"),
        ({"offset_m": SMALL["offset_m"] * 1000}, "offset_m .* cross"),
        ({"offset_m": SMALL["offset_m"] * np.nan}, "offset_m holds NaN"),
        ({"power_w": -SMALL["power_w"]}, "power_w must not be negative"),
        ({"noise_w": -104}, "noise_w must be positive"),
        ({"frequency_hz": 28}, "GHz"),
        ({"motion": [0, 1, 7]}, "motion"),
        ({"gap_m": None}, "gap_m is missing"),
    ],
)
def test_doubtful_designs_are_refused_by_name(tmp_path, change, message):
    np.savez(tmp_path / "bad.npz", **{name: value for name, value in (SMALL | change).items() if value is not None})
    with pytest.raises(sfim.SfimError, match=f"bad.npz: .*{message}"):
        sfim.load_design(tmp_path / "bad.npz")


def test_a_design_beyond_its_limits_is_rated_as_stored_and_reported():
    design = sfim.Design(SMALL | {"offset_m": 1.5 * SMALL["offset_m"], "power_w": 2 * SMALL["power_w"]})
    np.testing.assert_allclose(sfim.evaluate(design).rates, oracle.rates(design), rtol=1e-9)
    assert violations(design) == ["the power exceeds max_power_w", "an offset exceeds max_offset_m"]


@pytest.mark.parametrize("name", ["d.pt", "d.npz", "d.mat", "v73.mat"])
def test_truncated_files_are_refused(tmp_path, name):
    path = tmp_path / name
    save_v73(path, SMALL) if name == "v73.mat" else sfim.Design(SMALL).save(path)
    whole = path.read_bytes()
    for length in (0, 3, 130, *range(200, len(whole) - 30, len(whole) // 23)):
        path.write_bytes(whole[:length])
        with pytest.raises(sfim.SfimError, match=name):
            sfim.load_design(path)


def test_energy_figures_match_the_oracle():
    evaluation = sfim.evaluate(sfim.Design(SMALL))
    energies = oracle.cascade(SMALL, 1)[1]
    np.testing.assert_allclose(evaluation.hop_gain[1], energies[1:] / energies[:-1])
    np.testing.assert_allclose(evaluation.output_power_ratio[1], energies[-1] / energies[0])
