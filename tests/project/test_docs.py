import re
import shlex
import shutil
import sys

import oracle
import pytest
from helpers.runs import ROOT

import sfim_torch as sfim
from sfim_torch.settings.composing import train_settings
from sfim_torch.settings.overrides import flattened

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
            assert anchor in [title.lower().replace(" ", "-") for title in titles], anchor


def test_every_public_name_and_setting_is_documented():
    api, manual = ((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("api.md", "settings.md"))
    assert [name for name in sfim.__all__ if not getattr(sfim, name) or f"`{name}`" not in api] == []
    for overrides in ([], ["solver=paper", "scenario=icc2023"]):
        keys = flattened(train_settings(overrides).model_dump())
        assert [key for key in keys if f"`{key.removesuffix('.name')}`" not in manual] == []
