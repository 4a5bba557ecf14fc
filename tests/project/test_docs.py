import inspect
import json
import re
import shlex
import shutil
import sys

import oracle
import pytest
import settings_page
import tutorials
from helpers.runs import ROOT

import sfim_torch as sfim
from sfim_torch.settings.composing import train_settings
from sfim_torch.settings.overrides import flattened
from sfim_torch.settings.schema import FigureSettings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PROGRAMS = {"sfim-train": "train", "sfim-eval": "evaluate", "sfim-export": "export", "sfim-figures": "figures"}


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


def shortened(program, arguments):
    """A command's arguments for a few iterations and drops and at most two values of x, in one process."""
    kept = [argument for argument in arguments if not argument.startswith(("hydra/launcher", "trainer.devices"))]
    kept = [re.sub(r"^drops.count=([3-9]|\d\d+)$", "drops.count=2", argument) for argument in kept]
    kept = [re.sub(r"^(figure.custom.values=\[[^,]+),.*,", r"\1,", argument) for argument in kept]
    if "figure=custom" in kept and not any(argument.startswith("figure.custom.values") for argument in kept):
        kept.append("figure.custom.values=[25]")
    if program in ("sfim-train", "sfim-figures"):
        training = ["training.rounds=1", "training.steps=4", "training.batch_size=4", "training.validation_drops=2"]
        return ["solver.iterations=5", *training, "trainer.logger=false", *kept]
    has_new_drops = any(argument.startswith("drops.count") for argument in kept)
    return [*kept, "solver.iterations=5"] if has_new_drops else kept


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, command, tmp_path, monkeypatch):
    shutil.copytree(oracle.DATA, tmp_path / "tests/data")
    monkeypatch.syspath_prepend(tmp_path)
    for text in blocks(page, "yaml"):
        (tmp_path / "my.yaml").write_text(text)
    for text in blocks(page, "csv"):
        (tmp_path / "cell.csv").write_text(text)
        assert "amplitude" in text or sfim.load_drops("cell.csv", sfim.Geometry.regular(), users=1).gain.any()
    for code in blocks(page, "python"):
        if named := re.match(r"# (\w+\.py)\n", code):
            (tmp_path / named[1]).write_text(code)
            sys.modules.pop(named[1].removesuffix(".py"), None)  # another page may have a file of that name
        exec(code, {})
    for line in "".join(blocks(page, "bash")).replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line)
        assert not command(PROGRAMS[program], *shortened(program, arguments)).status, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target, anchor in re.findall(r'(?:\]\(|src=")([\w./]*)#?([\w-]*)[)"]', page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            texts = [re.sub(r"]\(.*|[^\w -]", "", title) for title in titles]
            assert anchor in [text.lower().replace(" ", "-") for text in texts], anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_lines_end_at_120_columns_except_in_tables(page):
    lines = page.read_text(encoding="utf-8").splitlines()
    assert [line for line in lines if len(line) > 120 and not line.startswith("|")] == []


def test_the_first_page_leads_to_every_other():
    index = (ROOT / "docs/index.md").read_text(encoding="utf-8")
    names = [path.relative_to(ROOT / "docs").as_posix() for path in (*PAGES[1:], *tutorials.TUTORIALS)]
    assert [name for name in names if f"]({name})" not in index] == ["index.md"]


def test_the_list_of_settings_is_current_and_complete():
    manual = settings_page.PAGE.read_text(encoding="utf-8")
    assert manual == settings_page.page(), "run `make docs`"
    for overrides in ([], ["solver=paper", "scenario=icc2023"], ["scenario=fim", "objective=energy_efficiency"]):
        keys = flattened(train_settings(overrides).model_dump())
        assert [key for key in keys if f"| `{key.removesuffix('.name')}`" not in manual.replace(", `", " | `")] == []
    assert [key for key in FigureSettings.model_fields if f"`{key}`" not in manual] == []


def test_every_public_name_is_listed_and_its_docstring_names_its_arguments():
    items = re.findall(r"^- `.*(?:\n  .*)*", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.M)
    members = {name: rest for name, *rest in (re.findall(r"`([\w.]+)`", item) for item in items)}
    assert {name for name in members if "." not in name} == set(sfim.__all__)
    made_by_us = ("Problem", "Solution", "StoredStack", "SfimError", "SfimWarning", "System", "Uplink")
    described = {name: getattr(sfim, name) for name in sfim.__all__ if name not in made_by_us}
    for name in sfim.__all__:
        own = {f"{name}.{member}": getattr(getattr(sfim, name), member, None) for member in members[name]}
        described |= {key: value for key, value in own.items() if inspect.isroutine(value)}
    unexplained = [
        f"{name}({argument})"
        for name, target in described.items()
        for argument in inspect.signature(target).parameters
        if argument != "self" and not re.search(rf"\b{argument}\b", target.__doc__ or "")
    ]
    assert unexplained == []


@pytest.mark.slow
@pytest.mark.parametrize("path", tutorials.TUTORIALS, ids=lambda path: path.stem)
def test_a_tutorial_runs_and_draws_what_it_has_stored(path):
    def pictures(cells):
        return [sum("image/png" in output.get("data", ()) for output in cell.get("outputs", ())) for cell in cells]

    stored = pictures(json.loads(path.read_text(encoding="utf-8"))["cells"])
    assert sum(stored) >= 2
    assert pictures(tutorials.executed(path).cells) == stored
