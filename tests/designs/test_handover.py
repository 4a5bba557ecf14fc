"""One drop for a builder: its tables and its meshes."""

import runpy
from pathlib import Path

import numpy as np
import openpyxl
import oracle
import oracle_ends
import oracle_wires
import pandas as pd
import pytest
from helpers.models import randomized

import sfim_torch as sfim

RATES = runpy.run_path(str(Path(__file__).parents[2] / "scripts/examples/handover_rates.py"))["rates"]
TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])


def stored(name):
    design = sfim.load_design(oracle.DATA / f"{name}_design.npz")
    return design, oracle.fields_of(design), len(design.drops) - 1


@pytest.mark.parametrize(
    "file", ["small.csv", "small.xlsx", "cell.xlsx", "wideband.csv", "dispersive.xlsx", "unequal.csv", "array.csv"]
)
@pytest.mark.filterwarnings("ignore:the phases lie between")
def test_a_script_in_the_engineers_sign_gets_the_designs_rates(tmp_path, file):
    design, f, drop = stored(Path(file).stem)
    design.save(tmp_path / file, drop=drop)
    np.testing.assert_allclose(RATES(tmp_path / file, f), f["rate_bps_hz"][drop], rtol=0, atol=1e-9)


def test_one_drop_has_the_rows_of_the_whole_table_and_no_file_is_overwritten(command, tmp_path):
    design, _, drop = stored("two_ended")
    design.save(tmp_path / "all.csv")
    (tmp_path / "one_link.csv").write_text("mine")
    arguments = ("export", f"design={oracle.DATA / 'two_ended_design.npz'}", "to=one.csv", f"drop={drop}")
    assert "one_link.csv exists" in command(*arguments).status
    assert not (tmp_path / "one.csv").exists()
    (tmp_path / "one_tones.csv").write_text("of another design")
    result = command(*arguments, "overwrite=true")
    assert "one.csv, one_feeds.csv, one_link.csv" in result.out
    assert "one_tones.csv beside one.csv is not of this drop" in result.err
    whole = pd.read_csv(tmp_path / "all.csv")
    own = whole[whole["drop"] == drop].reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "one.csv")[whole.columns], own)
    np.testing.assert_allclose(np.exp(-1j * np.radians(whole.s21_phase_deg_plus_jwt)), np.exp(1j * whole.phase_rad))


def test_in_the_uplink_each_user_has_its_own_columns_of_the_precoder(tmp_path):
    design, f, drop = stored("uplink")
    design.save(tmp_path / "up.xlsx", drop=drop)
    feeds = pd.read_excel(tmp_path / "up.xlsx", "feeds")
    sending = feeds.dropna(subset="stream")
    assert len(feeds) - len(sending) == len(f["antenna_xz_m"])
    assert (sending.user == sending.stream_of_user).all()
    waves = sending.amplitude_sqrt_w * np.exp(-1j * np.radians(sending.phase_deg_plus_jwt))
    np.testing.assert_allclose(waves, f["precoder"][drop][sending.feed, sending.stream.astype(int)], atol=1e-12)
    np.testing.assert_allclose(sending.y_m, f["user_antenna_offset_m"][drop][sending.user.astype(int), sending.feed])


def test_users_with_one_antenna_are_the_feeds_of_an_uplink(tmp_path):
    geometry = sfim.Geometry.regular(layers=1, nx=3, nz=2, antennas=3)
    design = sfim.capture(randomized(sfim.Uplink(sfim.Stack(geometry))), sfim.sample_drops(1, geometry))
    design.save(tmp_path / "up.csv", drop=0)
    sending = pd.read_csv(tmp_path / "up_feeds.csv").dropna(subset="stream")
    assert sending.user.tolist() == [0, 1, 2]
    np.testing.assert_allclose(sending.amplitude_sqrt_w**2, design["power_w"][0])


def test_wires_have_their_loads_in_ohms(tmp_path):
    design, f, drop = stored("wire")
    design.save(tmp_path / "wires.xlsx", drop=drop)
    sheets = pd.read_excel(tmp_path / "wires.xlsx", None)
    both = pd.concat([sheets["feeds"].groupby("feed").first(), sheets["atoms"]])
    loads = oracle_wires.solved(f, oracle_ends.end_of(f, drop), np.ones((1, 1)))[3]
    np.testing.assert_allclose(both.load_resistance_ohm - 1j * both.load_reactance_ohm_plus_jwt, loads)


def test_a_workbook_keeps_codes_and_formulas_as_text(tmp_path):
    cell = sfim.Cell([0.0, 3.0], [1.0, 0.9], {"code": ["0011", "1100"], "name": ["=1+1", "=2+2"], "volts": [0.5, 0.5]})
    geometry = sfim.Geometry.regular(layers=1, nx=2, nz=1, antennas=1)
    model = sfim.Downlink(sfim.Stack(geometry, hardware=sfim.Hardware(cell=cell, cell_states=True)))
    sfim.capture(model, sfim.sample_drops(1, geometry)).save(tmp_path / "build.xlsx")
    header, row, _ = openpyxl.load_workbook(tmp_path / "build.xlsx", data_only=True)["atoms"].values
    own = dict(zip(header, row, strict=True))
    assert (own["code"], own["name"], own["volts"]) == ("0011", "=1+1", 0.5)


@pytest.mark.parametrize("name", ["small", "unequal", "two_ended"])
def test_a_mesh_reads_back_with_the_atoms_at_their_places(tmp_path, name):
    design, _, drop = stored(name)
    files = design.save(tmp_path / "shape.stl", drop=drop)
    design.save(tmp_path / "atoms.csv", drop=drop)
    atoms = pd.read_csv(tmp_path / "atoms.csv")
    atoms["user"] = atoms["user"].fillna(-1).astype(int) if "user" in atoms else -1
    groups = {"shape": atoms[atoms.user < 0]}
    for (user, layer), own in atoms.groupby(["user", "layer"]):
        groups[f"shape_{f'user{user}_' if user >= 0 else ''}layer{layer}"] = own
    assert [file.stem for file in files] == list(groups)
    for file, own in zip(files, groups.values(), strict=True):
        corners = np.frombuffer(file.read_bytes()[84:], TRIANGLE)["corners"].astype(float) / 1000
        places = own[["x_m", "y_with_offset_m", "z_m"]].to_numpy()
        apart = np.linalg.norm(corners.reshape(-1, 1, 3) - places, axis=2)
        assert max(apart.min(0).max(), apart.min(1).max()) < 1e-7
        areas = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])[:, 1] / 2
        assert areas.min() > 0
        if file != files[0]:
            assert areas.sum() == pytest.approx(np.ptp(own.x_m) * np.ptp(own.z_m), rel=1e-5)


def test_a_row_of_atoms_has_no_mesh(tmp_path):
    geometry = sfim.Geometry.regular(layers=1, nx=5, nz=1)
    design = sfim.capture(sfim.Downlink(sfim.Stack(geometry)), sfim.sample_drops(1, geometry))
    with pytest.raises(sfim.SfimError, match="layer0 has its elements in one line"):
        design.save(tmp_path / "shape.stl")
    assert not list(tmp_path.iterdir())
