import openpyxl
import pytest
import torch
from oracle import DATA

import sfim_torch as sfim

TABLES = DATA / "tables"
SMALL = sfim.Geometry.regular(nx=4, nz=4)


def test_path_tables_in_the_wild(tmp_path):
    commented = sfim.load_drops(TABLES / "paths_commented_rows.csv", SMALL, users=2)
    assert commented.labels == (("kiosk", "bench"),)
    assert commented.paths == 1
    assert "2 commented rows" in commented.report
    second = sfim.load_drops(TABLES / "paths_two_stations.csv", SMALL, users=2, transmitter=1)
    assert (20 * second.gain.abs().log10()).flatten().tolist() == pytest.approx([-83, -81])
    assert sfim.load_drops(TABLES / "channel_ue_1_N_F.npy", SMALL, axes="KND").channel.shape == (16, 2, 16)
    book = openpyxl.Workbook()
    book.active.append(["user", "power_db", "phase_deg", "azimuth_deg", "zenith_deg", "bounces", "empty"])
    for row in (["kiosk", -101, 12, 20, 95, 2], ["bench", -99, 40, -10, 92, 0]):
        book.active.append(row)
    book.save(tmp_path / "paths.xlsx")
    drops = sfim.load_drops(tmp_path / "paths.xlsx", SMALL, users=2)
    assert torch.equal(drops.gain, commented.gain)
    assert drops.report.endswith("; ignored bounces")


def test_delays_in_the_wrong_unit_are_left_out_with_a_note(tmp_path):
    (path := tmp_path / "paths.csv").write_text(
        "user,power_db,phase_deg,azimuth_deg,zenith_deg,delay_ns\na,-110,12,20,95,3e-7\n"
    )
    with pytest.warns(sfim.SfimWarning, match="looks like another unit"):
        assert sfim.load_drops(path, sfim.Geometry.regular(antennas=1)).delay_s is None


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("paths_two_frequencies.csv", "several values"),
        ("paths_two_stations.csv", "2 transmitters"),
        ("paths_thousands.csv", "line 3: delay_ns is '1,420', which could be 1420 or 1.42"),
        ("channel_ue_1_N_F.npy", "drops.axes"),
        ("deepmimo3_layout.mat", "DeepMIMO 3.* version 4"),
    ],
)
def test_doubtful_files_are_refused(name, message):
    with pytest.raises(sfim.SfimError, match=message):
        sfim.load_drops(TABLES / name, SMALL, users=2)
