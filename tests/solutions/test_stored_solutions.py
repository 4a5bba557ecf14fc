import json

import numpy as np
import oracle
import pytest
import scipy.io
import torch
from helpers.files import table
from helpers.own_systems import Restated, small_setup

import sfim_torch as sfim
from sfim_torch.systems import CellFree


@pytest.fixture(scope="module")
def solved():
    system = CellFree(small_setup("link.precoder=digital", "link.antennas=4"), stations=2)
    return system, sfim.optimize(system, system.sample(1, 0), solver=sfim.Adam(iterations=3))


@pytest.mark.parametrize("name", ["s.pt", "s.npz", "s.mat"])
def test_a_solution_reads_back_whole_and_rates_the_same_in_a_new_system(solved, tmp_path, name):
    system, solution = solved
    solution.save(tmp_path / name)
    with pytest.raises(sfim.SfimError, match="exists"):
        solution.save(tmp_path / name)
    loaded = sfim.load_solution(tmp_path / name)
    assert loaded == solution
    fresh = CellFree(system.setup, stations=2).double()
    fresh.load_state_dict(loaded.state_dict(), strict=False)
    torch.testing.assert_close(fresh(loaded.data)["rates"], solution["rates"])


def test_a_solution_survives_matlabs_loss_of_axes(solved, tmp_path):
    solution = solved[1]
    scipy.io.savemat(tmp_path / "s.mat", {name: value.squeeze() for name, value in solution.arrays().items()})
    assert sfim.load_solution(tmp_path / "s.mat") == solution


def test_the_table_has_every_atom_of_every_stack(solved, tmp_path):
    system, solution = solved
    solution.save(tmp_path / "atoms.csv")
    rows = table(tmp_path / "atoms.csv")
    assert len(rows) == 2 * 2 * 12
    offsets = [float(row["offset_m"]) for row in rows if (row["stack"], row["layer"]) == ("stacks.1", "1")]
    stack = system.stacks[1]
    assert offsets == pytest.approx((stack.layers[1].offset[0] * stack.geometry.wavelength_m).tolist(), abs=1e-8)


def test_a_stored_stack_is_a_module_again_and_is_drawn(solved):
    system, solution = solved
    stored = solution.stacks["stacks.1"]
    drops = solution.data[1]
    torch.testing.assert_close(stored.module()(drops).cfloat(), system.stacks[1](drops), rtol=1e-3, atol=0)
    assert sfim.plot_layers(stored).axes
    assert sfim.plot_stack(stored).axes


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"solution_version": 2}, "upgrade sfim-torch"),
        ({"contents": "{"}, "contents is missing or damaged"),
        ({"contents": json.dumps({"keys": [], "parts": []})}, "it lacks objective"),
        ({"quantity_rates": np.ones(7)}, r"quantity_rates has shape \[7\]"),
        ({"stack_stacks_0_phase_rad": np.full((1, 2, 12), np.nan)}, "the stack stacks.0: .*phase_rad"),
    ],
)
def test_a_damaged_solution_is_refused_with_the_cause(solved, tmp_path, change, message):
    np.savez(tmp_path / "s.npz", **solved[1].arrays() | change)
    with pytest.raises(sfim.SfimError, match=f"s.npz: .*{message}"):
        sfim.load_solution(tmp_path / "s.npz")


def test_each_loader_points_to_the_other(solved, tmp_path):
    solved[1].save(tmp_path / "s.pt")
    with pytest.raises(sfim.SfimError, match="load_solution opens it"):
        sfim.load_design(tmp_path / "s.pt")
    with pytest.raises(sfim.SfimError, match="load_design opens"):
        sfim.load_solution(oracle.DATA / "small_design.npz")
    with pytest.raises(sfim.SfimError, match="no quantity 'rate'. Its quantities are rates, budget_used"):
        solved[1]["rate"]


def test_created_energy_is_that_of_the_independent_cascade_and_is_warned_of():
    system = Restated(small_setup("stack.thickness=0.5", "stack.max_offset=0.05"))
    with pytest.warns(sfim.SfimWarning, match="The stack creates energy in 2 of 2 drops"):
        solution = sfim.optimize(system, system.sample(2, 0), solver=sfim.Adam(iterations=3))
    stored = solution.stacks["stack"]
    fields = oracle.fields_of({**stored, **solution.data.tensors(), "power_w": np.ones((2, 3)), "noise_w": 1.0})
    energies = np.array([oracle.cascade(fields, drop)[1] for drop in range(2)])
    np.testing.assert_allclose(stored["hop_gain"], energies[:, 1:] / energies[:, :-1], rtol=1e-6)
