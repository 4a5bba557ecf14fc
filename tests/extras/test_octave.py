"""The MATLAB example, run by GNU Octave on exported designs."""

import subprocess
from pathlib import Path

import numpy as np
import oracle
import pytest

import sfim_torch as sfim

EXAMPLES = Path(__file__).parents[2] / "scripts/examples"


def octave(folder):
    """Writes the rates of design.mat to rates.csv."""
    code = "dlmwrite('rates.csv', design_rates('design.mat'), 'precision', 17)"
    arguments = ["octave-cli", "--norc", "--path", EXAMPLES, "--eval", code]
    return subprocess.run(arguments, cwd=folder, capture_output=True, text=True, check=False)


@pytest.mark.parametrize(
    "settings",
    [
        [],
        ["hardware.insertion_loss_db=[0.5,1]", "link.precoder=digital", "link.antennas=5", "stack.gaps=[1.5,2.5]"],
        ["drops.count=1", "stack.layers=1", "link.users=1", "fading.paths=1", "link.frequency_ghz=10"],
    ],
)
def test_the_script_recomputes_an_exported_design(train, command, tmp_path, settings):
    run = train(*settings)
    assert not command("export", f"design={run.folder}", "to=design.mat").status
    result = octave(tmp_path)
    assert not result.returncode, result.stderr
    rates = np.loadtxt(tmp_path / "rates.csv", delimiter=",", ndmin=2)
    stored = run.design["rate_bps_hz"]
    assert stored.max() > 0.1
    np.testing.assert_allclose(rates, stored, atol=1e-10)


@pytest.mark.parametrize("name", ["cell", "coupled", "wideband", "near_field", "uplink", "unequal", "icc2023"])
def test_the_script_refuses_a_link_that_it_does_not_compute(tmp_path, name):
    sfim.load_design(oracle.DATA / f"{name}_design.npz").save(tmp_path / "design.mat")
    assert "needs the paper's link" in octave(tmp_path).stderr
    assert not (tmp_path / "rates.csv").exists()


def test_the_script_refuses_the_energy_cap(train, tmp_path):
    train("physics.conserve_energy=true").design.save(tmp_path / "design.mat")
    assert "without the energy cap" in octave(tmp_path).stderr
