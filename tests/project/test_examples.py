"""The scripts of scripts/examples/, in short form. The shipped systems are examples too."""

import ast
import re
from pathlib import Path

import directions
import lbfgs
import network
import pytest
import secrecy
import torch
from helpers.files import table
from helpers.runs import ROOT

import sfim_torch as sfim
from sfim_torch.systems import cell_free, classifier, matrix_fit, mid_link, multiport, rate_splitting

SYSTEMS = [cell_free, classifier, matrix_fit, mid_link, multiport, rate_splitting]
each_example = pytest.mark.parametrize(
    "example", [lbfgs, network, secrecy, *SYSTEMS], ids=lambda module: module.__name__
)


def nodes_of(example, kind):
    tree = ast.parse(Path(example.__file__).read_text(encoding="utf-8"))
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


def documented_names():
    """The whole names that the API page's text sets as code. A name in its prose or its examples is not one."""
    text = re.sub(r"```.*?```", "", (ROOT / "docs/api.md").read_text(encoding="utf-8"), flags=re.S)
    return {name for code in re.findall(r"`([^`]+)`", text) for name in re.findall(r"\w+", code)}


@each_example
def test_an_example_imports_no_submodule(example):
    imported = [alias.name for node in nodes_of(example, ast.Import) for alias in node.names]
    imported += [node.module for node in nodes_of(example, ast.ImportFrom)]
    assert [name for name in imported if name.startswith("sfim")] == ["sfim_torch"]
    assert not any(node.level for node in nodes_of(example, ast.ImportFrom))


@each_example
def test_an_example_uses_only_documented_members(example):
    classes = (sfim.Downlink, sfim.Stack, sfim.Geometry, sfim.Drops, sfim.Problem, sfim.Layer, sfim.Setup)
    of_torch = {*dir(torch.nn.Module), *dir(torch.Tensor), *dir(torch.optim.Optimizer)}
    ours = {name for kind in classes for name in dir(kind)} - of_torch
    used = {node.attr for node in nodes_of(example, ast.Attribute)} & {*ours, *sfim.__all__}
    assert used
    assert used - documented_names() == set()


@pytest.mark.slow
def test_a_stack_that_computes_the_dft_finds_directions_as_an_et_al_did():
    transfer = directions.fitted_dft(2, "stack.layers=4", "stack.thickness=5", "stack.nx=7", "stack.nz=7")
    errors = [directions.squared_error(transfer, 4, snr_db) for snr_db in directions.SNRS_DB]
    assert errors == pytest.approx(directions.THEIRS[2, 4], rel=0.2)
    assert directions.squared_error(matrix_fit.dft(2), 4, 100) == pytest.approx(0.25**2 / 12, rel=0.1)


def test_the_network_learns():
    untrained, trained = (network.main(steps, 4, sfim.Adam(iterations=1))["network"] for steps in (2, 25))
    assert trained > 1.2 * untrained


@pytest.mark.usefixtures("drawn")
def test_lbfgs_is_drawn_beside_a_built_in_solver(command, tmp_path):
    assert lbfgs.main(2, 15) > 2 * lbfgs.main(2, 0)
    arguments = lbfgs.__doc__.partition("sfim-figures")[2].replace("'", "").replace("paper,adam,search", "adam").split()
    assert not command(
        "figures", *arguments, "drops.count=2", "solver.iterations=5", "figure.custom.values=[25]"
    ).status
    rows = table(tmp_path / "solvers/custom.csv")
    assert [row["solver"] for row in rows] == ["adam", "lbfgs.solve"]
    assert float(rows[1]["mean_sum_rate"]) == pytest.approx(lbfgs.main(2, 5))


def test_each_objective_of_the_secrecy_example_wins_on_its_own_measure():
    plain, secret = secrecy.main(3, sfim.Adam(iterations=150)).values()
    assert secret[1] > plain[1]
    assert secret[0] >= secret[1] > 0.95 * secret[0]
