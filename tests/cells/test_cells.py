import numpy as np
import oracle
import pytest
import torch
from helpers.files import save_in_every_format, table
from helpers.models import drops_for, randomized, small_link
from helpers.runs import TINY

import sfim_torch as sfim
from sfim_torch.designs.cautions import violations

ROWS = [("0,0", 170, -1.0), ("2,5", 20, -3.0), ("5", -10, -6.0), ("10", -140, -0.5), ("=off", 60, -2.0)]
TABLE = "Bias (V);Phase (deg);Amplitude (dB)\n" + "".join(f"{v};{p};{a}\n" for v, p, a in ROWS)
PHASES = np.radians([row[1] for row in ROWS])
AMPLITUDES = 10 ** (np.array([row[2] for row in ROWS]) / 20)
CELL = sfim.Cell(PHASES, AMPLITUDES, {"bias": [row[0] for row in ROWS], "code": range(5)})


@pytest.mark.parametrize("seed", range(10))
def test_amplitudes_and_nearest_rows_of_random_cells(seed):
    random = np.random.default_rng(seed)
    phases = random.uniform(-7, 7, seed + 1)
    amplitudes = random.uniform(0, 2, seed + 1)
    cell = sfim.Cell(phases, amplitudes)
    asked = np.r_[random.uniform(-20, 20, 200), phases, 0, -1e-20]
    np.testing.assert_allclose(
        cell.amplitude_at(torch.tensor(asked)), np.interp(asked, phases, amplitudes, period=2 * np.pi)
    )
    assert cell.nearest_row(torch.tensor(asked)).tolist() == np.cos(asked[:, None] - phases).argmax(1).tolist()


def test_a_table_trains_on_its_rows_and_the_export_names_them(command, tmp_path):
    (tmp_path / "cell.csv").write_text(TABLE, encoding="utf-16")
    assert not command("train", *TINY, "hardware.cell=cell.csv", "hardware.cell_states=true", "out=a").status
    design = sfim.load_design(tmp_path / "a")
    oracle.check_design(design)
    np.testing.assert_allclose(design["cell_amplitude"], AMPLITUDES)
    assert design["format_version"] == 2
    assert not command("export", "design=a", "to=atoms.csv").status
    rows = table(tmp_path / "atoms.csv")
    for row in rows:
        index = int(row["cell_row"])
        assert float(row["phase_rad"]) == pytest.approx(PHASES[index] % (2 * np.pi))
        assert row["Bias (V)"] == ["0.0", "2.5", "5", "10", "'=off"][index]
    assert len(rows) == 5 * 2 * 12
    assert len({row["cell_row"] for row in rows}) == 5
    (tmp_path / "cell.csv").write_text(TABLE.replace("-6.0", "-7"))
    resumed = command("train", *TINY, "hardware.cell=cell.csv", "hardware.cell_states=true", "out=a", "resume=true")
    assert "hardware.cell was" in resumed.status


def test_uneven_states_are_optimized_not_rounded():
    cell = sfim.Cell(np.radians([0, 25, 50, 200]), [0.9, 0.5, 1.0, 0.8])
    free, discrete = (small_link(hardware=sfim.Hardware(cell=cell, cell_states=states)) for states in (False, True))
    drops = drops_for(free)
    solver = sfim.Adam(iterations=200)
    rounded = sfim.capture(discrete, drops, variables=sfim.optimize(free, drops, solver=solver).variables())
    optimized = sfim.optimize(discrete, drops, solver=solver)
    oracle.check_design(optimized)
    assert oracle.rates(optimized).sum() > 1.1 * oracle.rates(rounded).sum()
    assert violations(sfim.Design(dict(optimized) | {"phase_rad": optimized["phase_rad"] + 0.01}))


@pytest.mark.parametrize("solver", [sfim.Paper(iterations=30), sfim.Adam(iterations=100)], ids=repr)
def test_solvers_weigh_amplitude_against_phase(solver):
    """With one atom the phase changes nothing but the amplitude."""
    geometry = sfim.Geometry.regular(layers=1, nx=1, nz=1, antennas=1, thickness=1)
    model = sfim.Downlink(
        sfim.Stack(geometry, "rsim", hardware=sfim.Hardware(cell=sfim.Cell([1, 4], [1, 0.2]))), power_dbm=60
    )
    np.testing.assert_allclose(sfim.optimize(model, drops_for(model), solver=solver)["phase_rad"], 1, atol=0.03)


def test_an_amplifying_cell_is_not_blamed_on_the_hop(train, tmp_path):
    (tmp_path / "cell.csv").write_text("phase_deg,amplitude\n0,10\n180,10\n")
    with pytest.warns(sfim.SfimWarning, match="cell amplifies, by up to 20 dB"):
        run = train(f"hardware.cell='{tmp_path / 'cell.csv'}'", "architecture=rsim")
    assert run.summary["output_power_ratio"] > 10
    assert run.summary["warnings"] == []
    energies = oracle.cascade(oracle.fields_of(run.design), 0)[1]
    np.testing.assert_allclose(sfim.evaluate(run.design).hop_gain[0], energies[1:] / energies[:-1] / 100)


def test_a_cell_survives_every_format_and_has_no_effect_in_version_1(tmp_path):
    model = randomized(small_link(hardware=sfim.Hardware(cell=CELL, cell_states=True)))
    design = sfim.capture(model, drops_for(model))
    fields = oracle.fields_of(design)
    for path in save_in_every_format(design, tmp_path):
        loaded = sfim.load_design(path)
        np.testing.assert_allclose(sfim.evaluate(loaded).rates, oracle.rates(design), atol=1e-9)
        assert loaded.hardware.cell.controls["bias"] == CELL.controls["bias"]
    old = sfim.Design(fields | {"format_version": 1, "cell_amplitude": [1, 2]})
    np.testing.assert_allclose(sfim.evaluate(old).rates, oracle.rates(old), atol=1e-9)
    assert old.hardware.cell is None
    assert old["cell_amplitude"].tolist() == [1, 2]
    with pytest.raises(sfim.SfimError, match="cell_amplitude is missing"):
        sfim.Design({name: value for name, value in fields.items() if name != "cell_amplitude"})


def test_a_full_turn_may_repeat_its_first_row(tmp_path):
    (tmp_path / "cell.csv").write_text("phase_deg,amplitude\n360,0.5\n180,1\n0,0.5\n")
    cell = sfim.load_cell(tmp_path / "cell.csv")
    assert cell.amplitude_at(torch.tensor([-np.pi / 2, 0])).tolist() == pytest.approx([0.75, 0.5])
    assert cell.nearest_row(torch.tensor([0.1, 3, 6])).tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("phase,amplitude\n0,1\n", r"phase_deg \(or phase_rad\)"),
        ("phase_deg,amplitude\n", "no rows"),
        ("phase_deg,amplitude\n0,1\n3.14,1\n", "radians"),
        ("phase_rad,amplitude\n0,1\n180,1\n", "degrees"),
        ("phase_deg,amplitude\n0,-1\n90,-3\n", "amplitude_db"),
        ("phase_deg,amplitude\n0,1\n90,\n", "line 3: amplitude is empty"),
        ("phase_deg,amplitude\n0,1\n360,0.5\n", "rows 0 and 1 .* same|both have the phase"),
        ("phase_deg,amplitude,amplitude_db\n0,0.5,-3\n", "disagree"),
        ("sweep_freq,phase_deg,amplitude\n27,0,1\n28,90,1\n", "give them as frequency_ghz"),
    ],
)
def test_doubtful_cell_tables_are_refused_by_name(tmp_path, text, message):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(sfim.SfimError, match=f"bad.csv: .*({message})"):
        sfim.load_cell(tmp_path / "bad.csv")
