"""The wire model against the field solver nec2c."""

import runpy
import subprocess
from pathlib import Path

import numpy as np
import pytest

import sfim_torch as sfim
from sfim_torch.designs.nec import tuned_impedance

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "scripts/nec_rates.py"))


@pytest.mark.parametrize(
    "settings",
    [
        "architecture=rsim stack.gaps=[0.5,0.5]",
        "link.precoder=digital link.antennas=4 link.frequency_ghz=10 link.power_dbm=30",
        "physics.wire_length=0.45 physics.wire_radius=0.001",
    ],
)
def test_nec2c_confirms_the_rates_of_optimized_designs(train, settings):
    common = "physics.model=wires scenario=broadside link.power_dbm=40 hardware.insertion_loss_db=0.5 solver=adam"
    design = train(*common.split(), "solver.iterations=200", "drops.count=3", *settings.split()).design
    theirs = np.array([SCRIPT["nec_rates"](design, drop) for drop in range(3)])
    ours = design["rate_bps_hz"].numpy()
    assert ours.sum(1).min() > 5
    assert theirs.sum() == pytest.approx(ours.sum(), rel=0.03)
    np.testing.assert_allclose(theirs, ours, atol=0.5)


@pytest.mark.parametrize(("length", "radius"), [(0.47, 0.0005), (0.44, 0.0002), (0.49, 0.001)])
def test_the_loads_are_tuned_to_what_nec2c_finds_for_a_lone_wire(tmp_path, length, radius):
    wire = f"GW 1 11 {-length / 2} 0 0 {length / 2} 0 0 {radius}"
    cards = ["CE", wire, "GE 0", "FR 0 1 0 0 299.792458 0", "EX 0 1 6 0 1 0", "XQ", "EN", ""]
    (tmp_path / "wire.nec").write_text("\n".join(cards))
    subprocess.run(["nec2c", "-i", "wire.nec", "-o", "wire.out"], cwd=tmp_path, check=True)
    row = (tmp_path / "wire.out").read_text().split("ANTENNA INPUT PARAMETERS")[1].splitlines()[3].split()
    stack = sfim.WireStack(sfim.Geometry.regular(layers=1, nx=1, nz=1), wire_length=length, wire_radius=radius)
    assert tuned_impedance(stack) == pytest.approx(complex(float(row[6]), -float(row[7])), rel=0.03)
