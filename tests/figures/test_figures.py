import numpy as np
import oracle
import pytest
from helpers.files import table
from oracle import DATA

import sfim_torch as sfim

FAST = ["out=f", "drops.count=3", "solver.iterations=3", "stack.nx=3", "stack.nz=2"]


@pytest.mark.slow
def test_a_users_own_sweep_holds_the_values_of_single_runs_and_keeps_its_points(command, tmp_path):
    sweep = {"x": "hardware.phase_bits", "values": "[1,null]", "curve": "solver", "curves": "[adam,search]"}
    arguments = [*FAST, "figure=custom", *(f"figure.custom.{key}={value}" for key, value in sweep.items())]
    assert not command("figures", *arguments, "figure.custom.references=[no_metasurface_zf]").status
    rows = table(tmp_path / "f/custom.csv")
    single = sfim.train([*FAST, "out=one", "solver=search", "hardware.phase_bits=1"]).summary
    row = next(row for row in rows if (row["solver"], row["hardware.phase_bits"]) == ("search", "1"))
    assert (float(row["mean_sum_rate"]), float(row["ci95"])) == (single["mean_sum_rate"], single["ci95"])
    assert len(rows) == 2 * (2 + 1)
    assert (tmp_path / "f/custom.pdf").read_bytes().startswith(b"%PDF")

    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("f/points/*/design.pt")}
    assert not command("figures", *arguments, "figure.custom.metric=output_power_ratio").status
    assert written == {path: path.stat().st_mtime_ns for path in tmp_path.glob("f/points/*/design.pt")}


@pytest.mark.slow
def test_the_papers_figures_and_claims(command, tmp_path):
    small = ["figure.morphing.values=[0.5]", "figure.power.values=[25]", "figure.layers.values=[2]"]
    small += ["figure.power.references=[no_metasurface_zf]", "figure.convergence.curves=[rsim,sfim]"]
    for name, panel in {"convergence": 2, "morphing": 4, "power": 8, "layers": "true"}.items():
        small += [f"figure.{name}.panels=[{panel}]"]
    small += [f"figure.{name}.curves=[sfim]" for name in ("morphing", "power", "layers")]
    result = command("figures", *FAST, *small)
    assert not result.status
    assert {path.stem for path in tmp_path.glob("f/*.png")} == {"convergence", "morphing", "power", "shapes", "layers"}
    last = {
        r["architecture"]: float(r["mean_sum_rate"])
        for r in table(tmp_path / "f/convergence.csv")
        if r["link.users"] == "2"
    }
    claim = table(tmp_path / "f/claims.csv")[0]
    assert claim["measured"] == f"{100 * (last['sfim'] / last['rsim'] - 1):.1f}"
    assert claim["claim"] in result.out


ONE_POINT = [*FAST, "figure=custom", "figure.custom.values=[25]", "figure.custom.curves=[rsim]"]


@pytest.mark.slow
def test_a_figure_says_which_solver_it_uses_and_names_its_points(command, drawn, tmp_path):
    assert "uses solver=paper" in command("figures", *ONE_POINT).err
    assert drawn["custom"].get_suptitle() == "solver=paper, the paper's model, 3 drops"
    (point,) = tmp_path.glob("f/points/*")
    assert point.name.startswith("solver-paper_architecture-rsim_stack.nx-3_stack.nz-2_")
    point.rename(old := point.with_name(point.name[-16:]))  # as earlier releases named it
    assert not command("figures", *ONE_POINT).status
    assert list(tmp_path.glob("f/points/*")) == [old]
    result = command("figures", *ONE_POINT, "solver=adam", "physics.model=coupled", "scenario=broadside")
    assert "solver=paper" not in result.err
    assert drawn["custom"].get_suptitle() == "solver=adam, the coupled model, scenario=broadside, 3 drops"


def test_a_figures_words_can_be_set_as_typed(command, drawn, tmp_path):
    words = {"x_label": r"$P_\mathrm{max}$ (dBm), total", "y_label": "User's rate [bit/s/Hz]", "title": ""}
    words |= {"legend": "[Rigid layers]", "panel_titles": "['K = 4']"}
    assert not command("figures", *ONE_POINT, *(f"figure.custom.{key}={text}" for key, text in words.items())).status
    (axis,) = drawn["custom"].axes
    (legend,) = drawn["custom"].legends
    assert (axis.get_xlabel(), axis.get_ylabel(), axis.get_title()) == (words["x_label"], words["y_label"], "K = 4")
    assert [text.get_text() for text in legend.texts] == ["Rigid layers"]
    assert not drawn["custom"].get_suptitle()
    assert [row["legend"] for row in table(tmp_path / "f/custom.csv")] == ["Rigid layers"]


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("legend=[a,b]", "2 texts for 1 curve"),
        (r"x_label=$\nosuch$", "cannot read the formula"),
        ("y_limits=[5,1]", "must be [low,high]"),
        ("x_limits=[5]", "x_limits"),
        ("width=0", "width"),
        ("references=[wmmse]", "choose from no_metasurface_zf"),
        ("tune=[stack.feed_gap]", "needs a list of values for each"),
    ],
)
def test_keys_that_do_not_fit_are_refused_before_any_work(command, tmp_path, word, message):
    assert message in command("figures", *ONE_POINT, f"figure.custom.{word}").status
    assert not (tmp_path / "f").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["figure=custom", "figure.custom.xlabel=P"], "did you mean figure.custom.x_label?"),
        (["figure.custom.x=link.users"], "needs figure=custom"),
        (["figure.custom.title=Mine"], "needs figure=custom"),
        (["figure=custom", "figure.custom.legend=[a (1),b,c]"], "read 'figure.custom.legend=[a (1),b,c]'"),
    ],
)
def test_slips_in_a_figures_keys_are_named(command, arguments, message):
    assert message in command("figures", *FAST, *arguments).status


def test_another_x_without_its_values_gets_a_note(command):
    result = command("figures", *FAST, "figure=custom", "figure.custom.x=hardware.phase_bits")
    assert "hardware.phase_bits takes the values [15, 25, 35]" in result.err


def test_a_cdf_holds_every_users_rate_in_the_size_and_limits_given(command, drawn, tmp_path):
    keys = {"curves": "[sfim]", "width": 5, "font_size": 10, "x_limits": "[-1,null]", "y_limits": "[0.5,1]"}
    assert not command("figures", *FAST, "figure=cdf", *(f"figure.cdf.{key}={keys[key]}" for key in keys)).status
    (point,) = tmp_path.glob("f/points/*")
    rows = table(tmp_path / "f/cdf.csv")
    expected = np.stack([np.sort(oracle.rates(sfim.load_design(point)).flatten()), np.arange(1, 13) / 12], 1)
    np.testing.assert_allclose([[float(row["rate_bps_hz"]), float(row["cdf"])] for row in rows], expected, atol=1e-9)
    (axis,) = drawn["cdf"].axes
    np.testing.assert_allclose(axis.lines[0].get_xydata(), expected, atol=1e-9)
    assert axis.get_xlim()[0] == -1
    assert axis.get_xlim()[1] > expected[-1, 0]
    assert axis.get_ylim() == (0.5, 1)
    assert drawn["cdf"].get_figwidth() == 5
    assert axis.yaxis.label.get_fontsize() == 10


@pytest.mark.slow
def test_settings_that_a_figure_does_not_use_get_a_note(command, drawn, tmp_path):
    arguments = ["figure=custom", "figure.custom.kind=cdf", "figure.custom.curves=[rsim]", "architecture=sfim"]
    result = command("figures", *FAST, *arguments)
    assert "does not sweep link.power_dbm" in result.err
    assert "in place of architecture=sfim" in result.err
    assert len(table(tmp_path / "f/custom.csv")) == 3 * 4


TUNED = [*ONE_POINT, "figure.custom.tune=[stack.feed_gap]", "solver=adam", "stack.layers=2"]


@pytest.mark.slow
def test_a_tuned_point_is_chosen_on_other_drops_than_it_reports(command, drawn, tmp_path):
    gaps = ["figure.custom.tune_values=[[6,0.1,0.6,3]]", "hardware.min_clearance=0.5"]
    result = command("figures", *TUNED, *gaps, "figure.custom.tune_settings=[drops.count=2]")
    assert not result.status
    assert "leaves out 1 of a point's candidates, such as stack.feed_gap=0.1" in result.err
    designs = [sfim.load_design(folder) for folder in tmp_path.glob("f/points/*")]
    (reported,), trials = ([each for each in designs if len(each.drops) == count] for count in (3, 2))
    winner = max(trials, key=lambda design: oracle.rates(design).sum())
    assert len(trials) == 3
    assert not winner.drops.overlaps(reported.drops)
    (row,) = table(tmp_path / "f/custom.csv")
    assert float(row["stack.feed_gap"]) == pytest.approx(winner.geometry.gaps[0]) == reported.geometry.gaps[0]
    assert float(row["mean_sum_rate"]) == pytest.approx(oracle.rates(reported).sum(1).mean())


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("figure.custom.tune_settings=[seed=0]", "on drops that it also reports"),
        (f"drops.file={DATA / 'paper_drops.npz'}", "on drops that it also reports"),
        ("hardware.min_clearance=3", "exceeds"),
        ("figure.custom.tune_settings=[stack.feed_gap=1]", "which the figure varies"),
    ],
)
@pytest.mark.slow
def test_tuning_that_would_be_unfair_or_impossible_is_refused(command, tmp_path, more, message):
    assert message in command("figures", *TUNED, "figure.custom.tune_values=[[1,2]]", more).status
    assert not (tmp_path / "f").exists()


@pytest.mark.slow
def test_the_table_counts_the_drops_that_create_energy(command, drawn, tmp_path):
    sweep = ["figure.custom.x=stack.thickness", "figure.custom.values=[0.2,10]", "figure.custom.curves=[rsim]"]
    assert not command(
        "figures", *FAST, "figure=custom", *sweep, "solver=adam", "stack.layers=2", "link.power_dbm=70"
    ).status
    designs = sorted(map(sfim.load_design, tmp_path.glob("f/points/*")), key=lambda design: design.geometry.gaps)
    with pytest.warns(sfim.SfimWarning, match="more power than went in"):
        counts = [int((sfim.evaluate(design).output_power_ratio > 1).sum()) for design in designs]
    assert counts[0] > counts[1] == 0
    assert [int(row["drops_creating_energy"]) for row in table(tmp_path / "f/custom.csv")] == counts
