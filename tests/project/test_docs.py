import re
import shlex
import shutil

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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_run_and_links_resolve(page, command, tmp_path, monkeypatch):
    """Commands are cut to a few iterations, and kept in one process."""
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
        exec(code, {})
    for line in "".join(blocks(page, "bash")).replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line)
        arguments = [a for a in arguments if not a.startswith(("hydra/launcher", "trainer.devices"))]
        if program in ("sfim-train", "sfim-figures"):
            arguments = ["solver.iterations=5", "training.rounds=1", "trainer.logger=false", *arguments]
        elif any(argument.startswith("drops.count") for argument in arguments):
            arguments.append("solver.iterations=5")
        assert not command(PROGRAMS[program], *arguments).status, line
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
