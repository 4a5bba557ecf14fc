"""Cells from the files of field solvers and analysers, and the tables that are easily misread."""

import shutil
from contextlib import suppress

import numpy as np
import openpyxl
import pytest
import torch
from helpers.cell_forms import FORMS, expected, matlab_columns, matlab_matrix, random_cell, workbook
from helpers.files import table
from helpers.runs import TINY
from oracle import DATA

import sfim_torch as sfim

CELLS = DATA / "cells"
TABLES = DATA / "tables"
REFERENCE = np.load(DATA / "dispersive_design.npz")
SMALL = sfim.Geometry.regular(nx=4, nz=4)
TWO_PORTS = "# GHz S MA R 50\n27 0 0 0.9 -10 0.1 0 0 0\n29 0 0 0.7 -50 0.1 0 0 0\n"


def written(folder, **files):
    for name, text in files.items():
        (folder / ".".join(name.rsplit("_", 1))).write_text(text, encoding="utf-8")
    return folder


@pytest.mark.parametrize("name", ["touchstone", "cst", "hfss.csv", "plain.csv"])
def test_each_form_gives_the_reference_response(name, capsys):
    cell = sfim.load_cell(CELLS / name)
    np.testing.assert_allclose(cell.dispersion.response, REFERENCE["cell_response"], atol=1e-9)
    np.testing.assert_allclose(cell.phase_rad, REFERENCE["cell_phase_rad"], atol=1e-9)
    assert list(cell.controls.values()) == [["0", "0.5", "1", "2", "5", "10", "12.5"]]
    (line,) = capsys.readouterr().err.splitlines()
    assert "7 states from 26 to 30 GHz; at 28 GHz the phases cover 264°, with a loss of 0.32 to 3.02 dB" in line
    assert ("not conjugated" in line) == (name == "plain.csv")


@pytest.mark.parametrize("form", FORMS, ids=lambda form: form.__name__)
def test_random_cells_are_read_back(form, tmp_path):
    for seed in range(2 if form in (matlab_columns, matlab_matrix) else 12):
        (folder := tmp_path / str(seed)).mkdir()
        made = random_cell(seed, own_grids=seed % 2)
        cell = sfim.load_cell(form(folder, made), carrier_hz=27.77e9, quiet=True)
        hz = np.unique(np.concatenate([state.hz for state in made.states]))
        np.testing.assert_allclose(cell.dispersion.frequency_hz, hz)
        np.testing.assert_allclose(cell.dispersion.response, expected(made, hz), atol=1e-9)
        at_carrier = torch.polar(cell.amplitude, cell.phase_rad)
        np.testing.assert_allclose(at_carrier, expected(made, 27.77e9), atol=1e-9)
        assert [title[:4] for title in cell.controls] == ["bias"]


@pytest.mark.parametrize("form", FORMS[:-2], ids=lambda form: form.__name__)
def test_damaged_files_give_a_cell_or_an_sfim_error(form, tmp_path):
    source = form(tmp_path, random_cell(0, own_grids=False))
    random = np.random.default_rng(0)
    refused = 0
    path = min(tmp_path.iterdir())
    whole = path.read_bytes()
    for trial in range(30):
        at = random.integers(len(whole))
        rest = [b"", random.bytes(3) + whole[at + 3 :], whole[at + random.integers(1, 60) :]][trial % 3]
        path.write_bytes(whole[:at] + rest)
        refused += 1
        with suppress(sfim.SfimError):
            sfim.load_cell(source, quiet=True)
            refused -= 1
    assert refused > 5


def test_the_user_chooses_among_several_transmission_terms(tmp_path):
    header = '"c [pF]","dB(S(P2:1,P1:1))","ang_deg(S(P2:1,P1:1))","dB(S(P2:2,P1:1))","ang_deg(S(P2:2,P1:1))"'
    path = written(tmp_path, a_csv=f"{header}\n2,0,10,-20,30\n1,0,100,-20,60\n") / "a.csv"
    with pytest.raises(sfim.SfimError, match="set hardware.cell_term to one of SP21P11, SP22P11"):
        sfim.load_cell(path)
    for term in ("SP22P11", "S(P2:2,P1:1)"):
        cell = sfim.Hardware(cell=path, cell_term=term).cell
        assert cell.phase_rad.rad2deg().tolist() == pytest.approx([300, 330])
        assert cell.controls == {"c [pF]": ["1", "2"]}
    with pytest.raises(sfim.SfimError, match="cell_term=S21 is not in it"):
        sfim.load_cell(path, term="S21")


def test_a_file_of_four_ports_has_its_rows_in_another_order(tmp_path):
    rows = "\n".join(" ".join(f"0.{left}{entered} -90" for entered in "1234") for left in "1234")
    written(tmp_path, a_s4p=f"# GHz S MA R 50\n28 {rows}\n")
    with pytest.raises(sfim.SfimError, match="several transmission terms"):
        sfim.load_cell(tmp_path)
    assert sfim.load_cell(tmp_path, term="S31").amplitude.item() == pytest.approx(0.31)


@pytest.mark.parametrize(
    ("comment", "names", "controls"),
    [
        ("", ["v10", "v0p5"], {"v": ["0.5", "10"]}),
        ("", ["state-10", "state-9"], {"state": ["9", "10"]}),
        ("", ["bias0V", "bias-2V"], {"bias": ["-2", "0"]}),
        ("", ["C_1e-12", "C_5e-13"], {"C": ["5e-13", "1e-12"]}),
        ("", ["cell_1V", "cell_500mV"], {"cell": ["500mV", "1V"]}),
        ("", ["bias_1", "bias_.5"], {"bias": [".5", "1"]}),
        ("", ["cell_28GHz_2V", "cell_28GHz_1V"], {"state": ["1", "2"]}),
        ("", ["bias_1_0V", "bias_0_5V"], {"file": ["bias_0_5V", "bias_1_0V"]}),
        ("", ["on", "off"], {"file": ["off", "on"]}),
        ("! Parameters = {{w=1; c={}}}\n", ["run1", "run2"], {"c": ["1", "2"]}),
        ("! Variables:\n!\t$c = {}pF\n!\tw = 1mm\n", ["run1", "run2"], {"$c": ["1pF", "2pF"]}),
    ],
)
def test_controls_come_from_the_parameters_or_the_names(tmp_path, comment, names, controls):
    files = {
        f"{names[0]}_s2p": comment.format(2) + TWO_PORTS.replace("-", ""),
        f"{names[1]}_s2p": comment.format(1) + TWO_PORTS,
    }
    cell = sfim.load_cell(written(tmp_path, **files, README_txt="About these files"))
    assert cell.controls == controls
    assert cell.phase_rad.rad2deg().tolist() == pytest.approx([30, 330])
    assert "README.txt" in cell.report


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a_s1p": "# GHz S MA R 50\n28 0.9 10\n"}, "one port, so it holds a reflection"),
        ({"a_csv": "w,dB(S11),ang_deg(S11)\n1,0,10\n2,0,90\n"}, "S11 is a reflection"),
        ({"a_s2p": "! Port[1] = Floquet:1\n! Port[2] = Floquet:2\n" + TWO_PORTS}, "S21 is a reflection"),
        ({"a_s2p": TWO_PORTS.replace("GHz", "MHz")}, "from 0.027 to 0.029 GHz, and the carrier .* 28 GHz"),
        ({"a_s2p": TWO_PORTS.replace(" S ", " Z ")}, "Z-parameters"),
        ({"a_s2p": TWO_PORTS.replace("29", "26")}, "must rise"),
        ({"a_s2p": TWO_PORTS.partition("\n")[2]}, "lacks the line"),
        ({"a_s2p": TWO_PORTS.replace("0.9 ", "")}, "line 2 has 8 numbers"),
        ({"a_s2p": TWO_PORTS, "b_s2p": TWO_PORTS.replace("GHz", "MHz")}, "no band in common"),
        ({"a_csv": "w,dB(S21)\n1,0\n2,-1\n"}, "no phase_deg .* another file"),
        (
            {
                "a_csv": "w,Freq [GHz],dB(S21),ang_deg(S21)\n"
                + "".join(f"{w},{f},0,{i}0\n" for i, (w, f) in enumerate([(1, 27), (1, 29), (2, 27), (2, 29), (2, 29)]))
            },
            "different values at 29 GHz",
        ),
        ({"a_csv": "phase_deg,amplitude\n#N/A,1\n20,1\n"}, "not a number"),
        ({"a_doc": "A cell"}, "no Touchstone files"),
    ],
)
def test_what_is_no_transmitting_cell_is_refused_by_name(tmp_path, files, message):
    with pytest.raises(sfim.SfimError, match=message):
        sfim.load_cell(written(tmp_path, **files), carrier_hz=28e9)


def test_a_magnitude_that_cst_gave_in_db_is_read_so_with_a_note(tmp_path):
    written(tmp_path, a_txt='#"w"\t"S2,1 [Magnitude]"\t"S2,1 [Phase]"\n1\t-20\t10\n2\t-40\t90\n')
    with pytest.warns(sfim.SfimWarning, match="read as dB"):
        assert sfim.load_cell(tmp_path).amplitude.tolist() == pytest.approx([0.1, 0.01])


def test_a_plain_table_keeps_its_rows_and_its_other_columns(tmp_path):
    written(
        tmp_path,
        a_csv="code,phase_deg,amplitude,angle_deg,S11_dB,f\n-,-,-,deg,dB,mm\n#2,400,1,30,-9,3\n#1,20,0,30,-8,4\n",
    )
    cell = sfim.load_cell(tmp_path / "a.csv")
    assert cell.phase_rad.rad2deg().tolist() == pytest.approx([400, 20])
    assert cell.amplitude.tolist() == [1, 0]
    assert list(cell.controls) == ["code", "angle_deg", "S11_dB", "f"]
    assert cell.dispersion is None


@pytest.mark.parametrize(
    ("name", "phases"),
    [
        ("cell_two_frequencies.csv", [330, 15, 70]),
        ("cell_one_frequency_two_spellings.csv", [10, 130, 250]),
        ("cell_commented_row.csv", [10, 130, 250]),
        ("cell_spaces.txt", [-140, -15, 105]),
    ],
)
def test_cell_tables_in_the_wild(name, phases):
    assert sfim.load_cell(TABLES / name).phase_rad.rad2deg().tolist() == pytest.approx(phases)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("cell_other_frequency.csv", "at 11 GHz, and the carrier .* 28 GHz"),
        ("cell_total_row.csv", "line 5: 'Total' looks like a row of totals"),
    ],
)
def test_doubtful_files_are_refused(name, message):
    with pytest.raises(sfim.SfimError, match=message):
        sfim.Stack(SMALL, hardware=sfim.Hardware(cell=TABLES / name))


def test_a_workbook_with_two_tables_is_refused(tmp_path):
    book = openpyxl.load_workbook(path := workbook(tmp_path, random_cell(0, own_grids=False)))
    book.copy_worksheet(book["Data"])
    book.save(path)
    with pytest.raises(sfim.SfimError, match="sheets Data, Data Copy each have"):
        sfim.load_cell(path)


@pytest.mark.slow
def test_a_list_of_files_trains_exports_and_is_watched_for_changes(command, tmp_path):
    shutil.copytree(CELLS / "touchstone", tmp_path / "my cell")
    job = [
        *TINY,
        "hardware.cell=[my cell/bias_10.s2p, my cell/bias_2.s2p,my cell/bias_0.s2p]",
        "hardware.cell_states=true",
    ]
    result = command("train", *job, "out=a")
    assert not result.status
    assert result.err.count("3 states from 26 to 30 GHz") == 1
    np.testing.assert_allclose(sfim.load_design("a")["cell_response"], REFERENCE["cell_response"][[0, 3, 5]], atol=1e-9)
    assert not command("export", "design=a", "to=atoms.csv").status
    assert {(row["cell_row"], row["bias"]) for row in table(tmp_path / "atoms.csv")} == {
        ("0", "0"),
        ("1", "2"),
        ("2", "10"),
    }
    assert not command("train", "config=a/config.yaml", "resume=true").status
    shutil.copy(tmp_path / "my cell/bias_1.s2p", tmp_path / "my cell/bias_0.s2p")
    assert "hardware.cell was" in command("train", *job, "out=a", "resume=true").status


@pytest.mark.slow
@pytest.mark.usefixtures("drawn")
def test_folders_and_lists_can_be_swept(command, tmp_path):
    shutil.copytree(CELLS, tmp_path / "c")
    cells = "null,c/touchstone,[c/cst/magnitude.txt,c/cst/phase.txt]"
    assert not command("train", "-m", *TINY, f"hardware.cell={cells}", "out=a").status
    assert len(table(tmp_path / "a/results.csv")) == 3
    axes = ["figure.custom.values=[40]", "figure.custom.curve=hardware.cell", f"figure.custom.curves=[{cells}]"]
    assert not command("figures", *TINY, "figure=custom", *axes, "out=f").status
    ideal, touchstone, cst = (float(row["mean_sum_rate"]) for row in table(tmp_path / "f/custom.csv"))
    assert touchstone == pytest.approx(cst, rel=1e-3)
    assert cst < ideal


@pytest.mark.parametrize(
    ("header", "row", "controls"),
    [
        ("angle [deg],Freq [GHz],dB(S21),ang_deg(S21)", "{c},{f},{db},{deg}", ["angle [deg]"]),
        ("Phase [deg],amp [],f0 [GHz],Freq [GHz],dB(S21),ang_deg(S21)", "0,{c},10,{f},{db},{deg}", ["amp []"]),
        ("b,Freq (GHz),S11 (dB),Phase (deg),S21 (dB),Phase (deg)", "{c},{f},-9,77,{db},{deg}", ["b"]),
        ("Angle (deg),Frequency,Magnitude (dB),S21 phase (deg)", "{c},{f} GHz,{db},{deg}", ["Angle (deg)"]),
        ("b,freq[GHz],db:Trc1_S21,ang:Trc1_S21,efficiency", "{c},{f},{db},{deg},{rounded}", ["b"]),
        ("b,Frequency,dB(S21) [] - Setup1 : Sweep,arg(S21)\n,MHz,dB,deg", "{c},{f}000,{db},{deg}", ["b"]),
    ],
)
def test_columns_are_not_mistaken_for_one_another(tmp_path, header, row, controls):
    values = [(c, f, -c / 10, -c - 5 * f, int(f > 27)) for c in (60, 30) for f in (26, 27, 28, 29)]
    rows = (row.format(**dict(zip(("c", "f", "db", "deg", "rounded"), each, strict=True))) for each in values)
    cell = sfim.load_cell(written(tmp_path, a_csv="\n".join([header, *rows])))
    assert cell.phase_rad.rad2deg().tolist() == pytest.approx([170, 200])
    assert list(cell.controls) == controls
    assert (20 * cell.amplitude.log10()).tolist() == pytest.approx([-3, -6])


@pytest.mark.parametrize(
    "text",
    [
        "# MA R 50 S\n28 0 0 0.9 -10 0.1 0 0 0\n",
        "[Version] 2.0\n# GHz S MA R 50\n[Number of Ports] 2\n[Two-Port Data Order] 21_12\n[Matrix Format] Lower\n"
        "[Number of Frequencies] 1\n[Network Data]\n28 0.1 0 0.9 -10 0.2 0\n[End]\n",
    ],
)
def test_other_forms_of_touchstone(tmp_path, text):
    cell = sfim.load_cell(written(tmp_path, a_s2p=text, open_s1p="# GHz S MA R 50\n28 1 0\n"))
    assert (cell.amplitude.item(), cell.phase_rad.rad2deg().item()) == pytest.approx((0.9, 10))


def test_controls_that_look_like_something_else_stay_controls(tmp_path):
    text = "pin,f0_GHz,Freq,phase_deg,amplitude\nEN,27,28 GHz,-150,0.9\n!EN,28,28 GHz,-20,0.6\nOFF,29,28 GHz,70,0.8\n"
    assert sfim.load_cell(written(tmp_path, a_csv=text)).controls["pin"] == ["EN", "!EN", "OFF"]


def test_a_solvers_sign_in_a_plain_table_gets_a_note_and_unwrapped_radians_are_refused(tmp_path):
    with pytest.warns(sfim.SfimWarning, match="falls with frequency"):
        sfim.load_cell(written(tmp_path, a_csv="f_GHz,phase_deg,amplitude\n27,0,1\n27,90,1\n29,-20,1\n29,60,1\n"))
    with pytest.raises(sfim.SfimError, match="name the column S21_phase_rad"):
        sfim.load_cell(written(tmp_path, a_csv="S21_phase,S21_mag\n-9.1,1\n-7.3,1\n"))


def test_a_control_that_is_a_code_is_exported_as_text(train, tmp_path):
    (tmp_path / "cell.csv").write_text("code,volts,phase_deg,amplitude\n0011,0.5,0,1\n1100,-2,180,1\n")
    train(f"hardware.cell='{tmp_path / 'cell.csv'}'", "hardware.cell_states=true").design.save(tmp_path / "atoms.csv")
    assert {(row["code"], row["volts"]) for row in table(tmp_path / "atoms.csv")} == {("'0011", "0.5"), ("'1100", "-2")}
