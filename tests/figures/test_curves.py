"""Curves of several settings, a user's own numbers, and what a figure must not draw or write silently."""

import sys

import numpy as np
import pytest
from helpers.files import table
from scipy import stats

import sfim_torch as sfim
from sfim_torch.figures.own_curves import own_rows
from sfim_torch.plots.rows import Row, break_evens
from sfim_torch.settings.schema import FigureSettings

ONE = ["out=f", "figure=custom", "drops.count=2", "solver.iterations=2", "stack.nx=3", "stack.nz=2", "stack.layers=2"]
ONE += ["figure.custom.values=[35]", "figure.custom.curves=[rsim]"]


def own_points(path, text, values=(1, 2), **keys):
    path.write_text(text)
    rows = own_rows("custom", FigureSettings(kind="sweep", values=list(values), files=[str(path)], **keys))
    return [(row.curve.name, row.x, row.y, row.ci95) for row in rows]


def test_a_users_table_has_a_column_for_each_curve(tmp_path):
    found = own_points(tmp_path / "a.csv", "# mine\nP;A;A ci95;B\n10;1,5;0,25;\n20;2,5;;4\n")
    assert found == [("A", 10, 1.5, 0.25), ("A", 20, 2.5, None), ("B", 20, 4, None)]
    assert own_points(tmp_path / "a.csv", "bits,A\nnone,3\n1,2\n", [1, None]) == [
        ("A", None, 3, None),
        ("A", 1, 2, None),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,4\n", "needs a first line that names"),
        ("x,A\n1,two\n", "line 2: A is 'two'"),
        ("x,A\n1,2\n1,3\n", "two values at one x"),
        ("x,A,A\n1,2,3\n", "column 3 needs a name of its own"),
        ("x,A\n,2\n", "no finite x"),
        ("x,A\n1,2,5\n", "more cells than the header"),
        ("x,ci95,A\n1,2,3\n", "must follow its curve"),
    ],
)
def test_a_table_that_cannot_be_drawn_is_refused(tmp_path, text, message):
    with pytest.raises(sfim.SfimError, match=f"a.csv: .*{message}"):
        own_points(tmp_path / "a.csv", text)


def test_own_numbers_get_their_means_intervals_and_looks():
    values = np.random.default_rng(0).uniform(1, 2, (5, 3))
    picture = sfim.plot_sweep([1, 10, 100], {"SFIM": values, "Mine": [1, np.nan, 3]}, x_scale="log", y_label="Rate")
    (axis,) = picture.axes
    ours, mine = axis.lines
    np.testing.assert_allclose(ours.get_ydata(), values.mean(0))
    top = stats.t.interval(0.95, 4, values.mean(0), stats.sem(values))[1].max()
    assert axis.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(top)
    assert (ours.get_color(), list(mine.get_xdata()), axis.get_xscale()) == ("#003C78", [1, 100], "log")

    plain = sfim.plot_sweep([1, 2, 3], {"A": values}, bands=False, legend_place="upper_left", y_scale="log")
    assert (len(plain.axes[0].collections), plain.legends, plain.axes[0].get_yscale()) == (0, [], "log")
    assert plain.axes[0].get_legend().get_texts()[0].get_text() == "A"


@pytest.mark.parametrize(
    ("x", "curves", "style", "message"),
    [
        ([1, 2], {"A": [1, 2, 3]}, {}, r"must be \[2\] or \[drops, 2\]"),
        ([0, 1], {"A": [1, 2]}, {"x_scale": "log"}, "numbers above 0"),
        ([1, 2], [1, 2], {}, "must be a dict"),
        ([1, 2], {"$_$": [1, 2]}, {}, "cannot read the formula"),
        ([1, 2], {"A": [1, 2]}, {"colour": "red"}, "has no argument colour"),
        ([1, 2], {"A": [1, 2]}, {"legend_place": "top"}, "legend_place=top"),
    ],
)
def test_wrong_numbers_are_refused(x, curves, style, message):
    with pytest.raises(sfim.SfimError, match=message):
        sfim.plot_sweep(x, curves, **style)


def test_a_limit_beyond_all_points_does_not_turn_the_axis_over():
    with pytest.warns(sfim.SfimWarning, match="y_limits is left out"):
        picture = sfim.plot_sweep([1, 2], {"A": [1, 2]}, y_limits=(20, None), x_limits=np.array([0.5, 3]))
    assert (picture.axes[0].yaxis_inverted(), picture.axes[0].get_xlim()) == (False, (0.5, 3))


def test_a_curve_breaks_even_where_its_gain_is_zero():
    rows = [Row(None, "a", x, 1, None, 2, gain) for x, gain in ((1, 3), (100, -1), (1000, -2))]
    assert [row.x for row in break_evens(rows, logarithmic=True)] == pytest.approx([10**1.5])
    assert [row.x for row in break_evens(rows, logarithmic=False)] == pytest.approx([75.25])


@pytest.mark.slow
@pytest.mark.usefixtures("drawn")
def test_a_list_goes_to_each_setting_whole_where_that_has_a_meaning(command, tmp_path):
    sides = ["figure.custom.curve=[stack.nx,stack.nz]", "figure.custom.curves=[[3,2]]"]
    assert "each take a whole list" in command("figures", *ONE, *sides).err
    assert sfim.load_design(next(tmp_path.glob("f/points/*")))["layer_atoms"].tolist() == [9, 4]
    assert not command("figures", *ONE, *sides, "stack.layers=3", "out=g").status
    assert sfim.load_design(next(tmp_path.glob("g/points/*")))["phase_rad"].shape == (2, 3, 6)
    refused = command("figures", *ONE, *sides, "figure.custom.curves=[[3,2,1]]").status
    assert "[3,2,1] needs a value for each of stack.nx, stack.nz" in refused


@pytest.mark.usefixtures("drawn")
def test_a_figure_against_an_error_draws_the_rates_under_it(command, tmp_path):
    axis = ["figure.custom.x=errors.channel_nmse", "figure.custom.values=[0.5]", "solver=adam", "link.power_dbm=60"]
    assert not command("figures", *ONE, *axis).status
    design = sfim.load_design(next(tmp_path.glob("f/points/*")))
    expected = sfim.rates_under_errors(design, sfim.Impairments(channel_nmse=0.5)).sum(2).mean()
    assert float(table(tmp_path / "f/custom.csv")[0]["mean_sum_rate"]) == pytest.approx(float(expected))
    assert abs(expected - design["rate_bps_hz"].sum(1).mean()) > 1e-3


def test_a_power_is_not_rated_again_in_another_model(command):
    refused = command("figures", *ONE, "figure.custom.rerate=coupled", "figure.custom.metric=mean_power_dbm")
    assert "both panels would be the same" in refused.status


def test_names_are_text_in_the_picture_and_in_the_table(command, tmp_path):
    for name in ("b$_$.csv", "=x.csv"):
        (tmp_path / name).write_text("phase_deg,amplitude\n0,1\n120,0.9\n240,0.8\n")
    cells = ["figure.custom.curve=hardware.cell", "figure.custom.curves=['b$_$.csv','=x.csv']"]
    assert not command("figures", *ONE, *cells).status
    assert (tmp_path / "f/custom.png").exists()
    rows = table(tmp_path / "f/custom.csv")
    assert [(row["hardware.cell"], row["legend"]) for row in rows] == [("b$_$.csv",) * 2, ("'=x.csv",) * 2]


def test_a_missing_picture_is_a_failure_and_notes_show_settings_as_typed(command, monkeypatch, tmp_path):
    monkeypatch.setattr("sfim_torch.figures.output.save", lambda *_: 1 / 0)
    axis = ["figure.custom.x=objective.min_rate", "figure.custom.values=[0]", "objective.min_rate=1"]
    done = command("figures", *ONE, *axis, "figure.custom.legend=['=1+1']")
    assert "drawing f/custom failed" in done.status
    assert "in place of objective.min_rate=1" in done.err
    assert table(tmp_path / "f/custom.csv")[0]["legend"] == "'=1+1"


@pytest.mark.usefixtures("drawn")
@pytest.mark.slow
def test_zero_forcing_on_a_channel_of_low_rank_gets_a_note(command):
    arguments = [
        "out=f",
        "figure=custom",
        "scenario=fim",
        "objective=sum_rate",
        "objective.min_rate=0",
        *ONE[2:4],
        *ONE[-2:],
    ]
    arguments += ["figure.custom.references=[no_metasurface_zf]"]
    assert (
        "in 2 of 2 drops, in which the channel's rank is below" in command("figures", *arguments, "fading.paths=3").err
    )
    assert "rank" not in command("figures", *arguments).err


@pytest.mark.slow
@pytest.mark.usefixtures("drawn")
def test_points_are_solved_again_if_a_file_that_the_objective_imports_changes(command, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)
    code = "from pathlib import Path\nfrom chosen_user import USER\n"
    (tmp_path / "one_user.py").write_text(
        code + "def rate(r):\n    return r[:, USER] * len(Path('scale').read_text())\n"
    )
    arguments = [*ONE, "objective._target_=one_user.rate", "figure.custom.metric=mean_objective"]
    notes = []
    for user, scale in ((0, "1"), (1, "1"), (1, "22")):
        (tmp_path / "chosen_user.py").write_text(f"USER = {user}\n")
        (tmp_path / "scale").write_text(scale)
        for name in ("one_user", "chosen_user"):
            sys.modules.pop(name, None)
        notes.append("the objective has changed" in command("figures", *arguments).err)
    assert len(list(tmp_path.glob("f/points/*"))) == 2
    assert notes == [False, False, True]
