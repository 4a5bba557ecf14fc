"""A folder of figures is drawn again from what it stored."""

import json
import shutil

import pytest
from helpers.files import table
from oracle import DATA

import sfim_torch as sfim

SMALL = [
    "figure=custom",
    "solver.iterations=2",
    "stack.nx=3",
    "stack.nz=2",
    "drops.count=2",
    "figure.custom.values=[30]",
]
SMALL += ["figure.custom.curve=[architecture,stack.layers]", "figure.custom.curves=[[sfim,1],[rsim,2]]"]


@pytest.fixture
def folder(command, drawn, tmp_path):
    shutil.copy(DATA / "broadside_drops.npz", tmp_path / "drops.npz")
    (tmp_path / "theirs.csv").write_text("power,Their method\n30,0.5\n")
    more = ["drops.file=drops.npz", "figure.custom.files=theirs.csv", "figure.custom.references=[capacity]"]
    assert not command("figures", *SMALL, *more, "figure.custom.baseline=[rsim,2]", "out=made").status
    return tmp_path / "made"


def legend_of(picture):
    return [text.get_text() for text in picture.legends[0].get_texts()]


def test_the_recipe_alone_gives_the_figure_and_its_looks_can_change(command, drawn, folder, tmp_path):
    before = legend_of(drawn.pop("custom"))
    assert before[:2] == ["SFIM, L = 1", "RSIM, L = 2"]
    for name in ("drops.npz", "theirs.csv"):
        (tmp_path / name).unlink()
    (tmp_path / "copy").mkdir()
    shutil.copy(folder / "custom.recipe.json", tmp_path / "copy")
    assert not command("figures", "config=copy", "figure.custom.title=My title").status
    assert (tmp_path / "copy/custom.csv").read_text() == (folder / "custom.csv").read_text()
    assert (legend_of(drawn["custom"]), drawn["custom"].get_suptitle()) == (before, "My title")
    stored = json.loads((tmp_path / "copy/custom.recipe.json").read_text())
    assert (stored["versions"]["sfim_torch"], stored["figure"]["title"]) == (sfim.__version__, "My title")

    assert "drops.npz" in command("figures", "config=copy", "seed=1").status
    assert "has no figure power" in command("figures", "config=copy", "figure=power").status
    assert "did you mean figure.custom.title" in command("figures", "config=copy", "figure.custom.titel=a").status
    (tmp_path / "copy/custom.recipe.json").write_text(json.dumps(stored | {"quick": []}))
    assert "custom.recipe.json: it is damaged" in command("figures", "config=copy").status


@pytest.mark.slow
def test_other_settings_go_on_top_of_the_recipe(command, folder, tmp_path):
    before = table(folder / "custom.csv")
    assert not command("figures", "config=made", "out=more", "figure.custom.values=[30,40]").status
    after = table(tmp_path / "more/custom.csv")
    assert [row for row in after if row["link.power_dbm"] == "30"] == before
    assert len(after) == 2 * len(before) - 1
    assert table(folder / "custom.csv") == before

    (tmp_path / "theirs.csv").write_text("power,Their method\n30,0.7\n")
    assert "files have changed" in command("figures", "config=made", "figure.custom.legend=[Morphing,Rigid]").err
    assert not command("figures", "config=made", "figure.custom.curves=[[hsim,1],[rsim,2]]").status
    after = table(folder / "custom.csv")
    assert (after[0]["legend"], after[-1]["mean_sum_rate"]) == ("HSIM, L = 1", "0.7")

    theirs = ["config=made", "out=both", "figure.custom.files=more/custom.csv"]
    assert not command("figures", *theirs).status
    assert "SFIM, L = 1 (more/custom.csv)" in [row["legend"] for row in table(tmp_path / "both/custom.csv")]
    assert "and this figure mean_min_rate" in command("figures", *theirs, "figure.custom.metric=mean_min_rate").status


@pytest.mark.slow
def test_every_kind_is_drawn_again(command, drawn, tmp_path):
    small = ["solver.iterations=2", "stack.nx=3", "stack.nz=2", "drops.count=2", "scenario=broadside", "quick=true"]
    small += ["figure.convergence.panels=[2]", "figure.custom.rerate=coupled", "figure.custom.curves=[rsim]"]
    assert not command("figures", "figure=[shapes,cdf,convergence,custom]", *small, "out=a").status
    names = set(drawn)
    drawn.clear()
    assert not command("figures", "config=a", "out=b").status
    assert set(drawn) == names
    for name in names:
        assert (tmp_path / f"b/{name}.csv").read_text() == (tmp_path / f"a/{name}.csv").read_text()
