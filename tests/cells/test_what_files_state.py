"""Files that say what their numbers mean: ports, impedances, signs and axes. The inputs are in data/files."""

import json
import shutil
from contextlib import nullcontext

import numpy as np
import oracle
import pytest

import sfim_torch as sfim

FILES = oracle.DATA / "files"
CELLS = sorted(path.parent.name for path in FILES.glob("*/expected.json"))
NOTES = {
    "floquet_renormalized_50ohm_cst": "renormalized to 50 Ω.*hardware.cell_ohms",
    "floquet_renormalized_50ohm_hfss": "renormalized to 50 Ω.*hardware.cell_ohms",
    "reference_files_among_states": "metal.s2p, noDUT.s2p left out",
    "s21_in_physics_sign": "phase rises with frequency.*hardware.cell_sign=physics",
}
pytestmark = pytest.mark.filterwarnings("error::sfim_torch.SfimWarning")


def input_of(name):
    return next((FILES / name).glob("input*"))


def expected(name, key="transmission_re_im"):
    return np.array(json.loads((FILES / name / "expected.json").read_text())[key]) @ [1, 1j]


def in_engineers_sign(cell):
    return cell.amplitude.numpy() * np.exp(-1j * cell.phase_rad.numpy())


def edited(tmp_path, name, old, new, only=""):
    folder = shutil.copytree(input_of(name), tmp_path / "cell", copy_function=shutil.copyfile)
    for path in folder.glob(f"*{only}*" if only else "*"):
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))
    return folder


@pytest.mark.parametrize("name", [name for name in CELLS if name != "cst_s2p_two_modes_one_port"])
def test_each_layout_gives_its_transmission(name):
    with pytest.warns(sfim.SfimWarning, match=NOTES[name]) if name in NOTES else nullcontext():
        cell = sfim.load_cell(input_of(name), term="S31" if "s4p" in name else None, quiet=True)
    np.testing.assert_allclose(in_engineers_sign(cell), expected(name), atol=2e-6)


def test_two_modes_of_one_port_are_a_reflection_and_only_transmissions_are_offered():
    with pytest.raises(sfim.SfimError, match=r"S21 is a reflection \(to Zmax\(2\) from Zmax\(1\)\)"):
        sfim.load_cell(input_of("cst_s2p_two_modes_one_port"))
    with pytest.raises(sfim.SfimError, match="S21 is a reflection") as refusal:
        sfim.load_cell(input_of("cst_s4p_floquet"), term="S21")
    offered = str(refusal.value).partition("terms are ")[2].split(", ")
    assert [term[:3] for term in offered] == ["S31", "S42", "S13", "S24"]
    by_name = sfim.load_cell(input_of("cst_s4p_floquet"), term="SZmin1Zmax1")
    np.testing.assert_allclose(in_engineers_sign(by_name), expected("cst_s4p_floquet"))
    with pytest.warns(sfim.SfimWarning, match="loses 68 dB or more.*cross-polarized"):
        sfim.load_cell(input_of("cst_s4p_floquet"), term="S41")


def test_the_settings_decide_what_a_file_leaves_open(train):
    name = "floquet_renormalized_50ohm_cst"
    as_stated = sfim.Hardware(cell=input_of(name), cell_ohms=50).cell
    np.testing.assert_allclose(in_engineers_sign(as_stated), expected(name, "as_stated_re_im"))
    name = "s21_in_physics_sign"
    settings = [f"hardware.cell='{input_of(name)}'", "hardware.cell_states=true", "solver=adam", "solver.iterations=0"]
    run = train(*settings, "hardware.cell_sign=physics")
    np.testing.assert_allclose(in_engineers_sign(run.design.hardware.cell), expected(name).conj(), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("floquet_renormalized_50ohm_cst", "R 50", "R 0"),
        ("floquet_renormalized_50ohm_hfss", " R 50.000000", ""),
        ("floquet_renormalized_50ohm_hfss", "Impedance 50 0 50 0", "Impedance376.7 0 376.7 0"),
        ("floquet_renormalized_50ohm_hfss", "FloquetPort", ""),
        ("floquet_renormalized_50ohm_cst", "R 50", "R 188.37"),
    ],
)
def test_ports_with_their_own_impedance_are_taken_as_they_are(tmp_path, name, old, new):
    cell = sfim.load_cell(edited(tmp_path, name, old, new))
    np.testing.assert_allclose(in_engineers_sign(cell), expected(name, "as_stated_re_im"))


@pytest.mark.parametrize(
    ("name", "old", "new", "only", "term", "message"),
    [
        ("s2p_only_port2_excited", "Hz", "Hz", "", "S21", "S21 is 0 throughout.*S12"),
        ("s2p_only_port2_excited", "! S-Parameters are not renormalized.\n", "", "", None, "not all ports were"),
        ("cst_s4p_floquet", 'Zmin ("") mode 1', 'Zmin ("") mode 3', "run_2", "S31", r"run_\d.s4p has S31"),
        ("second_option_line", "\n28.0", "\n# Hz S RI R 50\n28.0", "", None, "line 5 gives other units"),
        ("noise_from_last_frequency", "29.0 0.7", "29.5 0.7", "", None, "has 5 numbers"),
        ("frequency_title_unknown", "Frecuencia", "Sweep", "", None, r"Sweep \(GHz\) has several values"),
        ("cst_s2p_two_modes_one_port", "mode 2", "mode TM(0,0)", "", None, "S21 is a reflection"),
        ("frequency_title_unknown", "Frecuencia (GHz)", "Stimulus", "", None, "Stimulus has several values"),
        ("cst_wavelength_axis", "Wavelength / mm", "Wavelength", "", None, "Wavelength has several values"),
    ],
)
def test_what_stays_ambiguous_is_refused(tmp_path, name, old, new, only, term, message):
    with pytest.raises(sfim.SfimError, match=message):
        sfim.load_cell(edited(tmp_path, name, old, new, only), term=term)


def test_a_state_of_another_kind_gets_a_note_and_a_cell_must_pass_something(tmp_path):
    (tmp_path / "a.csv").write_text("bias,phase_deg,amplitude\n1,0,1\n2,90,1\n3,180,1\nplate,270,0.01\n")
    with pytest.warns(sfim.SfimWarning, match="numbered, but not bias=plate"):
        sfim.load_cell(tmp_path / "a.csv")
    (tmp_path / "a.csv").write_text("bias,S21 (dB),S21 (deg)\n1,-300,0\n2,-300,90\n")
    with pytest.raises(sfim.SfimError, match="passes nothing"):
        sfim.load_cell(tmp_path / "a.csv")


@pytest.mark.parametrize("step", [200, 180, 500])
def test_unwrapped_phases_are_kept(tmp_path, step):
    rows = [f"{bias},{26.5 + n},0,{-50 * bias - step * n}" for bias in range(2) for n in range(4)]
    (tmp_path / "a.csv").write_text("\n".join(["bias,Freq (GHz),S21 (dB),S21 (deg)", *rows]))
    cell = sfim.load_cell(tmp_path / "a.csv")
    np.testing.assert_allclose(in_engineers_sign(cell), np.exp(-1j * np.radians([1.5 * step, 50 + 1.5 * step])))


def test_names_with_commas_must_be_quoted_in_a_list(command, tmp_path):
    for name in ("S2,1 mag.txt", "S2,1 phase.txt"):
        (tmp_path / name).touch()
    assert '["S2,1 mag.txt",…]' in command("train", "hardware.cell=[S2,1 mag.txt,S2,1 phase.txt]").status


@pytest.mark.parametrize("name", ["deepmimo_aodt_users_above", "deepmimo_aodt_users_below"])
def test_aodt_angles_are_read_as_that_converter_measures_them(tmp_path, name):
    geometry = sfim.Geometry.regular(nx=4, nz=3)
    true = dict(np.load(FILES / name / "expected.npz"))
    np.testing.assert_allclose(sfim.load_drops(input_of(name), geometry).matrix(geometry), true["matrix_nx4_nz3"])
    angles = {"aod_az": "azimuth", "aod_el": "zenith", "aoa_az": "arrival_azimuth", "aoa_el": "arrival_zenith"}
    usual = {key: true[f"{angle}_deg"] for key, angle in angles.items()}
    usual |= {"power": 20 * np.log10(abs(true["gain"])), "phase": np.degrees(np.angle(true["gain"]))}
    ends = {"user_geometry": sfim.Geometry.regular(layers=0), "placement": sfim.Placement(user_azimuth_deg=170)}
    ours, right = (sfim.load_drops(source, geometry, **ends) for source in (input_of(name), usual))
    for field in ("gain", "arrival_azimuth", "arrival_zenith"):
        np.testing.assert_allclose(getattr(ours, field), getattr(right, field))
    with pytest.raises(sfim.SfimError, match="AODT converter"):
        sfim.load_drops(usual | {"aod_el": -usual["aod_el"] / 2}, geometry)


def test_a_path_table_without_the_travel_phase_gets_a_note():
    with pytest.warns(sfim.SfimWarning, match="lack what the waves gain on their way"):
        sfim.load_drops(input_of("path_table_without_travel_phase"), sfim.Geometry.regular())


def test_a_matlab_object_beside_the_drops_is_left_out():
    name = "mat_with_object_variable_drops"
    drops = sfim.load_drops(input_of(name), sfim.Geometry.regular())
    np.testing.assert_array_equal(drops.gain, np.load(FILES / name / "expected.npz")["gain"])


@pytest.mark.parametrize(
    ("name", "old", "new", "is_referred_back"),
    [
        ("floquet_renormalized_50ohm_hfss", "FloquetPort", "Floquet Port ", True),
        ("floquet_renormalized_50ohm_cst", 'Zmax ("")', '1 ("Zmax")', True),
        ("floquet_renormalized_50ohm_hfss", "FloquetPort", "Side", False),
    ],
)
def test_renormalized_ports_of_other_names_get_a_note(tmp_path, name, old, new, is_referred_back):
    with pytest.warns(sfim.SfimWarning, match="renormalized to 50 Ω"):
        cell = sfim.load_cell(edited(tmp_path, name, old, new))
    true = expected(name) if is_referred_back else expected(name, "as_stated_re_im")
    np.testing.assert_allclose(in_engineers_sign(cell), true, atol=2e-6)


def test_a_wrap_is_not_taken_for_a_long_step(tmp_path):
    rows = "0,27,0,350\n0,29,0,330\n1,27,0,-160\n1,29,0,175\n"
    (tmp_path / "a.csv").write_text("bias,Freq (GHz),S21 (dB),S21 (deg)\n" + rows)
    np.testing.assert_allclose(sfim.load_cell(tmp_path / "a.csv").phase_rad.rad2deg(), [20, 172.5])
