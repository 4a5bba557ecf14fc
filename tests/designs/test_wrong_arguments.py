"""The wrong things that a user would plausibly pass give a result, or an error that says what to write."""

import numpy as np
import pytest
import torch
from helpers.runs import TINY

import sfim_torch as sfim

PLOTS = [name for name in sfim.__all__ if name.startswith("plot_") and name != "plot_sweep"]
OF_A_DESIGN = [sfim.evaluate, sfim.rerate, *(getattr(sfim, name) for name in PLOTS)]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return sfim.train([*TINY, "solver=adam", f"out='{tmp_path_factory.mktemp('runs')}/a'"])


@pytest.mark.parametrize("function", OF_A_DESIGN, ids=lambda function: function.__name__)
def test_something_else_in_place_of_a_design(run, function):
    advice = {"runs/a": r"load_design\('runs/a'\)", run.design.model(): "capture", None: "None", sfim.Design: "class"}
    for given, words in (*advice.items(), (run, r"its \.design")):
        with pytest.raises(sfim.SfimError, match=words):
            function(given)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda run, design: sfim.optimize(design, design.drops), r"design\.model\(\)"),
        (lambda run, design: sfim.optimize(design.model(), design), r"its \.drops"),
        (lambda run, design: sfim.optimize(design.model(), design.drops, solver="adam"), r"Adam\(\)"),
        (lambda run, design: sfim.optimize(design.model(), design.drops, solver=lambda rates: rates), "problem, start"),
        (lambda run, design: sfim.optimize(design.model(), design.drops, objective=sfim.MaxMin), "instance"),
        (lambda run, design: sfim.optimize(design.model(), design.drops, warm_start="a"), "load_design"),
        (lambda run, design: sfim.capture(design, design.drops), r"design\.model\(\)"),
        (lambda run, design: sfim.apply_shared(run, design.drops), r"its \.design"),
        (lambda run, design: sfim.rates_under_errors(design, sfim.Impairments), "the class"),
        (lambda run, design: sfim.rerate(design, sensing=np.ones(2)), "Sensing"),
        (lambda run, design: sfim.load_design(run), r"its \.folder"),
        (lambda run, design: sfim.Design("a.pt"), "load_design"),
        (lambda run, design: sfim.plot_pattern(design, design.drops), "drop must be from 0 to 4"),
        (lambda run, design: sfim.plot_layers(design, quantities=3), "offsets and phases"),
        (lambda run, design: sfim.train({"out": "a"}), "list of strings"),
        (lambda run, design: sfim.train(None), "list of strings"),
        (lambda run, design: sfim.SfimModule(design), r"design\.model\(\)"),
        (lambda run, design: sfim.SfimModule()(design.drops), "no model"),
        (lambda run, design: sfim.SfimModule.load_from_checkpoint(run.folder), "last.ckpt"),
        (lambda run, design: sfim.SfimModule.load_from_checkpoint(run.folder / "design.pt"), "load_design"),
        (lambda run, design: design.save(None), "path"),
        (lambda run, design: design.variables(0), "slice"),
        (lambda run, design: design.model(rows=slice(9, 10)), "none of the design's 5 drops"),
        (lambda run, design: sfim.evaluate(design)["rates"], r"evaluation\.rates"),
        (lambda run, design: run["mean_sum_rate"], r"run\.summary"),
    ],
)
def test_other_mix_ups(run, call, words):
    with pytest.raises(sfim.SfimError, match=words):
        call(run, run.design)


@pytest.mark.parametrize(
    ("name", "meant"), [("rates", "'rate_bps_hz'"), ("phases", "'phase_rad'"), ("drops", ".drops")]
)
def test_a_missing_field_names_the_right_one(run, name, meant):
    design = run.design
    with pytest.raises(sfim.SfimError, match=f"Did you mean design.?{meant}") as raised:
        design[name]
    assert isinstance(raised.value, KeyError)
    assert name not in design
    assert design.get(name, 7) == 7


def test_results_compare_by_their_values(run):
    design = run.design
    other = sfim.rerate(design, "coupled")
    assert design == run.design
    assert design != other
    assert design in [None, "a", other, run.design]
    assert [1] not in design
    evaluation = sfim.evaluate(design)
    assert evaluation == sfim.evaluate(design)
    assert evaluation != sfim.evaluate(other)
    assert "rates" in evaluation


def test_a_drop_may_be_one_of_torchs_numbers(run):
    assert sfim.plot_pattern(run.design, torch.tensor(1)).axes
