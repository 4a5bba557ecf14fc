"""A user's own solver."""

import numpy as np
import oracle
import pytest
import torch
from helpers.files import table
from helpers.models import drops_for, small_geometry, small_link
from helpers.own_code import climb
from helpers.runs import TINY
from jobs import SHORT_TRAINING

import sfim_torch as sfim

CLIMB = "solver._target_=helpers.own_code.climb"


def test_a_function_is_a_solver_in_python_and_in_a_run(train):
    model = sfim.Downlink(sfim.Stack(small_geometry(layers=2, nx=4, nz=3, antennas=3, thickness=4)), power_dbm=40)
    design = sfim.optimize(model, drops_for(model, 5), solver=climb)
    oracle.check_design(design)
    run = train(CLIMB, "drops.batch_size=2")
    torch.testing.assert_close(run.design["rate_bps_hz"], design["rate_bps_hz"], atol=1e-3, rtol=0)
    start, end = np.load(run.folder / "history.npz")["sum_rate"].T
    assert (end > start).all()
    assert end == pytest.approx(oracle.rates(design).sum(1), abs=1e-3)


def test_built_in_solvers_are_such_functions_and_can_be_chained(train):
    assert torch.equal(
        train("solver._target_=sfim_torch.Adam", out="a").design["phase_rad"], train("solver=adam").design["phase_rad"]
    )
    model = small_link()
    adam = sfim.Adam(iterations=15)
    alone = sfim.optimize(model, drops_for(model), solver=adam)
    chained = sfim.optimize(
        model, drops_for(model), solver=lambda problem, start: sfim.Paper(iterations=5)(problem, adam(problem, start))
    )
    assert (oracle.rates(chained).sum(1) > oracle.rates(alone).sum(1)).all()


def test_the_problem_gives_the_objective_and_the_constraints():
    hardware = sfim.Hardware(phase_bits=2, offset_levels=5, max_step=0.3)
    model = small_link(hardware=hardware).double()
    kept = {}

    def solver(problem, start):
        generator = torch.Generator().manual_seed(0)
        wild = sfim.Variables(*(torch.randn(x.shape, dtype=x.dtype, generator=generator) for x in start))
        result = problem.project(wild)
        kept["value"] = problem.value(result)
        doubled = result.take(torch.arange(4).repeat_interleave(2))
        assert torch.equal(problem.value(doubled)[1::2], kept["value"])
        return result

    design = sfim.optimize(
        model, drops_for(model), solver=solver, objective=sfim.WeightedSumRate([1, 2, 3], min_rate=0.1)
    )
    oracle.check_design(design)
    rates = oracle.rates(design)
    np.testing.assert_allclose(kept["value"], rates @ [1, 2, 3] - 5 * (0.1 - rates).clip(min=0).sum(1), atol=1e-9)


def test_a_result_that_breaks_the_limits_is_moved_inside_them_with_a_note():
    free = small_link()
    coarse = small_link(hardware=sfim.Hardware(phase_bits=1))
    found = sfim.optimize(free, drops_for(free), solver=sfim.Adam(iterations=40)).variables()
    with pytest.warns(sfim.SfimWarning, match="broke the hardware's limits"):
        oracle.check_design(sfim.optimize(coarse, drops_for(free), solver=lambda problem, start: found))
    for result, message in (
        (None, "not a NoneType"),
        (found.take(slice(2)), "2 rows for 4 drops"),
        (found._make(x.numpy() for x in found), "not a ndarray"),
    ):
        with pytest.raises(sfim.SfimError, match=f"solver's result.*{message}"):
            sfim.optimize(free, drops_for(free), solver=lambda problem, start, result=result: result)


def test_optimize_says_what_it_could_not_do():
    model = small_link()
    spoil = torch.tensor([1, 1, torch.nan, 1])[:, None, None]
    with pytest.warns(sfim.SfimWarning, match="1 of 4 drops went non-finite .2."):
        sfim.optimize(model, drops_for(model), solver=lambda _, start: start._replace(phases=start.phases * spoil))
    model.stack.layers[0].phase.requires_grad_(False)
    with pytest.warns(sfim.SfimWarning, match="requires_grad=False"):
        sfim.optimize(model, drops_for(model), solver=sfim.Adam(iterations=1))


def test_an_own_solver_cannot_move_shared_blocks(train):
    design = train(CLIMB, "shared=[offsets]", "errors.phase_deg=2", "solver.iterations=2", *SHORT_TRAINING).design
    oracle.check_design(design)
    assert design["offset_m"].any()
    assert (design["offset_m"] == design["offset_m"][0]).all()


@pytest.mark.slow
def test_an_own_solver_beside_built_in_ones_in_a_sweep(command, tmp_path):
    assert not command("train", "-m", *TINY, "solver=adam,custom", CLIMB, "solver.rate=0.01", "out=s").status
    rows = table(tmp_path / "s/results.csv")
    assert [row["solver"] for row in rows] == ["adam", "custom"]
    for row, overrides in zip(rows, (["solver=adam"], [CLIMB, "solver.rate=0.01"]), strict=True):
        single = sfim.train([*TINY, *overrides, f"out={row['solver']}"]).summary
        assert (float(row["mean_sum_rate"]), float(row["ci95"])) == (single["mean_sum_rate"], single["ci95"])


@pytest.mark.slow
@pytest.mark.usefixtures("drawn")
def test_a_figure_is_redone_when_the_users_solver_changes(command, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    arguments = ["figure=custom", "figure.custom.curves=[rsim]", "figure.custom.values=[20]", "drops.count=2"]
    for count, comment in enumerate(("first", "second"), 1):
        (tmp_path / "idle.py").write_text(f"def solve(problem, start):\n    return start  # {comment}\n")
        assert not command("figures", *arguments, "solver._target_=idle.solve").status
        assert len(list(tmp_path.glob("figures/points/*"))) == count


def test_a_fault_in_a_users_solver_is_one_line_that_points_at_it(command):
    status = command("train", *TINY[:7], "solver._target_=helpers.own_code.failing", "out=a").status
    assert "own_code.py, line" in status
    assert "KeyError: 'missing'" in status
    assert "\n" not in status
